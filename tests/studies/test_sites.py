"""The draws of a chunk are prepared together, and ahead of their turn."""

import threading
import warnings

import jax
import networkx as nx
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc.numerics.parallel import Batched
from jaxbc.studies.sweeps import sweep
from jaxbc.studies.sweeps.sites import Site, Sites

GRAPHS = [
    nx.cycle_graph(8),
    nx.star_graph(9),
    nx.balanced_tree(2, 3),
    nx.grid_2d_graph(3, 4),
    nx.disjoint_union_all([nx.complete_graph(3), nx.path_graph(5), nx.empty_graph(2)]),
    nx.cycle_graph(260),
]


def plan_of(monkeypatch, **settings):
    monkeypatch.setattr(sweep, "_run", lambda plan, *_: plan)
    with warnings.catch_warnings(action="ignore", category=jaxbc.InputWarning):
        return jaxbc.sweep([jaxbc.Network.from_networkx(graph) for graph in GRAPHS], 100, steps=9, **settings)


def comparable(site):
    """The numbers of the classes of lookalikes are free."""
    lookalikes = site.frame.lookalikes
    return site._replace(frame=site.frame._replace(lookalikes=lookalikes._replace(number=lookalikes.pairs())))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from(["reconstruct", "reconstruct_fit_weights"]))
def test_each_draw_is_as_if_it_were_prepared_alone(monkeypatch, seed, count, method):
    plan = plan_of(monkeypatch, seed=seed, sensors=count, methods=["direct", method])
    index = np.arange(seed, seed + 40)
    groups = Sites(plan).groups(index, count)
    assert sorted(np.concatenate([group.rows for group in groups])) == list(range(len(index)))
    for group in groups:
        for k, row in enumerate(group.rows):
            together = comparable(jax.tree.map(lambda x, k=k: x[k], group.sites))
            jax.tree.map(np.testing.assert_array_equal, together, comparable(Site.of(plan, int(index[row]), count)))


def test_only_the_networks_of_the_last_draws_are_kept(monkeypatch):
    sites = Sites(plan_of(monkeypatch, sensors=2))
    for first in (0, 2):
        sites.groups(np.arange(first, first + 2), 2)
    assert sorted(name[0] for name in sites._known) == [2, 3]


def test_the_next_chunk_is_prepared_while_one_is_solved(monkeypatch):
    is_prepared, overlapped = threading.Event(), []
    groups, call = Sites.groups, Batched.timed

    def preparing(self, index, count):
        if index[0]:
            is_prepared.set()
        return groups(self, index, count)

    def solving(self, *args):
        overlapped.append(is_prepared.wait(30))
        return call(self, *args)

    monkeypatch.setattr(Sites, "groups", preparing)
    monkeypatch.setattr(Batched, "timed", solving)
    net = jaxbc.Network.from_networkx(GRAPHS[0])
    jaxbc.sweep(net, 8, sensors=3, steps=9, methods=["direct"], chunk=4, progress=False)
    assert overlapped[0]
