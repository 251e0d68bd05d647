"""The networks and the methods behind every headline speed."""

from functools import partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from common import observe_at_random, problems

import jaxbc
from jaxbc.inverse.calls import checked

WALKS = 10**6
STEPS = 31
OBSERVED = 0.3
"""The share of the vertices in a random set of sensors."""
METHODS = {
    "direct": jaxbc.direct,
    "prior=True": partial(jaxbc.direct, prior=True),
    "refine=2": partial(jaxbc.direct, refine=2),
    "least_squares": jaxbc.least_squares,
    "reconstruct": jaxbc.reconstruct,
}


def unchecked(method):
    """To time it by itself: the verdicts of the formula and of least squares take a run of ``reconstruct`` too."""

    def alone(*problem):
        with checked.IS_WANTED(False):
            return method(*problem)

    return alone


class Entry(NamedTuple):
    graph: Any
    draws: int
    """Enough to time a batch of fits."""


SUITE = {
    "grid": Entry(partial(nx.grid_2d_graph, 3, 3), 512),
    "ring": Entry(partial(nx.cycle_graph, 12), 256),
    "florentine": Entry(nx.florentine_families_graph, 128),
    "small_world": Entry(partial(nx.connected_watts_strogatz_graph, 18, 4, 0.3, seed=0), 128),
    "tree": Entry(partial(nx.balanced_tree, 2, 4), 32),
    "davis": Entry(nx.davis_southern_women_graph, 32),
    "karate": Entry(nx.karate_club_graph, 32),
    "tree_with_hubs": Entry(partial(nx.barabasi_albert_graph, 40, 1, seed=0), 16),
    "lattice": Entry(partial(nx.grid_2d_graph, 7, 7), 12),
    "hubs_64": Entry(partial(nx.powerlaw_cluster_graph, 64, 2, 0.3, seed=0), 8),
    "miserables": Entry(nx.les_miserables_graph, 4),
    "hubs_200": Entry(partial(nx.powerlaw_cluster_graph, 200, 2, 0.3, seed=0), 2),
}
SAMPLE = "grid", "florentine", "karate", "miserables", "hubs_200"
"""One of each size, for what is too slow to run on all."""


def random_batch(name, sensor_set=0, walks=WALKS, scale=1):
    """Random problems on one network, with one of its random sets of sensors."""
    graph, draws = SUITE[name]
    rng = np.random.default_rng(sensor_set)
    net = jaxbc.Network.from_networkx(graph())
    net = observe_at_random(net, round(OBSERVED * len(net.labels)), rng)
    return problems(net, max(round(scale * draws), 2), STEPS, walks, rng)


def geometric_mean(ratios):
    return np.exp(np.mean(np.log(ratios)))
