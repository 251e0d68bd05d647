"""The networks behind every headline speed. This uses only the API of release 0.1.0, which runs them too."""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import networkx as nx
import numpy as np
from common import errors, observe_at_random, random_weights, sample_each

import jaxbc

WALKS, SECONDS = 10**6, 5


class Entry(NamedTuple):
    graph: Any
    observed: Any
    """Positions, or how many to pick at random."""
    steps: int
    draws: int
    """Enough for a batch of fits to take seconds. The direct formula gets eight times as many."""


SUITE = {
    "grid": Entry(partial(nx.grid_2d_graph, 3, 3), [0, 1, 2], 17, 1024),
    "florentine": Entry(nx.florentine_families_graph, [0, 3, 6, 9, 12], 29, 128),
    "karate": Entry(nx.karate_club_graph, 10, 31, 16),
    "miserables": Entry(nx.les_miserables_graph, 23, 31, 4),
    "200": Entry(partial(nx.powerlaw_cluster_graph, 200, 2, 0.3, seed=0), 40, 31, 2),
}


def batch(name, method="reconstruct", scale=1):
    """Networks with random weights, mu / deg in (1.1, 2), and their data."""
    (graph, observed, steps, draws), rng = SUITE[name], np.random.default_rng(0)
    net = jaxbc.Network.from_networkx(graph())
    net = observe_at_random(net, observed, rng) if isinstance(observed, int) else net.with_observed(observed)
    nets = random_weights(net, scale * draws * (8 if method == "direct" else 1), rng)
    mu = np.asarray(nets.degree * rng.uniform(1.1, 2, nets.degree.shape))
    return nets, mu, sample_each(nets, mu, steps, WALKS)


def timed(work):
    wall, processor = time.perf_counter(), time.process_time()
    jax.block_until_ready(work())
    return {"s": time.perf_counter() - wall, "processor s": time.process_time() - processor}


def solve_batch(name, method, **options):
    """The fastest of as many turns of a compiled batch as fit in ``SECONDS``, and its median error."""
    nets, mu, data = batch(name, method)
    arguments = nets, mu[:, nets.observed], data
    solve = jax.jit(jax.vmap(partial(getattr(jaxbc, method), **options))).lower(*arguments).compile()
    found, turns = [], []
    while sum(turn["s"] for turn in turns) < SECONDS:
        turns.append(timed(lambda: found.append(solve(*arguments)) or found[-1]))
    return min(turns, key=lambda turn: turn["s"]) | {"error": float(np.median(errors(nets, found[0].mu, mu)))}


def geometric_means(names, speed_ups):
    """Print the headline of each benchmark that ran on the whole suite."""
    for kind, group in speed_ups.groupby(names.str.rpartition("/")[0]):
        if group.count() == len(SUITE):
            print(
                f"{kind}: {np.exp(np.log(group).mean()):.3g} times as fast, from {group.min():.3g} to {group.max():.3g}"
            )
