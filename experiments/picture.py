"""Draw the pictures of the README and of the page on a user's method."""

import warnings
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

# The Florentine families, given with an edge left out, one put in and one at half its weight.
graph = nx.florentine_families_graph()
true = jaxbc.Network.from_networkx(graph)
sensors = jaxbc.choose_observed(true, 5)
mu = true.degree * np.random.default_rng(0).uniform(1.1, 2, len(graph))
data = jaxbc.sample(jax.random.key(0), true.with_observed(sensors), mu, 31, 10**6)
nx.set_edge_attributes(graph, 1.0, "weight")
graph.remove_edge("Medici", "Ridolfi")
graph.add_weighted_edges_from([("Albizzi", "Barbadori", 0.3), ("Strozzi", "Bischeri", 0.5)])
net = jaxbc.Network.from_networkx(graph, sensors, by="position")
mended = jaxbc.mend(net, mu[sensors], data)

figure = Figure((11, 4.2), layout="constrained")
left, right = figure.subplots(1, 2)
jaxbc.plots.network(mended.network, mended.estimate, edits=mended.edits, ax=left)
jaxbc.plots.estimates(net, mended.estimate, truth=mu, ax=right)
with warnings.catch_warnings(action="ignore", category=jaxbc.MisfitWarning):
    right.plot(100 * jaxbc.reconstruct(net, mu[sensors], data).share[net.hidden], "v", color="grey", label="not mended")
right.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=4, frameon=False, fontsize=9)
figure.savefig(DOCS / "mended.png", dpi=90)

# The sweep as the page has it.
with chdir(OUTPUT):
    result = from_manual("own-methods.md", 2)["result"]
figure = Figure((11, 4.6), layout="constrained")
for x, ax in zip(("alpha", "distance"), figure.subplots(1, 2), strict=True):
    jaxbc.plots.comparison(result, x=x, ax=ax)
figure.savefig(DOCS / "ridge.png", dpi=90)
