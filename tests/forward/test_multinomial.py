import jax
import numpy as np
import pytest
from scipy import stats

import jaxbc
from jaxbc.forward.passage import binomial_attempt
from tests.cases import grid, randomised


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (19, 0.5), (20, 0.5), (100, 0.97), (10**6, 9e-6), (10**6, 1.1e-5), (10**6, 0.2), (10**7, 0.9)],
)
def test_accepted_attempts_are_binomial(n, p, dtype):
    p = dtype(p)
    counts = jax.jit(binomial_attempt)(dtype(n), p, *np.random.default_rng(0).random((2, 10**6), dtype))
    counts, law = np.asarray(counts[counts >= 0]), stats.binom(n, float(p))
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 30), 0.999, 0.9999]))
    edges = edges[edges < n]
    expected = len(counts) * np.diff(law.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, counts)), expected).pvalue > 1e-3
    assert law.ppf(1e-9) <= counts.min() and counts.max() <= law.isf(1e-9)


@pytest.mark.parametrize("walks", [3, 1000, 10**12])
def test_histograms_have_the_mean_and_covariance_of_a_multinomial(walks):
    net, mu = randomised(grid())
    keys = jax.random.split(jax.random.key(0), 4000)
    counts = np.asarray(jax.vmap(lambda key: jaxbc.sample(key, net, mu, 5, walks).counts)(keys))
    r = np.asarray(jaxbc.first_passage(net, mu, 5))
    assert (counts.sum(1) <= walks).all() and not counts[:, r == 0].any()
    z = ((counts - walks * r) / np.sqrt(np.maximum(walks * r * (1 - r), 1e-300)))[:, r > 0]
    assert np.abs(z.mean(0)).max() < 4 / np.sqrt(len(z))
    covariance = np.diag(r[:, 0, 1]) - np.outer(r[:, 0, 1], r[:, 0, 1])
    np.testing.assert_allclose(np.cov(counts[:, :, 0, 1].T) / walks, covariance, atol=0.1 * covariance.max())
    assert abs(np.corrcoef(counts[:, 0, 0, 0], counts[:, 0, 1, 1])[0, 1]) < 0.06
