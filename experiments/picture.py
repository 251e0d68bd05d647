"""Draw the pictures of the README and of the page on a user's method."""

from contextlib import chdir

import jax
import networkx as nx
import numpy as np
from common import DOCS, OUTPUT, from_manual
from matplotlib.figure import Figure

import jaxbc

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
with chdir(OUTPUT):
    result = from_manual("own-methods.md", 2)["result"]
figure = Figure((11, 4.6), layout="constrained")
for x, ax in zip(("alpha", "distance"), figure.subplots(1, 2), strict=True):
    jaxbc.plots.comparison(result, x=x, ax=ax)
figure.savefig(DOCS / "ridge.png", dpi=90)
