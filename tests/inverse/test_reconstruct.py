import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import Network, Passages, Prior, Status
from jaxbc.inverse.stages import restarts
from tests.cases import coverage, error, exact, grid, noisy, noisy_batch, paper_experiment, randomised, repeated, twins

solve_batch = jax.jit(jax.vmap(jaxbc.reconstruct))


def fit_batch(nets, mu, walks=10**6, steps=17):
    return solve_batch(nets, mu[:, nets.observed], noisy_batch(nets, mu, walks, steps))


@pytest.mark.parametrize("case", ["experiment 1", "experiment 2", "off the bound"])
def test_it_reaches_the_bound_and_beats_the_published_error(case):
    net, mu, _, published = (
        (*randomised(grid()), None, np.inf) if case == "off the bound" else paper_experiment(int(case[-1]))
    )
    fit = fit_batch(*repeated(net, mu, 200))
    errors, bound = (
        error(net, fit, mu),
        np.linalg.norm(jaxbc.cramer_rao(net, mu, 17, 10**6)) / np.linalg.norm(mu[net.hidden]),
    )
    assert np.sqrt(np.mean(errors**2)) < 1.25 * bound
    assert np.median(errors) < published
    assert coverage(net, fit, mu) > 0.9
    assert np.mean(fit.status == Status.MISFIT) <= 0.05


@pytest.mark.parametrize("walks", [10**2, 10**3, 10**6])
@pytest.mark.parametrize("alike", [False, True])
def test_intervals_cover_and_the_guess_is_beaten(walks, alike):
    nets, mu = randomised(grid(), draws=(200,))
    mu[:, :3] = 1.5 * nets.degree[:, :3] if alike else mu[:, :3]
    fit, guess = fit_batch(nets, mu, walks), jax.vmap(jaxbc.no_data_guess)(nets, mu[:, :3])
    assert 0.9 <= coverage(nets, fit, mu) <= (0.99 if walks >= 10**3 else 1)
    assert error(nets, fit, mu).mean() < np.mean(jaxbc.l2rne(guess, mu, nets.hidden))
    assert np.mean(fit.status > Status.PARTIAL) <= 0.05


def test_with_thin_data_a_fit_on_the_bound_is_not_overconfident():
    nets, mu = randomised(grid(), draws=(200,))
    fit = fit_batch(nets, mu, 30)
    on_bound = np.asarray(fit.mu < 1.05 * nets.degree)
    assert on_bound.sum() >= 5
    assert (np.log(mu / fit.mu) < 4.5 * fit.stderr / fit.mu)[on_bound].all()


def test_a_bad_member_leaves_the_batch_unharmed():
    nets, mu = randomised(grid(), draws=(200,))
    data, known = noisy_batch(nets, mu), mu[:, :3].copy()
    good = solve_batch(nets, known, data)
    known[1, 0] = np.nan
    fit = solve_batch(nets.with_weights(nets.weights.at[0, 0].set(-1)), known, data)
    assert fit.status[:2].tolist() == [Status.BAD_WEIGHTS, Status.BAD_MU]
    assert np.isnan(fit.mu[:2, 3:]).all()
    np.testing.assert_array_equal(fit.mu[2:], good.mu[2:])
    alone = jaxbc.reconstruct(nets.with_weights(nets.weights[5]), known[5], jax.tree.map(lambda x: x[5], data))
    np.testing.assert_allclose(alone.mu, good.mu[5], rtol=1e-9)


@pytest.mark.slow
def test_restarts_escape_local_minima():
    nets = randomised(Network.from_networkx(nx.random_regular_graph(3, 16, seed=0), range(4)), draws=(40,))[0]
    mu = np.asarray(nets.degree) * 20 ** np.random.default_rng(1).uniform(0, 1, (40, 16))
    data = noisy_batch(nets, mu, steps=31)
    fit = solve_batch(nets, mu[:, :4], data)
    from_truth = jax.vmap(lambda net, x, one: jaxbc.reconstruct(net, x[:4], one, start=x, restarts=0))(nets, mu, data)
    assert np.sum(fit.fit.deviance > from_truth.fit.deviance + 1) <= 2


def test_a_step_that_failed_is_not_tried_again(monkeypatch):
    advance, shrinkages = restarts._advance, []

    def length(state):
        return np.linalg.norm(state.proposal.trial - state.current.x)

    def watched(problem, now, *visited):
        new = advance(problem, now, *visited)
        if new.descent.state.current.loss == now.descent.state.current.loss:
            shrinkages.append(length(new.descent.state) / length(now.descent.state))
        return new

    monkeypatch.setattr(restarts, "_advance", watched)
    for seed in range(8):
        net, mu = randomised(Network.from_networkx(nx.balanced_tree(2, 3), [0, 7, 10, 14]), seed)
        jaxbc.reconstruct(net, mu[net.observed], noisy(net, mu, 10**9))
    assert len(shrinkages) > 10
    assert np.quantile(shrinkages, 0.9) < 0.9


def test_exact_data_with_a_pair_missing():
    net, mu = randomised(grid())
    data = exact(net, mu)
    fit = jaxbc.reconstruct(net, mu[:3], Passages(data.counts.at[:, 0, 1].set(0), data.walks.at[0, 1].set(0), True))
    assert error(net, fit, mu) < 1e-8
    assert fit.status == Status.OK


def test_unequal_walks_give_the_covariance_that_the_fisher_information_predicts():
    net, mu = randomised(grid())
    walks = np.array([[10**9, 0, 10**7], [10**7, 0, 10**7], [10**9, 10**7, 10**9]])
    counts = sum(noisy(net, mu, count).counts * (walks == count) for count in (10**7, 10**9))
    fit = jaxbc.reconstruct(net, mu[:3], Passages.from_counts(counts, walks))
    predicted = np.linalg.inv(jaxbc.fisher_information(net, mu, 17, walks))
    scale = np.sqrt(np.outer(np.diag(predicted), np.diag(predicted)))  # a covariance near 0 has no relative accuracy
    np.testing.assert_allclose(fit.covariance[3:, 3:] / scale, predicted / scale, atol=0.02)
    np.testing.assert_allclose(np.diag(fit.covariance), fit.stderr**2)
    assert (np.abs(fit.mu - mu) <= 4 * fit.stderr).all()


def test_the_fisher_information_is_that_of_automatic_differentiation():
    net, mu = randomised(grid())

    def cells(values):
        r = jaxbc.first_passage(net, values, 17)
        return jax.numpy.append(r, 1 - r.sum(0))

    p, slope = cells(mu), jax.jacfwd(cells)(mu)[:, 3:]
    np.testing.assert_allclose(
        jaxbc.fisher_information(net, mu, 17, 50), 50 * slope[p > 0].T / p[p > 0] @ slope[p > 0], rtol=1e-9
    )


def test_units_and_vertex_order_do_not_matter():
    net, mu = randomised(grid())
    data, order = noisy(net, mu, 1000), np.random.default_rng(0).permutation(9)
    fit = jaxbc.reconstruct(net, mu[:3], data)
    scaled = jaxbc.reconstruct(net.with_weights(1e-9 * net.weights), 1e-9 * mu[:3], data)
    moved = jaxbc.reconstruct(Network.from_edges(order[net.edges], net.weights, order[:3]), mu[:3], data)
    np.testing.assert_allclose([scaled.mu * 1e9, moved.mu[order]], [fit.mu] * 2, rtol=1e-6)
    np.testing.assert_allclose([scaled.stderr * 1e9, moved.stderr[order]], [fit.stderr] * 2, rtol=1e-6)


def test_the_prior_decides_what_the_horizon_does_not_reach_and_strong_data_overrule_it():
    net, mu = randomised(grid())
    fit = jaxbc.reconstruct(net, mu[:3], noisy(net, mu, steps=3), prior=Prior(5.0, 0.3))
    assert fit.resolved.tolist() == [True] * 6 + [False] * 3
    np.testing.assert_allclose(fit.mu[6:], 5 * net.degree[6:], rtol=1e-3)
    np.testing.assert_allclose(fit.mu[:6], mu[:6], rtol=0.03)
    assert np.isinf(jaxbc.cramer_rao(net, mu, 3, 10**6)).tolist() == [False] * 6 + [True] * 3
    flat = jaxbc.reconstruct(net, mu[:3], noisy(net, mu, steps=3), prior=False)
    assert (flat.stderr[6:] > 10 * mu[6:]).all()


def test_twins_are_unresolved_unless_their_weights_differ():
    net, mu = twins()
    fit = jaxbc.reconstruct(net, mu[:2], noisy(net, mu, 10**8))
    low, high = fit.interval()
    assert fit.resolved.tolist() == [True, True, True, False, False]
    assert (low[3:] <= mu[3]).all()
    assert (high[3:] >= mu[4]).all()
    uneven = net.with_weights(net.weights.at[4].set(0.6))
    fit = jaxbc.reconstruct(uneven, mu[:2], noisy(uneven, mu, 10**8))
    assert fit.status == Status.OK
    assert error(net, fit, mu) < 0.01


def test_a_wrong_weight_gives_a_warning_that_names_its_pair():
    net, mu = randomised(grid())
    edge = net.edges.tolist().index([0, 1])
    with pytest.warns(jaxbc.MisfitWarning, match="worst pairs are (0 -> 1|1 -> 0|0 -> 0)"):
        fit = jaxbc.reconstruct(net.with_weights(net.weights.at[edge].multiply(2)), 2 * mu[:3], noisy(net, 2 * mu))
    assert fit.status == Status.MISFIT
    assert not fit.resolved[3:].any()


def test_with_nothing_hidden_the_fit_is_still_judged():
    net = Network.from_edges([(0, 1)], observed=[0, 1])
    data = noisy(net, np.array([2.0, 3.0]))
    assert jaxbc.reconstruct(net, [2, 3], data).status == jaxbc.direct(net, [2, 3], data).status == Status.OK
    with pytest.warns(jaxbc.MisfitWarning):
        jaxbc.reconstruct(net, [2, 4], data)


@pytest.mark.parametrize("options", [{}, {"restarts": 0}, {"matrix_free": True, "restarts": 0}])
@pytest.mark.parametrize("walks", [10**3, 10**9])
def test_progress_is_told_finite_deviances_and_at_last_that_of_the_fit(walks, options):
    net, mu = randomised(grid())
    told = []
    data = noisy(net, mu, walks)
    fit = jaxbc.reconstruct(net, mu[net.observed], data, progress=lambda *state: told.append(state), **options)
    assert np.isfinite(told).all()
    assert told[-1] == (fit.iterations, pytest.approx(float(fit.fit.deviance), rel=1e-4))
