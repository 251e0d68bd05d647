"""Resolved means right, for every method and on graphs that have rival minima."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc.inverse.outcome import tolerance
from tests.cases import exact, noisy, randomised

METHODS = {
    "direct": jaxbc.direct,
    "prior": partial(jaxbc.direct, prior=True),
    "refine": partial(jaxbc.direct, refine=2),
    "least_squares": jaxbc.least_squares,
    "reconstruct": jaxbc.reconstruct,
}
GRAPHS = nx.balanced_tree(2, 2), nx.cycle_graph(8), nx.path_graph(7), nx.star_graph(6), nx.grid_2d_graph(3, 3)


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@pytest.mark.parametrize("name", METHODS)
def test_resolved_values_are_right_and_many_are_resolved(name):
    wrong = []

    @settings(max_examples=100, phases=[Phase.generate])
    @given(st.integers(0, 10**6), st.sampled_from(GRAPHS), st.sampled_from([10**4, 10**6, 10**9, None]), st.booleans())
    def collect(seed, graph, walks, equal_weights):
        net = jaxbc.Network.from_networkx(graph).with_observed(np.random.default_rng(seed).choice(len(graph), 3, False))
        net = net if equal_weights else randomised(net, seed)[0]
        mu = np.asarray(net.degree) * np.random.default_rng(seed).uniform(1, 3, len(graph))
        estimate = METHODS[name](net, mu[net.observed], noisy(net, mu, walks, seed) if walks else exact(net, mu))
        trusted = net.hidden[np.asarray(estimate.resolved)[net.hidden]]
        wrong.extend(np.abs(np.asarray(estimate.mu) / mu - 1)[trusted] > tolerance(walks is None))

    collect()
    assert np.mean(wrong) <= 0.01
    assert len(wrong) > (150 if name in ("least_squares", "reconstruct") else 50)
