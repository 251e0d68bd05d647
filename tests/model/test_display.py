"""What users hold shows itself in a few labelled lines, whatever JAX has done to it."""

import re
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbc
from jaxbc import Estimate, Network, Passages, Sightings, Visits
from jaxbc.basics.rounding import rounded
from jaxbc.model.display import text_table

LABELS = ["<b>x</b>", "$y$", "\x1b[2Jtwo\nlines", "日本語", "long " * 40, *"fghi"]
SMALL = Network.from_edges([(x, x + 1) for x in range(8)] + [(0, 4), (2, 7)], observed=[0, 3, 8], labels=LABELS)


def held_for(net, steps):
    mu = 1.5 * np.asarray(net.degree)
    stays = jaxbc.simulate_visits(jax.random.key(0), net, mu, 3000, 2)
    net = net if len(net.observed) else net.with_observed(np.unique(stays.vertex)[::4][:300])
    visits = Visits.from_events(net, *stays)
    counts = np.ones((steps, len(net.observed), len(net.observed)))
    sightings = Sightings(counts, counts.sum(2), visits.observed)
    return net, Passages.from_counts(counts, 1000), sightings, visits, stays


@pytest.fixture(scope="module")
def small():
    mu = 1.5 * SMALL.degree
    data = jaxbc.sample(jax.random.key(0), SMALL, mu, steps=17, walks=10**6)
    estimates = [method(SMALL, mu[SMALL.observed], data) for method in (jaxbc.reconstruct, jaxbc.direct)]
    return *estimates, estimates[0].fit, *held_for(SMALL, 17)


def assert_short(held):
    text = repr(held)
    assert text.startswith(type(held).__name__)
    assert len(text.splitlines()) <= 20 and max(map(len, text.splitlines())) <= 120
    assert text.replace("\n", "").isprintable()
    assert not re.search("<b>|<script", held._repr_html_())
    return text


def test_nine_vertices_are_shown_whole(small):
    texts = list(map(assert_short, small))
    assert not any("of shape" in text or "\n…" in text for text in texts[:2] + texts[3:-1])
    assert "The data determine all 6 hidden vertices" in texts[0]
    assert re.search(r"^\$y\$ +resolved +3\.\d{2,3} +0\.0\d{1,3} ", texts[0], re.MULTILINE)
    assert "&lt;b&gt;x&lt;/b&gt;" in small[0]._repr_html_() and "mathjax_ignore" in small[0]._repr_html_()
    assert re.search(r"^日本語 +\d+ ", texts[6], re.MULTILINE)


def test_ten_thousand_vertices_are_cut_short():
    net, *data, visits, _ = held_for(Network.from_networkx(nx.grid_2d_graph(100, 100)), 3)
    estimate = jaxbc.reconstruct(net, None, visits)
    for held in (net, *data, visits, estimate):
        assert "\n…" in assert_short(held)
    assert "(99, 99)" in repr(estimate) and "10,000 vertices" in repr(net)


def test_batches_traces_and_stand_ins_show_their_shapes(small):
    for held in small:
        is_tabled = held is not small[2]
        batch = jax.tree.map(lambda x: np.broadcast_to(x, (4, 2, *np.shape(x))), held)
        assert ("a batch of shape (4, 2)" if is_tabled else "of shape (4, 2") in assert_short(batch)
        traced = []
        jax.eval_shape(jax.vmap(lambda x, traced=traced: traced.append(assert_short(x))), batch)
        assert ("traced" in traced[0]) == is_tabled
        for change in (np.shape, str, lambda x: None, lambda x: np.nan * x, lambda x: 0 * x, lambda x: 0, jax.typeof):
            assert_short(jax.tree.map(change, held))
    assert "Their statuses are 3 OK" in repr(jax.tree.map(lambda x: np.stack([x] * 3), small[0]))


def test_studies(tmp_path):
    net = Network.from_edges([(0, 1), (1, 2)], observed=[0])
    sweep = jaxbc.sweep(net, 2, walks=[*range(100, 112)], steps=5, methods=["direct"], out=tmp_path, progress=False)
    for held in (sweep, jaxbc.read_sweep(tmp_path)):
        assert re.search(r"2 draws on 1 network\n.*error_median.*\ndirect +1 +100 +5 ", assert_short(held))
    assert re.search(r"\n2 +outside H +determined", assert_short(jaxbc.check(net, [2.0])))
    assert re.search(r"\n2 +hidden +[\d.]+%", assert_short(jaxbc.predict(net)))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.14159, 0.04, "3.14"),
        (3.14159, 0.012, "3.142"),
        (9.996, 0.05, "10.00"),
        (123456.7, 5000, "123,000"),
        (0.0004, 0.3, "0.0004"),
        (2e-9 / 3, 4e-12, "6.67e-10"),
        (2 / 3, 1e-13, "0.66666667"),
        (2 / 3, np.nan, "0.6667"),
        (np.nan, 1, ""),
        (np.inf, 1, "inf"),
    ],
)
def test_a_value_has_the_digits_that_its_error_supports(value, error, text):
    assert rounded(value, error) == text


@given(st.floats(1e-30, 1e30), st.floats(1e-6, 1e3))
def test_rounding_loses_little_of_the_error(value, relative):
    assert abs(float(rounded(value, value * relative).replace(",", "")) - value) <= value * relative / 5


def test_columns_line_up_in_a_terminal():
    table = text_table({"vertex": ["日本", "e\u0301"], "mu": ["12.5", "1,000"]})
    assert table.splitlines() == ["vertex       mu", "日本       12.5", "e\u0301       1,000"]


def test_a_verdict_leads_with_the_intervals_and_ends_with_one_step(small):
    mu = 1.5 * SMALL.degree
    few = jaxbc.reconstruct(SMALL, mu[SMALL.observed], jaxbc.sample(jax.random.key(0), SMALL, mu, steps=17, walks=30))
    assert re.fullmatch(
        r"The data put mu at .* between [\d.]+ and [\d.]+\. With 95%.* More data would help.*", few.message
    )
    doubted = replace(few, _doubted=np.ones(9, bool))
    assert doubted.message.startswith("The data determine none of the 6 hidden vertices. No interval can be")
    bare = Estimate(few.mu, few.resolved, few.status, few.condition, few.structure, "direct")
    assert bare.message.endswith("use reconstruct, with its error bars.")
