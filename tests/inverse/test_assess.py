"""A mu from anywhere: its check, its display, its plots and its report."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxbc
from jaxbc import InputError, Status, plots
from tests.cases import exact, grid, noisy, noisy_batch, randomised, repeated

NET, MU = randomised(grid())
DATA = noisy(NET, MU)
LOG = jaxbc.Visits.from_events(NET, *jaxbc.simulate_visits(jax.random.key(0), NET, MU, 30_000, stays="lognormal"))
STEPS_LOG = jaxbc.Sightings.from_trajectories(NET, jaxbc.simulate_trajectories(jax.random.key(0), NET, MU, 50_000))


def slower(vertices, factor):
    return MU * np.where(np.isin(np.arange(9), vertices), factor, 1)


def new_axes():
    return Figure().subplots()


@pytest.mark.parametrize("data", [DATA, exact(NET, MU), STEPS_LOG, LOG], ids=["noisy", "exact", "steps", "clock"])
def test_the_truth_passes_a_wrong_mu_does_not_and_neither_has_error_bars(data):
    right, wrong = (jaxbc.assess(NET, mu, data) for mu in (MU, slower(NET.hidden, 1.3)))
    assert (right.status, wrong.status) == (Status.PARTIAL, Status.MISFIT)
    assert wrong.fit.p_value < 0.01 < right.fit.p_value and wrong.fit.deviance > right.fit.deviance
    assert "explains the data" in repr(right) and "does not explain" in repr(wrong) and "worst pairs" in wrong.message
    for mu in (right.mu, right.fit.mu):
        np.testing.assert_array_equal(mu, MU)
    assert right.stderr is None and right.covariance is None and not right.resolved[NET.hidden].any()
    assert right.to_pandas()[["stderr", "low", "high"]].isna().all(axis=None)
    with pytest.raises(InputError, match="no error bars"):
        right.interval()


def test_it_is_the_check_of_a_fit_at_that_fit():
    fit = jaxbc.reconstruct(NET, MU[:3], DATA).fit
    again = jaxbc.assess(NET, fit.mu, DATA).fit
    np.testing.assert_allclose(again.deviance, fit.deviance, rtol=1e-9)
    np.testing.assert_allclose(again.pair_misfit, fit.pair_misfit, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 8), st.floats(1.001, 1.5))
def test_deviances_differ_by_twice_the_log_likelihoods(vertex, factor):
    deviances = [jaxbc.assess(NET, mu, DATA).fit.deviance for mu in (MU, slower(vertex, factor))]
    chances = [jaxbc.log_likelihood(NET, mu, DATA) for mu in (slower(vertex, factor), MU)]
    assert np.diff(deviances) == pytest.approx(2 * np.diff(chances), rel=1e-3, abs=0.05)


@pytest.mark.parametrize("graph", [nx.star_graph(7), nx.cycle_graph(8), nx.random_labeled_tree(8, seed=0)])
@pytest.mark.parametrize("walks", [100, 10**6])
def test_the_truth_is_seldom_called_a_misfit(graph, walks):
    nets, mu = repeated(*randomised(jaxbc.Network.from_networkx(graph, [1, 4])), 1000)
    assert np.mean(jax.vmap(jaxbc.assess)(nets, mu, noisy_batch(nets, mu, walks)).status == Status.MISFIT) <= 0.02


def test_the_worst_pair_lies_beside_the_wrong_value():
    assert jaxbc.assess(NET, slower(2, 1.05), DATA).worst_pairs(1) == [(2, 2)]


@pytest.mark.parametrize("value", [-1, 0, 0.999])
def test_a_mu_that_no_walk_has_is_a_misfit_whatever_the_data(value):
    mu = MU.copy()
    mu[8] = value * NET.degree[8]
    found = jaxbc.assess(NET, mu, noisy(NET, MU, walks=1))
    assert found.status == Status.MISFIT and found.fit.p_value == 0 and "too low for any walk at 8" in found.message
    assert found.mu[8] == mu[8] and found.fit.mu[8] == NET.degree[8] and np.isfinite(found.fit.pair_misfit).all()


def test_rounding_at_the_bound_passes_and_nan_fails():
    at_bound = np.asarray(NET.degree)
    assert jaxbc.assess(NET, at_bound * (1 - 1e-8), exact(NET, at_bound)).status == Status.PARTIAL
    for vertex in (0, 8):
        failed = jaxbc.assess(NET, slower(vertex, np.nan), DATA)
        assert failed.status == Status.FAILED and np.isnan(failed.fit.p_value) and "not finite" in repr(failed)


def test_mu_is_taken_by_label_and_bad_input_is_refused():
    assert jaxbc.assess(NET, pd.Series(MU, np.arange(9))[::-1], DATA).status == Status.PARTIAL
    with pytest.raises(InputError, match=r"shape \(9,\)"):
        jaxbc.assess(NET, MU[3:], DATA)
    with pytest.raises(InputError, match="stays must be 'markov'"):
        jaxbc.assess(NET, MU, DATA, stays="any")
    with pytest.raises(InputError, match="share their walks"):
        jaxbc.assess(NET, MU, STEPS_LOG.to_passages(9))


def test_the_plots_take_a_plain_mu_and_claim_nothing_of_it():
    ax = plots.estimates(NET, list(MU), truth=MU, ax=new_axes())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), MU[3:])
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["estimate", "truth"]
    ax = plots.network(NET, slower(8, -1), shade=True, ax=new_axes())
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["observed (3)", "hidden (6)"]
    assert (ax.collections[-1].get_facecolors()[:, 3] == 1).all()
    line = plots.histograms(NET, MU, DATA, pairs=[(0, 1)], ax=new_axes()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), jaxbc.first_passage(NET, MU, 17)[:, 0, 1])
    fitted, measured = plots.excursions(NET, MU, LOG, ax=new_axes()).lines[0].get_data()
    np.testing.assert_allclose(fitted, measured, rtol=0.3)
    with pytest.raises(InputError, match=r"shape \(9,\)"):
        plots.estimates(NET, MU[3:], ax=new_axes())


@pytest.mark.parametrize("spread", [1, 1.5, 2.9, 6, 30, 1000])
@pytest.mark.parametrize("unit", [1, 1.7])
def test_a_colour_bar_has_several_ticks(spread, unit):
    ax = plots.network(NET, np.geomspace(1, spread, 9) ** unit, shade=True, ax=new_axes())
    bar = ax.figure.axes[-1]
    low, high = bar.get_ylim()
    assert 2 <= sum(low <= tick <= high for tick in bar.get_yticks()) <= 8


def test_a_report_takes_a_plain_mu_and_an_estimate_of_ones_own(tmp_path):
    def report(estimate, data=DATA):
        jaxbc.write_report(tmp_path / "page.html", NET, estimate, data, truth=MU)
        return (tmp_path / "page.html").read_text("utf-8")

    page = report(MU, exact(NET, MU))
    assert "<h1>This mu explains the data" in page and "95%" not in page
    assert "the bound on the p-value is at its cap of 1" in page and "p-value of 1" not in page
    assert "<h1>This mu does not explain" in report(slower(8, -1), LOG)
    mine = jaxbc.Estimate(MU, MU > 0, np.int32(0), np.nan, NET.structure, "<mine>", stderr=MU / 100)
    np.testing.assert_allclose(mine.interval(0.95), [MU * (1 - 0.0195996), MU * (1 + 0.0195996)], rtol=1e-6)
    assert "with 95% intervals" in report(mine) and "By the method &#x27;&lt;mine&gt;&#x27;" in report(mine)
