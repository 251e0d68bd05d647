"""Every method on the same random problems. Usage: comparison.py [errors] [single] [verdicts]

``errors`` draws error against time, ``single`` repeats its errors in float32, and ``verdicts`` checks what is resolved.
"""

import copy
import sys
from functools import partial

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import OUTPUT, coverage, errors, problems, show, timed
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from suite import METHODS, SAMPLE, random_batch, unchecked

import jaxbc
from jaxbc.model.status import tolerance

WITHOUT_INTERVALS = "direct", "least_squares"
WALKS = 10**2, 10**4, 10**6, 10**8
SCALES = {"grid": 1 / 4, "miserables": 2}
"""Of the suite's draws."""


def measured(name, amounts, rounded=lambda x: x):
    """A row for each method and number of walks, from a compiled batch."""
    with jax.enable_x64(True):
        batches = jax.device_get([random_batch(name, walks=walks, scale=SCALES.get(name, 1)) for walks in amounts])
    batches = copy.deepcopy(batches)  # JAX remembers the type that it gave each array of indices
    for method, function in METHODS.items():
        solve = None
        for walks, (nets, mu, data) in zip(amounts, batches, strict=True):
            arguments = jax.tree.map(rounded, (nets, mu[:, nets.observed], data))
            if solve is None:
                solve = jax.jit(jax.vmap(unchecked(function))).lower(*arguments).compile()
                jax.block_until_ready(solve(*arguments))  # a first run is slower
            seconds, estimate = timed(partial(solve, *arguments))
            guess = jax.vmap(jaxbc.no_data_guess)(*arguments[:2])
            yield {
                "network": name,
                "walks": walks,
                "method": method,
                "ms": 1e3 * seconds.processor / len(mu),
                "error": np.median(errors(nets, estimate.mu, mu)),
                "no data": np.median(errors(nets, guess, mu)),
                "coverage": np.nan if method in WITHOUT_INTERVALS else coverage(nets, estimate, mu),
            }
    jax.clear_caches()


def error_against_time():
    table = show("comparison", [row for name in SAMPLE for row in measured(name, WALKS)])
    figure = Figure((15, 3.8), layout="constrained")
    for (name, rows), ax in zip(table.groupby("network", sort=False), figure.subplots(1, 5, sharey=True), strict=True):
        for k, method in enumerate(METHODS):
            own = rows[rows["method"] == method]
            ax.loglog(own["ms"], own["error"], color=f"C{k}", label=method)
            ax.scatter(own["ms"], own["error"], s=[8, 24, 48, 80], color=f"C{k}")
        ax.axhline(rows["no data"].iloc[0], color="grey", ls=":", label="no data")
        ax.set(title=name, xlabel="ms a problem")
        ax.tick_params(which="minor", labelbottom=False)
        ax.tick_params(labelsize="small")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    figure.axes[0].set_ylabel("median relative error")
    title = "dots grow with the walks:\n10², 10⁴, 10⁶, 10⁸"
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False, title=title)
    figure.savefig(OUTPUT / "comparison.png", dpi=90)


def single():
    """The same data in float32, against the table that ``errors`` left."""

    def rounded(x):
        return x.astype(np.float32) if x.dtype.kind == "f" else x

    with jax.enable_x64(False):
        table = pd.DataFrame([row for name in SAMPLE for row in measured(name, (10**4, 10**6), rounded)])
    double = pd.read_csv(OUTPUT / "comparison.csv")
    table = table.merge(double, on=["network", "walks", "method"], suffixes=("", " in float64"))
    table["ratio"] = table["error"] / table["error in float64"]
    show("single", table[["network", "walks", "method", "ratio", "coverage", "coverage in float64"]])


def verdicts():
    """The share of hidden vertices that are resolved, and of those the share that is wrong, over 200 draws."""
    cases = {
        "binary tree": (nx.balanced_tree(2, 3), [0, 7, 10, 14]),
        "ring of 8": (nx.cycle_graph(8), [0, 1]),
        "star of 6": (nx.star_graph(5), [1]),
        "Florentine families": (nx.florentine_families_graph(), [0, 3, 6, 9, 12]),
    }
    rows = []
    for name, (graph, observed) in cases.items():
        net = jaxbc.Network.from_networkx(graph).with_observed(observed, by="position")
        for walks in (10**6, None):
            nets, mu, data = problems(net, 200, 29, walks, np.random.default_rng(0))
            for method, function in METHODS.items():
                each = (
                    jax.tree.map(lambda x, k=k: np.asarray(x)[k], (nets, mu[:, observed], data)) for k in range(200)
                )
                estimates = [function(*problem) for problem in each]
                resolved = np.array([x.resolved for x in estimates])[:, net.hidden]
                miss = np.abs(np.array([x.mu for x in estimates]) / mu - 1)[:, net.hidden]
                row = {"network": name, "walks": str(walks or "exact"), "method": method, "share": resolved.mean()}
                rows.append(
                    row | {"resolved": resolved.sum(), "wrong": np.sum(resolved & (miss > tolerance(not walks)))}
                )
    show("verdicts", rows)


SECTIONS = {"errors": error_against_time, "single": single, "verdicts": verdicts}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
