from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxprs_in_params
from scipy.stats import chi2

import jaxbc
from jaxbc import Network
from jaxbc.forward import walks
from jaxbc.forward.layout import is_sparse
from jaxbc.forward.walks import BLOCK
from jaxbc.numerics import devices
from tests.cases import assert_gradient, grid, randomised, walk_matrix

TRIANGLE = Network.from_edges([(0, 1), (0, 2), (1, 2)], observed=[0, 1, 2])


def hubs(observed):
    return Network.from_networkx(nx.barabasi_albert_graph(260, 2, seed=0), observed)


def mean_times(net, mu):
    return np.einsum("t,tij->ij", np.arange(1, 1501), jaxbc.first_passage(net, mu, 1500))


def test_published_answers():
    """The values are those of PyDTMC's fixtures and of the docs of giddy and deeptime."""
    expected = [
        (0.5, 0.25, 0.25),
        (0.1875, 0.1875, 0.25),
        (0.09375, 0.140625, 0.15625),
        (0.0703125, 0.10546875, 0.109375),
    ]
    np.testing.assert_allclose(jaxbc.first_passage(TRIANGLE, [4, 2, 4], 4)[:, 0], expected)
    np.testing.assert_allclose(mean_times(TRIANGLE, [4, 2, 4]), [(2.5, 4, 10 / 3), (8 / 3, 5, 8 / 3), (10 / 3, 4, 2.5)])
    edge = Network.from_edges([(0, 1)], observed=[1])
    np.testing.assert_allclose(jaxbc.first_passage(edge, [10 / 7, 4], 4).ravel(), [0.75, 0.175, 0.0525, 0.01575])
    path = Network.from_edges([(0, 1), (1, 2)], observed=[0, 1, 2])
    np.testing.assert_allclose(mean_times(path, [10, 2, 10])[1:, 0], [12, 22])


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_the_recursion_equals_powers_of_the_taboo_matrix(seed, sparse):
    net, mu = randomised(hubs(range(134, -1, -3)) if sparse else grid(observed=(7, 0, 3)), seed)
    assert is_sparse(net.structure) == sparse
    p, r = walk_matrix(net, mu), jaxbc.first_passage(net, mu, 7)
    for j, target in enumerate(net.observed):
        taboo, column = p * (np.arange(len(p)) != target), p[:, target]
        for t in range(7):
            np.testing.assert_allclose(r[t, :, j], column[net.observed], rtol=1e-11, atol=1e-16)
            column = taboo @ column


@pytest.mark.parametrize(
    ("draw", "net", "walks"),
    [(jaxbc.simulate, grid(), 1_000_001), (jaxbc.simulate, hubs([0, 3, 90]), 20_000), (jaxbc.sample, grid(), 10**9)],
)
def test_histograms_pass_a_chi_square_test(draw, net, walks):
    net, mu = randomised(net)
    data, r = draw(jax.random.key(0), net, mu, 9, walks), np.asarray(jaxbc.first_passage(net, mu, 9))
    seen = np.concatenate([data.counts, walks - data.counts.sum(0, keepdims=True)])
    expected = walks * np.concatenate([r, 1 - r.sum(0, keepdims=True)])
    assert not seen[expected == 0].any()
    filled = expected > 5
    statistic = np.sum((seen - expected)[filled] ** 2 / expected[filled])
    assert 0.001 < chi2.cdf(statistic, filled.sum() - 9) < 0.999


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([nx.star_graph(32), nx.cycle_graph(9), nx.karate_club_graph()]))
def test_alias_tables_hold_the_transition_matrix(seed, graph):
    rng, net = np.random.default_rng(seed), Network.from_networkx(graph)
    net = net.with_weights(10.0 ** rng.integers(-3, 3, len(net.edges)) if seed % 2 else np.ones(len(net.edges)))
    mu = np.asarray(net.degree) * rng.choice([1, 1, 2, 1.3, 100], len(net.labels))
    slots, states = walks.slots(net, mu), walks.states(net.structure)
    threshold, destination = (np.asarray(x, np.int64) for x in jax.jit(walks.balance)(slots))
    real = slots.owner <= states[-1]
    shares = np.column_stack([threshold, 2 ** (slots.owner % 32).astype(np.int64) - threshold])[real] / 2**31
    ends = (
        np.searchsorted(states, slots.owner[real])[:, None],
        np.searchsorted(states, destination.reshape(-1, 2)[real]),
    )
    matrix, expected = np.zeros((len(mu),) * 2), walk_matrix(net, mu)
    np.add.at(matrix, tuple(x.clip(max=len(mu) - 1) for x in ends), shares)
    np.testing.assert_allclose(matrix, expected, atol=2**-25)
    assert not matrix[np.abs(expected) < 1e-15].any()


def test_walks_batch_over_keys_and_mark_bad_input():
    net, mu = randomised(grid())
    keys, batch = jax.random.split(jax.random.key(0), 3), np.stack([mu, mu, mu / 9])
    data = jax.jit(jax.vmap(lambda key, values: jaxbc.simulate(key, net, values, 4, 100)))(keys, batch)
    np.testing.assert_array_equal(data.counts[1], jaxbc.simulate(keys[1], net, mu, 4, 100).counts)
    assert (data.counts[0] != data.counts[1]).any()
    assert np.isnan(data.counts[2]).all()


@pytest.mark.parametrize("walks", [1, 700, 40_001])
def test_a_gpu_runs_the_same_walks(walks):
    simulate = partial(jaxbc.simulate, jax.random.key(0), *randomised(grid()), 6, walks)
    on_cpu = simulate()
    with devices.AS_GPU(True):
        np.testing.assert_array_equal(simulate().counts, on_cpu.counts)


def test_a_gpu_runs_all_pairs_of_an_experiment_at_once():
    def turns(jaxpr):
        loops = (
            (x.params["length"] if x.primitive.name == "scan" else 0, sum(map(turns, jaxprs_in_params(x.params))))
            for x in jaxpr.eqns
        )
        return sum(length + max(length, 1) * inner for length, inner in loops)

    net, mu = randomised(grid())
    with devices.AS_GPU(True):
        traced = jax.make_jaxpr(lambda mu: jaxbc.simulate(jax.random.key(0), net, mu, 17, 10**6))(mu)
    assert turns(traced.jaxpr) == 1 + 17


def test_blocks_of_walks_that_share_their_seeds_vary_as_independent_ones():
    """The counts of a bin have the binomial variance, and those of different pairs are not correlated."""
    net, mu = randomised(Network.from_networkx(nx.complete_graph(4), [0, 1]))
    walks, keys = 3 * BLOCK, jax.random.split(jax.random.key(0), 400)
    counts = jax.lax.map(lambda key: jaxbc.simulate(key, net, mu, 3, walks).counts[2].ravel(), keys)
    chance = np.asarray(jaxbc.first_passage(net, mu, 3))[2].ravel()
    z = (counts - walks * chance) / np.sqrt(walks * chance * (1 - chance))
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(4), atol=4 * np.sqrt(2 / len(z)))


def test_trajectories_follow_the_transition_matrix():
    net, mu = randomised(grid())
    walks = np.asarray(jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 3, 200_000))
    flow = np.bincount((9 * walks[:, :-1] + walks[:, 1:]).ravel(), minlength=81).reshape(9, 9) / 400_000
    np.testing.assert_allclose(flow, mu[:, None] / mu.sum() * walk_matrix(net, mu), atol=2e-3)


@pytest.mark.parametrize("net", [grid(), hubs(range(45))])
def test_gradient(net):
    def total(weights, mu):
        return (jaxbc.first_passage(net.with_weights(weights), mu, 6) ** 2).sum()

    assert_gradient(total, (np.asarray(net.weights), 1.5 * np.asarray(net.degree)))
