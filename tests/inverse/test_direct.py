from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import Passages, Status, paper
from tests.cases import assert_gradient, error, exact, grid, noisy, noisy_batch, paper_experiment, randomised, repeated


@pytest.mark.parametrize("seed", range(5))
def test_exact_on_the_grid(seed):
    net, mu = randomised(grid(), seed)
    estimate = jaxbc.direct(net, mu[:3], exact(net, mu))
    assert error(net, estimate, mu) < 1e-8
    assert estimate.status == Status.OK
    assert estimate.resolved.all()


def test_exact_with_a_horizon_far_below_the_number_of_vertices():
    net, mu = randomised(jaxbc.Network.from_networkx(nx.random_regular_graph(4, 200, seed=0), range(40)))
    estimate = jaxbc.direct(net, mu[:40], exact(net, mu, 79))
    assert error(net, estimate, mu) < 1e-8
    assert estimate.rank.tolist() == [200, 160]


def test_a_horizon_that_is_too_short_resolves_nothing_wrong():
    net, mu = randomised(grid())
    estimate = jaxbc.direct(net, mu[:3], exact(net, mu, 4))
    assert estimate.status == Status.PARTIAL
    np.testing.assert_allclose(estimate.mu[estimate.resolved], mu[estimate.resolved], rtol=1e-5)


def test_without_full_rank_it_projects_and_marks():
    net, mu = randomised(paper_experiment(1)[0])
    parts = jaxbc.boundary_control(net, mu[net.observed], exact(net, mu))
    projector = parts.products @ np.linalg.pinv(parts.products, 1e-10)
    np.testing.assert_allclose(parts.estimate.mu[net.hidden], projector @ mu[net.hidden], rtol=1e-7)
    np.testing.assert_array_equal(parts.estimate.resolved[net.hidden], np.isclose(np.diag(projector), 1))
    assert (parts.estimate.rank[1], parts.estimate.status) == (4, Status.PARTIAL)


@pytest.mark.parametrize("number", [1, 2])
def test_the_default_is_no_worse_than_the_tuned_tol(number):
    net, mu, tol, _ = paper_experiment(number)
    nets, mu = repeated(net, mu, 200)
    problem = nets, mu[:, net.observed], noisy_batch(nets, mu)
    default, tuned = (np.median(error(net, jax.vmap(partial(jaxbc.direct, tol=x))(*problem), mu)) for x in (None, tol))
    assert default <= tuned < 0.25


@pytest.mark.parametrize("tol", [None, 0.01])
def test_gradient_on_a_symmetric_grid_with_truncation(tol):
    net = grid()
    mu = 1.5 * np.asarray(net.degree)
    counts = 10**4 * np.asarray(jaxbc.first_passage(net, mu, 17))
    assert jaxbc.direct(net, mu[:3], Passages.from_counts(counts, 10**4), tol).rank[1] < 6

    def total(weights, known, counts):
        return (jaxbc.direct(net.with_weights(weights), known, Passages.from_counts(counts, 10**4), tol).mu ** 2).sum()

    assert_gradient(total, (np.ones(12), mu[:3], counts), rtol=1e-3)


def test_on_exact_data_the_jacobian_of_the_round_trip_is_the_identity():
    net = grid()
    jacobian = jax.jit(jax.jacrev(lambda mu: jaxbc.direct(net, mu[:3], exact(net, mu)).mu))(1.5 * net.degree)
    np.testing.assert_allclose(jacobian, np.eye(9), atol=1e-6)


@pytest.mark.slow
def test_a_large_batch_neither_hangs_nor_suffers_from_a_bad_member(optimised):
    nets, mu = randomised(grid(), draws=(4096,))
    data = jax.vmap(exact)(nets, mu)
    nets = nets.with_weights(nets.weights.at[0, 0].set(-1).at[1, 3].set(np.nan))
    mu[2, 0] = 0.1
    data = Passages(data.counts.at[3].multiply(2).at[4, :, 0, 1].set(0), data.walks.at[4, 0, 1].set(0), True)
    solve = jax.jit(jax.vmap(jaxbc.direct))
    for _ in range(20):
        estimate = jax.block_until_ready(solve(nets, mu[:, :3], data))
    bad = [Status.BAD_WEIGHTS, Status.BAD_WEIGHTS, Status.BAD_MU, Status.BAD_DATA, Status.MISSING_PAIRS]
    assert estimate.status.tolist() == bad + [Status.OK] * 4091
    assert np.isnan(estimate.mu[:5, 3:]).all()
    assert error(nets, estimate, mu)[5:].max() < 1e-8


def test_a_batch_whose_factorisations_run_side_by_side_gives_each_its_own_result():
    nets, mu = randomised(grid(4, 4, range(5)), draws=(11,))
    arguments = nets, mu[:, :5], noisy_batch(nets, mu)
    alone = [jaxbc.direct(*jax.tree.map(lambda x, k=k: x[k], arguments)).mu for k in range(11)]
    np.testing.assert_allclose(jax.jit(jax.vmap(jaxbc.direct))(*arguments).mu, alone, rtol=1e-6)


def test_refusals():
    net, mu = randomised(grid())
    data = noisy(net, mu)
    with pytest.raises(jaxbc.InputError, match="0 -> 1 was not measured"):
        jaxbc.direct(net, mu[:3], Passages.from_counts(data.counts.at[:, 0, 1].set(0), data.walks.at[0, 1].set(0)))
    with pytest.raises(jaxbc.InputError, match="too large for direct: it needs about .* GB.*reconstruct"):
        jaxbc.direct(net, mu[:3], Passages.exact(np.zeros((20_000, 3, 3))))
    with pytest.raises(jaxbc.InputError, match="no error bars"):
        jaxbc.direct(net, mu[:3], data).interval()


def test_with_tol_the_values_come_from_lstsq(monkeypatch):
    (net, mu), lstsq = randomised(grid()), jax.numpy.linalg.lstsq
    u, phi = paper.transition_probabilities(noisy(net, mu).frequencies), paper.harmonic_basis(net)
    system = paper.connecting_operator(u), paper.w_star_phi(u, net, mu[:3], phi)
    expected = np.linalg.lstsq(*system, 0.01 / np.linalg.norm(system[0], 2))[0]
    monkeypatch.setattr(jax.numpy.linalg, "lstsq", lambda *args: (2 * lstsq(*args)[0],))
    with jax.disable_jit():  # or a program from an earlier test would answer
        np.testing.assert_allclose(paper.controls(*system, 0.01)[0], 2 * expected, atol=1e-10)


def test_a_pair_of_tols_cuts_each_step_at_its_own_level():
    net, mu = randomised(grid())
    data = noisy(net, mu)
    parts = jaxbc.boundary_control(net, mu[:3], data, (1e-3, 0.05))
    h, _ = paper.controls(parts.connecting, parts.w_star_phi, 1e-3)
    rhs = paper.inner_products(mu[:3], h, parts.w_star_phi)
    expected = np.linalg.lstsq(parts.products.T, rhs, 0.05 / parts.product_values[0])[0]
    assert parts.tolerances.tolist() == [1e-3, 0.05] and parts.estimate.rank[1] < 6
    np.testing.assert_allclose(jaxbc.direct(net, mu[:3], data, [1e-3, 0.05]).mu[3:], expected, rtol=1e-7)
    np.testing.assert_array_equal(*(jaxbc.direct(net, mu[:3], data, tol).mu for tol in (0.01, (0.01, 0.01))))
    for options in ({"tol": (1, 2, 3)}, {"tol": (1, -1)}, {"tol": (1, None)}, {"tol": (1, 1), "prior": True}):
        with pytest.raises(jaxbc.InputError, match="tol"):
            jaxbc.direct(net, mu[:3], data, **options)


def test_on_exact_data_the_inner_products_are_those_of_the_harmonic_functions_under_mu():
    net, mu = randomised(grid())
    parts = jaxbc.boundary_control(net, mu[:3], exact(net, mu))
    found = paper.inner_products(mu[:3], parts.controls, parts.w_star_phi)
    np.testing.assert_allclose(found, parts.products.T @ mu[3:], rtol=1e-7)
    with pytest.raises(jaxbc.InputError, match="must both have shape"):
        paper.inner_products(mu[:2], parts.controls, parts.w_star_phi)
