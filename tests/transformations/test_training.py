"""The ordinary training loop: shared weights, a batch of data sets, and a summed loss."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbc
from jaxbc.numerics.devices import AS_GPU
from tests.transformations.calls import CALLS, MU, NET, kind_of, members, problem
from tests.transformations.layers import DATA, WEIGHTS, Layer, assert_close, loss, stacked


def first_members(name, count=3):
    return jax.tree.map(lambda x: x[:count], members(kind_of(name)))


@pytest.mark.parametrize("as_gpu", [False, True])
def test_the_gradient_of_a_batch_is_the_sum_over_a_loop(as_gpu):
    datas = first_members("passages")[DATA]

    def one(weights, data):
        return jaxbc.direct(NET.with_weights(weights), MU[:3], data).mu[3]

    single = jax.jit(jax.grad(one))
    expected = sum(single(NET.weights, problem("passages", k)[DATA]) for k in range(3))
    with AS_GPU(as_gpu):
        found = jax.grad(lambda weights: jax.vmap(lambda data: one(weights, data))(datas).sum())(NET.weights)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_result_that_depends_on_shared_arguments_alone_has_the_batch_axis():
    datas = first_members("passages")[DATA]

    def total(weights):
        return jax.vmap(lambda data: jaxbc.least_squares(NET.with_weights(weights), MU[:3], data))(datas).weights.sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(NET.weights)
    assert value == pytest.approx(3 * NET.weights.sum())
    np.testing.assert_allclose(gradient, 3)


def test_batch_may_close_over_what_is_differentiated():
    datas = first_members("passages")[DATA]

    def total(mapper, weights):
        return mapper(lambda data: jaxbc.log_likelihood(NET.with_weights(weights), MU, data))(datas).sum()

    found, expected = (jax.grad(total, 1)(mapper, NET.weights) for mapper in (jaxbc.batch, jax.vmap))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


SLOW = pytest.mark.slow


@pytest.mark.parametrize("fault", ["mu below the degree", "data that are NaN"])
@pytest.mark.parametrize(
    "name",
    [
        "passages: log_likelihood",
        "sightings: log_likelihood",
        "passages: direct",
        pytest.param("visits: direct, no known mu", marks=SLOW),
        pytest.param("passages: least_squares", marks=SLOW),
        pytest.param("passages: reconstruct", marks=SLOW),
    ],
)
def test_a_bad_member_that_is_masked_adds_nothing_to_a_shared_gradient(name, fault):
    weights = problem(name)[WEIGHTS]
    _, mu, datas = first_members(name)
    if fault == "mu below the degree":
        bad = mu.at[1].divide(9), datas
    else:
        bad = mu, jax.tree.map(lambda x: x.at[1].set(jnp.nan) if x.dtype == float else x, datas)
    gradient = masked_gradient(name)
    assert_close(gradient(weights, *bad), gradient(weights, mu, datas), 1e-9)


@cache
def masked_gradient(name):
    def total(weights, mu, datas):
        losses = jax.vmap(lambda mu, data: loss(CALLS[name](weights, mu, data)))(mu, datas)
        return jnp.where(np.arange(3) == 1, 0, losses).sum()

    return jax.jit(jax.grad(total))


@pytest.mark.parametrize(
    "method",
    [
        jaxbc.direct,
        pytest.param(partial(jaxbc.direct, prior=True), marks=SLOW),
        pytest.param(jaxbc.least_squares, marks=SLOW),
        pytest.param(jaxbc.reconstruct, marks=SLOW),
    ],
)
def test_the_nan_of_a_vertex_without_edges_stays_out_of_the_gradient_of_the_others(method):
    apart = jaxbc.Network.from_edges(NET.edges, observed=NET.observed, labels=range(6), allow_unreachable=True)
    data = problem("passages")[DATA]

    def total(weights):
        estimate = method(apart.with_weights(weights), MU[:3], data)
        intervals = None if estimate.stderr is None else (estimate.interval(), estimate.share_interval())
        return loss(jax.tree.map(jnp.nan_to_num, (estimate, estimate.share, intervals)))

    gradient = jax.jit(jax.grad(total))(NET.weights)
    assert np.isfinite(gradient).all() and np.all(gradient != 0)


@pytest.mark.parametrize("name", ["passages: direct, prior", "passages: least_squares", "passages: reconstruct"])
def test_the_gradient_of_a_batch_gives_lapack_one_matrix_at_a_time(name):
    """Two batched calls in one program can wait for each other for ever."""
    function, args = stacked(name, [Layer("vmap", (WEIGHTS, DATA)), Layer("grad", (WEIGHTS,))])
    calls = [line for line in jax.jit(function).lower(*args).as_text().splitlines() if "@lapack_" in line]
    operands = [re.search(r": \(tensor<(.*?)>", call)[1] for call in calls]
    assert operands and all(operand.count("x") == 2 for operand in operands)
