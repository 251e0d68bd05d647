import jax
import numpy as np
import pytest

import jaxbc
from tests.cases import exact, grid, noisy, randomised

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
def test_a_batch_lowers_for_cuda_without_callbacks(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((4, *x.shape), x.dtype), arguments(0))
    text = jax.jit(jax.vmap(CORE[name])).trace(*batch).lower(lowering_platforms=("cuda",)).as_text()
    jax.clear_caches()
    assert "callback" not in text
    assert "lapack" not in text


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
