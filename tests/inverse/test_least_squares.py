import networkx as nx
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxbc
from jaxbc import Passages, Status
from tests.cases import assert_gradient, error, exact, grid, noisy, randomised, twins


def test_exact_data_give_the_truth():
    net, mu = randomised(grid())
    estimate = jaxbc.least_squares(net, mu[:3], exact(net, mu))
    assert error(net, estimate, mu) < 1e-8
    assert estimate.status == Status.OK


@pytest.mark.parametrize("ratio", [1.0, 1.5])
def test_it_finds_the_bounded_minimum_that_scipy_finds(ratio):
    net = randomised(grid())[0]
    degree = np.asarray(net.degree)
    data = noisy(net, ratio * degree)
    estimate = jaxbc.least_squares(net, ratio * degree[:3], data)

    def residual(hidden):
        return np.ravel(jaxbc.first_passage(net, np.append(ratio * degree[:3], hidden), 17) - data.frequencies)

    reference = scipy.optimize.least_squares(
        residual, 1.2 * degree[3:], bounds=(degree[3:], np.inf), gtol=1e-15, ftol=1e-15
    )
    np.testing.assert_allclose(estimate.mu[3:], reference.x, rtol=1e-4)
    assert (estimate.mu >= degree).all()
    assert estimate.status == Status.OK
    assert estimate.iterations < 500


def test_wrong_weights_are_a_misfit():
    net, mu = randomised(grid())
    with pytest.warns(jaxbc.MisfitWarning):
        estimate = jaxbc.least_squares(net.with_weights(net.weights.at[0].divide(2)), mu[:3], noisy(net, mu))
    assert estimate.status == Status.MISFIT


def test_another_optimiser_and_an_early_stop():
    net, mu = randomised(grid())
    data = noisy(net, mu)
    estimate = jaxbc.least_squares(net, mu[:3], data, optimizer=optax.adam(0.02), max_iterations=20_000)
    np.testing.assert_allclose(estimate.mu, jaxbc.least_squares(net, mu[:3], data).mu, rtol=1e-3)
    stopped = jaxbc.least_squares(net, mu[:3], data, optimizer=optax.sgd(1e-3), max_iterations=5)
    assert stopped.status == Status.NOT_CONVERGED
    assert not stopped.resolved[3:].any()


def test_implicit_gradient_with_the_bound_active():
    net = grid()
    mu = np.asarray(net.degree) * np.where(np.arange(9) < 6, 1.5, 1)
    counts = np.asarray(noisy(net, mu).counts)
    assert np.isclose(jaxbc.least_squares(net, mu[:3], Passages.from_counts(counts, 10**6)).mu, net.degree).any()

    def total(weights, known, counts):
        return (
            jaxbc.least_squares(net.with_weights(weights), known, Passages.from_counts(counts, 10**6)).mu ** 2
        ).sum()

    assert_gradient(total, (np.ones(12), mu[:3], counts), step=2e-5, rtol=2e-3)


def test_lookalikes_are_resolved_only_by_the_verdicts_of_reconstruct():
    net, mu = twins()
    net = net.with_weights(net.weights.at[4].set(0.6))
    data = noisy(net, mu, 10**9)
    own = jaxbc.least_squares(net, mu[:2], data, start=mu)
    assert own.resolved.tolist() == [True, True, True, False, False]
    judged = jaxbc.least_squares(net, mu[:2], data, start=mu, verdicts="reconstruct")
    assert judged.resolved.all() and judged.status == Status.OK
    np.testing.assert_array_equal(judged.mu, own.mu)


def test_noise_does_not_hold_back_the_steps_near_the_minimum():
    net = jaxbc.Network.from_networkx(nx.karate_club_graph()).with_observed(range(0, 30, 3))
    problems = [randomised(net, seed) for seed in range(10)]
    fits = [jaxbc.least_squares(net, mu[net.observed], noisy(net, mu, 10**4)) for net, mu in problems]
    assert np.median([fit.iterations for fit in fits]) < 80  # damping by the whole loss takes over twice as many
