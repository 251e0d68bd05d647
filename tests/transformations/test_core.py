import jax
import numpy as np
import pytest
from scipy.stats import multinomial

import jaxbc
from jaxbc.numerics.devices import AS_GPU
from tests.cases import assert_gradient, exact, grid, noisy, randomised

CORE = {
    "first_passage": lambda key, net, mu, data: jaxbc.first_passage(net, mu, 5),
    "simulate": lambda key, net, mu, data: jaxbc.simulate(key, net, mu, 5, 100),
    "sample": lambda key, net, mu, data: jaxbc.sample(key, net, mu, 5, 100),
    "from_counts": lambda key, net, mu, data: jaxbc.Passages.from_counts(data.counts, data.walks),
    "direct": lambda key, net, mu, data: jaxbc.direct(net, mu[:3], data),
    "least_squares": lambda key, net, mu, data: jaxbc.least_squares(net, mu[:3], data),
    "reconstruct": lambda key, net, mu, data: jaxbc.reconstruct(net, mu[:3], data),
    "matrix_free": lambda key, net, mu, data: jaxbc.reconstruct(net, mu[:3], data, matrix_free=True),
}


def arguments(seed):
    net, mu = randomised(grid(), seed)
    return jax.random.key(seed), net, mu, noisy(net, mu, seed=seed)


@pytest.mark.parametrize("name", CORE)
def test_new_values_do_not_retrace(name):
    traces = []
    function = jax.jit(lambda *args: traces.append(name) or CORE[name](*args))
    for seed in range(3):
        function.trace(*arguments(seed))
    assert traces == [name]


@pytest.mark.parametrize("name", CORE)
def test_a_batch_lowers_for_cuda_without_callbacks_or_products_in_tf32(name):
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((4, *x.shape), x.dtype), arguments(0))
    with AS_GPU(True):
        text = jax.jit(jax.vmap(CORE[name])).trace(*batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text
    assert not [line for line in text.splitlines() if "dot_general" in line and "[HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.least_squares, jaxbc.reconstruct])
def test_in_float32_a_result_is_accurate_or_flagged(method):
    trusted = 0
    with jax.enable_x64(False):
        for seed in range(20):
            net, mu = randomised(grid(), seed)
            estimate = method(net, mu[:3], exact(net, mu))
            assert estimate.mu.dtype == np.float32
            np.testing.assert_allclose(estimate.mu[estimate.resolved], mu[np.asarray(estimate.resolved)], rtol=5e-3)
            trusted += estimate.resolved[3:].sum()
    assert trusted >= 20


@pytest.mark.usefixtures("fits_that_go_on_to_the_minimum")
@pytest.mark.slow
def test_the_gradient_of_reconstruct_follows_the_learnt_prior_and_reaches_the_error_bars():
    """With so few walks, the prior carries much of the estimate."""
    net, mu = randomised(grid())

    def function(weights, known, counts):
        estimate = jaxbc.reconstruct(net.with_weights(weights), known, jaxbc.Passages.from_counts(counts, 10**4))
        return (estimate.mu**2).sum() + 30 * estimate.stderr.sum()

    assert_gradient(function, (np.asarray(net.weights), mu[:3], np.asarray(noisy(net, mu, 10**4).counts)), 1e-5, 1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_matrix_free_fit_makes_the_round_trip_the_identity():
    net, mu = randomised(grid())

    def round_trip(values):
        data = jaxbc.Passages.from_counts(1e9 * jaxbc.first_passage(net, values, 17), 1e9)
        return jaxbc.reconstruct(net, values[:3], data, matrix_free=True, error_bars=False, restarts=0).mu

    direction = np.random.default_rng(0).normal(size=9)
    np.testing.assert_allclose(jax.jit(lambda: jax.jvp(round_trip, (mu,), (direction,))[1])(), direction, atol=5e-3)


@pytest.mark.parametrize("tol", [None, 0.01])
def test_the_hessian_of_direct_on_a_symmetric_grid_with_truncation(tol):
    net = grid()
    mu = 1.5 * np.asarray(net.degree)
    data = jaxbc.Passages.from_counts(10**4 * jaxbc.first_passage(net, mu, 17), 10**4)

    def function(weights):
        return (jaxbc.direct(net.with_weights(weights), mu[:3], data, tol).mu ** 2).sum()

    one, other = np.random.default_rng(0).normal(size=(2, 12)) * 1e-4
    corners = [sign * by * function(1 + sign * one + by * other) for sign in (1, -1) for by in (1, -1)]
    np.testing.assert_allclose(one @ jax.jit(jax.hessian(function))(np.ones(12)) @ other, sum(corners) / 4, rtol=2e-3)


def test_the_gradient_of_the_bound_on_a_symmetric_grid():
    net = grid()

    def function(weights, mu):
        return jaxbc.cramer_rao(net.with_weights(weights), mu, 17, 10**6).sum()

    assert_gradient(function, (np.ones(12), 1.5 * np.asarray(net.degree)))


def test_the_log_likelihood_is_that_of_scipy_and_has_a_gradient():
    net, mu = randomised(grid())
    data, r = noisy(net, mu, 1000), np.asarray(jaxbc.first_passage(net, mu, 17))
    counts, chances = (np.concatenate([x, all - x.sum(0, keepdims=True)]).T for x, all in ((data.counts, 1000), (r, 1)))
    assert jaxbc.log_likelihood(net, mu, data) == pytest.approx(multinomial.logpmf(counts, 1000, chances).sum())
    assert jax.jit(jaxbc.log_likelihood)(net, mu / 9, data) == -np.inf
    log = jaxbc.Sightings.from_trajectories(net, jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 2000))
    for one in (data, log):
        assert_gradient(
            lambda w, x, one=one: jaxbc.log_likelihood(net.with_weights(w), x, one), (np.asarray(net.weights), mu)
        )
