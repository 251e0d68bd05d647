"""The direct formula with a prior, and its scoring steps."""

from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import Passages, Prior, Status
from tests.cases import assert_gradient, coverage, error, exact, grid, noisy, noisy_batch, paper_experiment, randomised

FLORENTINE = jaxbc.Network.from_networkx(nx.florentine_families_graph()).with_observed([0, 3, 6, 9, 12])
around = partial(jaxbc.direct, prior=True)
pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")


def scores(method, walks):
    """The median error and the coverage over some draws."""
    cases = [randomised(FLORENTINE, seed) for seed in range(25)]
    fits = [(net, method(net, mu[net.observed], noisy(net, mu, walks, k)), mu) for k, (net, mu) in enumerate(cases)]
    return np.median([error(*fit) for fit in fits]), fits[0][1].stderr is None or np.mean([coverage(*x) for x in fits])


@pytest.mark.parametrize(("walks", "gain"), [(10**2, 2), (10**4, 2), (10**6, 4)])
def test_it_beats_the_papers_formula_and_its_intervals_cover(walks, gain):
    (ours, covered), (papers, _) = scores(around, walks), scores(jaxbc.direct, walks)
    assert ours < min(papers / gain, 0.2)
    assert 0.9 <= covered < 1


@pytest.mark.slow
def test_scoring_steps_walk_from_the_formula_to_the_fit():
    (none, one, two), covered = zip(*(scores(partial(around, refine=k), 10**6) for k in range(3)), strict=True)
    assert none > 2 * one > 2 * two
    assert two < 1.5 * scores(jaxbc.reconstruct, 10**6)[0]
    assert min(covered) >= 0.9


def test_exact_data_are_exact_where_h_has_rank_and_fall_back_on_the_guess_elsewhere():
    net, mu = randomised(grid())
    estimate = around(net, mu[:3], exact(net, mu))
    assert (error(net, estimate, mu) < 1e-8, estimate.status) == (True, Status.OK)
    net, mu = randomised(paper_experiment(1)[0])
    estimate = around(net, mu[net.observed], exact(net, mu))
    assert (estimate.status, coverage(net, estimate, mu)) == (Status.PARTIAL, 1)
    np.testing.assert_allclose(estimate.mu[estimate.resolved], mu[np.asarray(estimate.resolved)], rtol=1e-6)


def test_a_given_prior_decides_what_no_data_tell():
    net, mu = randomised(grid())
    estimate = jaxbc.direct(net, mu[:3], noisy(net, mu, 100), prior=Prior(1.7, 1e-3))
    np.testing.assert_allclose(estimate.stay[3:], 1.7, rtol=1e-3)
    assert not estimate.resolved[3:].any()


@pytest.mark.slow
def test_gradients_and_batches():
    net, mu = randomised(grid())
    counts = np.asarray(noisy(net, mu).counts)

    def total(weights, known, counts):
        estimate = around(net.with_weights(weights), known, Passages.from_counts(counts, 10**6), refine=1)
        return (estimate.mu**2).sum() + estimate.stderr.sum()

    assert_gradient(total, (np.asarray(net.weights), mu[:3], counts), rtol=1e-3)
    batch = jax.vmap(around, (None, 0, None))(net, np.stack([mu[:3], mu[:3] / 9]), noisy(net, mu))
    assert batch.status[1] == Status.BAD_MU and np.isnan(batch.stderr[1, 3:]).all()
    np.testing.assert_allclose(batch.mu[0], around(net, mu[:3], noisy(net, mu)).mu, rtol=1e-8)


@pytest.mark.slow
def test_tiny_problems_solved_side_by_side_keep_their_own_results():
    nets, mu = randomised(grid(), draws=(32,))
    known = mu[:, :3].copy()
    known[0] /= 9
    arguments, method = (nets, known, noisy_batch(nets, mu)), partial(around, refine=2)
    batch = jax.jit(jax.vmap(method))(*arguments)
    alone = [method(*jax.tree.map(lambda x, k=k: x[k], arguments)) for k in range(1, 32)]
    assert batch.status[0] == Status.BAD_MU
    np.testing.assert_allclose(batch.mu[1:], [one.mu for one in alone], rtol=1e-7)
    np.testing.assert_allclose(batch.stderr[1:], [one.stderr for one in alone], rtol=1e-6)
