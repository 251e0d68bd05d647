"""When does the direct formula do as well as optimisation, and at what cost? Usage: formula_or_fit.py

Each case is one sweep: a family of graphs of one size, with a share of sensors that every draw places anew.
"""

from itertools import count, islice

import networkx as nx
import numpy as np
import pandas as pd
from common import OUTPUT, show
from matplotlib.figure import Figure

import jaxbc

FAMILIES = {
    "random edges": lambda n, seed: nx.gnm_random_graph(n, 2 * n, seed),
    "small world": lambda n, seed: nx.watts_strogatz_graph(n, 4, 0.3, seed),
    "hubs": lambda n, seed: nx.barabasi_albert_graph(n, 2, seed),
    "geometric": lambda n, seed: nx.random_geometric_graph(n, (2.2 / n) ** 0.5, seed=seed),
    "trees": lambda n, seed: nx.random_labeled_tree(n, seed=seed),
}
REAL = {16: nx.florentine_families_graph, 32: nx.davis_southern_women_graph}
"""Of about each size."""
SHARES = 1 / 4, 1 / 2, 3 / 4, 7 / 8
WALKS = 10**2, 10**4, 10**6, 10**8, np.inf
FORMULAS = "direct", "direct_prior", "direct_refine_2"
FITS = "least_squares", "reconstruct"
GRAPHS, DRAWS, STEPS = 30, 240, 31
AS_WELL = 1.25
"""A method does as well as another if the whole interval of their error ratio is below this."""
EXACT = 1e-6
"""A smaller error counts as none."""


def ensembles(n):
    for name, make in FAMILIES.items():
        connected = filter(nx.is_connected, (make(n, seed) for seed in count()))
        yield name, list(islice(connected, GRAPHS))
    yield "real", [REAL[n]()]


def measured():
    """The summaries and the pairs of all cases. Those that share their programs follow each other."""
    summaries, pairs = [], []
    for n in REAL:
        for share in SHARES:
            for family, graphs in ensembles(n):
                nets = [jaxbc.Network.from_networkx(graph) for graph in graphs]
                sensors = round(share * len(graphs[0]))
                result = jaxbc.sweep(nets, DRAWS, sensors=sensors, walks=WALKS, steps=STEPS, methods=FORMULAS + FITS)
                table = result.table
                exact = (table["error"] < EXACT).groupby([table["walks"], table["method"]], sort=False).mean()
                case = {"vertices": n, "share": share, "family": family}
                summaries.append(result.summary.assign(exact=exact.to_numpy(), **case))
                pairs.append(result.pairs.assign(**case))
    return pd.concat(summaries, ignore_index=True), pd.concat(pairs, ignore_index=True)


def spread(values):
    return f"{values.median():.3g} ({values.min():.3g} to {values.max():.3g})"


def over_cases(name, rows, by, column, across="walks"):
    show(name, rows.groupby([*by, across], sort=False)[column].agg(spread).unstack(sort=False).reset_index())


def draw(against_best):
    figure = Figure((12, 3.6), layout="constrained")
    for (share, cases), ax in zip(against_best.groupby("share"), figure.subplots(1, 4, sharey=True), strict=True):
        for k, (method, rows) in enumerate(cases.groupby("method", sort=False)):
            ratios = rows.groupby("walks")["ratio"].agg(["min", "median", "max"])
            ax.loglog(ratios["median"], "-o", color=f"C{k}", label=method, ms=4)
            ax.fill_between(ratios.index, ratios["min"], ratios["max"], color=f"C{k}", alpha=0.15, lw=0)
        ax.axhline(1, color="black", lw=0.8)
        ax.set(title=f"{share:.1%} observed".replace(".0%", "%"), xlabel="walks a pair", xticks=WALKS[:-1])
    figure.axes[0].set_ylabel("error over that of reconstruct")
    figure.axes[0].legend(frameon=False)
    figure.savefig(OUTPUT / "formula_or_fit.png", dpi=90)


def analyse(summary, pairs):
    noisy = pairs[(pairs["walks"] < np.inf) & pairs["other"].isin(FITS)]
    against_best = noisy[noisy["other"] == "reconstruct"]
    over_cases("formula_ratios", against_best, ["method", "share"], "ratio")
    over_cases("formula_families", against_best[against_best["walks"] == 10**6], ["method"], "ratio", "family")
    as_well = noisy.assign(as_well=noisy["ratio_high"] < AS_WELL)
    show("formula_as_well", as_well.pivot_table("as_well", ["other", "method", "share"], "walks", "sum").reset_index())
    over_cases("formula_costs", against_best, ["method"], "time_ratio", "share")
    over_cases("formula_exact", summary[summary["walks"] == np.inf], ["method"], "exact", "share")
    over_cases("formula_errors", summary[summary["method"] == "reconstruct"], ["share"], "error_median")
    direct = summary[summary["method"] == "direct"]
    over_cases(
        "formula_guess", direct.assign(ratio=direct["error_median"] / direct["guess_median"]), ["share"], "ratio"
    )
    draw(against_best)


if __name__ == "__main__":
    summary, pairs = measured()
    summary.to_csv(OUTPUT / "formula_summary.csv", index=False)
    pairs.to_csv(OUTPUT / "formula_pairs.csv", index=False)
    analyse(summary, pairs)
