"""How near `reconstruct` comes to the best possible, and whether its intervals and warnings hold.

Usage: accuracy.py [SECTION ...] [--network FILE[:WEIGHT] ...]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from common import (
    bound,
    copies,
    coverage,
    errors,
    grid,
    observe_at_random,
    posed,
    problems,
    random_weights,
    regular,
    sample_each,
    show,
    solve_each,
)

import jaxbc
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.methods import Options
from jaxbc.inverse.stages.large import windows
from jaxbc.inverse.unknowns import point_and_fisher

SHIPPED = {
    "Florentine families": nx.florentine_families_graph,
    "Davis women": nx.davis_southern_women_graph,
    "karate club": nx.karate_club_graph,
    "Les Miserables": nx.les_miserables_graph,
}


def from_truth(nets, mu, data):
    return jax.vmap(lambda net, start, one: jaxbc.reconstruct(net, start[net.observed], one, start=start, restarts=0))(
        nets, mu, data
    )


def efficiency(_):
    """The error against the Cramér-Rao bound, and how often the warning fires with right and wrong weights."""
    rng, draws = np.random.default_rng(0), 1000
    nets, mu, data = problems(grid(3, 3, [0, 1, 2]), draws, 17, 10**6, rng)
    fit = solve_each(jaxbc.reconstruct, nets, mu, data)
    bounds = [bound(nets.with_weights(w), x, 17, 10**6) for w, x in zip(nets.weights, mu, strict=True)]
    row = {
        "rms error": np.sqrt(np.mean(errors(nets, fit.mu, mu) ** 2)),
        "rms bound": np.sqrt(np.mean(np.square(bounds))),
    }
    wrong = nets.with_weights(nets.weights.at[:, 0].multiply(2))
    roomy = mu * 2
    doubled = solve_each(jaxbc.reconstruct, wrong, roomy, sample_each(nets, roomy, 17, 10**6))
    alarms = {"false alarms": fit.status, "alarms, one weight doubled": doubled.status}
    show("efficiency", [row | {name: np.mean(np.asarray(x) == jaxbc.Status.MISFIT) for name, x in alarms.items()}])


def minima(_):
    """Fits that end in a worse minimum than one started at the truth, with mu / deg log-uniform in (1, 20)."""
    rng, rows = np.random.default_rng(0), []
    for name, graph in (("4x4 grid", grid(4, 4)), ("4-regular", regular(16)), ("3-regular", regular(16, 3))):
        nets = random_weights(observe_at_random(graph, 4, rng), 120, rng)
        mu = nets.degree * 20 ** rng.uniform(0, 1, (120, 16))
        data = sample_each(nets, mu, 31, 10**6)
        fit, reference = solve_each(jaxbc.reconstruct, nets, mu, data), from_truth(nets, mu, data)
        gap = np.asarray(fit.fit.deviance - reference.fit.deviance)
        worse = {f"deviance worse by {margin}": np.sum(gap > margin) for margin in (1, 4)}
        rows.append(
            {"graph": name, "fits": 120, **worse, "coverage": coverage(nets, fit, mu), "starts": fit.fit.starts.mean()}
        )
    show("minima", rows)


def networks(files):
    """Real networks with their own weights, 30% observed at random, mu / deg uniform in (1, 2) and 31 steps."""
    graphs = {} if files else {name: jaxbc.Network.from_networkx(make()) for name, make in SHIPPED.items()}
    for path, _, weight in (file.partition(":") for file in files):
        graphs[Path(path).stem] = jaxbc.read_network(path, weight=weight or None)
    rows = []
    for name, graph in graphs.items():
        rng, n = np.random.default_rng(0), len(graph.labels)
        draws = 60 if n < 50 else 12 if n < 100 else 4
        nets = copies(observe_at_random(graph, round(0.3 * n), rng), draws)
        for alike, walks in ((False, 10**2), (False, 10**3), (False, 10**6), (True, 10**3), (True, 10**6)):
            ratio = rng.uniform(1, 2, (draws, n))
            ratio[:, nets.observed] = 1.5 if alike else ratio[:, nets.observed]
            mu = nets.degree * ratio
            data = sample_each(nets, mu, 31, walks, seed=len(rows))
            fit, guess = (
                solve_each(jaxbc.reconstruct, nets, mu, data),
                jax.vmap(jaxbc.no_data_guess)(nets, mu[:, nets.observed]),
            )
            row = {
                "network": name,
                "observed alike": alike,
                "walks": walks,
                "mean error": errors(nets, fit.mu, mu).mean(),
            }
            row |= {"no data": errors(nets, guess, mu).mean(), "coverage": coverage(nets, fit, mu)}
            row |= {"resolved": fit.resolved[:, nets.hidden].mean(), "flagged": np.mean(np.asarray(fit.status) > 1)}
            if walks == 10**6 and not alike:
                reference = from_truth(nets, mu, data)
                row["median over truth start"] = np.median(errors(nets, fit.mu, mu)) / np.median(
                    errors(nets, reference.mu, mu)
                )
            rows.append(row)
        jax.clear_caches()
    show("networks_from_files" if files else "networks", rows)


def logs(_):
    """One long walk, and many of 20 steps, on a 4x4 grid with 6 vertices observed."""
    rng, rows = np.random.default_rng(0), []
    graph = observe_at_random(grid(4, 4), 6, rng)
    for kind in ("one long", "many short"):
        for total in (10**4, 10**5, 10**6, 10**7):
            length = total if kind == "one long" else 20
            squares, covered, flagged = [], [], []
            for seed in range(100 if total < 10**7 else 30):
                net = graph.with_weights(rng.uniform(0.5, 1.5, len(graph.edges)))
                mu = net.degree * rng.uniform(1, 2, 16)
                walks = jaxbc.simulate_trajectories(jax.random.key(seed), net, mu, length, total // length)
                fit = jaxbc.reconstruct(
                    net, mu[net.observed], jaxbc.Sightings.from_trajectories(net, walks, horizon=128, by="position")
                )
                squares.append(errors(net, fit.mu, mu) ** 2)
                covered.append(coverage(net, fit, mu))
                flagged.append(int(fit.status) > 1)
            rows.append(
                {
                    "walks": kind,
                    "steps": total,
                    "rms error": np.sqrt(np.mean(squares)),
                    "coverage": np.mean(covered),
                    "flagged": np.mean(flagged),
                }
            )
    show("logs", rows)


def planning(_):
    """Eight chosen sensors against 15 random sets, and the prediction against 200 fits with mu / deg in (1, 2)."""
    rng, rows = np.random.default_rng(0), []
    for name, graph in (("karate club", jaxbc.Network.from_networkx(nx.karate_club_graph())), ("6x6 grid", grid(6, 6))):
        net = graph.with_observed(jaxbc.choose_observed(graph, 8))
        chosen, others = jaxbc.predict(net).error(), [observe_at_random(graph, 8, rng) for _ in range(15)]
        row = {"network": name, "predicted": chosen}
        for prior in (jaxbc.Prior(), jaxbc.Prior(spread=0.2)):
            first, *random = (jaxbc.predict(x, prior=prior).error() for x in (net, *others))
            row[f"over median random, spread {prior.spread or 'default'}"] = first / np.median(random)
        nets, mu = copies(net, 200), net.degree * rng.uniform(1, 2, (200, len(net.labels)))
        data = sample_each(nets, mu, 31, 10**6)
        squares, local = (
            np.mean(np.log(fit.mu / mu)[:, net.hidden] ** 2, 1)
            for fit in (solve_each(jaxbc.reconstruct, nets, mu, data), from_truth(nets, mu, data))
        )
        row |= {"rms over predicted": np.sqrt(squares.mean()) / chosen}
        row |= {"median over predicted": np.sqrt(np.median(squares)) / chosen}
        rows.append(row | {"rms over predicted, started at the truth": np.sqrt(local.mean()) / chosen})
    show("planning", rows)


def approximation(_):
    """Matrix-free error bars over the exact ones, by one matrix and by windows, with 120 of 600 observed."""
    graphs = {"4-regular": nx.random_regular_graph(4, 600, seed=0), "grid": nx.grid_2d_graph(20, 30)}
    graphs |= {"hubs": nx.barabasi_albert_graph(600, 2, seed=0), "tree": nx.random_labeled_tree(600, seed=0)}
    rng, rows = np.random.default_rng(0), []
    for name, graph in graphs.items():
        net = observe_at_random(jaxbc.Network.from_networkx(graph), 120, rng)
        net = net.with_weights(rng.uniform(0.5, 1.5, len(net.edges)))
        mu = np.asarray(net.degree) * rng.uniform(1, 2, 600)
        request = Request(net, mu[net.observed], jaxbc.sample(jax.random.key(0), net, mu, 23, 10**6))
        layout, free, fit = posed(request, Options(matrix_free=True))
        dense = posed(request, Options(matrix_free=False))[1]
        x = np.log(mu / np.asarray(net.degree))[net.hidden]
        precision = np.full(480, 0.2**-2)
        exact = np.diag(np.linalg.inv(point_and_fisher(dense.unknowns, dense.likelihood, x)[1] + np.diag(precision)))
        for how, members in (("one matrix", None), ("windows", windows(layout, layout.sensors, False))):
            root = jax.jit(lambda curvature, problem, x, prior: curvature.covariances(problem, x, 1.0)(prior).rows)
            ratio = np.sqrt(np.sum(root(replace(fit.curvature, windows=members), free, x, precision) ** 2, 0) / exact)
            rows.append({"graph": name, "by": how, **{f"p{q}": np.percentile(ratio, q) for q in (5, 50, 95)}})
    show("approximation", rows)


SECTIONS = {section.__name__: section for section in (efficiency, minima, networks, logs, planning, approximation)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--network", action="append", default=[], help="use this file in the networks section")
    args = parser.parse_args()
    for section in args.sections or SECTIONS:
        SECTIONS[section](args.network)
