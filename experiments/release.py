"""This checkout against release 0.1.0, as ratios in one run. Usage: release.py [NAME ...]; needs git.

Every measurement is a process of its own. The two versions take turns, and the fastest turn of each counts. A
batch takes its turns within one process, after compilation.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import grid, observe_at_random, show
from suite import SUITE, geometric_means, solve_batch, timed

import jaxbc

RELEASE, ROOT, TURNS = "87c9b19", Path(__file__).parent.parent, 2
METHODS = "reconstruct", "direct", "least_squares"


def karate_sized(seed, graph=None):
    """Ten observed vertices and 31 steps."""
    rng = np.random.default_rng(seed)
    net = observe_at_random(
        jaxbc.Network.from_networkx(graph or nx.karate_club_graph(), allow_unreachable=True), 10, rng
    )
    mu = np.maximum(np.asarray(net.degree), 1) * rng.uniform(1, 2, 34)
    return net, mu[net.observed], jax.block_until_ready(jaxbc.sample(jax.random.key(seed), net, mu, 31, 10**6))


def first_call(name):
    problem, method = karate_sized(0), getattr(jaxbc, name)
    return timed(lambda: method(*problem))


def others(name):
    """After a first call: ten other observed sets, and ten other graphs. Only the checkout runs this."""
    first_call(name)
    problems = [karate_sized(k) for k in range(1, 11)]
    problems += [karate_sized(k, nx.gnm_random_graph(34, 50 + 6 * k, k)) for k in range(1, 11)]
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    result = timed(lambda: [getattr(jaxbc, name)(*problem) for problem in problems])
    return result | {"compilations": sum(event.endswith("backend_compile_duration") for event in events)}


def repeated_command():
    net, known, data = karate_sized(0)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        pd.DataFrame(net.edges, columns=["source", "target"]).assign(weight=net.weights).to_csv("net.csv", index=False)
        pd.DataFrame({"vertex": net.observed, "mu": known}).to_csv("known.csv", index=False)
        jaxbc.write_passages("passages.csv", net, data)
        words = [sys.executable, "-m", "jaxbc", "reconstruct", "net.csv", "--known", "known.csv"]
        settings = os.environ | {"JAXBC_CACHE_DIR": folder}
        run = partial(
            subprocess.run, [*words, "--passages", "passages.csv"], env=settings, check=True, capture_output=True
        )
        if jaxbc.__version__ != "0.1.0":  # which keeps nothing between runs
            run()
        return {"s": timed(lambda: run().returncode)["s"]}


def simulate():
    net = grid(3, 3, [0, 1, 2])
    work = partial(jaxbc.simulate, jax.random.key(0), net, 1.5 * net.degree, 17, 10**6)
    return min((timed(work) for _ in range(6)), key=lambda result: result["s"])


BENCHMARKS = {
    **{f"first/{name}": partial(first_call, name) for name in METHODS},
    **{f"others/{name}": partial(others, name) for name in METHODS},
    "command": repeated_command,
    "simulate": simulate,
    **{f"batch/{method}/{name}": partial(solve_batch, name, method) for method in METHODS for name in SUITE},
}


def point_and_fisher(name, source):
    """Batches are timed after compilation, so they alone may use a cache."""
    settings = os.environ | {"PYTHONPATH": str(source)}
    settings |= {} if name.startswith("batch") else {"JAX_COMPILATION_CACHE_DIR": ""}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--one", name], env=settings))


def compare(name, release):
    if name.startswith("others"):
        return point_and_fisher(name, ROOT)
    turns = [
        [point_and_fisher(name, source) for source in (ROOT, release)] for _ in range(1 if "batch" in name else TURNS)
    ]
    ours, theirs = (pd.DataFrame(side).min() for side in zip(*turns, strict=True))
    return {**ours, **theirs.add_prefix("release "), **(ours / theirs).add_prefix("ratio ")}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(BENCHMARKS[sys.argv[2]]()))
    else:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxbc"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            wanted = [name for name in BENCHMARKS if name.startswith(tuple(sys.argv[1:]) or "")]
            rows = []
            for name in wanted:
                rows.append({"benchmark": name, **compare(name, folder)})
                print(rows[-1], file=sys.stderr)
            if "ratio s" in (table := show("release", rows)):
                geometric_means(table["benchmark"], 1 / table["ratio s"])
