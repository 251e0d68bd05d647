"""Draw the picture of the README: the karate club, with eight sensors placed by `choose_observed`."""

from pathlib import Path

import jax
import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import jaxbc

jax.config.update("jax_enable_x64", True)
net = jaxbc.Network.from_networkx(nx.karate_club_graph())
net = net.with_observed(jaxbc.choose_observed(net, 8))
mu = net.degree * np.random.default_rng(0).uniform(1, 2, len(net.labels))
estimate = jaxbc.reconstruct(net, mu[net.observed], jaxbc.sample(jax.random.key(0), net, mu, 31, 10**6))

figure = Figure((11, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(2, 3))
jaxbc.plots.network(net, estimate, ax=left)
jaxbc.plots.estimates(net, estimate, truth=mu, ax=right)
figure.savefig(Path(__file__).parent.parent / "docs/karate.png", dpi=90)
