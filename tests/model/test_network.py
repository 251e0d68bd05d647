import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, Network, Passages
from tests.cases import exact, grid, randomised, walk_matrix

PATH = np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0.0]])


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_all_constructors_agree(seed):
    rng = np.random.default_rng(seed)
    w = np.triu(rng.uniform(1, 2, (5, 5)) * (rng.random((5, 5)) < 0.5), 1) + np.eye(5, k=1)
    w += w.T
    observed = rng.permutation(5)[:2].tolist()
    nets = [Network.from_dense(w, observed), Network.from_scipy(scipy.sparse.csr_array(w), observed)]
    nets += [
        Network.from_networkx(nx.from_numpy_array(w), observed),
        Network.from_edges(nets[0].edges, nets[0].weights, observed),
    ]
    for net in nets:
        np.testing.assert_array_equal(net.to_dense(), w)
        np.testing.assert_allclose(net.degree, w.sum(1))
        assert net.observed.tolist() == observed
        assert sorted([*observed, *net.hidden]) == list(range(5))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Network.from_dense(np.triu(PATH), [0]), "not symmetric"),
        (lambda: Network.from_dense(-PATH, [0]), "negative"),
        (lambda: Network.from_dense(PATH * np.nan, [0]), "NaN"),
        (lambda: Network.from_dense(PATH[:2], [0]), "square"),
        (lambda: Network.from_dense(PATH, [3]), "unknown vertex 3"),
        (lambda: Network.from_dense(PATH, [1, 1]), "repeated vertex 1"),
        (lambda: Network.from_edges([(0, 1), (1, 0)]), "repeated"),
        (lambda: Network.from_edges([(0, 1), (2, 3)], observed=[0]), "no observed vertex"),
        (lambda: Network.from_networkx(nx.path_graph("abc"), ["d"]), "unknown vertex 'd'"),
        (lambda: grid().with_weights(np.ones(3)), r"shape \(12,\)"),
        (lambda: jaxbc.first_passage(grid(), np.ones(9), 3), "at least the degree"),
        (lambda: jaxbc.first_passage(grid(), np.ones(8), 3), r"shape \(9,\)"),
        (lambda: jaxbc.first_passage(grid(), np.full(9, 4), 0), "at least 1"),
        (lambda: Passages.from_counts(np.ones((3, 2, 2)), 2), "above its 2 walks"),
        (lambda: Passages.from_counts(-np.ones((3, 2, 2)), 9), "not negative"),
        (lambda: Passages.from_counts(np.ones((3, 2, 1)), 9), "shape"),
        (lambda: Passages.exact(np.ones((3, 2, 2))), "above 1"),
        (lambda: jaxbc.direct(grid(), [4, 4, 4], Passages.exact(np.zeros((3, 2, 2)))), "3 observed vertices"),
        (lambda: jaxbc.reconstruct(grid(), [4, 4, 4], np.zeros((3, 3, 3))), "must be Passages"),
        (
            lambda: jaxbc.reconstruct(grid(), [4, 4, 4], exact(grid(), np.full(9, 4.0)), prior=jaxbc.Prior(0.5)),
            "at least 1",
        ),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_self_loops_are_dropped_with_a_warning():
    with pytest.warns(jaxbc.InputWarning, match="self-loops"):
        net = Network.from_dense(PATH + np.eye(3), [0])
    np.testing.assert_array_equal(net.to_dense(), PATH)


def test_markov_models_give_back_their_chain():
    net, mu = randomised(grid())
    p = walk_matrix(net, mu)
    for built, pi in (
        jaxbc.from_transition_matrix(p, [0]),
        jaxbc.from_count_matrix(1e4 * np.arange(1, 10)[:, None] * p, [0]),
    ):
        np.testing.assert_allclose(pi, mu / mu.sum(), rtol=1e-8)
        np.testing.assert_allclose(walk_matrix(built, np.asarray(pi)), p, atol=1e-9)
    with pytest.raises(InputError, match="not reversible"):
        jaxbc.from_transition_matrix([[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]])


def test_every_public_name_exists_and_importing_changes_no_setting():
    code = (
        "import jax; c = jax.config; old = dict(c.values); from jaxbc import *; print(old.items() - c.values.items())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
