"""Fits on rough weights, without mu at the sensors, and in clock time. Usage: measurements.py [SECTION ...]"""

import json
import subprocess
import sys
import tempfile

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import grid, observe_at_random, peak_gigabytes, posed, show, timed

import jaxbc

REAL = {
    "Florentine families": (nx.florentine_families_graph, 40),
    "Davis women": (nx.davis_southern_women_graph, 10),
    "karate club": (nx.karate_club_graph, 10),
}


def scores(net, fit, mu):
    """The relative L2 error of the hidden shares, and the coverage of their intervals."""
    share, (low, high), hidden = mu / mu.sum(), map(np.asarray, fit.share_interval()), net.hidden
    error = np.linalg.norm((np.asarray(fit.share) - share)[hidden]) / np.linalg.norm(share[hidden])
    return {"error": error, "coverage": np.mean(((low <= share) & (share <= high))[hidden]), "flagged": fit.status > 1}


def weights():
    """A random 30% observed, mu / deg in (1.1, 2), 31 steps, 10**6 walks; each given weight has a log-normal error."""
    rows = []
    for name, (make, draws) in REAL.items():
        graph = jaxbc.Network.from_networkx(make())
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            net = observe_at_random(graph, round(0.3 * len(graph.labels)), rng)
            mu, errors = np.asarray(net.degree) * rng.uniform(1.1, 2, len(net.labels)), rng.normal(size=len(net.edges))
            data = jaxbc.sample(jax.random.key(seed), net, mu, 31, 10**6)
            for off, spread in ((0, 0), (0, "fit"), (0.1, "fit"), (0.5, "fit")):
                fit = jaxbc.reconstruct(
                    net.with_weights(np.asarray(net.weights) * np.exp(off * errors)), None, data, weight_spread=spread
                )
                row = {"network": name, "off": off, "weight_spread": str(spread), "learnt": float(fit.weight_spread)}
                rows.append(row | scores(net, fit, mu) | {"iterations": int(fit.iterations)})
    how = {"error": "median", "coverage": "mean", "flagged": "mean", "learnt": "median", "iterations": "mean"}
    show(
        "weights",
        pd.DataFrame(rows)
        .astype({"flagged": bool})
        .groupby(["network", "off", "weight_spread"], sort=False)
        .agg(how)
        .reset_index(),
    )


def bound(net, mu, log):
    """The Cramér-Rao bound on that error for exact weights, from the curvature of the likelihood at the truth."""
    from jaxbc.inverse.calls.door import Request
    from jaxbc.inverse.methods import Options
    from jaxbc.inverse.unknowns import point_and_fisher

    layout, problem, _ = posed(Request(net, None, log), Options())
    fisher = np.asarray(
        point_and_fisher(problem.unknowns, problem.likelihood, layout.pack(np.log(mu / np.asarray(net.degree))))[1]
    )
    share = mu / mu.sum()
    slopes = (np.diag(share) - np.outer(share, share))[net.hidden]
    covariance = np.linalg.inv(fisher[np.ix_(layout.slot, layout.slot)])
    return np.sqrt(np.trace(slopes @ covariance @ slopes.T)) / np.linalg.norm(share[net.hidden])


def clock(draws=20):
    """10**6 moves, a third of the vertices observed at random, random weights, mean stays in (1, 2.5), the defaults."""
    graphs = {"6x6 grid": grid(6, 6), "karate club": jaxbc.Network.from_networkx(nx.karate_club_graph())}
    graphs |= {
        "ring of 18": jaxbc.Network.from_networkx(nx.cycle_graph(18)),
        "tree of 31": jaxbc.Network.from_networkx(nx.balanced_tree(2, 4)),
    }
    rows = []
    for name, graph in graphs.items():
        for seed in range(draws if name == "6x6 grid" else draws // 4):
            rng, n = np.random.default_rng(seed), len(graph.labels)
            net = observe_at_random(graph, n // 3, rng).with_weights(
                np.asarray(graph.weights) * rng.uniform(0.5, 1.5, len(graph.edges))
            )
            mu = np.asarray(net.degree) * rng.uniform(1, 2.5, n)
            for law in ("exponential", "lognormal"):
                log = jaxbc.Visits.from_events(
                    net, *jaxbc.simulate_visits(jax.random.key(seed), net, mu, 10**6, stays=law)
                )
                least = bound(net, mu, log) if law == "exponential" and name == "6x6 grid" else np.nan
                for method in (jaxbc.reconstruct, jaxbc.direct):
                    fit = method(net, None, log)
                    row = {
                        "network": name,
                        "stays": law,
                        "method": method.__name__,
                        "likelihood": fit.stays == "markov",
                    }
                    rows.append(row | scores(net, fit, mu) | {"bound": least})
    table = pd.DataFrame(rows).astype({"flagged": bool}).assign(over_bound=lambda x: x["error"] / x["bound"])
    how = dict.fromkeys(("error", "over_bound"), lambda x: np.sqrt(np.mean(x**2)))
    how |= dict.fromkeys(("coverage", "likelihood", "flagged"), "mean")
    groups = table.groupby(["network", "stays", "method"], sort=False)
    show("clock", groups.agg(how).assign(median=groups["error"].median()).reset_index())


def read_and_fit(path):
    net = grid(6, 6, range(0, 36, 3))
    reading, log = timed(lambda: jaxbc.read_visits(path, net))
    read_peak = peak_gigabytes()
    fitting, fit = timed(lambda: jaxbc.reconstruct(net, None, log))
    error = float(jaxbc.l2rne(fit.stay, np.linspace(10, 20, 36), net.hidden))
    row = {"read s": reading.processor, "read GB": read_peak, "fit s": fitting.processor}
    return row | {"peak GB": peak_gigabytes(), "error": error}


def size():
    """A file of stays with ISO dates in milliseconds, read and fitted in a process of its own."""
    net, rows = grid(6, 6), []
    mu, origin = np.asarray(net.degree) * np.linspace(10, 20, 36), np.datetime64("2024-01-01", "ms")
    for count in (10**6, 10**7):
        with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
            file.write("walk,vertex,enter,leave\n")
            for walk in range(count // 10**5):
                _, vertex, *times = map(np.asarray, jaxbc.simulate_visits(jax.random.key(walk), net, mu, 4 * 10**5))
                seen = np.flatnonzero(vertex % 3 == 0)[: 10**5]
                enter, leave = (np.datetime_as_string(origin + (1000 * x[seen]).astype(int)).tolist() for x in times)
                file.writelines(
                    f"w{walk},{x},{y},{z}\n" for x, y, z in zip(vertex[seen].tolist(), enter, leave, strict=True)
                )
            file.flush()
            rows.append(
                {"visits": count, **json.loads(subprocess.check_output([sys.executable, __file__, "--one", file.name]))}
            )
    show("size", rows)


SECTIONS = {section.__name__: section for section in (weights, clock, size)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(read_and_fit(sys.argv[2])))
    else:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
