"""Fits in which the weights, or mu at the sensors, are not known exactly."""

import jax
import numpy as np
import pytest

import jaxbc
from jaxbc import InputError, Status
from tests.cases import coverage, error, grid, noisy, randomised, share_coverage, share_error, twins

NET = grid(observed=(0, 2, 4, 7))
pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")


def rough(seed, off):
    """The network as given, the true mu, and the data."""
    net, mu = randomised(NET, seed)
    factors = np.exp(off * np.random.default_rng(seed + 1000).normal(size=12))
    return net.with_weights(np.asarray(net.weights) * factors), mu, noisy(net, mu, seed=seed)


@pytest.mark.parametrize("off", [0, 0.1, 0.5])
def test_a_learnt_spread_follows_the_error_of_the_weights_and_intervals_cover(off):
    cases = [rough(seed, off) for seed in range(40)]
    fits = [(net, jaxbc.reconstruct(net, None, data, weight_spread="fit"), mu) for net, mu, data in cases]
    assert 0.88 <= np.mean([share_coverage(*fit) for fit in fits]) <= 0.995
    assert np.median([share_error(*fit) for fit in fits]) < 0.02
    assert np.median([fit.weight_spread for _, fit, _ in fits]) == pytest.approx(off, rel=0.25, abs=0.002)
    assert "only ratios" in fits[0][1].message


def test_rough_weights_are_a_misfit_that_names_the_option_and_known_mu_fix_the_scale():
    net, mu, data = rough(0, 0.1)
    assert 'weight_spread="fit"' in jaxbc.reconstruct(net, None, data).message
    fit = jaxbc.reconstruct(net.with_weights(50 * net.weights), mu[net.observed], data, weight_spread="fit")
    assert (fit.status, "only ratios" in fit.message) == (Status.OK, False)
    assert error(net, fit, mu) < 0.02
    np.testing.assert_array_equal(fit.mu[net.observed], mu[net.observed])
    np.testing.assert_allclose(fit.weights, randomised(NET, 0)[0].weights, rtol=0.05)
    np.testing.assert_allclose(fit.stay, fit.mu / net.with_weights(fit.weights).degree)


def test_the_error_of_the_known_mu_reaches_every_error_bar():
    """With the weights free, all that fixes the scale is four values that are each 5% off."""
    cases, rng = [rough(seed, 0.3) for seed in range(40)], np.random.default_rng(0)
    known = [mu[NET.observed] * np.exp(0.05 * rng.normal(size=4)) for _, mu, _ in cases]
    fits = [
        jaxbc.reconstruct(net, x, data, weight_spread=0.3, known_spread=0.05)
        for (net, _, data), x in zip(cases, known, strict=True)
    ]
    assert np.mean([coverage(NET, fit, case[1]) for fit, case in zip(fits, cases, strict=True)]) > 0.87
    np.testing.assert_allclose((fits[0].stderr / fits[0].mu)[NET.observed], 0.025, rtol=0.1)


def test_a_weight_without_spread_stays_as_given():
    net, mu, data = rough(0, 0)
    fit = jaxbc.reconstruct(net.with_weights(net.weights.at[3].multiply(2)), None, data, weight_spread=np.eye(12)[3])
    np.testing.assert_array_equal(np.delete(fit.weights, 3), np.delete(net.weights, 3))
    assert fit.weights[3] == pytest.approx(float(net.weights[3]), rel=0.02)


@pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.least_squares, jaxbc.reconstruct])
def test_the_stays_at_the_sensors_give_their_mu(method):
    net, mu = randomised(NET)
    fit = method(net, None, noisy(net, mu, 10**10))
    np.testing.assert_allclose(fit.mu, mu, rtol=5e-3)
    np.testing.assert_allclose(fit.share, mu / mu.sum(), rtol=5e-3)


@pytest.mark.slow
def test_a_traced_matrix_free_batch_agrees_with_the_dense_fit_and_marks_a_bad_spread():
    net, mu, data = rough(0, 0.1)
    dense = jaxbc.reconstruct(net, mu[net.observed], data, weight_spread=0.1, known_spread=0.02)

    def fit(spread):
        return jaxbc.reconstruct(
            net, mu[net.observed], data, weight_spread=spread, known_spread=0.02, matrix_free=True, restarts=0
        )

    free = jax.jit(jax.vmap(fit))(np.array([0.1, -1]))
    assert free.status.tolist() == [Status.OK, Status.BAD_WEIGHTS]
    assert np.abs((free.mu[0] - dense.mu) / dense.stderr).max() < 0.5
    np.testing.assert_allclose(free.stderr[0], dense.stderr, rtol=0.25)


def test_twins_whose_weights_differ_by_less_than_their_spread_are_unresolved():
    net, mu = twins()
    net = net.with_weights(net.weights.at[4].set(0.9))
    assert not jaxbc.reconstruct(net, None, noisy(net, mu, 10**9), weight_spread=0.1).resolved[3:].any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight_spread": -1}, "not negative"),
        ({"weight_spread": "learn"}, "or fit"),
        ({"weight_spread": [0.1, 0.2]}, r"shape \(12,\)"),
        ({"known_spread": 0.1}, "there is none"),
        ({"stays": "any"}, "needs a log"),
    ],
)
def test_refusals(options, cause):
    net, _, data = rough(0, 0)
    with pytest.raises(InputError, match=cause):
        jaxbc.reconstruct(net, None, data, **options)
