"""Resolved means right, for every method and on graphs that have rival minima."""

from functools import partial
from itertools import product

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.model.resolved import tolerance
from tests.cases import exact, noisy, randomised

METHODS = {
    "direct": jaxbc.direct,
    "prior": partial(jaxbc.direct, prior=True),
    "refine": partial(jaxbc.direct, refine=2),
    "least_squares": jaxbc.least_squares,
    "reconstruct": jaxbc.reconstruct,
}
GRAPHS = nx.balanced_tree(2, 2), nx.cycle_graph(8), nx.path_graph(7), nx.star_graph(6), nx.grid_2d_graph(3, 3)
AMOUNTS = 10**4, 10**6, 10**9, None


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@pytest.mark.parametrize("name", METHODS)
def test_resolved_values_are_right_and_many_are_resolved(name):
    wrong, rounds = [], 15 if name == "direct" else 3  # it resolves fewer values, and costs little

    for seed, (graph, walks, equal_weights, _) in enumerate(product(GRAPHS, AMOUNTS, (False, True), range(rounds))):
        net = jaxbc.Network.from_networkx(graph).with_observed(np.random.default_rng(seed).choice(len(graph), 3, False))
        net = net if equal_weights else randomised(net, seed)[0]
        mu = np.asarray(net.degree) * np.random.default_rng(seed).uniform(1, 3, len(graph))
        estimate = METHODS[name](net, mu[net.observed], noisy(net, mu, walks, seed) if walks else exact(net, mu))
        trusted = net.hidden[np.asarray(estimate.resolved)[net.hidden]]
        wrong.extend(np.abs(np.asarray(estimate.mu) / mu - 1)[trusted] > tolerance(walks is None))
    assert np.mean(wrong) <= 0.01
    assert len(wrong) > (150 if name in ("least_squares", "reconstruct") else 50)


def test_restarts_swap_the_two_leaves_whose_weights_are_closest():
    net = jaxbc.Network.from_networkx(nx.star_graph(6), [0, 1, 2]).with_weights([0.8, 1.2, 1.28, 1.26, 1.4, 0.7])
    mu = np.asarray(net.degree) * [1.7, 2.5, 2.6, 2.5, 2.8, 1.35, 1.45]
    swapped = np.asarray(net.degree) * (mu / np.asarray(net.degree))[[0, 1, 2, 4, 3, 5, 6]]
    np.testing.assert_allclose(jaxbc.reconstruct(net, mu[:3], exact(net, mu), start=swapped).mu, mu, rtol=1e-4)


@pytest.mark.slow
def test_vertices_that_are_only_nearly_alike_are_not_resolved_with_each_others_values(optimised):
    """The cliques of Les Misérables have second minima that pass the check, and that no symmetry gives away."""
    rng = np.random.default_rng(0)
    net = jaxbc.Network.from_networkx(nx.les_miserables_graph()).with_observed(np.sort(rng.choice(77, 23, False)))
    misses = []
    for seed in range(12):
        mu = np.asarray(net.degree) * rng.uniform(1, 2, 77)
        estimate = jaxbc.reconstruct(net, mu[net.observed], jaxbc.sample(jax.random.key(seed), net, mu, 31, 10**6))
        misses.extend(np.abs(np.asarray(estimate.mu) / mu - 1)[net.hidden][np.asarray(estimate.resolved)[net.hidden]])
    assert len(misses) > 200
    assert np.mean(np.array(misses) > 0.25) <= 0.01
