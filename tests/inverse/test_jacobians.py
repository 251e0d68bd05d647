"""Both ways to the Jacobian of the arrival chances, against automatic differentiation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.objectives.base import Objective
from jaxbc.model.graph import Layout
from tests.cases import noisy, randomised


@pytest.mark.parametrize(
    ("graph", "steps", "is_log", "first", "edges"),
    [
        (nx.cycle_graph(5), 130, False, 3, False),  # long enough for the FFT, and all rows of one length
        (nx.star_graph(6), 9, False, 0, True),
        (nx.balanced_tree(2, 2), 9, True, 0, True),
        (nx.wheel_graph(7), 9, True, 3, False),
    ],
)
def test_recursion_and_convolution_give_the_automatic_jacobian(graph, steps, is_log, first, edges):
    net, mu = randomised(jaxbc.Network.from_networkx(graph, [4, 0, 2]))
    data = noisy(net, mu, steps=steps)
    if is_log:
        data = jaxbc.Sightings.from_trajectories(net, [[0, 0, -1, 4, -1, -1, 0]], horizon=steps)
    layout = Layout.of(net, pad=False)
    chain = Chain(layout.graph(net.weights), jnp.asarray(layout.pack(mu)), first, edges)
    cells = replace(Arrivals.of(data, layout, chain.directions), width=2)
    assert cells.pattern is not None

    @jax.jit
    def last_blocks():
        ways = cells.linearise(chain), replace(cells, pattern=None).linearise(chain), Objective.linearise(cells, chain)
        return [way(1) for way in ways]

    *ours, (values, slopes) = last_blocks()
    for found in ours:
        np.testing.assert_allclose(found[0], values, atol=1e-14)
        np.testing.assert_allclose(found[1], slopes, atol=1e-12)
