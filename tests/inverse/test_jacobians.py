"""The Jacobian on a circle, against automatic differentiation of the recursion."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbc
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods import jacobian, kind_of
from jaxbc.inverse.likelihoods.base import Chain, Likelihood
from jaxbc.inverse.likelihoods.jacobian import Circle, parts
from jaxbc.numerics import linalg
from tests.cases import noisy, randomised


@pytest.mark.parametrize(
    ("graph", "steps", "is_log", "first", "edges"),
    [
        (nx.cycle_graph(5), 130, False, 3, False),  # long enough for the FFT
        (nx.star_graph(6), 31, False, 0, True),
        (nx.balanced_tree(2, 2), 31, True, 0, True),
        (nx.wheel_graph(7), 9, True, 3, False),
        (nx.path_graph(30), 20, False, 3, False),  # by neighbour tables
    ],
)
@pytest.mark.parametrize("columns", [1, 2, 3])
def test_the_circle_gives_the_automatic_score(graph, steps, is_log, first, edges, columns, monkeypatch):
    monkeypatch.setattr(jacobian, "_columns_at_once", lambda *_: columns)
    net, mu = randomised(jaxbc.Network.from_networkx(graph, [4, 0, 2]))
    data = noisy(net, mu, steps=steps)
    if is_log:  # so short that many excursions are cut off
        walks = jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 40, 5000)
        data = jaxbc.Sightings.from_trajectories(net, walks, horizon=steps)
    layout = Layout.of(net, pad=False)
    chain = Chain(layout.graph(net.weights), jnp.asarray(layout.pack(mu)), first, edges)
    coarse = kind_of(data).LIKELIHOODS["markov"].of(data, layout, False)

    @jax.jit
    def scores():
        return [(x.score(chain), Likelihood.score(x, chain)) for x in (coarse, replace(coarse, is_planned=True))]

    (ours, automatic), (fine, exact) = scores()
    np.testing.assert_allclose(ours.loss, automatic.loss, rtol=1e-12)
    # The coarse circle magnifies rounding, to between 7e-6 and 3e-5 of the gradient, by the processor's FFT.
    np.testing.assert_allclose(ours.gradient, automatic.gradient, atol=1e-4 * np.abs(automatic.gradient).max())
    errors = [np.sqrt(np.diag(np.linalg.inv(x.fisher + 25 * np.eye(chain.directions)))) for x in (ours, automatic)]
    np.testing.assert_allclose(*errors, rtol=0.02)
    np.testing.assert_allclose(fine.fisher, exact.fisher, atol=1e-10 * np.abs(exact.fisher).max())


def test_impossible_cells_and_vertices_out_of_reach_get_no_information_from_aliasing():
    net, mu = randomised(jaxbc.Network.from_networkx(nx.path_graph(12), [0, 11]))
    fit = jaxbc.reconstruct(net, mu[net.observed], noisy(net, mu, 10**13, steps=7), prior=jaxbc.Prior(1.5, 0.3))
    assert fit.resolved.tolist() == [True] * 4 + [False] * 4 + [True] * 4
    np.testing.assert_allclose((fit.stderr / fit.mu)[4:8], 0.3, rtol=0.01)


@given(st.integers(1, 200), st.booleans())
def test_a_product_on_the_circle_is_a_convolution_summed_over_bins(steps, is_fine):
    points = Circle.of(steps, is_fine)
    one, other = np.random.default_rng(steps).dirichlet(np.ones(steps), 2)
    values = points._by_fft(np.stack([one, other]), points.radius, np)  # JAX would compile for each length
    product = parts(np.prod([1, 1j] @ values.reshape(2, 2, -1), 0), np)
    convolution = np.append(0, np.convolve(one, other))[:steps]
    expected = np.append(points.membership @ convolution, -convolution.sum())
    np.testing.assert_allclose(product @ points.to_bins, expected, atol=1e-11 if is_fine else 1e-6)


@pytest.mark.parametrize("shape", [(5, 7), (97, 60), (97, 3)])
def test_the_gram_matrix_of_any_shape(shape):
    rows = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(jax.jit(linalg.gram)(rows), rows @ rows.T, atol=1e-12)


def test_a_stored_result_keeps_its_branch_through_the_compiler_even_in_a_batch(on_cpu):
    squares = jax.jit(jax.vmap(lambda x: linalg.stored(lambda: x * x).ravel()))
    x = np.arange(12.0).reshape(3, 2, 2)
    np.testing.assert_array_equal(squares(x), x.reshape(3, 4) ** 2)
    assert " conditional(" in squares.lower(x).compile().as_text()
