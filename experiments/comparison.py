"""Every method on the same random problems: error against time, and whether the verdicts hold.

Usage: comparison.py [errors] [verdicts] [times] [picture]
"""

import sys
import time
import warnings
from functools import partial

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import OUTPUT, bound, coverage, errors, grid, observe_at_random, random_weights, sample_each, show
from matplotlib.figure import Figure

import jaxbc
from jaxbc.inverse.verdicts import tolerance

warnings.simplefilter("ignore", jaxbc.MisfitWarning)
METHODS = {
    "direct": jaxbc.direct,
    "prior=True": partial(jaxbc.direct, prior=True),
    "refine=1": partial(jaxbc.direct, refine=1),
    "refine=2": partial(jaxbc.direct, refine=2),
    "least_squares": jaxbc.least_squares,
    "reconstruct": jaxbc.reconstruct,
}


def named(graph, observed):
    net = jaxbc.Network.from_networkx(graph)
    return (
        observe_at_random(net, observed, np.random.default_rng(0))
        if np.isscalar(observed)
        else net.with_observed(observed)
    )


FLORENTINE, TREE = (
    named(nx.florentine_families_graph(), [0, 3, 6, 9, 12]),
    named(nx.balanced_tree(2, 3), [0, 7, 10, 14]),
)
NETWORKS = {  # with their steps and draws
    "3x3 grid": (grid(3, 3, [0, 1, 2]), 17, 100),
    "Florentine families": (FLORENTINE, 29, 100),
    "binary tree": (TREE, 29, 100),
    "Davis women": (named(nx.davis_southern_women_graph(), 10), 31, 24),
    "karate club": (named(nx.karate_club_graph(), 10), 31, 24),
}


def problems(net, steps, walks, draws):
    """Each weight is scaled by a factor from (0.5, 1.5), and mu / deg is uniform in (1.1, 2)."""
    rng = np.random.default_rng(0)
    for seed, weights in enumerate(np.asarray(random_weights(net, draws, rng).weights)):
        one = net.with_weights(weights)
        mu = np.asarray(one.degree) * rng.uniform(1.1, 2, len(net.labels))
        yield (
            one,
            mu,
            jaxbc.sample(jax.random.key(seed), one, mu, steps, walks)
            if walks
            else jaxbc.Passages.exact(jaxbc.first_passage(one, mu, steps)),
        )


def error_table():
    """Median errors, and the coverage of the formula's intervals. The iterative methods run at two amounts of data."""
    rows = []
    for name, (net, steps, draws) in NETWORKS.items():
        for walks in (10**2, 10**4, 10**6, 10**8):
            for one, mu, data in problems(net, steps, walks, draws):
                known, row = mu[net.observed], {"network": name, "walks": walks, "bound": bound(one, mu, steps, walks)}
                row["no data"] = errors(net, jaxbc.no_data_guess(one, known), mu)
                for method in list(METHODS)[: None if walks in (10**4, 10**6) else 4]:
                    estimate = METHODS[method](one, known, data)
                    row[method] = errors(net, estimate.mu, mu)
                    row |= {"coverage": coverage(net, estimate, mu)} if method == "prior=True" else {}
                rows.append(row)
    groups = (
        pd.DataFrame(rows).astype(dict.fromkeys(["no data", *METHODS], float)).groupby(["network", "walks"], sort=False)
    )
    show("comparison", groups.median().assign(coverage=groups["coverage"].mean()).reset_index())


def verdicts():
    """The share of hidden vertices that are resolved, and of those the share that is wrong, over 200 draws."""
    rows = []
    cases = {
        "binary tree": (TREE, 29),
        "ring of 8": (named(nx.cycle_graph(8), [0, 1]), 29),
        "Florentine families": (FLORENTINE, 29),
    }
    for name, (net, steps) in cases.items():
        for walks in (10**6, None):
            for one, mu, data in problems(net, steps, walks, 200):
                for method in METHODS.keys() - {"refine=1"}:
                    estimate = METHODS[method](one, mu[net.observed], data)
                    trusted, miss = (
                        np.asarray(estimate.resolved)[net.hidden],
                        np.abs(np.asarray(estimate.mu) / mu - 1)[net.hidden],
                    )
                    row = {
                        "network": name,
                        "walks": str(walks or "exact"),
                        "method": method,
                        "resolved": trusted.mean(),
                    }
                    rows.append(
                        row
                        | {
                            "wrong": np.mean(trusted & (miss > tolerance(not walks))),
                            "over 10%": np.mean(trusted & (miss > 0.1)),
                        }
                    )
    table = pd.DataFrame(rows).groupby(["network", "walks", "method"]).mean()
    table[["wrong", "over 10%"]] = table[["wrong", "over 10%"]].div(table["resolved"], axis=0)
    show("verdicts", table.reset_index())


def times():
    """Milliseconds a problem in a compiled batch, with 10**6 walks."""
    rows = []
    for name, (net, steps, draws) in NETWORKS.items():
        rng, row = np.random.default_rng(0), {"network": name}
        nets = random_weights(net, draws, rng)
        mu = np.asarray(nets.degree) * rng.uniform(1.1, 2, (draws, len(net.labels)))
        batch = nets, mu[:, net.observed], jax.block_until_ready(sample_each(nets, mu, steps, 10**6))
        for method, function in METHODS.items():
            compiled, turns = jax.jit(jax.vmap(function)).lower(*batch).compile(), []
            while len(turns) < 2 or sum(turns) < 1:
                began = time.perf_counter()
                jax.block_until_ready(compiled(*batch))
                turns.append(time.perf_counter() - began)
            row[method] = 1e3 * min(turns) / draws
        rows.append(row)
    show("comparison_times", rows)


def picture():
    """Error against time, from the tables of the sections before."""
    table = pd.read_csv(OUTPUT / "comparison.csv", index_col="network").query("walks == 10**6")
    spent, figure = (
        pd.read_csv(OUTPUT / "comparison_times.csv", index_col="network"),
        Figure((15, 3.8), layout="constrained"),
    )
    for name, ax in zip(NETWORKS, figure.subplots(1, len(NETWORKS), sharex=True, sharey=True), strict=True):
        for method, marker in zip(METHODS, "os^vDP", strict=True):
            ax.loglog(spent.loc[name, method], table.loc[name, method], marker, label=method)
        ax.axhline(table.loc[name, "bound"], color="black", ls="--", lw=1, label="Cramér-Rao bound")
        ax.axhline(table.loc[name, "no data"], color="grey", ls=":", label="no data")
        ax.set(title=name, xlabel="ms a problem")
    figure.axes[0].set_ylabel("median relative error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(OUTPUT / "comparison.png", dpi=90)


SECTIONS = {"errors": error_table, "verdicts": verdicts, "times": times, "picture": picture}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
