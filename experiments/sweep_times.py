"""How long users wait for sweeps. ``benchmarks.py sweep`` runs each of these in a process of its own.

The unit is the time of the README's study as a loop in SciPy, which takes turns with what it is compared to.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path
from unittest import mock

import baselines
import jax
import networkx as nx
import numpy as np
from common import fastest, grid, timed
from own_method import ridge

import jaxbc
from jaxbc.studies.sweeps.sites import Sites

NET = grid(3, 3, [0, 1, 8])
"""That of the README."""
TURNS = 3
sweep = partial(jaxbc.sweep, progress=False)
IMPORTS = "import sys, jax, jaxbc, networkx as nx\njax.config.update('jax_enable_x64', True)\n"
IN_PYTHON = f"""{IMPORTS}jaxbc.enable_cache()
jaxbc.sweep(jaxbc.Network.from_edges({NET.edges.tolist()}, observed=[0, 1, 8]), 200, seed=int(sys.argv[1])).summary"""
ENSEMBLE = f"""{IMPORTS}graphs = [nx.connected_watts_strogatz_graph(15, 4, 0.5, seed=k) for k in range(30)]
nets = [jaxbc.Network.from_networkx(graph, range(3)) for graph in graphs]
(jaxbc.sweep(nets, 600, sensors=[3, 5]) if sys.argv[1] == 'all' else jaxbc.sweep(nets[0], 600)).summary"""


def scipy_loop(draws=200, steps=17, walks=10**6):
    """The median errors of the formula and of two fits with analytic Jacobians."""
    rng = np.random.default_rng(0)
    observed, hidden, errors = NET.observed, NET.hidden, []
    for _ in range(draws):
        w = np.zeros((9, 9))
        w[tuple(NET.edges.T)] = rng.uniform(0.5, 1.5, len(NET.edges))
        w += w.T
        mu = w.sum(1) * rng.uniform(1, 2, 9)
        counts = baselines.histograms(w, mu, observed, steps, walks, rng)
        problem = w, observed, hidden, mu[observed]
        found = (
            baselines.direct(*problem, counts / walks, tol=1e-3),
            baselines.likelihood_fit(*problem, counts, walks, weighted=False),
            baselines.likelihood_fit(*problem, counts, walks),
        )
        errors.append(np.linalg.norm(found - mu[hidden], axis=1) / np.linalg.norm(mu[hidden]))
    return np.median(errors, 0)


def in_units(later):
    """After the README's sweep. Every turn is a sweep that has not run before, and the slowest counts."""
    first, result = timed(lambda: sweep(NET, 200).summary)
    turns = [(timed(lambda k=k: later(k).summary)[0], *fastest(scipy_loop, turns=1)) for k in range(1, TURNS + 1)]
    own, unit = np.array(turns)[:, :, 0].T
    errors = ", ".join(f"{x:.2%} and {y:.2%}" for x, y in zip(result["error_median"], scipy_loop(), strict=True))
    note = f"{own.max() / unit.min():.2f} units; median errors of the README's sweep and of the loop: {errors}"
    return {"compile s": first.wall, "run s": own.max(), "baseline s": unit.min(), "note": note}


def other_settings(k):
    return sweep(NET, 297 + k, seed=k, walks=10 ** (2 + k), weight_range=(0.2, 1 + k), ratio_range=(1.1, 2 + k / 2))


def other_graph(k):
    graphs = nx.cycle_graph(9), nx.random_labeled_tree(9, seed=0), nx.wheel_graph(9)
    return sweep(jaxbc.Network.from_networkx(graphs[k - 1], [2, 4, 7]), 200)


def process_seconds(folder, *words):
    """Of a whole process, with its cache in ``folder``."""
    settings = os.environ | {"JAXBC_CACHE_DIR": str(folder), "JAXBC_NO_CACHE": ""}
    run = partial(subprocess.run, [sys.executable, *map(str, words)], env=settings, check=True, capture_output=True)
    return timed(lambda: run(cwd=folder).returncode)[0].wall


def cached(is_command):
    """A new process with another seed, against one with an empty cache."""
    seeds, turns = count(), []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "grid.csv"), NET.edges, "%d", ",", header="source,target", comments="")
            command = "-m", "jaxbc", "sweep", "grid.csv", "--observed", "0,1,8", "--draws", 200, "--seed"
            runs = [
                (*command, k, "--out", k) if is_command else ("-c", IN_PYTHON, k) for k in (next(seeds), next(seeds))
            ]
            turns.append([process_seconds(folder, *words) for words in runs])
    cold, warm = np.min(turns, 0)
    return {"run s": warm, "baseline s": cold, "note": f"{warm / cold:.2f} of the cold time", "peak GB": np.nan}


def ensemble():
    """Thirty graphs with two numbers of sensors against one graph, each in a new process without a cache."""
    with tempfile.TemporaryDirectory() as folder:
        turns = [[process_seconds(folder, "-c", ENSEMBLE, which) for which in ("all", "one")] for _ in range(TURNS)]
    many, one = np.min(turns, 0)
    return {"run s": many, "baseline s": one, "note": f"{many / one:.2f} times one graph", "peak GB": np.nan}


def short_and_long():
    """``ms_per_draw`` from 200 draws over that from 10,000, for each method. The first sweep compiles."""
    ratios = []
    for seed in range(2 * TURNS):
        short, long = (sweep(NET, draws, seed=seed).summary["ms_per_draw"] for draws in (200, 10_000))
        ratios.append(short / long)
    ranges = zip(np.min(ratios, 0), np.max(ratios, 0), strict=True)
    return {"note": ", ".join(f"{low:.2f} to {high:.2f}" for low, high in ranges)}


def long(draws):
    """Into a folder, for its time and its peak memory."""
    first = timed(lambda: sweep(NET, 2).summary)[0]
    with tempfile.TemporaryDirectory() as folder:
        return {"compile s": first.wall, "run s": timed(lambda: sweep(NET, draws, out=folder).summary)[0].wall}


def long_ensemble(draws):
    """Nearly every draw has a network and sensors that no other has."""
    graphs = [nx.connected_watts_strogatz_graph(15, 4, 0.5, seed=k) for k in range(30)]
    nets = [jaxbc.Network.from_networkx(graph) for graph in graphs]
    first = timed(lambda: sweep(nets, 30, sensors=5).summary)[0]
    prepare, preparing = Sites.groups, []

    def clocked(*args):
        began = time.perf_counter()
        groups = prepare(*args)
        preparing.append(time.perf_counter() - began)
        return groups

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Sites, "groups", clocked):
        seconds, summary = timed(lambda: sweep(nets, draws, sensors=5, out=folder).summary)
    solving = summary["ms_per_draw"].sum() * draws / 1e3
    note = f"the methods take {solving / seconds.wall:.0%}, and preparing {sum(preparing) / seconds.wall:.0%}"
    return {"compile s": first.wall, "run s": seconds.wall, "note": note}


def rough(key, net):
    weights = jax.random.uniform(key, net.weights.shape, minval=0.2, maxval=2)
    return weights, 1.5 * net.with_weights(weights).degree


def long_by_vertex(draws):
    """With a user's method and draw beside the three built-in methods, up to the report."""
    nets = [jaxbc.Network.from_networkx(nx.connected_watts_strogatz_graph(15, 4, 0.5, seed=k)) for k in range(30)]
    methods = [ridge, "direct", "least_squares", "reconstruct"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"sensors": 5, "methods": methods, "draw": rough, "by_vertex": True, "out": Path(folder, "study")}
        seconds, result = timed(lambda: sweep(nets, draws, **options))
        reporting = timed(lambda: jaxbc.write_sweep_report(Path(folder, "page.html"), result))[0]
    return {"run s": seconds.wall, "note": f"with compiling; the report takes {reporting.wall:.1f} s"}


BENCHMARKS = {
    "sweep/other_settings": partial(in_units, other_settings),
    "sweep/other_graph": partial(in_units, other_graph),
    "sweep/cached/python": partial(cached, False),
    "sweep/cached/command": partial(cached, True),
    "sweep/ms_per_draw": short_and_long,
    "sweep/thirty_graphs": ensemble,
    **{f"sweep/draws/{draws}": partial(long, draws) for draws in (10**4, 10**5)},
    **{f"sweep/random_sensors/{draws}": partial(long_ensemble, draws) for draws in (10**4, 10**5)},
    **{f"sweep/by_vertex/{draws}": partial(long_by_vertex, draws) for draws in (10**4, 10**5)},
}
