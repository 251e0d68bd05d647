"""Sensors that record only some of the stays."""

from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, MisfitWarning, Network, Status, Visits
from jaxbc.forward.layout import Layout
from jaxbc.forward.split import split
from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.inverse.likelihoods.moments import next_reads
from tests.cases import grid, noisy, randomised, share_coverage

pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.InputWarning", "error::jaxbc.MisfitWarning")
EXAMPLE = Path(__file__).parents[2] / "docs/example"
HOUSE = jaxbc.read_network(EXAMPLE / "network.csv", ["kitchen", "stairs", "pantry", "shed", "bedroom"])
MU = np.asarray(jaxbc.read_mu(EXAMPLE / "mu.csv", HOUSE))
DETECTION = np.array([0.75, 0.8, 0.95, 0.9, 0.85])


def recorded(net, mu, detection, moves=10**5, read_on=None, **options):
    """The log, and the time that was really spent at each vertex."""
    rows = jax.device_get(jaxbc.simulate_visits(jax.random.key(0), net, mu, moves, **options))
    chance = np.bincount(net.observed, detection * np.ones(len(net.observed)), len(mu))
    is_read = np.random.default_rng(0).random(moves) < chance[rows.vertex]
    log = Visits.from_events(read_on or net, *(x[is_read] for x in rows), by="position")
    return log, np.bincount(rows.vertex, rows.leave - rows.enter)


def worst(estimate, mu):
    return np.abs(np.asarray(estimate.share) * mu.sum() / mu - 1).max()


@pytest.fixture(scope="module")
def thinned():
    return recorded(HOUSE, MU, DETECTION)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.05, 1), min_size=5, max_size=5))
def test_the_split_walk_gives_the_chain_of_reads_with_some_left_out(detection):
    q, layout = np.array(detection), Layout.own(HOUSE.structure, dense=True)
    graph = layout.graph(HOUSE.weights)
    whole = np.asarray(next_reads(graph))
    expected = np.linalg.solve(np.eye(5) - whole * (1 - q), whole * q)
    np.testing.assert_allclose(next_reads(graph, jnp.asarray(q)), expected, atol=1e-6)
    structure, weights, mu = split(HOUSE.structure, np.asarray(HOUSE.weights), MU, q)
    on_host = Layout.own(structure, dense=True)
    in_slots, mu_in_slots = Chain(graph, layout.pack(MU), 0, False, detection=jnp.asarray(q)).recorded()
    np.testing.assert_allclose(on_host.graph(weights).laplacian(), in_slots.laplacian(), atol=1e-12)
    np.testing.assert_allclose(on_host.pack(mu), mu_in_slots, atol=1e-12)


@pytest.mark.parametrize("stays", ["exponential", "lognormal"])
def test_forbidden_moves_show_how_many_reads_were_missed(stays):
    estimate = jaxbc.reconstruct(HOUSE, None, recorded(HOUSE, MU, DETECTION, stays=stays)[0])
    assert np.all(np.abs(estimate.detection - DETECTION) < np.minimum(3 * estimate.detection_stderr, 0.04))
    assert worst(estimate, MU) < 0.15 and estimate.resolved[HOUSE.hidden].sum() >= 2
    assert "at 'kitchen'" in estimate.remarks()[-2]


def test_so_do_the_counts_where_no_move_is_forbidden():
    net, mu = randomised(grid(3, 3, (0, 2, 6, 8)))
    estimate = jaxbc.reconstruct(net, mu[net.observed], recorded(net, mu, 0.9)[0])
    np.testing.assert_allclose(estimate.detection, 0.9, atol=0.04)
    assert worst(estimate, mu) < 0.15


def test_a_complete_log_is_fitted_as_one():
    log, _ = recorded(HOUSE, MU, 1)
    by_default, stated = (jaxbc.reconstruct(HOUSE, None, log, detection=x) for x in (None, 1))
    assert by_default.detection.tolist() == [1] * 5 and not by_default.detection_stderr.any()
    np.testing.assert_array_equal(by_default.interval(), stated.interval())
    assert jaxbc.reconstruct(HOUSE, None, log, detection="fit").detection.min() > 0.98


def test_a_detection_may_be_given_for_each_sensor_or_by_label(thinned):
    by_label = {HOUSE.labels[x]: q for x, q in reversed(list(zip(HOUSE.observed, DETECTION, strict=True)))}
    for detection in (DETECTION, by_label):
        estimate = jaxbc.reconstruct(HOUSE, None, thinned[0], detection=detection)
        assert estimate.detection.tolist() == DETECTION.tolist() and not estimate.detection_stderr.any()
        assert estimate.status == Status.OK and worst(estimate, MU) < 0.1


def test_a_wrong_detection_resolves_nothing(thinned):
    assert not jaxbc.reconstruct(HOUSE, None, thinned[0], detection=0.7, stays="any").resolved[HOUSE.hidden].any()


def test_the_moves_of_a_missing_edge_are_not_taken_for_missed_reads():
    w = np.array(HOUSE.to_dense())
    lounge, study = map(HOUSE.labels.index, ("lounge", "study"))
    w[lounge, study] = w[study, lounge] = 0.3
    true = Network.from_dense(w, HOUSE.observed, labels=HOUSE.labels)
    log, _ = recorded(true, MU, 1, read_on=HOUSE)
    with pytest.warns(MisfitWarning, match="jaxbc.mend"):
        assert jaxbc.reconstruct(HOUSE, None, log, weight_spread=0).status == Status.MISFIT
    assert not jaxbc.reconstruct(HOUSE, None, log, weight_spread=0.2, stays="any").resolved[HOUSE.hidden].any()


def test_time_between_two_neighbours_is_a_missed_stay_unless_doors_take_time():
    net = Network.from_networkx(nx.path_graph(4), [0, 1, 2])
    rows = [0, 1, 0, 1, 2, 1, 0, 1], np.array([0, 1, 2, 3, 4, 5, 6, 14.0]) * np.pi
    for door, hidden_time in ((0, 7 * np.pi), (0.1, 0)):
        log = Visits.from_events(net, None, *rows, duration=np.pi - door - np.arange(8) * 1e-3 * door)
        assert float(log.totals().time[0, 1]) == 0
        assert float(log._with_misses.totals().time[0, 1]) == pytest.approx(hidden_time)


def test_occupancy_counts_the_missed_stays_at_their_sensors(thinned):
    log, spent = thinned
    table = jaxbc.occupancy(jaxbc.reconstruct(HOUSE, None, log), log)
    assert table["time"].sum() == pytest.approx(spent.sum(), rel=1e-3)
    np.testing.assert_allclose(table["time"][HOUSE.observed], spent[HOUSE.observed], 0.03)
    assert np.mean((table["low"] < spent) & (spent < table["high"])) > 0.75


def test_the_plots_draw_what_the_sensors_record(thinned):
    ax = jaxbc.plots.excursions(HOUSE, jaxbc.reconstruct(HOUSE, None, thinned[0]), thinned[0])
    fitted, measured = ax.lines[0].get_data()
    assert len(fitted) > 20 and np.all(np.abs(fitted - measured) < 5 * np.sqrt(2 * fitted))


@pytest.mark.parametrize("detection", [0, 1.1, np.nan, "auto", [0.9, 0.9]])
def test_a_bad_detection_is_refused(thinned, detection):
    with pytest.raises(InputError, match="detection must be"):
        jaxbc.reconstruct(HOUSE, None, thinned[0], detection=detection)


@pytest.mark.slow
def test_a_traced_one_that_is_bad_gives_a_status(thinned):
    fit = jax.jit(lambda q: jaxbc.reconstruct(HOUSE, None, thinned[0], stays="any", weight_spread=0, detection=q))
    assert [int(fit(q).status) for q in (0.0, 1.1, np.nan)] == [Status.BAD_DATA] * 3


def test_only_a_dense_fit_in_clock_time_has_one(thinned):
    for data, options in ((noisy(HOUSE, MU), {}), (thinned[0], {"matrix_free": True})):
        with pytest.raises(InputError, match="detection needs Visits"):
            jaxbc.reconstruct(HOUSE, None, data, detection="fit", **options)


@pytest.mark.slow
def test_each_log_of_a_traced_batch_decides_for_itself(thinned):
    logs = thinned[0], recorded(HOUSE, MU, 1)[0]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *logs)
    batch = jax.jit(jax.vmap(lambda log: jaxbc.reconstruct(HOUSE, None, log, stays="any", weight_spread=0)))(stacked)
    for k, log in enumerate(logs):
        plain = jaxbc.reconstruct(HOUSE, None, log, stays="any", weight_spread=0)
        for name in ("detection", "mu", "stderr", "resolved"):
            np.testing.assert_allclose(getattr(batch, name)[k], getattr(plain, name), 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbc.ConvergenceWarning")
@pytest.mark.parametrize("detection", [None, DETECTION])
def test_the_sampler_allows_for_them_on_a_bare_graph(thinned, detection):
    log, spent = thinned
    bare = HOUSE.with_weights(np.ones(len(HOUSE.edges)))
    estimate = jaxbc.reconstruct(bare, None, log, detection=detection, max_draws=800)
    assert estimate._draws is not None and share_coverage(HOUSE, estimate, MU) == 1
    assert np.all(np.abs(estimate.detection - DETECTION) <= 2.5 * estimate.detection_stderr + 1e-9)
    on_the_way = HOUSE.observed[:2]  # only there must a missed read show as a forbidden move
    np.testing.assert_allclose(estimate.share[on_the_way], (spent / spent.sum())[on_the_way], 0.07)
    np.testing.assert_allclose(jaxbc.occupancy(estimate, log)["time"] / spent.sum(), estimate.share, 0.05)


@pytest.mark.slow
def test_cross_validation_compares_with_all_the_time_at_a_sensor(thinned):
    log, spent = thinned
    table = jaxbc.cross_validate(HOUSE, log, weight_spread=0)
    np.testing.assert_allclose(table["measured"], (spent / spent.sum())[HOUSE.observed], 0.04)
    np.testing.assert_allclose(table["share"], table["measured"], 0.3)
