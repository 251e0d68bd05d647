"""The ordinary training loop: shared weights, a batch of data sets, and a summed loss."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbc
from jaxbc.numerics.devices import AS_GPU
from jaxbc.numerics.programs import run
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
EACH_METHOD = pytest.mark.parametrize(
    "method",
    [
        jaxbc.direct,
        pytest.param(partial(jaxbc.direct, prior=True), marks=SLOW),
        pytest.param(jaxbc.least_squares, marks=SLOW),
        pytest.param(jaxbc.reconstruct, marks=SLOW),
    ],
)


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


PATH = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], [0.9, 1.2, 0.7, 1.1], observed=[0, 1])


def path_losses(method, weights, factors):
    mu = 2 * np.asarray(PATH.degree)
    data = jaxbc.sample(jax.random.key(0), PATH, mu, 9, 10**5)
    estimates = jax.vmap(lambda factor: method(PATH.with_weights(weights * factor), mu[:2], data))(factors)
    return estimates.mu[:, 2:].sum(1)


@EACH_METHOD
def test_a_masked_member_that_fails_or_overflows_adds_nothing_to_a_shared_gradient(method):
    @jax.jit
    @jax.grad
    def gradient(weights, factor, is_used):
        factors = jnp.ones((3, 4)).at[1].set(factor)
        return jnp.where(is_used, path_losses(method, weights, factors), 0).sum()

    with jax.enable_x64(False):
        weights, others = np.asarray(PATH.weights, np.float32), np.array([True, False, True])
        expected = gradient(weights, np.ones(4), others)
        assert np.isfinite(expected).all() and np.any(expected != 0)
        for factor in [1, 0, 1, 1], [1, 1e-20, 1, 1], [1, 1, 1, 1e-20], [1e-30] * 4:
            np.testing.assert_allclose(gradient(weights, np.array(factor, float), others), expected, rtol=1e-6)


def test_a_slope_that_is_not_finite_stays_so_where_it_is_in_use():
    def roots(shared, offsets):
        return jax.vmap(lambda offset: run(jnp.sqrt, shared + offset))(offsets)

    def total(shared, use):
        return jnp.sum(use * roots(shared, jnp.array([3.0, -1.0])))

    assert jax.grad(total)(1.0, jnp.array([1.0, 0.0])) == 0.25
    assert jax.grad(total)(1.0, jnp.array([1.0, 1.0])) == np.inf
    assert not np.isfinite(jax.hessian(total)(1.0, jnp.array([1.0, 1.0])))
    _, pull = jax.vjp(lambda shared: roots(shared, jnp.array([3.0, 0.0])), 1.0)
    np.testing.assert_allclose(jax.linear_transpose(pull, jnp.ones(2))((1.0,))[0], [0.25, 0.5])


@pytest.mark.parametrize("draw", [jaxbc.sample, jaxbc.simulate])
def test_drawn_counts_have_the_gradient_of_their_chances(draw):
    tilt = np.random.default_rng(0).normal(size=(9, 3, 3))

    def gradient(table):
        return np.append(
            *jax.grad(lambda w, mu: jnp.sum(tilt * table(NET.with_weights(w), mu)), (0, 1))(NET.weights, MU)
        )

    drawn = gradient(lambda net, mu: draw(jax.random.key(0), net, mu, 9, 10**6).frequencies)
    expected = gradient(lambda net, mu: jaxbc.first_passage(net, mu, 9))
    np.testing.assert_allclose(drawn, expected, rtol=0.05, atol=1e-3 * np.abs(expected).max())


def test_the_gradient_of_a_squared_error_knows_how_the_noise_changes():
    """Its mean is r (1 - r) / walks, which the derivative of the expected counts alone would not see."""

    def chance(mu):
        return jaxbc.first_passage(NET, mu, 9)[0, 0, 0]

    def squared_error(mu):
        def one(key):
            return (jaxbc.sample(key, NET, mu, 9, 10**4).frequencies[0, 0, 0] - chance(mu)) ** 2

        return 10**4 * jax.vmap(one)(jax.random.split(jax.random.key(0), 4000)).mean()

    expected = jax.grad(lambda mu: chance(mu) * (1 - chance(mu)))(MU)
    np.testing.assert_allclose(jax.grad(squared_error)(MU), expected, atol=0.02)


@pytest.mark.parametrize(("name", "argument"), [("trajectories", 0), ("trajectories", 1), ("visits", 0)])
@pytest.mark.parametrize("wrap", [lambda same: same, jax.jit])
def test_paths_refuse_a_derivative(name, argument, wrap):
    def total(*args):
        return jax.tree.leaves(CALLS[f"keys: simulate_{name}"](*args, jax.random.key(0)))[-1].sum() * args[1][0]

    with pytest.raises(jaxbc.InputError, match="has no derivative"):
        jax.grad(wrap(total), argument)(NET.weights, MU)


def test_the_times_of_visits_follow_mu_and_a_held_path_is_no_obstacle():
    def total_time(mu, weights):
        net = NET.with_weights(jax.lax.stop_gradient(weights))
        return jaxbc.simulate_visits(jax.random.key(0), net, mu, 50).leave[-1]

    time, (by_mu, _) = jax.value_and_grad(total_time, (0, 1))(MU, NET.weights)
    assert by_mu @ MU == pytest.approx(time)


@cache
def masked_gradient(name):
    def total(weights, mu, datas):
        losses = jax.vmap(lambda mu, data: loss(CALLS[name](weights, mu, data)))(mu, datas)
        return jnp.where(np.arange(3) == 1, 0, losses).sum()

    return jax.jit(jax.grad(total))


@EACH_METHOD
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
def test_the_gradient_of_a_batch_gives_lapack_one_matrix_at_a_time(name, on_cpu):
    """Two batched calls in one program can wait for each other for ever."""
    function, args = stacked(name, [Layer("vmap", (WEIGHTS, DATA)), Layer("grad", (WEIGHTS,))])
    calls = [line for line in jax.jit(function).lower(*args).as_text().splitlines() if "@lapack_" in line]
    operands = [re.search(r": \(tensor<(.*?)>", call)[1] for call in calls]
    assert operands and all(operand.count("x") == 2 for operand in operands)
