"""Measured mice, through the command line with its defaults. Usage: mice.py FOLDER

The folder holds cages.csv and maze.csv (source,target), and cage_visits.csv and maze_visits.csv (walk, vertex, enter,
leave) with every stay, so the true shares are known. docs/figures.md says where the data come from.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import OUTPUT, show

import jaxbc

FOLDER = Path(sys.argv[1])
CASES = [("cages", "cage_visits", list(pair)) for pair in ("AB", "BC", "CD", "DA")]
CASES += [("maze", "maze_visits", [str(x) for x in range(first, 127, 3)]) for first in range(3)]


def misplaced(estimate, truth):
    """Half the summed difference between two ways to share out the hidden time."""
    return np.abs(estimate / estimate.sum() - truth / truth.sum()).sum() / 2


def run(graph, log, observed):
    network, visits = FOLDER / f"{graph}.csv", FOLDER / f"{log}.csv"
    net, rows = jaxbc.read_network(network, observed), pd.read_csv(visits, dtype=str)
    enter, leave = (
        rows[x].astype(float) if graph == "maze" else pd.to_datetime(rows[x], format="ISO8601").astype("int64")
        for x in ("enter", "leave")
    )
    truth = (leave - enter).groupby(rows.iloc[:, 1]).sum().reindex(net.labels, fill_value=0).to_numpy()
    truth, hidden = truth / truth.sum(), net.hidden
    with tempfile.TemporaryDirectory() as folder:
        words = "--visits", visits, "--observed", ",".join(observed), "--report", OUTPUT / f"{graph}-{observed[0]}.html"
        subprocess.run(
            [sys.executable, "-m", "jaxbc", "reconstruct", network, *words, "--out", f"{folder}/a.csv"], check=True
        )
        table = pd.read_csv(f"{folder}/a.csv")
    return {
        "network": graph,
        "observed": ",".join(observed[:3]),
        "misplaced": misplaced(table["share"].to_numpy()[hidden], truth[hidden]),
        "by degree": misplaced(np.asarray(net.degree)[hidden], truth[hidden]),
        "coverage": ((table["share_low"] <= truth) & (truth <= table["share_high"]))[hidden].mean(),
    }


show("mice", [run(*case) for case in CASES])
