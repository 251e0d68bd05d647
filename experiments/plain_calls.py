"""What a plain call gains over the same call under ``jax.jit``, which is one program for one network.

Each way runs in a new process, by the clock. The small networks have 14 to 16 vertices and four random sensors.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import observe_at_random, show, timed
from suite import STEPS, WALKS

import jaxbc

WAYS = {"plain": jaxbc.reconstruct, "jit": jax.jit(jaxbc.reconstruct)}
SMALL = nx.florentine_families_graph(), nx.cycle_graph(14), nx.balanced_tree(2, 3), nx.barabasi_albert_graph(16, 2, 0)
LONG = nx.powerlaw_cluster_graph(250, 2, 0.3, seed=0)
INTERRUPTED_AFTER = 0.1
"""Seconds. The long fit takes many times as long."""


def problem(graph, sensors, rng):
    net = observe_at_random(jaxbc.Network.from_networkx(graph), sensors, rng)
    net = net.with_weights(rng.uniform(0.5, 1.5, len(net.edges)))
    mu = np.asarray(net.degree) * rng.uniform(1.1, 2, len(net.labels))
    return net, mu[net.observed], jaxbc.sample(jax.random.key(0), net, mu, STEPS, WALKS)


def seconds(way, arguments):
    return timed(lambda: way(*arguments))[0].wall


def after_interrupt(way, arguments):
    """The seconds from Ctrl-C until the processor is idle again."""
    threading.Timer(INTERRUPTED_AFTER, os.kill, (os.getpid(), signal.SIGINT)).start()
    sent = time.perf_counter() + INTERRUPTED_AFTER
    try:
        seconds(way, arguments)
    except KeyboardInterrupt:
        while timed(lambda: time.sleep(0.02))[0].processor > 0.005:
            pass
    return time.perf_counter() - sent


def measured(way, turn):
    """Each turn begins with another network, and has sensors of its own."""
    rng = np.random.default_rng(turn)
    first, *others = (problem(graph, 4, rng) for graph in SMALL[turn:] + SMALL[:turn])
    row = {"first call": seconds(way, first), "next network": np.median([seconds(way, x) for x in others])}
    row["same network"] = np.median([seconds(way, x) for x in others])
    long = problem(LONG, 75, rng)
    seconds(way, long)
    return row | {"long fit": seconds(way, long), "after Ctrl-C": after_interrupt(way, long)}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measured(WAYS[sys.argv[1]], int(sys.argv[2]))))
    else:
        runs = [(way, str(turn)) for turn in range(len(SMALL)) for way in WAYS]
        rows = [
            {"way": run[0], **json.loads(subprocess.check_output([sys.executable, __file__, *run]))} for run in runs
        ]
        show("plain calls", pd.DataFrame(rows).sort_values("way"))
