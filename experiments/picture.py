"""Draw the pictures of the README and of the page on a user's method."""

import re
from contextlib import chdir
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from common import OUTPUT
from matplotlib.figure import Figure

import jaxbc

DOCS = Path(__file__).resolve().parent.parent / "docs"

# The karate club, with eight sensors placed by `choose_observed`.
net = jaxbc.Network.from_networkx(nx.karate_club_graph())
net = net.with_observed(jaxbc.choose_observed(net, 8))
mu = net.degree * np.random.default_rng(0).uniform(1, 2, len(net.labels))
estimate = jaxbc.reconstruct(net, mu[net.observed], jaxbc.sample(jax.random.key(0), net, mu, 31, 10**6))

figure = Figure((11, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(2, 3))
jaxbc.plots.network(net, estimate, ax=left)
jaxbc.plots.estimates(net, estimate, truth=mu, ax=right)
figure.savefig(DOCS / "karate.png", dpi=90)

# The sweep as the page has it.
names = {}
with chdir(OUTPUT):
    exec("".join(re.findall(r"```python\n(.*?)```", (DOCS / "own-methods.md").read_text(), re.DOTALL)[:2]), names)
figure = Figure((11, 4.6), layout="constrained")
for x, ax in zip(("alpha", "distance"), figure.subplots(1, 2), strict=True):
    jaxbc.plots.comparison(names["result"], x=x, ax=ax)
figure.savefig(DOCS / "ridge.png", dpi=90)
