"""Logs on a bare graph, in which every position is known. Usage: logs.py [SECTION ...] [--log GRAPH VISITS ...]

A random 40% of the visited vertices are sensors, and the rest of the log is the truth. docs/figures.md says where the
measured logs come from.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import grid, peak_gigabytes, show, timed

import jaxbc

warnings.simplefilter("ignore", jaxbc.InputWarning)
warnings.simplefilter("ignore", jaxbc.ConvergenceWarning)  # counted below
SETS, OBSERVED = 12, 0.4


def misplaced(estimate, truth):
    """Half the summed difference between two ways to share out the hidden time."""
    return np.abs(estimate / estimate.sum() - truth / truth.sum()).sum() / 2


def sampler_scores(fit):
    """NaN where the best fit or the given weights made the estimate, and nothing was sampled."""
    if fit._draws is None:
        return dict.fromkeys(("least ESS", "most R-hat", "warned", "draws", "acceptance"), np.nan)
    chains = jax.device_get(fit._draws.convergence)
    return {
        "least ESS": chains.effective_size.min(),
        "most R-hat": chains.r_hat.max(),
        "warned": int(not chains.is_converged.all()),
        "draws": int(chains.draws),
        "acceptance": float(chains.acceptance),
    }


def scores(net, rows):
    """For the whole log, and for single walks against giving each the pooled answer."""
    log = jaxbc.Visits.from_events(net, rows["walk"], rows["vertex"], rows["enter"], rows["leave"], by="position")
    fit, hidden = jaxbc.reconstruct(net, None, log), net.hidden
    by_walk = rows.assign(time=rows["leave"] - rows["enter"]).pivot_table("time", "walk", "vertex", "sum", 0)
    by_walk = by_walk.reindex(columns=range(len(net.labels)), fill_value=0)
    truth = (by_walk.sum() / by_walk.sum().sum()).to_numpy()[hidden]
    share, low, high = (np.asarray(x)[hidden] for x in (fit.share, *fit.share_interval()))
    resolved = np.asarray(fit.resolved)[hidden]
    table = jaxbc.occupancy(fit, log)
    time, least, most = (table[x].to_numpy().reshape(-1, len(net.labels))[:, hidden] for x in ("time", "low", "high"))
    spent = by_walk.loc[table["walk"].unique()].to_numpy()[:, hidden]
    recorded = by_walk.loc[table["walk"].unique()].to_numpy().sum(1, keepdims=True)
    pooled = spent.sum(1, keepdims=True) * share / share.sum()
    with np.errstate(divide="ignore"):
        return {
            "misplaced": misplaced(share, truth),
            "by degree": misplaced(np.asarray(net.degree)[hidden], truth),
            "coverage": np.mean((low <= truth) & (truth <= high)),
            "high / low": np.median(high / low),
            "resolved": resolved.sum(),
            "wrong": np.sum(resolved & (np.abs(share - truth) > 0.25 * truth)),
            "by walk": np.abs(time - spent).sum() / (2 * spent.sum()),
            "pooled": np.abs(recorded * share - spent).sum() / (2 * spent.sum()),
            "pooled within hidden time": np.abs(pooled - spent).sum() / (2 * spent.sum()),
            "walks' coverage": np.mean((least <= spent * (1 + 1e-9)) & (spent <= most * (1 + 1e-9))),
            **sampler_scores(fit),
        }


def summary(name, results):
    table = pd.DataFrame(results)
    row = {
        "log": name,
        **table.mean(),
        **table[["resolved", "wrong", "warned"]].sum(),
        "least ESS": table["least ESS"].min(),
        "most R-hat": table["most R-hat"].max(),
        "high / low": table["high / low"].median(),
    }
    print(f"{name} is done", file=sys.stderr)
    return row


def with_sensors(net, rows, rng):
    sensors = rng.choice(rows["vertex"].unique(), round(OBSERVED * len(net.labels)), False)
    return net.with_observed(np.sort(sensors), by="position")


def read_log(graph, visits):
    """The bare network, and a row for each stay with its vertex as a position."""
    net, rows = jaxbc.read_network(graph), pd.read_csv(visits, dtype=str)
    rows.columns = "walk", "vertex", "enter", "leave"
    for name in ("enter", "leave"):
        dates = "-" in rows[name][0] and pd.to_datetime(rows[name], format="ISO8601")
        rows[name] = rows[name].astype(float) if dates is False else (dates - pd.Timestamp(0)).dt.total_seconds()
    return net, rows.assign(vertex=rows["vertex"].map(net.labels.index))


def measured(logs):
    """On a ring of four, each pair of neighbours is observed: two opposite sensors leave the others symmetric."""
    table = []
    for graph, visits in logs:
        net, rows = read_log(graph, visits)
        rng = np.random.default_rng(0)
        nets = (
            (net.with_observed(pair, by="position") for pair in net.edges)
            if len(net.labels) == 4
            else (with_sensors(net, rows, rng) for _ in range(SETS))
        )
        table.append(summary("/".join(Path(visits).parts[-2:]), [scores(x, rows) for x in nets]))
    show("logs_measured", table)


def simulated(_):
    """Chains of 30,000 moves on 14 vertices, with exponential stays whose means have a log spread of 0.7."""
    graphs = [
        nx.connected_watts_strogatz_graph(14, 4, 0.3, seed=0),
        nx.random_labeled_tree(14, seed=0),
        nx.cycle_graph(14),
    ]
    table = []
    for spread in (0.5, 1.5, 3):
        rng, results = np.random.default_rng(0), []
        for seed in range(SETS):
            net = jaxbc.Network.from_networkx(graphs[seed % 3])
            true = net.with_weights(np.exp(spread * rng.normal(size=len(net.edges))))
            mu = np.asarray(true.degree) * np.exp(0.7 * rng.normal(size=14))
            stays = jaxbc.simulate_visits(jax.random.key(seed), true, mu, 3000, 10)
            rows = pd.DataFrame({name: np.asarray(column) for name, column in stays._asdict().items()})
            results.append(scores(with_sensors(net, rows, rng), rows))
        table.append(summary(f"spread {spread}", results))
    show("logs_simulated", table)


def one_grid(side, moves):
    rng = np.random.default_rng(0)
    true = grid(side, side).with_weights(np.exp(0.5 * rng.normal(size=2 * side * (side - 1))))
    mu = np.asarray(true.degree) * np.exp(0.5 * rng.normal(size=side**2))
    stays = jax.device_get(jaxbc.simulate_visits(jax.random.key(0), true, mu, moves // 10, 10))
    truth = np.bincount(stays.vertex, stays.leave - stays.enter, side**2)
    net = grid(side, side, np.sort(rng.choice(np.flatnonzero(truth), side**2 // 5, False)))
    seconds, fit = timed(lambda: jaxbc.reconstruct(net, None, jaxbc.Visits.from_events(net, *stays)))
    truth, (low, high) = truth / truth.sum(), map(np.asarray, fit.share_interval())
    row = {"side": side, "s": seconds.wall, "peak GB": peak_gigabytes()}
    row |= {"misplaced": misplaced(np.asarray(fit.share)[net.hidden], truth[net.hidden])}
    row |= {"by degree": misplaced(np.asarray(net.degree)[net.hidden], truth[net.hidden])}
    return row | {"coverage": np.mean(((low <= truth) & (truth <= high))[net.hidden])}


def large(_):
    """Bare grids with a fifth observed, each in a process of its own. The time includes the tally."""
    command = [sys.executable, __file__, "--grid"]
    show(
        "logs_large",
        [json.loads(subprocess.check_output([*command, *x])) for x in (("45", "100000"), ("141", "1000000"))],
    )


SECTIONS = {section.__name__: section for section in (measured, simulated, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--log", nargs=2, action="append", default=[], metavar=("GRAPH", "VISITS"))
    parser.add_argument("--grid", nargs=2, type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.grid:
        print(json.dumps(one_grid(*args.grid)))
    for section in () if args.grid else args.sections or SECTIONS:
        SECTIONS[section](args.log)
