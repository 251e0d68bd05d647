"""Memory over plain calls on rings of 6, 7, 8, ... vertices. Usage: many_sizes.py [SIZES]; reads Linux's /proc.

Each ring has a horizon of its own too, so that none shares the programs of another.
"""

import sys
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from common import show

import jaxbc

SMALLEST = 6
SENSORS = 0, 1, 3
WALKS = 10**4
EVERY = 10
"""Sizes to a row."""


def held():
    """By the process as it stands."""
    kilobytes = Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]
    return {"GB": int(kilobytes) / 2**20, "memory maps": len(Path("/proc/self/maps").read_text().splitlines())}


def fit_ring(size):
    net = jaxbc.Network.from_networkx(nx.cycle_graph(size), SENSORS)
    mu = 1.5 * np.asarray(net.degree)
    data = jaxbc.sample(jax.random.key(0), net, mu, size, WALKS)
    return jaxbc.reconstruct(net, mu[net.observed], data, restarts=1).interval()


if __name__ == "__main__":
    rows = []
    for done in range(1, int(sys.argv[1] if sys.argv[1:] else 300) + 1):
        fit_ring(SMALLEST + done - 1)
        if done % EVERY == 0:
            rows.append({"sizes": done, **held()})
            print(rows[-1], file=sys.stderr, flush=True)
    show("many sizes", rows)
