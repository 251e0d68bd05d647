from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.likelihoods import arrivals, kind_of
from jaxbc.inverse.methods import Options
from jaxbc.inverse.stages import descent, large, restarts
from jaxbc.inverse.stages.large import regional_sum
from jaxbc.inverse.unknowns import Unknowns, point_and_fisher, point_at
from tests.cases import coverage, noisy, posed, randomised, two_devices

NET, MU = randomised(jaxbc.Network.from_networkx(nx.random_regular_graph(4, 90, seed=0), range(25)))
THETA = np.log(MU / NET.degree)
LAYOUT = Layout.of(NET, pad=False)
HIDDEN = Unknowns(LAYOUT.graph(NET.weights), MU[:25])


def likelihood(kind, width=9):
    """By default in three blocks, of which the last overlaps."""
    if kind == "passages":
        data = noisy(NET, MU, steps=11)
    else:
        walks = jaxbc.simulate_trajectories(jax.random.key(0), NET, MU, 50, 2000)
        data = jaxbc.Sightings.from_trajectories(NET, walks, horizon=11)
    return replace(kind_of(data).LIKELIHOODS["markov"].of(data, LAYOUT, True), width=width)


@pytest.mark.parametrize("kind", ["passages", "sightings"])
def test_the_jacobian_and_the_backward_pass_agree_with_automatic_derivatives(kind):
    """With every kind of unknown: hidden and observed vertices, and weights."""
    unknowns, cells = Unknowns(HIDDEN.graph, MU[:25], np.full(25, 0.01), 0.0, np.linspace(0, 1, 180)), likelihood(kind)
    x = np.append(THETA, np.zeros(180)) + 0.01
    point, backward = point_and_fisher(unknowns, likelihood(kind, 25), x)[0], point_at(unknowns, cells, x)

    def loss(x):
        chain = unknowns.chain(x)
        return (cells.misfit(chain).deviance.sum() + jnp.sum(jnp.log(chain.mu[:25] / MU[:25]) ** 2) / 0.01) / 2

    value, automatic = jax.jit(jax.value_and_grad(loss))(x)
    np.testing.assert_allclose([point.loss, backward.loss], 2 * value)
    np.testing.assert_allclose(backward.gradient, automatic, rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(point.gradient, automatic, atol=1e-5 * np.abs(automatic).max())


@pytest.mark.slow
def test_the_matrix_free_fit_agrees_with_the_exact_one():
    data, rounds = noisy(NET, MU, steps=15), []
    exact = jaxbc.reconstruct(NET, MU[:25], data, restarts=0)
    free = jaxbc.reconstruct(NET, MU[:25], data, matrix_free=True, progress=lambda *state: rounds.append(state))
    assert free.status == exact.status == jaxbc.Status.OK
    assert rounds[-1] == (free.iterations, pytest.approx(float(free.fit.deviance)))
    assert np.abs((free.mu - exact.mu) / exact.stderr)[25:].max() < 0.5
    assert 0.85 < np.percentile((free.stderr / exact.stderr)[25:], 5) < 1.1
    assert np.percentile((free.stderr / exact.stderr)[25:], 95) < 1.25


@pytest.mark.parametrize("edges", [False, True])
def test_windows_give_the_variances_of_the_whole_matrix(monkeypatch, edges):
    unknowns = Unknowns(HIDDEN.graph, None, edge_scale=np.ones(180)) if edges else HIDDEN
    cells, x = likelihood("passages"), np.append(THETA, np.zeros(180)) if edges else THETA[25:]
    covariance = np.linalg.inv(point_and_fisher(unknowns, replace(cells, width=25), x)[1] + 25 * np.eye(len(x)))
    monkeypatch.setattr(large, "WINDOWING", large.WINDOWING._replace(size=192 if edges else 48))
    members = large.windows.__wrapped__(LAYOUT, unknowns.first, edges)
    assert sorted(k for k in members[:, : large.WINDOWING.core].ravel() if k < len(x)) == list(range(len(x)))
    rows = jax.jit(lambda: large.covariances(unknowns, cells, x, 1.0, members)(jnp.full(len(x), 25.0)).rows)()
    low, middle, high = np.percentile(np.sqrt(np.sum(rows**2, 0) / np.diag(covariance)), [5, 50, 95])
    assert low > 0.75 and 0.9 < middle < 1.1 and high < 1.2


@two_devices
@pytest.mark.slow
def test_two_devices_give_the_same_fit_as_one(monkeypatch):
    """In three blocks, with patches and windows."""
    monkeypatch.setattr(large, "SKETCHING", large.SKETCHING._replace(whole=60))
    monkeypatch.setattr(large, "patches", large.patches.__wrapped__)
    monkeypatch.setattr(arrivals, "history_width", lambda *_: 9)
    data = noisy(NET, MU, steps=11)
    _, whole, fit = posed(Request(NET, MU[:25], data), Options(matrix_free=True))
    assert whole.on_all_devices().likelihood.mesh.size == 2 and fit.curvature.windows is not None
    two = jaxbc.reconstruct(NET, MU[:25], data, matrix_free=True)
    monkeypatch.setattr("jaxbc.inverse.stages.problem.block_mesh", lambda _: None)
    one = jaxbc.reconstruct(NET, MU[:25], data, matrix_free=True)
    np.testing.assert_allclose([two.mu, two.stderr], [one.mu, one.stderr], rtol=1e-6)
    assert two.status == jaxbc.Status.OK and coverage(NET, two, MU) > 0.88


def test_patches_precondition(monkeypatch):
    cells, theta = likelihood("passages"), THETA[25:]
    curvature = np.asarray(point_and_fisher(HIDDEN, replace(cells, width=25), theta)[1]) + 25 * np.eye(65)
    monkeypatch.setattr(large, "SKETCHING", large.SKETCHING._replace(whole=60))
    patches = large.patches.__wrapped__(LAYOUT, 25, False)
    blocks = jax.jit(lambda: large.patch_fisher(HIDDEN, cells, theta, patches, 0, 10))()
    estimate = 25 * np.eye(66)
    for patch, block in zip(patches, blocks, strict=True):
        estimate[np.ix_(patch, patch)] += block
    spectrum = np.linalg.eigvals(np.linalg.solve(estimate[:65, :65], curvature)).real
    assert spectrum.max() / spectrum.min() < np.linalg.cond(curvature) / 10


def test_each_cluster_is_judged_by_its_nearest_sensors():
    net = jaxbc.Network.from_networkx(nx.path_graph(12), [0, 4, 11])
    layout = Layout.of(net, pad=False)
    marked, pairs = layout.pack(np.isin(range(12), [2, 9, 10])), np.array([[1.0, 2, 0], [0, 0, 0], [0, 0, -5]])
    sums = jax.jit(regional_sum)(layout.graph(net.weights), marked, pairs, np.zeros(12))
    assert layout.unpack(sums)[net.hidden].tolist() == [3, 3, 3, 3, -5, -5, -5, -5, -5]


def test_a_repair_draws_anew_only_the_neighbours_of_a_poorly_fitted_sensor():
    request = Request(NET, MU[:25], noisy(NET, MU, steps=15), start=MU)
    _, whole, fit = posed(request, Options(matrix_free=True))
    found = restarts._begin(whole, descent.begin(whole, fit.curvature), fit.policy).found
    best = found.best._replace(converged=np.True_)
    found = found._replace(best=best, check=found.check._replace(scores=found.check.scores.at[3, 3].set(20)))
    _, (start, wanted, *_) = jax.jit(lambda: fit.policy.next_start(whole, found))()
    neighbours = np.flatnonzero(NET.to_dense()[3, 25:])
    assert wanted and len(neighbours) and np.flatnonzero(start != best.x).tolist() == neighbours.tolist()


def test_restarts_find_the_mirror_image_of_a_ring_of_equal_chains():
    net = jaxbc.Network.from_networkx(nx.cycle_graph(24), range(0, 24, 4))
    mu = 2 * np.tile([1.5, 1.2, 1.1, 3], 6)
    mirrored = np.roll(mu[::-1], 1)
    np.testing.assert_allclose(*(jaxbc.first_passage(net, values, 17) for values in (mu, mirrored)), atol=1e-14)
    fit = jaxbc.reconstruct(net, mu[net.observed], noisy(net, mu), start=mirrored, matrix_free=True)
    assert fit.status == jaxbc.Status.PARTIAL
    np.testing.assert_array_equal(fit.resolved, mu == mirrored)
    low, high = fit.interval(0.999)
    assert (low <= np.minimum(mu, mirrored)).all() and (np.maximum(mu, mirrored) <= high).all()
