"""The rules themselves, and the linear algebra that is built on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.test_util import check_grads

from jaxbc.numerics import linalg
from jaxbc.numerics.rules import implicit_root, with_slope

RNG = np.random.default_rng(0)
TALL = RNG.normal(size=(6, 4))
COLUMNS = RNG.normal(size=(6, 2))


def cube_root(x):
    """Its value says nothing of its slope, so only the rule can give that."""
    value = jnp.cbrt(lax.stop_gradient(x))
    return implicit_root(lambda x, y: y**3 - x, lambda _, operator, rhs: rhs / operator(jnp.ones(())), x, value)


@pytest.mark.parametrize("around", [lambda f, x: lax.map(f, x), lambda f, x: jax.vmap(jax.checkpoint(f))(x)])
def test_a_rule_holds_to_the_third_order_inside_a_loop(around):
    def third(function):
        return jax.jacfwd(jax.jacrev(jax.grad(lambda x: around(function, x).prod())))(np.array([2.0, 5.0]))

    np.testing.assert_allclose(third(cube_root), third(jnp.cbrt), rtol=1e-10)


def test_a_result_of_shared_arguments_keeps_its_batch_axis_under_a_gradient():
    pair = with_slope(lambda _, __, moved: (2 * moved[0], moved[0] * moved[1]))(lambda x, y: (2 * x, x * y))
    gradient = jax.grad(lambda x: sum(part.sum() for part in jax.vmap(pair, (None, 0))(x, np.arange(3.0))))(1.0)
    assert gradient == 3 * 2 + (0 + 1 + 2)


FUNCTIONS = {
    "pencil": lambda a: linalg.pencil(a.T @ a, jnp.array([0.5, 2.0]), jnp.asarray(COLUMNS[:4])),
    "inverse_root": lambda a: linalg.inverse_root(a.T @ a),
    "span": lambda a: (lambda basis: basis @ basis.T)(linalg.span(a)),
    "least_norm": lambda a: (lambda x, factors: (x, factors.values))(*linalg.least_norm(a, COLUMNS, jnp.ones(()))),
    "truncated_solve": lambda a: linalg.truncated_solve(a.T @ a, COLUMNS[:4], jnp.ones(()), symmetric=True)[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_of_a_batch_of_factorisations_match_differences(name):
    def total(shared):
        results = jax.vmap(lambda scale: FUNCTIONS[name](scale * shared))(np.array([1.0, 1.05]))
        return sum(jnp.sin(x).sum() for x in jax.tree.leaves(results))

    gradient = jax.jit(jax.grad(total))
    step = 1e-6 * np.random.default_rng(1).normal(size=TALL.shape)
    curvature = np.tensordot(jax.jit(jax.hessian(total))(TALL), step)
    np.testing.assert_allclose(np.vdot(gradient(TALL), step), (total(TALL + step) - total(TALL - step)) / 2, rtol=1e-6)
    np.testing.assert_allclose(curvature, (gradient(TALL + step) - gradient(TALL - step)) / 2, rtol=1e-5, atol=1e-12)


def test_gmres_solves_beyond_its_memory_and_has_derivatives():
    size = 2 * linalg.GMRES_LIMITS["restart"]
    rng = np.random.default_rng(0)
    change, rhs = 0.7 * rng.normal(size=(size, size)) / np.sqrt(size), rng.normal(size=size)
    solve = jax.jit(lambda change, rhs: linalg.solve_near_identity(lambda x: x + change @ x, rhs))
    np.testing.assert_allclose(solve(change, rhs), np.linalg.solve(np.eye(size) + change, rhs), atol=1e-8)
    np.testing.assert_array_equal(solve(change, 0 * rhs), 0)
    check_grads(solve, (change, rhs), 1, eps=1e-5, rtol=1e-4)


def test_gmres_gives_nan_where_there_is_no_solution():
    assert np.isnan(linalg.solve_near_identity(lambda x: x * np.array([1.0, 2.0, 0.0]), jnp.ones(3))).all()
