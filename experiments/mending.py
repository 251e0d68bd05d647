"""Wrong edges and missed reads. Usage: mending.py [SECTION ...] [--graphs A,B] [--draws N] [--log GRAPH VISITS ...]"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import DOCS, peak_gigabytes, show, timed
from logs import misplaced, read_log, with_sensors

import jaxbc

warnings.simplefilter("ignore", jaxbc.MisfitWarning)
GRAPHS = {
    "house": lambda _: nx.from_pandas_edgelist(pd.read_csv(DOCS / "example/network.csv")),
    "ring": lambda _: nx.cycle_graph(14),
    "florentine": lambda _: nx.florentine_families_graph(),
    "tree": lambda seed: nx.random_labeled_tree(20, seed=seed),
    "small_world": lambda seed: nx.connected_watts_strogatz_graph(20, 4, 0.3, seed=seed),
    "grid": lambda _: nx.grid_2d_graph(5, 5),
    "hubs": lambda seed: nx.barabasi_albert_graph(30, 2, seed=seed),
    "davis": lambda _: nx.davis_southern_women_graph(),
    "karate": lambda _: nx.karate_club_graph(),
    "hubs_200": lambda seed: nx.powerlaw_cluster_graph(200, 2, 0.3, seed=seed),
}
STEPS, OBSERVED, MOVES = 31, 0.3, 10**5


def drawn(name, *case):
    """A network with weights from (0.5, 1.5) and random sensors, mu, a generator and a key."""
    rng = np.random.default_rng(list(repr((name, case)).encode()))
    graph = nx.convert_node_labels_to_integers(GRAPHS[name](int(rng.integers(2**31))))
    net = jaxbc.Network.from_networkx(graph, np.sort(rng.choice(len(graph), round(OBSERVED * len(graph)), False)))
    net = net.with_weights(rng.uniform(0.5, 1.5, len(net.edges)))
    return net, np.asarray(net.degree) * rng.uniform(1.1, 2, len(graph)), rng, jax.random.key(rng.integers(2**31))


def with_wrong_pairs(net, count, rng):
    """A connected network in which each of so many pairs is left out, put in or at half its weight; and those pairs."""
    true = np.asarray(net.to_dense())
    while True:
        w, wrong = true.copy(), set()
        for fault in rng.integers(3, size=count):
            x, y = rng.choice(np.argwhere(np.triu((true == 0) == (fault == 0), 1))).tolist()
            w[x, y] = w[y, x] = (rng.uniform(0.5, 1.5), 0, true[x, y] / 2)[fault]
            wrong.add((x, y))
        if len(wrong) == count and nx.is_connected(nx.from_numpy_array(w)):
            return jaxbc.Network.from_dense(w, net.observed), wrong


def verdicts(estimate, mu, of_shares=False, tolerance=0.25):
    """Counts over the hidden vertices."""
    truth = mu / mu.sum() if of_shares else mu
    value, low, high = (
        (estimate.share, *estimate.share_interval()) if of_shares else (estimate.mu, *estimate.interval())
    )
    hidden = estimate.structure.hidden
    truth, value, low, high, resolved = (np.asarray(x)[hidden] for x in (truth, value, low, high, estimate.resolved))
    return {
        "misfit": int(estimate.status) == jaxbc.Status.MISFIT,
        "error": np.linalg.norm(value - truth) / np.linalg.norm(truth),
        "worst": np.abs(value / truth - 1).max(),
        "hidden": len(hidden),
        "resolved": resolved.sum(),
        "wrong": np.sum(resolved & (np.abs(value / truth - 1) > tolerance)),
        "covered": np.sum((low <= truth) & (truth <= high)),
    }


def findings(mended, wrong):
    edits = mended.edits
    made, rivals = set(zip(edits["source"], edits["target"], strict=True)), set().union(*edits["rivals"])
    shares = {"found": len(wrong & made), "named": len(wrong & (made | rivals))}
    shares = {name: count / len(wrong) if wrong else np.nan for name, count in shares.items()}
    return {"edited": bool(made), "falsely": bool(made - wrong), **shares}


def summed(rows, *by):
    """Means of the shares, medians of the errors and times, and the rates over all hidden vertices."""
    groups = pd.DataFrame(rows).groupby(list(by), sort=False)
    table, sums = groups.mean(numeric_only=True), groups.sum(numeric_only=True)
    medians = table.columns.intersection(["error", "worst", "true error", "ratio", "s", "detection off"])
    table[medians] = groups[list(medians)].median()
    table["wrong"] = sums["wrong"] / sums["resolved"]
    table[["resolved", "covered"]] = sums[["resolved", "covered"]].div(sums["hidden"], axis=0)
    return table.drop(columns="hidden").assign(cases=groups.size()).reset_index()


def edges(args):
    """Histograms from 10^6 and 10^4 walks, and exact ones."""
    rows = []
    for name, walks, count, draw in product(args.graphs, args.walks, args.pairs, range(args.draws)):
        true, mu, rng, key = drawn(name, count, draw)
        exact = jaxbc.Passages.exact(jaxbc.first_passage(true, mu, STEPS))
        data = exact if walks == np.inf else jaxbc.sample(key, true, mu, STEPS, int(walks))
        net, wrong = with_wrong_pairs(true, count, rng)
        mended = jaxbc.mend(net, mu[net.observed], data)
        row = findings(mended, wrong) | verdicts(mended.estimate, mu, tolerance=0.001 if data.is_exact else 0.25)
        row["true error"] = verdicts(jaxbc.reconstruct(true, mu[net.observed], data), mu)["error"]
        rows.append({"graph": name, "walks": walks, "pairs": count, **row})
    show("mending_by_graph", summed(rows, "walks", "pairs", "graph"))
    show("mending", summed(rows, "walks", "pairs"))


def with_a_bridge_cut(net, rng):
    """Without an edge that held it together, and with its two parts joined at a wrong place; with the wrong pairs."""
    graph = nx.Graph(net.edges.tolist())
    bridges = sorted(map(sorted, nx.bridges(graph)))
    x, y = bridges[rng.integers(len(bridges))]
    graph.remove_edge(x, y)
    w = np.array(net.to_dense())
    w[x, y] = w[y, x] = 0
    yield "left out", jaxbc.Network.from_dense(w, net.observed, allow_unreachable=True), {(x, y)}
    parts = map(sorted, nx.connected_components(graph))
    u, v = rng.choice([sorted(pair) for pair in product(*parts) if {*pair} != {x, y}]).tolist()
    w[u, v] = w[v, u] = 1
    yield "moved", jaxbc.Network.from_dense(w, net.observed), {(x, y), (u, v)}


def bridges(args):
    """On the graphs that have one. The part beyond it may hold no sensor."""
    rows = []
    for name, draw in product(args.graphs, range(args.draws)):
        true, mu, rng, key = drawn(name, "bridge", draw)
        if not nx.has_bridges(nx.Graph(true.edges.tolist())):
            continue
        data = jaxbc.sample(key, true, mu, STEPS, 10**6)
        faults = list(with_a_bridge_cut(true, rng))
        is_seen = not faults[0][1].structure.unreachable.size
        for fault, net, wrong in faults:
            mended = jaxbc.mend(net, mu[net.observed], data)
            row = {"bridge": fault, "sensor beyond": is_seen}
            rows.append(row | findings(mended, wrong) | verdicts(mended.estimate, mu))
    show("mending_bridges", summed(rows, "bridge", "sensor beyond"))


def others(args):
    """What no few edits mend: a spread in the logs of all weights, a hidden vertex left out, a wrong known mu."""
    rows = []
    for name, fault, draw in product(args.graphs, (0.01, 0.05, 0.3, "vertex", "known mu"), range(args.draws)):
        net, mu, rng, key = drawn(name, fault, draw)
        data, known = jaxbc.sample(key, net, mu, STEPS, 10**6), mu[net.observed]
        if fault == "vertex":
            kept = np.delete(np.arange(len(mu)), rng.choice(net.hidden))
            w, sensors = np.asarray(net.to_dense())[np.ix_(kept, kept)], np.searchsorted(kept, net.observed)
            net, mu = jaxbc.Network.from_dense(w, sensors, allow_unreachable=True), mu[kept]
        elif fault == "known mu":
            known[rng.integers(len(known))] *= 1.2
        else:
            net = net.with_weights(net.weights * np.exp(fault * rng.normal(size=len(net.edges))))
        mended = jaxbc.mend(net, known, data)
        rows.append({"fault": str(fault), "edited": len(mended.edits) > 0, **verdicts(mended.estimate, mu)})
    show("mending_other_faults", summed(rows, "fault"))


def recorded(net, stays, detection, rng):
    """The log of the sensors, each of which records a stay with its chance."""
    stays = jax.device_get(stays)
    is_read = rng.random(len(stays.vertex)) < np.bincount(net.observed, detection, len(net.labels))[stays.vertex]
    return jaxbc.Visits.from_events(net, *(x[is_read] for x in stays), by="position")


def simulated_logs(args):
    """Logs of 10^6 steps, and of 10^5 moves in clock time."""
    rows = []
    kinds = "steps", "exponential", "lognormal", "missed reads"
    for name, kind, count, draw in product(args.graphs, kinds, (0, 1), range(args.draws)):
        true, mu, rng, key = drawn(name, kind, count, draw)
        net, wrong = with_wrong_pairs(true, count, rng)
        if kind == "steps":
            walk = jaxbc.simulate_trajectories(key, true, mu, 10**6)
            log = jaxbc.Sightings.from_trajectories(net, walk, horizon=32, strict=False)
        else:
            stays = jaxbc.simulate_visits(key, true, mu, MOVES, stays=kind if kind == "lognormal" else "exponential")
            try:
                log = recorded(
                    net, stays, 1 - rng.uniform(0.05, 0.25, len(net.observed)) * (kind == "missed reads"), rng
                )
            except jaxbc.InputError:  # a third of its moves are forbidden
                continue
        mended = jaxbc.mend(net, None, log)
        rows.append({"log": kind, "pairs": count} | findings(mended, wrong) | verdicts(mended.estimate, mu, True))
    show("mending_logs", summed(rows, "log", "pairs"))


def wait(args):
    """The first call on each graph compiles, and is made again."""
    rows = []
    for name, count, draw in product(args.graphs, (3, 1, 0), range(args.draws)):
        true, mu, rng, key = drawn(name, count, draw)
        problem = with_wrong_pairs(true, count, rng)[0], mu[true.observed], jaxbc.sample(key, true, mu, STEPS, 10**6)
        for is_first in (True, False)[bool(rows) and rows[-1]["graph"] == name :]:
            seconds, _ = timed(lambda x=problem: jaxbc.mend(*x).estimate)
            rows.append({"graph": name, "first": is_first, "pairs": count, "s": seconds.wall, "GB": peak_gigabytes()})
    groups = pd.DataFrame(rows).groupby(["graph", "first", "pairs"], sort=False)
    figures = {"median": ("s", "median"), "p90": ("s", lambda s: s.quantile(0.9)), "most": ("s", "max")}
    show("mending_wait", groups.agg(**figures, GB=("GB", "max")).reset_index())


def reads(args):
    """Each log whole, and with 5% to 25% of each sensor's stays missed. ``detection=1`` gives the fit without them."""
    rows = []
    for name, moves, draw in product(args.graphs, args.moves, range(args.draws)):
        net, mu, rng, key = drawn(name, draw)
        law = ("exponential", "lognormal")[draw % 2]
        stays = jaxbc.simulate_visits(key, net, mu, int(moves), stays=law)
        detection = rng.uniform(0.75, 0.95, len(net.observed))
        whole, thinned = (recorded(net, stays, chance, rng) for chance in (np.ones_like(detection), detection))
        cases = {"whole, detection=1": (whole, 1), "whole": (whole, None), "missed": (thinned, None)}
        for case, (log, stated) in cases.items():
            seconds, estimate = timed(lambda x=net, y=log, z=stated: jaxbc.reconstruct(x, None, y, detection=z))
            off = np.abs(estimate.detection - (detection if case == "missed" else 1))
            row = {"graph": name, "moves": moves, "stays": law, "case": case, "s": seconds.wall}
            row |= {"fitted": bool(estimate.detection.min() < 1), "detection off": float(off.max())}
            row |= {"within 0.04": float(np.mean(off < 0.04)), "its stderr": float(estimate.detection_stderr.max())}
            rows.append(row | verdicts(estimate, mu, of_shares=True))
        rows[-1]["ratio"] = rows[-1]["worst"] / rows[-2]["worst"]
    show("missed_by_graph", summed([row for row in rows if row["case"] == "missed"], "moves", "graph"))
    show("missed_by_stays", summed(rows, "moves", "stays", "case"))
    show("missed", summed(rows, "moves", "case"))


def without_an_edge(net, rows, rng):
    """With the graph as it is, and with an edge taken out; the weights are equal, or are the numbers of moves."""
    ends = np.sort(np.column_stack([rows["vertex"], rows["vertex"].shift(-1, fill_value=-1)]))
    ends = ends[rows["walk"] == rows["walk"].shift(-1)]
    moves = np.array([np.sum((ends == np.sort(edge)).all(1)) for edge in net.edges]) + 0.5
    seen = rows[rows["vertex"].isin(net.observed)]
    for (weights, values), out in product({"equal": None, "counted": moves}.items(), (None, rng.integers(len(moves)))):
        kept = np.arange(len(moves)) != out
        options = {"labels": net.labels, "allow_unreachable": True, "by": "position"}
        given = jaxbc.Network.from_edges(
            net.edges[kept], None if values is None else values[kept], net.observed, **options
        )
        wrong = set() if out is None else {tuple(net.labels[x] for x in np.sort(net.edges[out]))}
        row = {"weights": weights, "taken out": out is not None}
        try:
            mended = jaxbc.mend(given, None, jaxbc.Visits.from_events(given, *(seen[x] for x in seen), by="position"))
        except jaxbc.InputError:
            yield row | {"refused": True}
        else:
            yield row | findings(mended, wrong) | {"misfit": int(mended.estimate.status) == 2, "refused": False}


def without_some_reads(net, rows, rng):
    """On the bare graph, with each read dropped at the chance 0.15."""
    truth = np.bincount(rows["vertex"], rows["leave"] - rows["enter"], len(net.labels))
    seen = rows[rows["vertex"].isin(net.observed)]
    thinned = seen[rng.random(len(seen)) < 0.85]
    cases = {"whole": (seen, None), "default": (thinned, None), "fit": (thinned, "fit"), "0.85": (thinned, 0.85)}
    for case, (kept, detection) in (cases | {"ignored": (thinned, 1)}).items():
        log = jaxbc.Visits.from_events(net, *(kept[x] for x in kept), by="position")
        estimate = jaxbc.reconstruct(net, None, log, detection=detection, max_draws=800)
        row = {"case": case, "fitted": bool(estimate.detection.min() < 1), "detection": np.median(estimate.detection)}
        yield row | {"misplaced": misplaced(np.nan_to_num(estimate.share), truth)} | verdicts(estimate, truth, True)


def on_real_logs(trial, args):
    """Logs in which every position is known, with random sets of sensors."""
    for graph, visits in args.log:
        net, rows = read_log(graph, visits)
        rng = np.random.default_rng(0)
        for _ in range(args.draws):
            for row in trial(with_sensors(net, rows, rng), rows, rng):
                yield {"log": "/".join(Path(visits).parts[-2:])} | row


def real_edges(args):
    by_case = pd.DataFrame(on_real_logs(without_an_edge, args)).groupby(["log", "weights", "taken out"], sort=False)
    show("real_edges", by_case.agg(lambda x: x.astype(float).mean()).reset_index())


def real_reads(args):
    with np.errstate(divide="ignore"):  # some vertices were never visited
        rows = list(on_real_logs(without_some_reads, args))
    show("real_reads", summed(rows, "log", "case").drop(columns=["error", "worst"]))


SECTIONS = {x.__name__: x for x in (edges, bridges, others, simulated_logs, wait, reads, real_edges, real_reads)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--graphs", type=lambda text: text.split(","), default=list(GRAPHS)[:-1])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--walks", type=float, nargs="+", default=[1e6, 1e4])
    parser.add_argument("--pairs", type=int, nargs="+", default=[0, 1, 3])
    parser.add_argument("--moves", type=float, nargs="+", default=[MOVES])
    parser.add_argument("--log", nargs=2, action="append", default=[], metavar=("GRAPH", "VISITS"))
    args = parser.parse_args()
    for section in args.sections:
        SECTIONS[section](args)
