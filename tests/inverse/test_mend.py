"""The few pairs whose weights the data contradict."""

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, MisfitWarning, Network, Sightings, Status, Visits
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls.mending import search
from jaxbc.inverse.likelihoods import moments
from tests.cases import compilations, coverage, error, exact, grid, noisy, randomised

TRUE, MU = randomised(grid(3, 3, (0, 2, 7)))
KNOWN = MU[TRUE.observed]
W = np.asarray(TRUE.to_dense())


def with_weights(changes, net=TRUE, **options):
    w = np.array(net.to_dense())
    for (x, y), weight in changes.items():
        w[x, y] = w[y, x] = weight
    return Network.from_dense(w, net.observed, allow_unreachable=True, **options)


def pairs(mended):
    return set(zip(mended.edits["source"], mended.edits["target"], strict=True))


@pytest.fixture(scope="module")
def data():
    return noisy(TRUE, MU)


def test_a_right_network_stays_as_it_is_with_the_estimate_of_reconstruct(data):
    mended, plain = jaxbc.mend(TRUE, KNOWN, data), jaxbc.reconstruct(TRUE, KNOWN, data)
    assert mended.edits.columns.tolist() == ["source", "target", "given", "weight", "low", "high", "evidence", "rivals"]
    assert mended.edits.empty and "no edit" in mended.message and "no edit" in repr(mended)
    assert mended.network.structure == TRUE.structure
    np.testing.assert_array_equal(mended.network.weights, TRUE.weights)
    np.testing.assert_allclose(mended.estimate.mu, plain.mu, 0.005)
    np.testing.assert_allclose(mended.estimate.stderr, plain.stderr, 0.1)


@pytest.mark.parametrize(
    ("pair", "weight"),
    [((4, 5), 0), ((3, 8), 0.5), ((4, 5), 0.5), ((4, 5), 100), ((4, 5), 0.01), ((0, 4), 5), ((0, 1), 0)],
    ids=["missing", "not there", "half", "far too much", "far too little", "above a known mu", "at a sensor"],
)
def test_one_wrong_pair_is_mended(data, pair, weight):
    mended = jaxbc.mend(with_weights({pair: weight}, labels="abcdefghi"), KNOWN, data)
    (edit,) = mended.edits.itertuples()
    assert (edit.source, edit.target, edit.given) == (*("abcdefghi"[x] for x in pair), weight)
    assert abs(edit.weight - W[pair]) <= edit.high - edit.low < 0.05 and edit.evidence > 100
    assert mended.network.to_dense()[pair] == edit.weight and len(mended.network.edges) == len(TRUE.edges)
    assert mended.estimate.structure == mended.network.structure
    assert mended.estimate.status == Status.OK and error(TRUE, mended.estimate, MU) < 0.03
    assert jaxbc.assess(mended.network, mended.estimate.mu, data).status == Status.PARTIAL


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 11), st.sampled_from([0, 0.5, 2]), st.permutations(range(9)), st.sampled_from([1e-6, 1, 1e6]))
def test_the_edit_depends_on_neither_the_order_of_the_vertices_nor_the_unit(edge, factor, order, unit):
    pair = tuple(TRUE.edges[edge].tolist())
    w = np.asarray(with_weights({pair: factor * W[pair]}).to_dense())[np.ix_(order, order)]
    net = Network.from_dense(unit * w, TRUE.observed.tolist(), labels=order, by="label")
    (edit,) = jaxbc.mend(net, unit * KNOWN, noisy(TRUE, MU)).edits.itertuples()
    assert {edit.source, edit.target} == set(pair)
    assert edit.weight / unit == pytest.approx(W[pair], rel=0.03)


def test_three_are_mended_without_compiling_anew(data):
    jaxbc.mend(with_weights({(4, 5): 0}), KNOWN, data)
    wrong = {(3, 4): 0, (1, 8): 0.4, (6, 7): 2}
    with compilations() as compiled:
        mended = jaxbc.mend(with_weights(wrong), KNOWN, data)
    assert pairs(mended) == set(wrong) and not compiled
    assert mended.edits["evidence"].is_monotonic_decreasing


def test_the_intervals_allow_for_a_fitted_weight(data):
    mended = jaxbc.mend(with_weights({(4, 5): 0}), KNOWN, data)
    as_if_exact = jaxbc.reconstruct(mended.network, KNOWN, data)
    assert np.max(mended.estimate.stderr[TRUE.hidden] / as_if_exact.stderr[TRUE.hidden]) > 1.05


def test_an_edge_to_one_of_two_twins_has_the_other_as_its_rival():
    edges = [(0, 1), (1, 2), (0, 2), (2, 3), (2, 4), (1, 5), (0, 5)]
    true = Network.from_edges([*edges, (3, 5)], [1, 0.7, 1.2, 1, 1, 0.8, 1.3, 0.9], [0, 1, 5])
    mu = np.asarray(true.degree) * [1.3, 1.6, 1.2, 1.7, 1.4, 1.5]
    mended = jaxbc.mend(with_weights({(3, 5): 0}, true), mu[true.observed], noisy(true, mu))
    assert pairs(mended) | set(*mended.edits["rivals"]) == {(3, 5), (4, 5)} and "rival" in mended.message
    low, high = mended.estimate.interval(0.999)
    assert np.all((low <= mu) & (mu <= high))
    assert np.asarray(mended.estimate.resolved)[true.hidden].tolist() == [True, False, False]


def test_an_edge_that_cuts_off_some_vertices_is_found():
    true, mu = randomised(Network.from_networkx(nx.path_graph(7), [0, 2]))
    mended = jaxbc.mend(with_weights({(3, 4): 0}, true), mu[true.observed], noisy(true, mu))
    assert (3, 4) in pairs(mended) | set(*mended.edits["rivals"])
    assert not mended.network.structure.unreachable.size


@pytest.mark.parametrize("changes", [{}, {(1, 4): 1}], ids=["left out", "at the wrong vertex"])
def test_the_only_edge_of_a_hidden_vertex_is_put_back(changes):
    true, mu = randomised(with_weights({(1, 4): 0, (3, 4): 0, (4, 7): 0}))
    mended = jaxbc.mend(with_weights({(4, 5): 0} | changes, true), mu[true.observed], noisy(true, mu))
    assert pairs(mended) == {(4, 5), *changes} and error(true, mended.estimate, mu) < 0.1


@pytest.mark.slow
def test_a_sensor_without_edges_is_a_misfit_and_gets_its_edge_back():
    true, mu = randomised(with_weights({(0, 1): 0}))
    net = with_weights({(0, 3): 0}, true)
    stays = jax.device_get(jaxbc.simulate_visits(jax.random.key(0), true, mu, 10**5))
    with pytest.warns(jaxbc.InputWarning, match="forbids"):
        log = Visits.from_events(net, *(x[np.isin(stays.vertex, net.observed)] for x in stays), by="position")
    with pytest.warns(MisfitWarning, match="mend"):
        assert np.isfinite(jaxbc.reconstruct(net, None, log, max_draws=800).share).all()
    assert pairs(jaxbc.mend(net, None, log)) == {(0, 3)}
    assert np.isfinite(moments.next_reads(Layout.of(net, pad=False).graph(net.weights), np.full(3, 0.9))).all()


@pytest.mark.slow
def test_a_network_of_one_edge_can_be_mended():
    true = Network.from_edges([[0, 1]], [0.1], [0])
    mu = np.array([0.3, 0.2])
    (weight,) = jaxbc.mend(true.with_weights([1.0]), mu[:1], noisy(true, mu)).edits["weight"]
    assert weight == pytest.approx(0.1, rel=0.02)


def test_five_edits_are_few_and_six_are_not():
    true, mu = randomised(grid(3, 3, (0, 2, 4, 6, 8)))
    data, wrong = noisy(true, mu), [(0, 1), (2, 5), (7, 8), (3, 6), (1, 4), (4, 7)]
    assert pairs(jaxbc.mend(with_weights(dict.fromkeys(wrong[:5], 0.2), true), None, data)) == set(wrong[:5])
    with pytest.warns(MisfitWarning, match="No few edits explain"):
        assert jaxbc.mend(with_weights(dict.fromkeys(wrong, 0.2), true), None, data).edits.empty


@pytest.mark.parametrize("spread", [0.01, 0.05, 0.3])
def test_rough_weights_are_not_edited(data, spread):
    net = TRUE.with_weights(TRUE.weights * np.exp(spread * np.random.default_rng(1).normal(size=12)))
    with pytest.warns(MisfitWarning, match="No few edits explain"):
        mended = jaxbc.mend(net, KNOWN, data)
    assert mended.edits.empty and not mended.estimate.resolved[TRUE.hidden].any()
    np.testing.assert_array_equal(mended.network.weights, net.weights)


@pytest.mark.parametrize("vertex", [1, 4, 8])
def test_a_missing_vertex_is_not_edited_away(data, vertex):
    kept = np.delete(np.arange(9), vertex)
    net = Network.from_dense(W[np.ix_(kept, kept)], np.searchsorted(kept, TRUE.observed))
    with pytest.warns(MisfitWarning, match="A vertex may be missing"):
        assert jaxbc.mend(net, KNOWN, data).edits.empty


def test_the_score_test_foretells_the_gain_of_a_small_edit(data):
    net = with_weights({(4, 5): 0.97 * W[4, 5]})
    request = search.Request(net, KNOWN, data, jaxbc.Prior(), known_spread=np.zeros(1))
    own = search.Search(request, search.Options(matrix_free=False))
    before = own.fit({}, None)
    after = own.fit({(4, 5): W[4, 5]}, before.mu)
    gain, information = own.score_tests(before)[4, 5]
    assert gain == pytest.approx(search.gain(before, after), rel=0.1)
    assert information**-0.5 * 0.97 * W[4, 5] == pytest.approx(after.errors[4, 5], rel=0.1)


def test_what_cannot_be_mended_is_refused(data):
    with pytest.raises(InputError, match="under jit"):
        jax.jit(lambda net: jaxbc.mend(net, KNOWN, data))(TRUE)
    large = grid(40, 40, range(3))
    with pytest.raises(InputError, match="too large to mend"):
        jaxbc.mend(large, None, data)


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@pytest.mark.parametrize("method", [jaxbc.reconstruct, jaxbc.direct, lambda net, _, data: jaxbc.assess(net, MU, data)])
def test_a_misfit_points_to_mend(data, method):
    estimate = method(with_weights({(4, 5): 0}), KNOWN, data)
    assert estimate.status == Status.MISFIT and "jaxbc.mend" in estimate.message


@pytest.mark.slow
def test_exact_passages_give_the_weight_exactly_and_no_mu_need_be_known():
    mended = jaxbc.mend(with_weights({(4, 5): 0, (3, 8): 0.5}), None, exact(TRUE, MU))
    np.testing.assert_allclose(mended.network.to_dense(), W, 1e-6)
    np.testing.assert_allclose(mended.estimate.mu, MU, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [(0, 7), (2, 4), (2, 7), (2, 8)])
def test_an_edge_that_exact_passages_rule_out_to_rounding_is_removed(pair):
    assert pairs(jaxbc.mend(with_weights({pair: 0.7, (4, 5): 0}), None, exact(TRUE, MU))) == {pair, (4, 5)}


@pytest.mark.slow
def test_float32_finds_the_edit_too():
    with jax.enable_x64(False):
        mended = jaxbc.mend(with_weights({(4, 5): 0}), KNOWN, noisy(TRUE, MU))
    assert pairs(mended) == {(4, 5)} and mended.estimate.mu.dtype == np.float32


@pytest.mark.slow
def test_a_log_in_steps_may_keep_its_forbidden_excursions():
    net, walk = with_weights({(1, 2): 0}), jaxbc.simulate_trajectories(jax.random.key(0), TRUE, MU, 10**6)
    with pytest.raises(InputError, match="strict=False and jaxbc.mend"):
        Sightings.from_trajectories(net, walk)
    assert pairs(jaxbc.mend(net, KNOWN, Sightings.from_trajectories(net, walk, horizon=32, strict=False))) == {(1, 2)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbc.InputWarning")
@pytest.mark.parametrize("stays", ["exponential", "lognormal"])
@pytest.mark.parametrize("wrong", [{}, {(6, 7): 0}])
def test_missed_reads_are_not_taken_for_edges(stays, wrong):
    true = TRUE.with_observed([0, 2, 4, 6, 7], by="position")
    net = with_weights(wrong, true)
    rows = jax.device_get(jaxbc.simulate_visits(jax.random.key(0), true, MU, 10**5, stays=stays))
    is_read = np.isin(rows.vertex, true.observed) & (np.random.default_rng(0).random(10**5) < 0.85)
    mended = jaxbc.mend(net, None, Visits.from_events(net, *(x[is_read] for x in rows), by="position"))
    assert pairs(mended) == set(wrong) and mended.estimate.status <= Status.PARTIAL
    np.testing.assert_allclose(mended.estimate.detection, 0.85, atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
def test_edits_to_right_networks_are_rare_and_intervals_hold():
    edited, covered, holds = 0, [], []
    for seed in range(100):
        true, mu = randomised(grid(3, 3, np.sort(np.random.default_rng(seed).choice(9, 3, False))), seed)
        known, data, pair = mu[true.observed], noisy(true, mu, seed=seed), tuple(true.edges[seed % 12].tolist())
        edited += len(jaxbc.mend(true, known, data).edits) > 0
        mended = jaxbc.mend(with_weights({pair: 0}, true), known, data)
        covered.append(coverage(true, mended.estimate, mu))
        holds += [x.low <= true.weights[seed % 12] <= x.high for x in mended.edits.itertuples() if x[1:3] == pair]
    assert edited <= 3 and len(holds) >= 90
    assert np.mean(holds) > 0.88 and 0.92 < np.mean(covered) < 0.99
