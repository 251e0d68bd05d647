"""How often a resolved value is wrong, where that is hardest to avoid. Usage: verdicts.py [SECTION ...]"""

import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import fastest, show, timed
from suite import METHODS, SAMPLE, random_batch, unchecked

import jaxbc

for category in (jaxbc.InputWarning, jaxbc.MisfitWarning, jaxbc.ConvergenceWarning):
    warnings.simplefilter("ignore", category)

SMALL = {
    "trees": [nx.random_labeled_tree(12, seed=seed) for seed in range(30)],
    "ring": [nx.cycle_graph(12)],
    "ladder": [nx.ladder_graph(6)],
    "grid": [nx.grid_2d_graph(3, 4)],
}
HOUSE = Path(__file__).parents[1] / "docs/example/network.csv"
KINDS = {
    "florentine": lambda _: nx.florentine_families_graph(),
    "grid": lambda _: nx.grid_2d_graph(4, 4),
    "ring": lambda _: nx.cycle_graph(14),
    "tree": lambda seed: nx.random_labeled_tree(15, seed=seed),
    "small world": lambda seed: nx.connected_watts_strogatz_graph(16, 4, 0.3, seed=seed),
    "house": lambda _: nx.from_pandas_edgelist(pd.read_csv(HOUSE), edge_attr=True),
    "ladder": lambda _: nx.ladder_graph(7),
    "hubs": lambda seed: nx.barabasi_albert_graph(16, 2, seed=seed),
    "karate": lambda _: nx.karate_club_graph(),
    "davis": lambda _: nx.davis_southern_women_graph(),
}
FAULTS = "none", "left out", "put in", "half weight", "known mu"
STEPS = 21


def sensors(draws=2000):
    """Both fits, and the formula's scoring steps, with one to three random sensors.

    One sensor with 10^4 walks resolves so little that it gets ten times the draws.
    """
    options = {"seed": 1, "methods": ["direct_refine_2", "least_squares", "reconstruct"], "progress": False}
    tables = []
    for (family, graphs), count, walks in product(SMALL.items(), (1, 2, 3), (10**4, 10**6, 10**10)):
        nets = [jaxbc.Network.from_networkx(graph) for graph in graphs]
        size = draws * (10 if (count, walks) == (1, 10**4) else 1)
        table = jaxbc.sweep(nets, size, sensors=count, walks=walks, **options).table
        tables.append(table.assign(family=family, hidden=12 - count))
    table = pd.concat(tables)
    table["resolved"] *= table["hidden"]
    table["wrong"] = table["wrong"].fillna(0) * table["resolved"]
    show("few sensors", totals(table, "method", "sensors", "walks", "family"))


def totals(table, *by):
    """The counts in each cell, and the percentage of the resolved values that are wrong."""
    counts = [name for name in ("hidden", "unchecked", "resolved", "covered", "wrong") if name in table]
    cells = table.groupby(list(by), observed=True, sort=False)[counts].sum().round().astype(int).reset_index()
    return cells.assign(percent=100 * cells["wrong"] / cells["resolved"])


def drawn(kind, seed):
    """A graph with random weights, a random 30% or 50% of its vertices as sensors, mu, and the generator."""
    rng = np.random.default_rng([seed, *kind.encode()])
    graph = nx.convert_node_labels_to_integers(KINDS[kind](seed))
    for *_, edge in graph.edges(data=True):
        edge["weight"] = edge.get("weight", 1) * rng.uniform(0.5, 1.5)
    observed = np.sort(rng.choice(len(graph), round(len(graph) * (0.3, 0.5)[seed % 2]), replace=False))
    net = jaxbc.Network.from_networkx(graph, observed)
    return graph, net, np.asarray(net.degree) * rng.uniform(1.1, 2, len(graph)), rng


def as_given(graph, observed, known, fault, rng):
    """The network and the known mu, with one fault at a random place."""
    graph, known = graph.copy(), known.copy()
    pairs = list(nx.non_edges(graph) if fault == "put in" else graph.edges)
    pair = pairs[rng.integers(len(pairs))]
    if fault == "left out":
        graph.remove_edge(*pair)
    elif fault == "put in":
        graph.add_edge(*pair, weight=rng.uniform(0.5, 1.5))
    elif fault == "half weight":
        graph.edges[pair]["weight"] /= 2
    elif fault == "known mu":
        known[rng.integers(len(known))] *= 1.5
    return jaxbc.Network.from_networkx(graph, observed), known


def counted(estimate, is_off):
    resolved = np.asarray(estimate.resolved)[estimate.structure.hidden]
    return {
        "hidden": len(resolved),
        "resolved": resolved.sum(),
        "wrong": np.sum(resolved & is_off[estimate.structure.hidden]),
    }


def networks(draws=40):
    """One wrong pair or known mu. "Unchecked" is what a method would resolve by its own evidence alone."""
    rows = []
    for kind, seed, walks, fault in product(KINDS, range(draws), (10**4, 10**6, None), FAULTS):
        graph, net, mu, rng = drawn(kind, seed)
        if walks:
            data = jaxbc.sample(jax.random.key(seed), net, mu, STEPS, walks)
        else:
            data = jaxbc.Passages.exact(jaxbc.first_passage(net, mu, STEPS))
        try:
            problem = *as_given(graph, net.observed, mu[net.observed], fault, rng), data
            is_misfit = jaxbc.reconstruct(*problem).status == jaxbc.Status.MISFIT
        except jaxbc.InputError:  # a vertex is cut off, or a known mu is below the degree
            continue
        for name, method in METHODS.items():
            case = {"method": name, "kind": kind, "walks": str(walks or "exact"), "fault": fault}
            if is_misfit and fault != "none":  # so it is for every method, and to show that takes five times as long
                rows.append(case | {"hidden": len(net.hidden)})
                continue
            estimate = method(*problem)
            alone = np.sum(unchecked(method)(*problem).resolved[net.hidden]) if fault == "none" else 0
            is_off = np.abs(np.asarray(estimate.mu) / mu - 1) > (0.25 if walks else 0.001)
            rows.append(case | counted(estimate, is_off) | {"unchecked": int(alone)})
    table = pd.DataFrame(rows)
    right, wrong = table.query("fault == 'none'"), table.query("fault != 'none'").drop(columns="unchecked")
    show("right networks", totals(right, "method", "walks"))
    show("right networks by kind", totals(right, "method", "kind"))
    show("wrong networks", totals(wrong, "method"))
    for by in ("walks", "fault", "kind"):
        show(f"wrong networks by {by}", totals(wrong.query("method == 'reconstruct'"), by))


def reads(draws=6):
    """`direct` on logs of 10^5 moves on six graphs, from which some stays at the sensors are left out."""
    rows = []
    for kind, seed, missed in product(list(KINDS)[:6], range(draws), (0, 0.05, 0.1, 0.25)):
        _, net, mu, rng = drawn(kind, seed)
        law = ("exponential", "exponential", "lognormal")[seed % 3]
        stays = [np.asarray(x) for x in jaxbc.simulate_visits(jax.random.key(seed), net, mu, 10**5, stays=law)]
        is_read = np.isin(stays[1], net.observed) & (rng.uniform(size=len(stays[1])) >= missed)
        try:
            log = jaxbc.Visits.from_events(net, *(x[is_read] for x in stays), by="position")
        except jaxbc.InputError:  # over a third of its moves are forbidden
            continue
        estimate = jaxbc.direct(net, None, log)
        truth = mu / mu.sum()
        low, high = map(np.asarray, estimate.share_interval())
        covered = (np.asarray(estimate.resolved) & (low <= truth) & (truth <= high))[net.hidden].sum()
        is_off = np.abs(np.asarray(estimate.share) / truth - 1) > 0.25
        rows.append({"missed": missed, "covered": covered} | counted(estimate, is_off))
    show("missed reads", totals(pd.DataFrame(rows), "missed"))


def cost():
    """A batch of `direct`, for its values alone and with its verdicts, in processor time. Run it on one core."""
    rows = []
    calls = {"values": lambda *problem: jaxbc.direct(*problem).mu, "all": jaxbc.direct}
    for name, (result, call) in product(SAMPLE[:4], calls.items()):
        nets, mu, data = random_batch(name)
        arguments = jax.device_put((nets, mu[:, nets.observed], data))
        compiling, program = timed(lambda f=call, x=arguments: jax.jit(jax.vmap(f)).lower(*x).compile())
        (running,) = fastest(partial(program, *arguments))
        times = {"ms": 1e3 * running.processor / len(mu), "compile s": compiling.processor}
        rows.append({"network": name, "result": result, **times})
    show("cost of the check", rows)


SECTIONS = {"sensors": sensors, "networks": networks, "reads": reads, "cost": cost}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
