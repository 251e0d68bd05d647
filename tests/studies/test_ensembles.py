"""Sweeps over many networks and sets of sensors, and the programs that they share."""

import gc
from functools import partial

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.backend import get_backend

import jaxbc
from jaxbc import InputError, InputWarning
from jaxbc.forward import layout
from jaxbc.numerics import devices, store
from jaxbc.studies import methods
from jaxbc.studies.sweeps import plan
from tests.cases import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
STEPS = 9
sweep = partial(jaxbc.sweep, steps=STEPS, progress=False)
of = jaxbc.Network.from_networkx
NETS = {
    "ring": of(nx.cycle_graph(8), [5, 1, 2]),
    ("tree", 7): of(nx.balanced_tree(2, 2), [0, 3, 5]),
    "hub": of(nx.star_graph(7), [1, 0, 2]),
    "uneven": of(nx.wheel_graph(7), [1, 2, 4]).with_weights(np.geomspace(0.02, 50, 12)),
}


def single_call(result, row):
    """The columns of a row, from the public functions."""
    net, mu, data = result.problem(row.draw, sensors=row.sensors, walks=row.walks, steps=row.steps)
    name, options = methods.resolve(row.method)
    known = mu[net.observed] if "weight_spread" in options else np.maximum(mu, net.degree)[net.observed]
    estimate = getattr(jaxbc, name)(net, known, data, **options)
    mu, unknown = np.asarray(mu), net.structure.unknown
    resolved = np.asarray(estimate.resolved)[unknown]
    is_off = np.abs(np.asarray(estimate.mu) / mu - 1)[unknown] > (0.001 if data.is_exact else 0.25)
    columns = {
        "error": float(jaxbc.l2rne(estimate.mu, mu, unknown)),
        "status": jaxbc.Status(int(estimate.status)).name.lower(),
        "resolved": resolved.mean(),
        "wrong": is_off[resolved].mean() if resolved.any() else np.nan,
        "coverage": np.nan,
    }
    if estimate.stderr is not None:
        low, high = map(np.asarray, estimate.interval())
        columns["coverage"] = ((low <= mu) & (mu <= high))[unknown].mean()
    return columns


def assert_rows_agree_with_single_calls(result, rtol=1e-4):
    """Where the data leave a direction open, a change of the input in its last digit moves a result by as much."""
    table = result.table
    expected = pd.DataFrame([single_call(result, row) for row in table.itertuples()])
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=rtol, atol=1e-7, check_dtype=False)


@pytest.mark.parametrize(
    "options", [{}, {"sensors": 3}, {"weight_range": (1, 1)}], ids=["own sensors", "random sensors", "symmetries"]
)
def test_rows_agree_with_single_calls(options):
    result = sweep(NETS, 8, **options)
    assert result.table["network"].tolist() == [name for name in [*NETS] * 2 for _ in range(3)]
    has_twins = "weight_range" in options  # where least squares stops between them depends on the processor
    assert_rows_agree_with_single_calls(result, rtol=1e-3 if has_twins else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"methods": ["direct", "direct_prior", "least_squares", "reconstruct"], "walks": np.inf, "steps": 17},
        {"methods": ["direct_refine_2", "reconstruct_fit_weights"], "weight_error": 0.1},
    ],
    ids=["exact", "rough weights"],
)
def test_so_do_those_of_the_variants(options):
    assert_rows_agree_with_single_calls(sweep([NETS["ring"], NETS["uneven"]], 4, sensors=3, **options), rtol=5e-3)


@pytest.mark.slow
def test_so_do_those_of_networks_too_large_to_pad_whose_sensors_share_a_program(monkeypatch):
    for module in (layout, plan):
        monkeypatch.setattr(module, "MOST_PADDED", 30)
    monkeypatch.setattr("jaxbc.inverse.methods.MOST_DENSE_UNKNOWNS", 20)
    net = of(nx.barabasi_albert_graph(64, 2, seed=0))
    assert layout.is_sparse(net.structure)
    assert_rows_agree_with_single_calls(sweep(net, 2, sensors=24, walks=10**8), rtol=1e-3)
    with compilations() as compiled:
        sweep(net, 2, sensors=24, seed=1)
    assert not compiled


@settings(max_examples=8)
@given(st.integers(0, 2**31 - 1), st.integers(0, 7), st.sampled_from([100, 10**6, 2**33]), st.sampled_from([0, 0.2]))
def test_a_draw_follows_the_recipe_of_the_releases_whatever_its_padding(seed, draw, walks, weight_error):
    result = sweep(NETS, 8, seed=seed, walks=walks, weight_error=weight_error, methods=["direct"])
    net = list(NETS.values())[draw % 4]
    weight_key, mu_key, data_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), draw), 3)
    net = net.with_weights(net.weights * jax.random.uniform(weight_key, net.weights.shape, float, 0.5, 1.5))
    mu = net.degree * jax.random.uniform(mu_key, net.degree.shape, float, 1, 2)
    data_key = jax.random.fold_in(jax.random.fold_in(data_key, STEPS), walks % (2**32 - 5))
    data = jaxbc.sample(data_key, net, mu, STEPS, walks)
    errors = weight_error * jax.random.normal(jax.random.fold_in(weight_key, 1), net.weights.shape)

    given_net, true_mu, measured = result.problem(draw)
    np.testing.assert_allclose(given_net.weights, net.weights * np.exp(errors), rtol=1e-14)
    np.testing.assert_allclose(true_mu, mu, rtol=1e-14)
    np.testing.assert_array_equal(measured.counts, data.counts)
    row = result.table.iloc[draw]
    guess = jaxbc.no_data_guess(given_net, np.maximum(mu, given_net.degree)[net.observed])
    assert row["guess_error"] == pytest.approx(jaxbc.l2rne(guess, mu, net.hidden))
    assert row["frne"] == pytest.approx(jaxbc.frne(data.frequencies, jaxbc.first_passage(net, mu, STEPS)))


def test_only_other_sizes_compile(capsys, on_cpu):
    ring = NETS["ring"]
    sweep(ring, 5).summary  # noqa: B018
    others = [of(x, [7, 0, 3]) for x in (nx.complete_graph(8), nx.star_graph(7), nx.random_labeled_tree(8, seed=0))]
    with compilations() as compiled, jax.log_compiles():
        sweep(ring, 300, seed=9, walks=[10, 10**9], weight_range=(0.1, 7), ratio_range=(2, 3), progress=True).pairs  # noqa: B018
        sweep(ring, weights=np.full((1, 8), 0.5), mu=np.full(8, 3.0), weight_error=0.1)
        sweep(others[0], 3)
        sweep(others, 7, sensors=3, chunk=2)
        assert not compiled and "compiling" not in capsys.readouterr().err
        sweep(ring, 2, steps=4, methods=["direct"], progress=True)
        assert len([x for x in compiled if "chunk" in x["fun_name"]]) == 3  # the data, the formula, its check
    *before, last = capsys.readouterr().err.split("\r")
    assert "compiling" in "".join(before) and "compiling" not in last


@pytest.mark.slow
def test_a_process_lets_go_of_its_oldest_programs(monkeypatch):
    """A sweep that needs more than the process keeps compiles them again, and finds the same."""
    options = {"walks": np.inf, "methods": ["direct"], "chunk": 2}
    expected = sweep(NETS["ring"], 4, steps=3, **options).table
    monkeypatch.setattr(store, "MOST_KEPT", 1)
    alive = []
    for steps in (2, 3):
        table = sweep(NETS["ring"], 4, steps=steps, **options).table
        gc.collect()
        alive.append(len(get_backend().live_executables()))
    assert alive[1] == alive[0]
    pd.testing.assert_frame_equal(table, expected)


def test_sensors_are_fresh_even_nested_and_the_same_in_every_version():
    result = sweep(NETS["ring"], 800, sensors=[3, 2], methods=["direct"], seed=5)
    sets = [result._plan.observed(draw, 3) for draw in range(800)]
    assert len({tuple(x) for x in sets}) == 56
    assert np.abs(np.bincount(np.concatenate(sets)) - 300).max() < 4 * np.sqrt(800 * 3 / 8 * 5 / 8)
    assert [x.tolist() for x in sets[:3]] == [[2, 3, 4], [4, 5, 7], [2, 3, 5]]
    (few, mu, _), (more, same_mu, _) = (result.problem(1, sensors=count) for count in (2, 3))
    assert set(few.observed) < set(more.observed) == set(sets[1])
    np.testing.assert_allclose(mu, same_mu, rtol=1e-14)
    assert result.table["sensors"].tolist()[:4] == [3, 2, 3, 2]
    medians = result.table.groupby("sensors", sort=False)["error"].median()
    np.testing.assert_allclose(result.summary["error_median"], medians, rtol=1e-6)


@pytest.mark.slow
def test_an_ensemble_resumes_with_other_chunks_on_the_path_of_gpus(tmp_path):
    options = {"sensors": [2, 3], "methods": ["direct"], "walks": [10**4, 10**6]}
    whole = sweep(NETS, 21, **options)
    sweep(NETS, 21, out=tmp_path, chunk=4, **options)
    for file in sorted(tmp_path.glob("draws-*"))[1::2]:
        file.unlink()
    assert jaxbc.read_sweep(tmp_path).summary["draws"].tolist() == [12] * 4
    with devices.AS_GPU(True):
        sweep(NETS, 21, out=tmp_path, chunk=3, **options)
    stored = jaxbc.read_sweep(tmp_path)
    pd.testing.assert_frame_equal(stored.table.drop(columns="condition"), whole.table.drop(columns="condition"))
    pd.testing.assert_frame_equal(sweep(NETS, 5, **options).table, whole.table[: 5 * 4])
    with pytest.raises(InputError, match="does not hold its networks"):
        stored.problem(0)
    with pytest.raises(InputError, match=r"different settings \(networks\)"):
        sweep(dict(reversed(NETS.items())), 21, out=tmp_path, **options)


def test_networks_with_their_own_numbers_of_sensors_are_pooled_by_that_number():
    nets = [NETS["ring"], NETS["ring"].with_observed([0, 4]), NETS["hub"]]
    result = sweep(iter(nets), 7, methods=["direct"])
    assert result.table[["network", "sensors"]].to_numpy().tolist()[:4] == [[0, 3], [1, 2], [2, 3], [0, 3]]
    assert result.summary[["sensors", "draws"]].to_numpy().tolist() == [[2, 2], [3, 5]]
    assert (result.summary["ms_per_draw"] > 0).all()
    medians = result.table.groupby("network")["error"].median()
    np.testing.assert_allclose(result.by_network["error_median"], medians, rtol=1e-6)
    with pytest.warns(InputWarning, match="leave out network 1, 2"):
        assert sweep(nets, 1, methods=["direct"]).summary["draws"].tolist() == [0, 1]


def test_a_draw_that_cannot_be_solved_gets_a_status():
    """Three sensors may miss a component, or cover their own and leave nothing that a walk can reach."""
    net = of(nx.disjoint_union(nx.complete_graph(3), nx.path_graph(5)))
    with pytest.warns(InputWarning, match="not connected"):
        result = sweep(net, 200, sensors=3)
    sets = [set(result._plan.observed(draw, 3)) for draw in result.table["draw"]]
    is_empty = np.array([x == {0, 1, 2} for x in sets])
    is_cut_off = np.array([min(x) > 2 for x in sets])
    assert is_empty.any() and is_cut_off.any()
    assert ((result.table["status"] == "failed") == is_empty).all() and (result.table["error"].isna() == is_empty).all()
    assert "ok" not in set(result.table["status"][is_cut_off]) and "ok" in set(result.table["status"])
    assert (result.summary["flagged"] >= is_empty.mean()).all()


def test_so_does_one_with_bad_weights_or_mu():
    weights, mu = np.ones((5, 8)), np.full((5, 8), 3.0)
    weights[1, 0], weights[2], mu[3, 5], mu[4, 0] = -1, 0, np.nan, 1
    table = sweep(NETS["ring"], weights=weights, mu=mu).table
    assert table["status"].tolist()[3:] == np.repeat(["bad_weights"] * 2 + ["bad_mu", "bad_data"], 3).tolist()
    assert table["error"].notna().tolist() == [True] * 3 + [False] * 12


def test_the_bound_is_that_of_cramer_rao():
    result = sweep(NETS, 4, walks=[10**4, np.inf], methods=["direct"], weight_range=(1, 1), bound=True)
    expected = []
    for draw in range(4):
        net, mu, _ = result.problem(draw, walks=10**4)
        least = np.linalg.norm(jaxbc.cramer_rao(net, mu, STEPS, 10**4)) / np.linalg.norm(mu[net.hidden])
        expected += [least, 0 if least < np.inf else np.inf]
    np.testing.assert_allclose(result.table["bound"], expected, rtol=1e-3)
    assert result.summary["bound_median"][0] == pytest.approx(np.median(expected[::2]), rel=1e-3)


@pytest.mark.parametrize(
    ("net", "options", "cause"),
    [
        (NETS, {"sensors": [3, 7]}, r"network \('tree', 7\): 7 sensors leave none of the 7"),
        (NETS, {"sensors": 0}, "at least 1"),
        (NETS, {"sensors": 0.3}, "whole number"),
        (NETS, {"sensors": [3, 3]}, "none twice"),
        (NETS, {"mu": np.ones(8)}, "one network"),
        ([], {}, "at least one network"),
        (nx.path_graph(3), {}, "not Graph"),
        ([NETS["ring"], nx.path_graph(3)], {"sensors": 1}, "network 1: .* not Graph"),
        ([NETS["ring"], of(nx.path_graph(3))], {}, "network 1: .*sensors="),
        ({None: NETS["ring"], "None": NETS["hub"]}, {}, "spelt alike"),
        (of(nx.path_graph(3000)), {"sensors": [3, 2900]}, "too large for direct"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(net, options, cause, tmp_path):
    with compilations() as compiled, pytest.raises(InputError, match=cause):
        sweep(net, 4, out=tmp_path / "study", **options)
    assert not compiled and not (tmp_path / "study").exists()
