"""The networks behind every headline speed."""

from functools import partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from common import observe_at_random, problems

import jaxbc

WALKS = 10**6


class Entry(NamedTuple):
    graph: Any
    observed: Any
    """Positions, or how many to pick at random."""
    steps: int
    draws: int
    """Enough to time a batch of fits."""


SUITE = {
    "grid": Entry(partial(nx.grid_2d_graph, 3, 3), [0, 1, 2], 17, 1024),
    "florentine": Entry(nx.florentine_families_graph, [0, 3, 6, 9, 12], 29, 128),
    "karate": Entry(nx.karate_club_graph, 10, 31, 16),
    "miserables": Entry(nx.les_miserables_graph, 23, 31, 4),
    "200": Entry(partial(nx.powerlaw_cluster_graph, 200, 2, 0.3, seed=0), 40, 31, 2),
}


def batch(name, scale=1, walks=WALKS):
    """The random problems of one network."""
    graph, observed, steps, draws = SUITE[name]
    rng = np.random.default_rng(0)
    net = jaxbc.Network.from_networkx(graph())
    net = observe_at_random(net, observed, rng) if isinstance(observed, int) else net.with_observed(observed)
    return problems(net, round(scale * draws), steps, walks, rng)


def geometric_means(names, speed_ups):
    """Print the headline of each benchmark that ran on several networks."""
    for kind, group in speed_ups.groupby(names.str.rpartition("/")[0]):
        if group.count() > 1:
            print(
                f"{kind}: {np.exp(np.log(group).mean()):.3g} times as fast, from {group.min():.3g} to {group.max():.3g}"
            )
