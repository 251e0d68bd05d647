"""The paper's identities, against a heat solver that knows mu."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import paper
from jaxbc.numerics import linalg
from tests.cases import assert_gradient, exact, grid, randomised, walk_matrix

T = 9


def heat(net, mu, f, steps):
    """U(t + 1) = P U(t) + f(t), from U(0) = 0, with f on the observed vertices."""
    states = [np.zeros(len(mu))]
    for t in range(steps):
        states.append(walk_matrix(net, mu) @ states[-1])
        states[-1][net.observed] += f[t] if t < len(f) else 0
    return np.array(states)


def test_renewal_equals_the_nested_sum():
    net, mu = randomised(grid())
    r = np.asarray(jaxbc.first_passage(net, mu, 6))
    u = paper.transition_probabilities(r)
    for t in range(1, 7):
        visits = [(*earlier, t) for count in range(t) for earlier in combinations(range(1, t), count)]
        nested = sum(r[x[0] - 1] * np.prod([np.diag(r[gap - 1]) for gap in np.diff(x)], axis=0) for x in visits)
        np.testing.assert_allclose(u[t], nested, rtol=1e-13)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_identities(seed):
    net, mu = randomised(grid(), seed)
    parts, weight = jaxbc.boundary_control(net, mu[:3], exact(net, mu)), np.tile(mu[:3], T)
    f, g = np.random.default_rng(seed).normal(size=(2, T, 3))
    uf, ug = heat(net, mu, f, 2 * T - 1), heat(net, mu, g, T)

    def close(ours, theirs):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)

    close(paper.heat_response(parts.u, f), uf[:, :3])
    close(parts.source_to_solution @ f.ravel(), uf[:T, :3].ravel())
    close(g.ravel() * weight @ parts.connecting @ f.ravel(), np.sum(mu * uf[T] * ug[T]))  # Blagovescenskii
    close(f.ravel() * weight @ parts.w_star_phi, mu * uf[T] @ parts.harmonic)
    reverse = np.kron(np.eye(T)[::-1], np.eye(3))
    close(parts.source_to_solution.T * weight / weight[:, None], reverse @ parts.source_to_solution @ reverse)
    close((walk_matrix(net, mu) @ parts.harmonic)[3:], parts.harmonic[3:])
    for j in range(3):
        close(heat(net, mu, np.asarray(parts.controls)[:, j].reshape(T, 3), T)[T], parts.harmonic[:, j])


def test_step_five_carries_the_weight_of_the_observed_vertices():
    """As the paper prints it, this gives -1/2."""
    net, known = jaxbc.Network.from_edges([(0, 1)], observed=[0]), jnp.array([2.0])
    u, phi = paper.transition_probabilities(jaxbc.first_passage(net, [2, 1], 3)), paper.harmonic_basis(net)
    w_star = paper.w_star_phi(u, net, known, phi)
    h, _ = paper.controls(paper.connecting_operator(u), w_star, 1e-12)
    np.testing.assert_allclose(paper.centrality(paper.harmonic_products(net, phi), known, h, w_star, 1e-12), [1])


def test_the_long_form_of_the_connecting_operator():
    u = np.random.default_rng(0).normal(size=(70, 2, 2))
    np.testing.assert_array_equal(
        paper.connecting_operator(u), np.block([[u[68 - t - s] for s in range(35)] for t in range(35)])
    )


@pytest.mark.parametrize("values", [(3, 3, 1, 0.2, 0.2), (2, 1, 1, 0, 0)])
def test_truncated_solve_is_lstsq_with_a_right_gradient(values):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(7, 5)))[0], np.linalg.qr(rng.normal(size=(5, 5)))[0]
    a, b = left * values @ right, rng.normal(size=(7, 2))
    np.testing.assert_allclose(
        linalg.truncated_solve(a, b, 0.5, False)[0], jnp.linalg.lstsq(a, b, 0.5 / values[0])[0], atol=1e-12
    )
    assert_gradient(jax.jit(lambda a, b: jnp.sin(linalg.truncated_solve(a, b, 0.5, False)[0]).sum()), (a, b))


@pytest.mark.parametrize("size", [1, 4, 7])
def test_factorisations_of_a_batch_equal_lapack(size):
    a = np.random.default_rng(size).normal(size=(32, size + 2, size))
    a[1], a[2, :, 0], a[3] = 0, a[2, :, -1], np.eye(size + 2, size)
    square = a[:, :size] + a[:, :size].mT
    for matrix, symmetric in ((a, False), (square, True)):
        left, values, right = jax.jit(jax.vmap(lambda x, flag=symmetric: linalg.factorise(x, flag)))(matrix)
        expected = np.linalg.eigvalsh(matrix)[:, ::-1] if symmetric else np.linalg.svdvals(matrix)
        np.testing.assert_allclose(values, expected, atol=1e-13)
        np.testing.assert_allclose(left * values[:, None] @ right.mT, matrix, atol=1e-12)
