"""Logs on a bare graph: the average over the weights, and the answers by walk and period."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import jaxbc
from jaxbc import ConvergenceWarning, InputError, Network, Visits
from jaxbc.inverse.posterior import sampler, sharing
from jaxbc.inverse.posterior.sampler import Run

BARE = Network.from_networkx(nx.connected_watts_strogatz_graph(10, 4, 0.3, seed=0), observed=[0, 3, 5, 8])
SEEDS = range(3)


def walked(seed, net=BARE, spread=1.5, moves=2000):
    """Every stay of four walks on very uneven weights, and the true share of the time at each vertex."""
    rng = np.random.default_rng(seed)
    true = net.with_weights(np.exp(spread * rng.normal(size=len(net.edges))))
    mu = np.asarray(true.degree) * np.exp(0.7 * rng.normal(size=len(net.labels)))
    stays = jax.device_get(jaxbc.simulate_visits(jax.random.key(seed), true, mu, moves, 4))
    time = np.bincount(stays.vertex, stays.leave - stays.enter, len(net.labels))
    return stays, time / time.sum()


def misplaced(estimate, truth):
    return np.abs(estimate / estimate.sum() - truth / truth.sum()).sum() / 2


@pytest.fixture(scope="module")
def fits():
    jax.config.update("jax_disable_most_optimizations", False)  # sampling, and not compiling, is the cost here
    logs = [walked(seed) for seed in SEEDS]
    visits = [Visits.from_events(BARE, *stays) for stays, _ in logs]
    yield [(*log, one, jaxbc.reconstruct(BARE, None, one)) for log, one in zip(logs, visits, strict=True)]
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.slow
def test_uneven_weights_beat_the_degrees_and_are_covered(fits):
    hidden = BARE.hidden
    own, by_degree, covered = [], [], []
    for _, truth, _, estimate in fits:
        share, low, high = map(np.asarray, (estimate.share, *estimate.share_interval()))
        own.append(misplaced(share[hidden], truth[hidden]))
        by_degree.append(misplaced(np.asarray(BARE.degree)[hidden], truth[hidden]))
        covered.append(((low <= truth) & (truth <= high))[hidden])
        np.testing.assert_allclose(share[BARE.observed], truth[BARE.observed], rtol=1e-9)
        assert (np.abs(share / truth - 1)[np.asarray(estimate.resolved)] < 0.25).all()
    assert np.mean(own) < 0.75 * np.mean(by_degree)
    assert np.mean(covered) >= 0.85


@pytest.mark.slow
def test_the_key_decides_the_draws(fits):
    *_, visits, estimate = fits[0]
    np.testing.assert_array_equal(jaxbc.reconstruct(BARE, None, visits, key=jax.random.key(0)).mu, estimate.mu)
    other = jaxbc.reconstruct(BARE, None, visits, key=jax.random.key(1))
    moved, width = (np.abs(x - y)[BARE.hidden] for x, y in ((other.share, estimate.share), estimate.share_interval()))
    assert 0 < np.max(moved / width) < 0.1  # five standard errors, at an effective size of 400
    with pytest.raises(InputError, match="key must be one JAX random key"):
        jaxbc.reconstruct(BARE, None, visits, key=1)


@pytest.mark.slow
def test_chains_run_until_they_converge_or_warn(fits):
    for *_, estimate in fits:
        chains = estimate._draws.convergence
        is_good = chains.effective_size.min() >= 200 and chains.r_hat.max() < 1.05 and chains.divergent <= 0.01
        assert is_good == ("The sampler converged" in estimate.message)
        assert 0.7 < chains.acceptance < 0.97 and estimate.iterations == 800 <= chains.draws <= 3200
    assert any(estimate._draws.convergence.is_converged.all() for *_, estimate in fits)
    with pytest.raises(InputError, match="max_draws must be at least 800"):
        jaxbc.reconstruct(BARE, None, fits[0][2], max_draws=100)


@pytest.mark.slow
def test_a_budget_that_ends_too_soon_warns_and_resolves_nothing(fits, monkeypatch):
    monkeypatch.setattr(sampler, "DEMANDS", sampler.DEMANDS._replace(least_size=10**6))
    with pytest.warns(ConvergenceWarning, match="not converged at 1, 2, .* --max-draws"):
        estimate = jaxbc.reconstruct(BARE, None, fits[0][2], max_draws=2000)
    assert estimate._draws.convergence.draws == 1600
    assert not estimate.resolved[BARE.hidden].any()
    assert estimate.message.startswith("The walks spent") and "first raise --max-draws" in estimate.message


def test_slow_stuck_and_divergent_chains_are_told_from_good_ones():
    noise = np.random.default_rng(0).normal(size=(4, 8, 100))
    good, slow, stuck, fixed = noise[0], noise[1].cumsum(1), noise[2] + 3 * np.eye(8, 1), 1e-14 * noise[3].cumsum(1)
    times = 100 + np.stack([good, slow, stuck, fixed], -1).reshape(800, 4)
    run = Run(None, 800, 0.8, 0.0)
    assert sampler.convergence_of(run, times).is_converged.tolist() == [True, False, False, True]
    assert sampler.convergence_of(run._replace(divergent=0.05), times).is_converged.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("period", [None, 500, 37.5])
@pytest.mark.slow
def test_each_walks_times_add_up_in_each_period(fits, period):
    stays, _, visits, estimate = fits[0]
    table = jaxbc.occupancy(estimate, visits, period)
    assert table.columns.tolist() == ["walk", "start", "vertex", "time", "low", "high"]
    assert ((table.low <= table.time) & (table.time <= table.high)).all()
    for (walk, start), rows in table.groupby(["walk", "start"]):
        inside = np.minimum(stays.leave, start + (period or np.inf)) - np.maximum(stays.enter, start)
        truth = np.bincount(stays.vertex, np.maximum(inside, 0) * (stays.walk == walk), 10)
        assert rows.time.sum() == pytest.approx(truth.sum())
        np.testing.assert_allclose(rows.time.to_numpy()[BARE.observed], truth[BARE.observed], atol=1e-8)
    assert table.time.sum() == pytest.approx((stays.leave - stays.enter).sum())


def test_walks_that_keep_to_different_parts_get_different_answers():
    path = Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], observed=[0, 2, 4])
    turns = np.arange(401)
    vertex = np.concatenate([np.array([0, 1, 2, 1])[turns % 4], np.array([4, 3, 2, 3])[turns % 4]])
    enter = pd.Timestamp("2024-01-01 06:00") + pd.to_timedelta(np.tile(turns, 2) * 300, unit="s")
    visits = Visits.from_events(
        path, np.repeat(["west", "east"], 401), vertex, enter, duration=np.full(802, 300), duration_unit="s"
    )
    with pytest.warns(jaxbc.MisfitWarning):  # these walks are not random
        table = jaxbc.occupancy(jaxbc.direct(path, None, visits), visits, "12h")
    assert sorted(set(table.start)) == list(pd.date_range("2024-01-01", periods=4, freq="12h"))
    time = table.pivot_table("time", "walk", "vertex", "sum")
    assert time.loc["west", [1, 3]].tolist() == pytest.approx([200 * 300, 0])
    assert time.loc["east", [1, 3]].tolist() == pytest.approx([0, 200 * 300])


@pytest.mark.slow
def test_occupancy_refuses_what_does_not_belong(fits):
    stays, _, visits, estimate = fits[0]
    with pytest.raises(InputError, match="another network or observed set"):
        jaxbc.occupancy(estimate, Visits.from_events(BARE.with_observed([0, 3]), *stays))
    with pytest.raises(InputError, match="unit"):
        jaxbc.occupancy(estimate, visits, "12h")


@pytest.mark.slow
def test_cross_validation_hides_each_sensor(fits):
    _, truth, visits, _ = fits[0]
    table = jaxbc.cross_validate(BARE, visits)
    assert table.columns.tolist() == ["vertex", "measured", "share", "low", "high", "by_degree"]
    assert table.vertex.tolist() == BARE.observed.tolist()
    np.testing.assert_allclose(table.measured, truth[BARE.observed])
    assert (table.low < table.high).all()  # a sensor that had not been hidden would be exact
    assert table.measured.between(table.low, table.high).sum() >= 3


def test_dense_and_sparse_matrices_share_out_alike(monkeypatch):
    net = BARE.with_weights(np.exp(np.random.default_rng(0).normal(size=len(BARE.edges))))
    pairs = np.array([(j, k) for j in range(-1, 4) for k in range(-1, 4)])
    time = csr_array(np.random.default_rng(1).uniform(size=(3, len(pairs))))

    def shared():
        phi = sharing.harmonic_basis(net.structure, np.asarray(net.weights))
        return sharing.shared_out(phi, np.arange(1.0, 7), pairs, time)

    dense = shared()
    monkeypatch.setattr(sharing, "MOST_DENSE", 0)
    np.testing.assert_allclose(shared(), dense)
    np.testing.assert_allclose(dense.sum(1), time.sum(1))


def test_a_large_grid_shares_out_its_time_without_a_fit():
    grid = Network.from_networkx(nx.grid_2d_graph(20, 20))
    stays, truth = walked(0, grid, 0.5, 20_000)
    net = grid.with_observed(np.random.default_rng(0).choice(400, 80, replace=False))
    estimate = jaxbc.reconstruct(net, None, Visits.from_events(net, *stays))
    share, low, high = (np.asarray(x)[net.hidden] for x in (estimate.share, *estimate.share_interval()))
    truth = truth[net.hidden]
    assert misplaced(share, truth) < misplaced(np.asarray(net.degree)[net.hidden], truth)
    assert np.mean((low <= truth) & (truth <= high)) > 0.85
    assert not estimate.resolved[net.hidden].any()
