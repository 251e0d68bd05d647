"""A user's methods and draws in a sweep."""

import itertools
import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning, paper
from jaxbc.numerics import devices
from jaxbc.studies.sweeps import own, plan
from tests.cases import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
sweep = partial(jaxbc.sweep, steps=9, progress=False)
of = jaxbc.Network.from_networkx
RING = of(nx.cycle_graph(7), [5, 1, 2])
NETS = {
    "ring": RING,
    "tree": of(nx.relabel_nodes(nx.balanced_tree(2, 2), dict(enumerate("gbadcef"))), ["g", "d", "e"]),
    "hub": of(nx.star_graph(7), [1, 0, 2]),
    "uneven": of(nx.wheel_graph(7), [1, 2, 4]).with_weights(np.geomspace(0.02, 50, 12)),
}


def tikhonov(a, b, alpha):
    return jnp.linalg.solve(a.T @ a + alpha**2 * jnp.eye(a.shape[1]), a.T @ b)


def ridge(net, mu_observed, data, alpha=1e-3):
    u = paper.transition_probabilities(data.frequencies)
    phi = paper.harmonic_basis(net)
    w_star = paper.w_star_phi(u, net, mu_observed, phi)
    h = tikhonov(paper.connecting_operator(u), w_star, alpha)
    hidden = tikhonov(paper.harmonic_products(net, phi).T, paper.inner_products(mu_observed, h, w_star), alpha)
    return jnp.zeros(len(net.labels)).at[net.observed].set(mu_observed).at[net.hidden].set(hidden)


def by_degree(net, mu_observed, data):
    return net.degree * jnp.mean(mu_observed / net.degree[net.observed])


def in_scipy(net, mu_observed, data):
    return scipy.linalg.norm(np.asarray(net.to_dense()), 1, axis=0) * (1 + float(data.frequencies[0, 0, 0]))


def forgiving(net, mu_observed, data):
    try:
        return in_scipy(net, mu_observed, data)
    except Exception:
        return net.degree


def rough(key, net):
    weights = net.weights * jnp.exp(0.5 * jax.random.normal(key, net.weights.shape))
    degree = net.with_weights(weights).degree
    return weights, degree * (1 + degree / degree.max())


def assert_rows_agree_with_plain_calls(result, methods, rtol=1e-7):
    """Vertex by vertex, and in the error."""
    case = [name for name in ("draw", "sensors", "walks", "weight_error", "method") if name in result.table]
    vertices = result.vertices.groupby(case)
    for _, row in result.table.iterrows():
        net, mu, data = result.problem(row["draw"], **row[case[1:-1]])
        found = methods[row["method"]](net, jnp.maximum(mu, net.degree)[net.observed], data)
        values = np.asarray(getattr(found, "mu", found))
        rows = vertices.get_group(tuple(row[case]))
        reached = np.isfinite(rows["distance"])
        assert rows["vertex"].tolist() == list(net.labels)
        np.testing.assert_allclose(rows["truth"], np.asarray(mu), rtol=1e-12)
        np.testing.assert_allclose(rows["mu"][reached], values[reached.to_numpy()], rtol=rtol)
        assert row["error"] == pytest.approx(float(jaxbc.l2rne(values, mu, net.structure.unknown)), rel=100 * rtol)
        if isinstance(found, jaxbc.Estimate):
            assert rows["resolved"].tolist() == found.resolved.tolist()
            assert row["status"] == jaxbc.Status(int(found.status)).name.lower()


@pytest.fixture
def at_hand(monkeypatch):
    """How much of the network each method of the last sweep needed."""
    found, settle = {}, own.OwnMethod.settle

    def spy(method, groups):
        settle(method, groups)
        found[method.entry.name] = None if method.at_hand is None else method.at_hand.name

    monkeypatch.setattr(own.OwnMethod, "settle", spy)
    return found


PRIOR = jnp.linspace(1, 2, 8)
USES = {
    "ridge": (ridge, "VERTEX_COUNT"),
    "jitted": (lambda net, known, data: jax.jit(by_degree)(net, known, data), "EDGE_COUNT"),
    "order": (lambda net, known, _: PRIOR[: len(net.labels)].at[net.hidden[0]].add(net.observed[0]), "VERTEX_COUNT"),
    "edge list": (lambda net, *_: jnp.ones(len(net.labels)).at[net.edges[:, 0]].add(net.weights), "EDGE_COUNT"),
    "mean weight": (lambda net, *_: net.degree / net.weights.mean() + len(net.edges), "EDGE_COUNT"),
    "tree map": (lambda net, *_: jax.tree.map(jnp.ones_like, net).degree, "EDGE_COUNT"),
    "guess": (lambda net, known, _: jaxbc.no_data_guess(net, known), "EDGE_COUNT"),
    "numpy on edges": (lambda net, *_: net.degree + np.bincount(net.edges.ravel()), "EDGES"),
    "labels": (lambda net, *_: net.degree * jnp.array([1 + isinstance(x, str) for x in net.labels]), "EDGES"),
    "numpy on sensors": (lambda net, *_: net.degree + net.to_dense()[np.ix_(net.hidden, net.observed)].sum(), None),
    "compared": (lambda net, *_: net.degree * (1 + (net.labels == RING.labels)) + np.size(net.weights), "EDGES"),
    "scipy": (in_scipy, None),
    "forgiving": (forgiving, None),
}


@pytest.mark.parametrize("sensors", [None, 3], ids=["own sensors", "random sensors"])
def test_a_method_sees_what_a_plain_call_would_in_as_few_programs_as_it_allows(sensors, at_hand):
    methods = {name: function for name, (function, _) in USES.items()}
    result = sweep(NETS, 8, sensors=sensors, methods=methods, by_vertex=True)
    assert_rows_agree_with_plain_calls(result, methods)
    expected = {name: need for name, (_, need) in USES.items()}
    if sensors is None:
        expected |= dict.fromkeys(["numpy on edges", "labels", "compared", "numpy on sensors"], "SENSORS")
    assert at_hand == expected
    runs = ["draw by draw" if need is None else "in batches" for need in expected.values()]
    assert result.summary["runs"].tolist() == runs and (result.summary["ms_per_draw"] > 0).all()
    assert "'scipy', 'forgiving' ran draw by draw" in " ".join(repr(result).split())


def descent(net, mu_observed, data):
    """One step uphill from the guess."""
    start = jaxbc.no_data_guess(net, mu_observed) * 1.01
    slope = jax.grad(lambda mu: jaxbc.log_likelihood(net, mu, data))(start)
    miss = jaxbc.frne(jaxbc.first_passage(net, start, data.steps), data.frequencies)
    return start + 1e-7 * slope + miss + jaxbc.l2rne(start, net.degree, net.hidden)


CALLING_OURS = {
    "descent": descent,
    "assessed": lambda net, known, data: jaxbc.assess(net, ridge(net, known, data), data),
    "formula": lambda net, known, data: jaxbc.direct(net, known, data, (1e-3, 1e-2)).mu,
}
CALLING_FITS = {
    "direct": lambda net, known, data: jaxbc.direct(net, known, data, prior=True),
    "objects": lambda net, known, data: jaxbc.boundary_control(net, known, data).estimate.mu,
    "from ridge": lambda net, known, data: jaxbc.reconstruct(net, known, data, start=ridge(net, known, data)),
    "judged": partial(jaxbc.least_squares, verdicts="reconstruct"),
    "spread": partial(jaxbc.reconstruct, weight_spread=0.05),
    "bound": lambda net, known, data: net.degree + jnp.tanh(jaxbc.cramer_rao(net, 2 * net.degree, 9, 10**6)),
}


@pytest.mark.parametrize(
    "methods", [CALLING_OURS, pytest.param(CALLING_FITS, marks=pytest.mark.slow)], ids=["", "fits"]
)
def test_our_functions_work_inside_it_with_traced_edges_and_sensors(methods, at_hand):
    nets = [NETS["tree"], of(nx.star_graph(6)), of(nx.path_graph(7))]
    result = sweep(nets, 6, sensors=4, methods=methods, by_vertex=True)
    assert set(at_hand.values()) == {"EDGE_COUNT"}
    assert_rows_agree_with_plain_calls(result, methods, rtol=1e-4)


def test_so_they_do_on_networks_too_large_to_pad(monkeypatch, at_hand):
    monkeypatch.setattr(plan, "MOST_PADDED", 30)
    nets = [of(nx.barabasi_albert_graph(64, 1, seed=seed)) for seed in range(2)]
    methods = {"ridge": ridge, "descent": descent}
    assert_rows_agree_with_plain_calls(sweep(nets, 4, sensors=9, methods=methods, by_vertex=True), methods, 1e-6)
    assert None not in at_hand.values()


def test_sensors_that_miss_a_part_of_the_network_leave_it_out():
    net = of(nx.disjoint_union(nx.path_graph(2), nx.cycle_graph(4)))
    methods = {
        "traced": lambda net, known, data: by_degree(net, known, data).at[net.hidden[0]].mul(2),
        "scipy": in_scipy,
    }
    with pytest.warns(InputWarning, match="not connected"):
        result = sweep(net, 40, sensors=2, methods=methods, by_vertex=True)
    is_empty = np.array([set(result._plan.observed(draw, 2)) == {0, 1} for draw in result.table["draw"]])
    assert is_empty.any() and ((result.table["status"] == "failed") == is_empty).all()
    assert np.isinf(result.vertices["distance"]).any() and np.isfinite(result.by_distance["distance"]).all()
    object.__setattr__(result, "table", result.table[~is_empty])
    assert_rows_agree_with_plain_calls(result, methods)


def test_neither_draws_nor_graphs_compile_or_trace_anew():
    graphs = [nx.gnm_random_graph(8, 14 + seed % 9, seed=seed) for seed in range(30)]
    nets = [of(graph) for graph in graphs if nx.is_connected(graph)]
    traces = []

    def counted(*problem):
        traces.append(1)
        return ridge(*problem)

    sweep(nets, 30, sensors=4, methods=by_degree)
    with compilations() as compiled:
        result = sweep(nets, 300, sensors=4, methods=counted, chunk=70)
    assert len(traces) == len(compiled) == 1 and result.table["error"].notna().all()


def test_a_later_sweep_sees_a_value_that_has_changed():
    factor = {"now": 1}

    def scaled(*problem):
        return factor["now"] * by_degree(*problem)

    before = sweep(RING, 3, methods=scaled, by_vertex=True).vertices["mu"]
    factor["now"] = 2
    np.testing.assert_allclose(sweep(RING, 3, methods=scaled, by_vertex=True).vertices["mu"], 2 * before)


def test_a_name_is_short_for_a_function_and_shares_its_program():
    names = ["direct", "direct_prior", "reconstruct"]
    named = sweep(NETS, 4, sensors=3, methods=names)
    with compilations() as compiled:
        values = sweep(NETS, 4, sensors=3, methods=[jaxbc.direct, partial(jaxbc.direct, prior=True), jaxbc.reconstruct])
    assert not compiled and values.settings["methods"] == ["direct", "direct(prior=True)", "reconstruct"]
    pd.testing.assert_frame_equal(values.table.drop(columns="method"), named.table.drop(columns="method"))
    assert "functions" not in named.settings and "runs" not in values.summary


OPTIONS = {
    "cut": partial(jaxbc.direct, tol=(1e-3, 5e-2)),
    "one cut": partial(jaxbc.direct, tol=1e-2),
    "adam": partial(jaxbc.least_squares, optimizer=optax.adam(0.01), max_iterations=40),
}
FURTHER_OPTIONS = {
    "refined": partial(jaxbc.direct, tol=0.1, prior=jaxbc.Prior(1.2, 0.1), refine=1),
    "flat": partial(jaxbc.reconstruct, prior=False, restarts=0, max_iterations=3, error_bars=False),
}


@pytest.mark.parametrize("methods", [OPTIONS, pytest.param(FURTHER_OPTIONS, marks=pytest.mark.slow)], ids=["", "more"])
def test_our_functions_keep_their_options(methods, at_hand):
    assert_rows_agree_with_plain_calls(sweep(NETS, 4, sensors=3, methods=methods, by_vertex=True), methods, 1e-4)
    assert not at_hand


def test_a_bare_mu_claims_nothing_and_an_estimate_is_held_to_its_claims():
    def claiming(net, mu_observed, data):
        mu = by_degree(net, mu_observed, data)
        return jaxbc.Estimate(mu, mu > 0, jaxbc.Status.OK, 2.0, net.structure, "mine", stderr=0.1 * mu)

    result = sweep(NETS, 40, sensors=3, methods=[by_degree, claiming], by_vertex=True)
    bare, claimed = (result.table.query(f"method == '{name}'") for name in ("by_degree", "claiming"))
    assert set(bare["status"]) == {"partial"} and set(bare["resolved"]) == {0}
    assert bare[["coverage", "wrong", "condition"]].isna().all(axis=None)
    assert set(claimed["status"]) == {"ok"} and set(claimed["condition"]) == {2}
    hidden = result.vertices.query("method == 'claiming' and distance > 0")
    is_covered = np.abs(hidden["mu"] - hidden["truth"]) <= 0.195996 * hidden["mu"]
    is_wrong = np.abs(hidden["mu"] / hidden["truth"] - 1) > 0.25
    np.testing.assert_allclose(claimed["coverage"], is_covered.groupby(hidden["draw"]).mean())
    np.testing.assert_allclose(claimed["wrong"], is_wrong.groupby(hidden["draw"]).mean())


def test_nan_and_a_late_error_lose_their_draws(tmp_path):
    def spoilt(net, mu_observed, data):
        return by_degree(net, mu_observed, data).at[net.hidden[-1]].mul(jnp.where(net.weights[0] > 1, jnp.nan, 1))

    def raising(net, mu_observed, data):
        if net.weights[0] > 1:
            raise np.linalg.LinAlgError("singular")
        return by_degree(net, mu_observed, data)

    weights = np.where(np.arange(10)[:, None] % 3 == 1, 1.2, np.full(7, 0.8))
    with pytest.warns(InputWarning, match="'raising' raised in 3 draws.*in draw 1, LinAlgError: singular .test_own"):
        result = sweep(RING, weights=weights, methods=[by_degree, spoilt, raising])
    is_lost = (result.table["draw"] % 3 == 1) & (result.table["method"] != "by_degree")
    assert ((result.table["status"] == "failed") == is_lost).all() and (result.table["error"].isna() == is_lost).all()
    assert result.summary["flagged"].tolist() == [0, 0.3, 0.3]
    assert result.pairs["draws"].tolist() == [10, 10, 7] and result.pairs["wins"][0] > 0.3
    lucky = {"lucky": spoilt, "poor": lambda net, *_: 9 * net.degree}
    jaxbc.write_sweep_report(tmp_path / "page.html", sweep(RING, weights=weights, methods=lucky))
    assert "lucky has the least median error, but 30% of its" in (tmp_path / "page.html").read_text("utf-8")


def test_a_method_that_never_gives_a_value_has_its_tables_and_its_report(tmp_path):
    result = sweep(RING, 3, methods=lambda net, *_: jnp.nan * net.degree, by_vertex=True)
    assert result.by_distance.empty and result.vertices.query("distance > 0")["mu"].isna().all()
    jaxbc.write_sweep_report(tmp_path / "page.html", result)
    assert "No draw could be solved" in (tmp_path / "page.html").read_text("utf-8")


def test_a_slow_method_gets_small_chunks_and_a_stop_keeps_the_finished_ones(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbc.studies.sweeps.sweep.CHUNK_SECONDS", 1e-9)
    calls = []

    def slow(*problem):
        calls.append(in_scipy(*problem))
        if len(calls) == 6:  # two are trials
            raise KeyboardInterrupt
        return calls[-1]

    with pytest.raises(KeyboardInterrupt):
        sweep(RING, 5, methods=slow, out=tmp_path)
    assert jaxbc.read_sweep(tmp_path).table["draw"].tolist() == [0, 1, 2]
    resumed = sweep(RING, 5, methods=slow, out=tmp_path).table
    assert len(calls) == 10
    pd.testing.assert_frame_equal(resumed, sweep(RING, 5, methods=slow).table)


def test_a_bad_problem_has_its_status_whatever_a_method_makes_of_it():
    weights = np.ones((3, 7))
    weights[0, 0] = -1
    table = sweep(RING, weights=weights, methods={"one": lambda *_: jnp.ones(7), "scipy": in_scipy}).table
    assert table["status"].tolist() == ["bad_weights"] * 2 + ["partial"] * 4 and table["error"][:2].isna().all()


COUNT = itertools.count(1)


def failing(net, *_):
    return 1 / (len(net.labels) - 8) * net.degree


def half_an_estimate(net, mu_observed, data):
    return replace(jaxbc.assess(net, net.degree, data), resolved=net.hidden > 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": failing}, r"draw 2, the method 'failing' raised ZeroDivisionError.*test_own_methods.py, line"),
        ({"methods": lambda net, known: known}, "'<lambda>' raised TypeError"),
        ({"methods": {"few": lambda net, *_: net.degree[net.hidden]}}, r"'few': its result must have shape \(7,\)"),
        ({"methods": {"seven": lambda *_: jnp.ones(7)}}, r"'seven': .*shape \(8,\)"),
        ({"methods": {"none": lambda *_: None}}, "'none': .* must return mu or an Estimate"),
        ({"methods": {"pair": lambda net, *_: (net.degree, 1)}}, "'pair': .* must return mu or an Estimate"),
        ({"methods": {"scipy": lambda *problem: in_scipy(*problem)[1:]}}, r"'scipy': .*shape \(7,\)"),
        ({"methods": half_an_estimate}, "the resolved of its Estimate must have shape"),
        ({"methods": partial(jaxbc.direct, tol=-1)}, r"'direct\(tol=-1\)': tol must be"),
        ({"methods": partial(jaxbc.reconstruct, restart=1)}, "raised TypeError.*restart"),
        ({"methods": partial(jaxbc.least_squares, optimizer="adam")}, "must be an optax optimiser"),
        ({"methods": [lambda *_: 0, lambda *_: 1]}, "two are named '<lambda>'; a dict"),
        ({"methods": ["direct", 3]}, "or functions of"),
        ({"methods": {}}, "at least one"),
        ({"draw": 200}, "the number of problems is draws"),
        ({"draw": rough, "weight_range": (1, 2)}, "leave out"),
        ({"draw": rough, "ratio_range": (1, 3)}, "leave out"),
        ({"draw": lambda key, net: net.weights}, "must return the pair"),
        ({"draw": lambda key, net: (net.degree, net.degree)}, r"weights must have shape \(6,\)"),
        ({"draw": lambda key, net: (net.weights, 1 / 0)}, "the draw '<lambda>' raised ZeroDivisionError"),
        ({"draw": lambda key, net: (net.weights, net.degree / 2)}, "no valid walk.*at least the degree"),
        ({"draw": lambda key, net: (net.weights, net.degree * next(COUNT))}, "two results for one key"),
        ({"weight_error": [0, -1]}, "not negative"),
        ({"weight_error": [0.1, 0.1]}, "none twice"),
        ({"weight_error": "0.1"}, "a number"),
    ],
)
def test_what_cannot_work_is_named_before_any_work(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        sweep(NETS, 8, sensors=3, out=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def by_numpy(key, net):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    weights = rng.uniform(1, 2, len(net.edges))
    return weights, 1.5 * net.with_weights(weights).degree


@settings(max_examples=4, phases=[Phase.generate])
@given(st.sampled_from([rough, by_numpy]), st.integers(0, 2**31 - 1), st.integers(1, 9))
def test_a_draw_of_ones_own_depends_on_the_seed_and_the_index_alone(draw, seed, chunk):
    options = {"sensors": [2, 3], "methods": by_degree, "draw": draw, "seed": seed, "by_vertex": True}
    result = sweep(NETS, 9, chunk=chunk, **options)
    pd.testing.assert_frame_equal(sweep(NETS, 6, **options).table, result.table[:12], check_exact=True)
    assert_rows_agree_with_plain_calls(result, {"by_degree": by_degree})
    key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 5), 3)[1]
    net, mu, _ = result.problem(5, sensors=2)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-12), (net.weights, mu), draw(key, NETS["tree"]))


def test_each_weight_error_of_a_list_gives_the_rows_of_its_own_sweep(tmp_path):
    options = {"sensors": 3, "walks": [100, 10**6], "methods": ["direct", by_degree], "by_vertex": True}
    result = sweep(NETS, 5, weight_error=np.array([0.3, 0]), out=tmp_path, chunk=2, **options)
    for spread in (0.3, 0):
        alone = sweep(NETS, 5, weight_error=spread, **options)
        for name in ("table", "vertices", "by_distance", "by_network"):
            rows = getattr(jaxbc.read_sweep(tmp_path), name).query("weight_error == @spread")
            pd.testing.assert_frame_equal(
                rows.drop(columns="weight_error").reset_index(drop=True), getattr(alone, name)
            )
    assert (
        result.pairs["weight_error"].tolist() == [0.3, 0] * 2
        and '"format": 3' in (tmp_path / "settings.json").read_text()
    )
    assert_rows_agree_with_plain_calls(result, {"direct": jaxbc.direct, "by_degree": by_degree}, 1e-4)
    with pytest.raises(InputError, match="weight_error must be one of"):
        result.problem(0, walks=100)


def test_distances_are_those_of_networkx_and_pool_to_the_percentiles_of_the_vertices():
    graphs = [nx.grid_2d_graph(2, 4), nx.path_graph("abcdefghijk")]
    result = sweep(map(of, graphs), 60, sensors=[1, 3], methods=by_degree, by_vertex=True, chunk=25)
    vertices = result.vertices
    for (network, *_), rows in vertices.groupby(["network", "draw", "sensors"]):
        expected = nx.multi_source_dijkstra_path_length(graphs[network], set(rows["vertex"][rows["distance"] == 0]))
        assert dict(zip(rows["vertex"], rows["distance"], strict=True)) == expected
    hidden = vertices.query("distance > 0")
    errors = np.abs(hidden["mu"] / hidden["truth"] - 1).groupby([hidden["sensors"], hidden["distance"]])
    assert result.by_distance["vertices"].tolist() == errors.size().tolist()
    for name, level in {"error_p10": 0.1, "error_median": 0.5, "error_p90": 0.9}.items():
        expected = errors.agg(np.quantile, level, method="inverted_cdf")
        np.testing.assert_allclose(result.by_distance[name], expected, rtol=0.005)
    with pytest.raises(InputError, match="by_vertex=True"):
        sweep(RING, 2, methods=by_degree).vertices  # noqa: B018


def test_the_path_of_gpus_and_float32_give_the_same_rows():
    options = {"sensors": 3, "methods": [partial(ridge, alpha=0.1), in_scipy], "draw": rough, "by_vertex": True}
    expected = sweep([RING, NETS["tree"]], 6, **options)
    with devices.AS_GPU(True):
        pd.testing.assert_frame_equal(sweep([RING, NETS["tree"]], 6, **options).vertices, expected.vertices)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        single = sweep([RING, NETS["tree"]], 6, **options)
        net, mu, data = single.problem(5)
        assert single.table["error"][10] == pytest.approx(
            float(jaxbc.l2rne(ridge(net, mu[net.observed], data, 0.1), mu, net.hidden)), 1e-3
        )
    assert single.vertices["mu"].dtype == np.float32
