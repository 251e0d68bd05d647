"""Methods in pairs, and the picture and the page of a sweep."""

import re
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbc
from jaxbc.cli.main import main
from jaxbc.report.comparison import picture
from jaxbc.studies.sweeps.results import compare

RING = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
SETTINGS = {"steps": 7, "methods": ["direct", "least_squares"], "progress": False}


@given(st.integers(6, 300), st.integers(0, 100))
def test_the_interval_is_that_of_the_sign_test(n, seed):
    one, other = np.random.default_rng(seed).lognormal(size=(2, n))
    found = compare(one, other)
    np.testing.assert_allclose(found[3:], stats.quantile_test(one / other).confidence_interval(0.95))
    assert found.wins == pytest.approx(np.mean(one < other))
    assert found.ratio == pytest.approx(np.exp(np.median(np.log(one / other))))


def test_a_failure_loses_a_tie_counts_half_and_few_draws_give_no_limits():
    nan = np.nan
    assert compare([nan, nan, 1, 0, 1, 1], [nan, 1, nan, 0, 2, 4]) == (5, 0.7, pytest.approx(0.5), 0, np.inf)
    assert compare([nan], [nan]).draws == 0


def test_pairs_are_made_of_the_same_draws():
    result = jaxbc.sweep(RING, 40, walks=[10**3, 10**6], **SETTINGS)
    errors = result.table.pivot(index=["walks", "draw"], columns="method", values="error")
    times = result.summary.set_index(["walks", "method"])["ms_per_draw"]
    assert result.pairs[["walks", "method", "other"]].to_numpy().tolist() == [
        [walks, "direct", "least_squares"] for walks in (10**3, 10**6)
    ]
    for pair in result.pairs.itertuples():
        ratios = errors["direct"][pair.walks] / errors["least_squares"][pair.walks]
        assert pair.wins == pytest.approx(np.mean(ratios < 1))
        assert pair.ratio_low < pair.ratio == pytest.approx(np.exp(np.log(ratios).median()), rel=1e-6)
        assert pair.time_ratio == times[pair.walks, "direct"] / times[pair.walks, "least_squares"]


@pytest.mark.parametrize(
    ("net", "options", "axes"),
    [
        (RING, {}, []),
        (RING, {"walks": [100, 10**6]}, ["walks"]),
        ([RING, RING], {"sensors": [1, 2], "walks": [10, 100]}, ["walks", "sensors", "network"]),
    ],
)
def test_the_picture_has_a_panel_for_each_setting_that_varies_and_one_for_time(net, options, axes):
    result = jaxbc.sweep(net, 6, **SETTINGS, **options)
    figure = picture(result)
    assert [ax.get_xlabel() for ax in figure.axes] == [*axes, "milliseconds a draw"]
    marks = np.concatenate([line.get_xydata() for line in figure.axes[-1].lines])
    assert sorted(map(tuple, marks)) == sorted(map(tuple, result.summary[["ms_per_draw", "error_median"]].to_numpy()))


def test_a_sweep_without_any_estimate_says_so(tmp_path):
    result = jaxbc.sweep(RING, weights=-np.ones((2, 4)), **SETTINGS)
    jaxbc.write_sweep_report(tmp_path / "page.html", result)
    assert "<h1>No draw could be solved</h1>" in (tmp_path / "page.html").read_text("utf-8")


def test_the_command_takes_many_networks_whose_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = "ring.csv", "=$x^$<img src=x>.csv"
    for name, last in zip(names, ("3,0", "3,1"), strict=True):
        (tmp_path / name).write_text(f"source,target\n0,1\n1,2\n2,3\n{last}\n")
    flags = "--sensors 1,2 --draws 12 --steps 7 --methods direct,least-squares --bound --out s --report s/page.html"
    assert main(["sweep", *names, *flags.split()]) == 0
    assert "bound_median" in capsys.readouterr().out
    assert set(pd.read_csv("s/table.csv")["network"]) == {names[0], "'" + names[1]}
    result = jaxbc.read_sweep("s")
    assert set(result.table["network"]) == set(names)
    pd.testing.assert_frame_equal(pd.read_csv("s/pairs.csv"), result.pairs)
    page = (tmp_path / "s/page.html").read_text("utf-8")
    assert "<img" not in page and ">=$x^$&lt;img src=x&gt;.csv</td>" in page
    assert page.count("<svg") == 3 and "12 draws on 2 networks" in page
    assert f">{result.pairs['ratio'][1]:.3g}</td>" in page and re.search(r"<h1>least_squares has the least", page)


def scaled(net, mu_observed, data, factor, power=1):
    return factor * net.degree**power


def test_labels_keep_apart_and_exact_data_leave_room_for_the_noisy_curves():
    result = jaxbc.sweep(RING, 20, walks=[10**k for k in range(2, 9)] + [3 * 10**8, np.inf], **SETTINGS)
    figure = picture(result)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    labels = ax.get_xticklabels()
    assert [x.get_text() for x in labels[4:]] == ["10⁶", "10⁷", "10⁸", "3×10⁸", "exact"]
    assert not any(x.get_window_extent().overlaps(y.get_window_extent()) for x, y in pairwise(labels))
    noisy, exact = (result.summary.query(f"walks {sign} inf")["error_p10"].min() for sign in ("<", "=="))
    assert exact < 1e-10 and noisy / 20 < ax.get_ylim()[0] < noisy
    assert [line.get_marker() for line in ax.lines].count("v") == 2


def test_an_option_of_several_methods_is_an_axis_and_many_methods_have_their_own_colours():
    methods = [partial(scaled, factor=factor) for factor in np.linspace(2, 1, 6)] + [partial(scaled, factor=1, power=2)]
    result = jaxbc.sweep(RING, 20, steps=7, methods=methods, by_vertex=True, progress=False)
    by_factor, by_distance, by_time = picture(result).axes
    curve, level = by_factor.lines
    np.testing.assert_array_equal(curve.get_ydata(), result.summary["error_median"][5::-1])
    assert set(level.get_ydata()) == {result.summary["error_median"][6]}
    assert [x.get_text() for x in by_factor.get_xticklabels()] == ["1", "1.2", "1.4", "1.6", "1.8", "2"]
    assert [line.get_ydata()[0] for line in by_distance.lines] == result.by_distance["error_median"].tolist()
    assert len({line.get_color() for line in by_time.lines}) == 7
    with pytest.raises(jaxbc.InputError, match="x must be among .*'factor', not 'power'"):
        jaxbc.plots.comparison(result, x="power")
