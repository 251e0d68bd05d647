"""The caller's settings of JAX: its precision, and its checking modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbc
from tests.cases import checking
from tests.transformations.calls import CALLS, MU, NET, STEPS, kind_of, members, problem
from tests.transformations.layers import Layer, assert_close, assert_shapes, loss

KINDS = "passages", "sightings", "visits"
METHODS = [f"{kind}: direct" for kind in KINDS] + ["passages: least_squares", "passages: reconstruct"]
METHODS += [pytest.param(f"{kind}: reconstruct", marks=pytest.mark.slow) for kind in KINDS[1:]]


@pytest.mark.parametrize("name", METHODS)
def test_a_plain_call_passes_the_checking_modes(name):
    args = problem(name)
    with checking():
        found = CALLS[name](*args)
    assert_close(found, CALLS[name](*args), 1e-12)


@pytest.mark.parametrize(
    "name", ["passages: intervals", "visits: direct", "sightings: least_squares", "passages: paper"]
)
def test_the_gradient_of_a_batch_is_traced_under_the_checking_modes(name):
    members(kind_of(name))
    with checking():
        assert_shapes(name, [Layer("vmap", (1, 2)), Layer("grad", (0, 1))])


@pytest.mark.parametrize("name", ["passages: direct", "passages: log_likelihood"])
def test_a_gradient_without_jit_passes_the_checking_modes(name):
    weights, mu, _ = problem(name)
    datas = members("passages")[2]
    gradient = jax.grad(lambda weights: loss(jax.vmap(CALLS[name], (None, None, 0))(weights, mu, datas)))
    with checking():
        found = gradient(weights)
    assert_close(found, jax.jit(gradient)(weights), 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_what_users_hold_is_traced_under_the_checking_modes(kind):
    weights, mu, datas = members(kind)

    def use(weights, data):
        net = NET.with_weights(weights)
        again = jaxbc.Network.from_dense(net.to_dense(), NET.observed)
        return again.degree, data.is_valid(), data.frequencies if kind == "passages" else data.totals()

    def shares(weights, mu, datas):
        return jax.vmap(CALLS[f"{kind}: direct"])(weights, mu, datas).share

    with checking():
        assert jax.eval_shape(jax.vmap(use), weights, datas)[0].shape == mu.shape
        assert jax.eval_shape(shares, weights, mu, datas).shape == mu.shape


def test_debug_nans_stops_at_a_documented_nan():
    apart = jaxbc.Network.from_edges([(0, 1)], observed=[0], labels=range(3), allow_unreachable=True)
    data = jaxbc.Passages.exact(jaxbc.first_passage(apart, [2, 3, 1], STEPS))
    recover = jax.jit(lambda data: jaxbc.direct(apart, [2], data).mu)
    assert np.isnan(recover(data)).tolist() == [False, False, True]
    jax.clear_caches()
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        recover(data)


def in_precision(tree, dtype):
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x, dtype)) if x.dtype.kind == "f" else x, tree)


@pytest.mark.parametrize("name", METHODS)
def test_what_was_made_before_x64_was_switched_on_is_converted(name):
    method = getattr(jaxbc, name.split()[1])
    single = in_precision((NET, MU[:3], problem(name)[2]), np.float32)
    found = method(*single)
    assert found.mu.dtype == np.float64
    assert_close(found, method(*in_precision(single, np.float64)), 1e-12)
    assert jax.eval_shape(method, *single).mu.dtype == np.float64


def test_what_was_made_under_x64_serves_without_it():
    data = problem("passages: direct")[2]
    with jax.enable_x64(False):
        found = jaxbc.direct(NET, MU[:3], data).mu
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, jaxbc.direct(NET, MU[:3], data).mu, rtol=1e-3)


def test_a_converted_log_keeps_its_rows():
    events = jaxbc.simulate_visits(jax.random.key(0), NET, MU, 500, 2)
    with jax.enable_x64(False):
        net = NET.with_weights(np.asarray(NET.weights))
        visits = jaxbc.Visits.from_events(net, *map(np.asarray, events))
    table = jaxbc.occupancy(jaxbc.reconstruct(net, None, visits, weight_spread=0), visits)
    assert table["walk"].nunique() == 2


@pytest.mark.parametrize("name", ["passages: direct", "passages: least_squares, judged", "keys: simulate"])
def test_one_network_is_traced_in_both_precisions(name):
    """JAX remembers the type that it gave an array of indices, so the network must not hand it the same one twice."""
    weights, mu, data = problem(name)
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            args = in_precision((weights, mu), dtype)
            result = jax.jit(lambda *args: CALLS[name](*args)).lower(*args, data).out_info
        assert jax.tree.leaves(result)[0].dtype == dtype


def test_a_warning_names_the_line_of_the_caller():
    _, mu, data = problem("passages: reconstruct")
    with pytest.warns(jaxbc.MisfitWarning) as caught:
        jaxbc.reconstruct(NET, 2 * mu[:3], data)
    assert caught[0].filename == __file__


def in_own_precision(name, inner):
    """A caller's function that sets the precision for one call."""
    _, mu, data = problem(name)

    def function(weights):
        with jax.enable_x64(inner):
            result = jax.tree.leaves(CALLS[name](weights, mu, data))[0]
            assert result.dtype == (np.float64 if inner else np.float32)
            return result.astype(np.float32)

    return function


@pytest.mark.parametrize(
    ("name", "inner"),
    [
        ("keys: sample", True),
        ("passages: direct", True),
        ("passages: direct", False),
        pytest.param("passages: reconstruct", True, marks=pytest.mark.slow),
    ],
)
def test_a_call_inside_enable_x64_keeps_its_precision_under_maps_from_outside(name, inner):
    function = jax.jit(in_own_precision(name, inner))
    weights = np.asarray(members(kind_of(name))[0][:2], np.float32)
    with jax.enable_x64(inner):
        expected = np.stack([function(row) for row in weights])
    with jax.enable_x64(not inner):
        np.testing.assert_allclose(jax.vmap(function)(weights), expected, rtol=1e-4)
        np.testing.assert_allclose(jaxbc.batch(function)(weights), expected, rtol=1e-4)


def test_a_derivative_from_outside_enable_x64_is_refused_with_the_cause():
    function = in_own_precision("model: first_passage", True)
    weights = np.asarray(NET.weights, np.float32)
    for derivative in jax.jacfwd(jax.jit(function)), jax.jacrev(jax.jit(function)), jax.jacrev(function):
        with jax.enable_x64(False), pytest.raises(jaxbc.InputError, match="around the whole transformation"):
            derivative(weights)
