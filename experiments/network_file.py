"""Simulate and reconstruct a network file through the command line. Usage: network_file.py FILE [WEIGHT]

A random fifth of the largest component is observed, mu / deg is uniform in (1, 2), and each pair has 10**6 walks.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
from common import OUTPUT, show, timed

import jaxbc

rng, path = np.random.default_rng(0), Path(sys.argv[1]).resolve()
weight = sys.argv[2] if sys.argv[2:] else None
net = jaxbc.read_network(path, weight=weight)
part = np.sort(list(max(nx.connected_components(nx.Graph(net.edges.tolist())), key=len)))
mu = np.asarray(net.degree) * rng.uniform(1, 2, len(net.labels))
net = net.with_observed(np.sort(rng.choice(part, len(part) // 5, replace=False)), by="position")
hidden = np.intersect1d(part, net.hidden)

with tempfile.TemporaryDirectory() as folder:
    known, passages, result = (Path(folder, f"{name}.csv") for name in ("known", "passages", "result"))
    pd.DataFrame({"vertex": net.labels, "mu": mu}).iloc[net.observed].to_csv(known, index=False)
    jaxbc.write_passages(passages, net, jaxbc.sample(jax.random.key(0), net, mu, 31, 10**6))
    words = "--known", known, "--passages", passages, "--out", result, "--report", OUTPUT / f"{path.stem}.html"
    words += ("--weight", weight) if weight else ()
    command = [sys.executable, "-m", "jaxbc", "reconstruct", path, *words]
    row = {"seconds": timed(lambda: subprocess.run(command, check=True).returncode)[0].wall}
    table = pd.read_csv(result)

row["peak GB"] = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
row["error"] = float(jaxbc.l2rne(table["mu"].to_numpy(), mu, hidden))
row["no data"] = float(jaxbc.l2rne(jaxbc.no_data_guess(net, mu[net.observed]), mu, hidden))
row["coverage"] = ((table["low"] <= mu) & (mu <= table["high"]))[hidden].mean()
show(path.stem, [row | {"resolved": (table["status"] == "resolved")[hidden].mean()}])
