"""The paper's identities, against a heat solver that knows mu."""

from fractions import Fraction
from itertools import combinations

import jax
import jax.numpy as jnp
import networkx as nx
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


@pytest.mark.parametrize("times", [2, 3, 70, 71])
def test_the_shortest_and_the_long_form_of_the_connecting_operator(times):
    u, half = np.random.default_rng(0).normal(size=(times, 2, 2)), times // 2
    blocks = [[u[2 * half - 2 - t - s] for s in range(half)] for t in range(half)]
    np.testing.assert_array_equal(paper.connecting_operator(u), np.block(blocks))


def harmonic_in_fractions(net):
    """Gauss-Jordan elimination on the Laplacian, without rounding."""
    w = np.vectorize(Fraction)(np.asarray(net.to_dense(), float))
    system = np.diag(w.sum(1)) - w
    for x in net.hidden:
        system[x] /= system[x, x]
        others = np.setdiff1d(net.hidden, x)
        system[others] -= np.outer(system[others, x], system[x])
    phi = -system[:, net.observed].astype(float)
    phi[net.observed] = np.eye(len(net.observed))
    return phi


@pytest.mark.parametrize("steps", [7, 8])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 3, 20]))
def test_every_step_equals_its_naive_formula(steps, seed, decades):
    rng = np.random.default_rng(seed)
    net = grid(observed=(5, 0, 7))
    net = net.with_weights(rng.uniform(0.5, 1.5, 12) * 10 ** rng.uniform(-decades, 0, 12))
    mu = np.asarray(net.degree) * rng.uniform(1, 2, 9)
    sensors, known, half = net.observed, mu[net.observed], 4
    powers = np.array([np.linalg.matrix_power(walk_matrix(net, mu), t) for t in range(steps + 1)])
    w = np.hstack([powers[half - 1 - t][:, sensors] for t in range(half)])  # from a source to U^f(T)
    w_star = w.T * mu / np.tile(known, half)[:, None]
    responses = [heat(net, mu, f.reshape(half, 3), half - 1)[:, sensors].ravel() for f in np.eye(3 * half)]
    f = rng.normal(size=(half, 3))
    phi = harmonic_in_fractions(net)
    j, k = np.triu_indices(3)
    products = (phi[:, j] * phi[:, k])[net.hidden]

    def close(ours, theirs, atol=1e-13):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=atol)

    u = paper.transition_probabilities(jaxbc.first_passage(net, mu, steps))
    close(u, powers[:, sensors][:, :, sensors])
    close(paper.heat_response(u, f), heat(net, mu, f, steps)[:, sensors])
    close(paper.source_to_solution(u), np.transpose(responses))
    close(paper.connecting_operator(u), w_star @ w)
    close(paper.harmonic_basis(net), phi, atol=0)
    close(paper.w_star_phi(u, net, known, phi), w_star @ phi)
    close(paper.harmonic_products(net, phi), products, atol=0)

    def solved(matrix, rhs, tol=1e-3):
        return np.linalg.lstsq(matrix, rhs, tol / np.linalg.norm(matrix, 2))[0]

    h = solved(w_star @ w, w_star @ phi)
    close(paper.controls(w_star @ w, w_star @ phi, 1e-3)[0], h, atol=1e-9)
    inner = (w @ h).T * mu @ phi - np.diag(known)
    close(paper.centrality(products, known, h, w_star @ phi, 1e-3), solved(products.T, inner[j, k]), atol=1e-9)


@pytest.mark.parametrize("steps", [17, 18])
def test_the_steps_in_a_row_give_mu(steps):
    net, mu = randomised(grid(observed=(0, 2, 4, 6, 8)))
    u, phi = paper.transition_probabilities(jaxbc.first_passage(net, mu, steps)), paper.harmonic_basis(net)
    w_star = paper.w_star_phi(u, net, mu[net.observed], phi)
    h, _ = paper.controls(paper.connecting_operator(u), w_star, 1e-10)
    found = paper.centrality(paper.harmonic_products(net, phi), mu[net.observed], h, w_star, 1e-10)
    np.testing.assert_allclose(found, mu[net.hidden], rtol=1e-10)


@pytest.mark.parametrize(("is_double", "weak"), [(True, 1e-16), (True, 1e-100), (False, 1e-7), (False, 1e-20)])
def test_the_harmonic_basis_keeps_its_digits_behind_weak_edges(is_double, weak):
    with jax.enable_x64(is_double):
        net = jaxbc.Network.from_networkx(nx.path_graph(5), [0, 4]).with_weights([weak, 1, 1, 3 * weak])
        np.testing.assert_allclose(paper.harmonic_basis(net)[2], [0.25, 0.75], rtol=1e-14 if is_double else 1e-6)


def test_the_harmonic_basis_of_several_blocks_and_its_gradient():
    """On a path, the chances are linear in the resistance from its first end."""
    weights = 10 ** np.random.default_rng(0).uniform(-30, 0, 76)
    path = jaxbc.Network.from_networkx(nx.path_graph(77), [76, 0])
    resistance = np.cumsum(np.append(0, 1 / weights))
    phi = paper.harmonic_basis(path.with_weights(weights))
    np.testing.assert_allclose(phi[:, 0], resistance / resistance[-1], rtol=1e-12)
    assert_gradient(jax.jit(lambda w: paper.harmonic_basis(path.with_weights(w))[40, 0]), (weights**0.05,))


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
