"""Problems of similar size share their compiled programs, and padding changes no result."""

import gc
from collections import OrderedDict
from itertools import count

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.backend import get_backend

import jaxbc
from jaxbc.forward import layout
from jaxbc.numerics import store
from tests.cases import STEPS, compilations, grid, noisy, randomised

METHODS = jaxbc.direct, jaxbc.least_squares, jaxbc.reconstruct


def problem(seed):
    """7 to 11 vertices, with or without symmetries, labels, and parts that no walk reaches."""
    rng, n = np.random.default_rng(seed), 7 + seed % 5
    shapes = (
        nx.gnm_random_graph(n, n + seed % 7, seed),
        nx.star_graph(n - 1),
        nx.cycle_graph(n),
        nx.random_labeled_tree(n, seed=seed),
    )
    named = nx.relabel_nodes(shapes[seed % 4], lambda x: f"{seed}/{x}")
    net = jaxbc.Network.from_networkx(named, rng.choice(list(named), 3, replace=False), allow_unreachable=True)
    net = net if seed % 3 else randomised(net, seed)[0]
    mu = np.maximum(np.asarray(net.degree), 0.5) * rng.uniform(1.1, 2, n)
    return (
        net,
        mu[net.observed],
        jaxbc.Passages.from_counts(np.round(1e6 * np.asarray(jaxbc.first_passage(net, mu, STEPS))), 1e6 + STEPS),
    )


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
def test_other_graphs_sizes_and_observed_sets_compile_nothing():
    for method in METHODS:
        method(*problem(0))
    assert jaxbc.reconstruct(*problem(1)).fit.starts > 1  # the first trial compiles its comparison
    with compilations() as compiled:
        statuses = {int(method(*problem(seed)).status) for seed in range(2, 22) for method in METHODS}
        assert not compiled
        jax.jit(lambda: 0)()
        assert compiled
    assert {jaxbc.Status.OK, jaxbc.Status.PARTIAL} <= statuses


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([jaxbc.direct, jaxbc.reconstruct]))
def test_more_padding_changes_nothing(seed, method):
    net, mu = randomised(grid(), seed)
    data = noisy(net, mu, 10**4, seed)
    usual = method(net, mu[:3], data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "layout_of", lambda structure, *_: layout.Layout(8, 16, 276, False, structure))
        roomy = method(net, mu[:3], data)
    for one, other in zip(jax.tree.leaves(usual), jax.tree.leaves(roomy), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-12)


def test_plain_calls_of_ever_new_sizes_free_their_oldest_programs(monkeypatch):
    monkeypatch.setattr(store, "MOST_KEPT", 4)
    net, mu = randomised(grid())
    alive = []
    for steps in range(41, 49):
        jaxbc.sample(jax.random.key(0), net, mu, steps, 10)
        gc.collect()
        alive.append(len(get_backend().live_executables()))
    assert len(set(alive[2:])) == 1
    with compilations() as compiled:
        jaxbc.sample(jax.random.key(1), net, mu, 47, 100)
    assert not compiled


def test_after_many_evictions_jax_forgets_its_own_traces_too(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for name, value in {"MOST_KEPT": 2, "FRESH_START": 5, "_entries": OrderedDict(), "_evictions": count(1)}.items():
        monkeypatch.setattr(store, name, value)
    for name in range(2 + 14):
        store.keep("owner", name, None)
    assert len(cleared) == 2


@pytest.mark.parametrize(
    ("options", "absent"),
    [({"restarts": 0}, "_compare"), ({"restarts": 0, "error_bars": False}, "misfit")],
    ids=["restarts", "the check"],
)
def test_a_stage_that_is_not_asked_for_is_not_in_the_program(options, absent):
    net, mu = randomised(grid())

    def program(**options):
        values = jax.jit(lambda data: jaxbc.reconstruct(net, mu[:3], data, **options).mu)
        return values.lower(noisy(net, mu)).compile().as_text()

    assert f"jit({absent})" in program()
    assert f"jit({absent})" not in program(**options)


def test_the_values_do_not_depend_on_which_stages_follow_them():
    net, mu = randomised(grid())
    problem = net, mu[:3], noisy(net, mu, 10**3)
    whole = jaxbc.reconstruct(*problem, restarts=0)
    bare = jax.jit(lambda *problem: jaxbc.reconstruct(*problem, restarts=0, error_bars=False).mu)(*problem)
    np.testing.assert_allclose(bare, whole.mu, rtol=1e-8)
    assert whole.fit.starts == 1


def test_an_option_that_xla_has_dropped_is_left_out():
    assert store.known_options((("xla_no_such_option", True), ("xla_backend_optimization_level", 0))) == {
        "xla_backend_optimization_level": 0
    }
