"""One local fit: damped Fisher scoring under the bound theta >= 0."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbc.inverse.derivatives import Point, evaluate
from jaxbc.inverse.likelihood import Likelihood
from jaxbc.inverse.linalg import dot, solve_positive
from jaxbc.inverse.prior import Belief, penalty
from jaxbc.model.arrays import epsilon


class Quadratic(NamedTuple):
    """The objective around a point: half the deviance over its dispersion, plus the prior."""

    gradient: Annotated[Array, "m"]
    curvature: Annotated[Array, "m m"]

    def gain(self, step: Annotated[Array, "m"]) -> Annotated[Array, ""]:
        """By how much a step should lower the objective."""
        return -jnp.sum(step * (self.gradient + dot(self.curvature, step) / 2))


def with_ridge(matrix: Annotated[Array, "... m m"], ridge: Array) -> Annotated[Array, "... m m"]:
    """Add to the diagonal, and a little more so that rounding cannot make the matrix indefinite."""
    return matrix + jnp.eye(matrix.shape[-1]) * (ridge + 4 * epsilon() * matrix)


def quadratic(model: Likelihood, point: Point, belief: Belief) -> Quadratic:
    """The local model of the objective."""
    dispersion, precision = model.dispersion(point.loss), belief.spread**-2
    gradient = point.gradient / dispersion + precision * (point.theta - belief.centre)
    return Quadratic(gradient, with_ridge(point.fisher / dispersion, precision))


def bounded_step(local: Quadratic, theta: Annotated[Array, "m"], damping: Array) -> Annotated[Array, "m"]:
    """The damped Newton step, solved again with the vertices that it takes across the bound held there."""
    matrix = local.curvature + damping * jnp.eye(len(theta))

    def solve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, held, count = state
        held |= theta + step < 0
        rhs = jnp.where(held, -theta, dot(matrix, held * theta) - local.gradient)
        return solve_positive(jnp.where(held[:, None] | held, jnp.eye(len(theta)), matrix), rhs), held, count + 1

    def crosses(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] == 0) | (state[2] < 4) & jnp.any(theta + state[0] < 0)

    start = jnp.zeros_like(theta), (theta <= 0) & (local.gradient > 0), jnp.array(0)
    step = jnp.maximum(lax.while_loop(crosses, solve, start)[0], -theta)
    return step / jnp.maximum(jnp.abs(step).max(), 1)


class Descent(NamedTuple):
    """The state of a local fit."""

    point: Point
    trial: Annotated[Array, "m"]
    promised: Annotated[Array, ""]
    caution: Annotated[Array, ""]
    """The damping per unit of gradient: the inverse of a trust radius."""
    iterations: Annotated[Array, ""]
    converged: Annotated[Array, ""]


def blank_point(model: Likelihood, theta: Annotated[Array, "m"]) -> Point:
    """A point that any other beats."""
    shapes = jax.eval_shape(evaluate, model, theta)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(
        theta=theta, loss=jnp.array(jnp.inf, float)
    )


def advantage(model: Likelihood, belief: Belief, old: Point, new: Point, dispersion: Array) -> Annotated[Array, ""]:
    """By how much ``new`` lowers the objective; infinite if ``old`` is blank."""
    drop = (old.loss - new.loss) / (2 * dispersion) + penalty(belief, old.theta) - penalty(belief, new.theta)
    return jnp.where(jnp.isinf(old.loss), jnp.inf, drop)


def descend(model: Likelihood, belief: Belief, start: Annotated[Array, "m"], most: int) -> Descent:
    """Iterate from ``start`` until a step is worth less than a hundredth of a standard error."""
    tolerance = max(1e-4, 30 * epsilon() ** 0.5)

    def iterate(state: Descent) -> Descent:
        new = evaluate(model, state.trial)
        ratio = advantage(model, belief, state.point, new, model.dispersion(state.point.loss)) / state.promised
        point = jax.tree.map(lambda x, y: jnp.where(ratio > 0, x, y), new, state.point)
        caution = state.caution * jnp.where(ratio > 0.6, 0.125, jnp.where(ratio > 0.2, 1, 6))
        local = quadratic(model, point, belief)
        damping = caution * jnp.linalg.norm(jnp.where((point.theta <= 0) & (local.gradient > 0), 0, local.gradient))
        step = bounded_step(local, point.theta, damping)
        promised = local.gain(step)
        undamped = damping * jnp.minimum(belief.spread, 1) ** 2 < 1
        small = promised < tolerance * jnp.where(undamped | (caution > 1e3), 1, 1e-4)
        converged = small & ((promised >= 0) | (caution > 1e3) | (jnp.abs(step).max() < 1e-6))
        trial = jnp.maximum(point.theta + step, 0)
        return Descent(point, trial, jnp.maximum(promised, 1e-30), caution, state.iterations + 1, converged)

    def going(state: Descent) -> Array:
        finite = jnp.isfinite(state.point.loss) | (state.iterations == 0)
        return ~state.converged & (state.iterations < most) & finite

    first = Descent(blank_point(model, start), start, jnp.ones(()), jnp.ones(()) * 0.4, jnp.array(0), jnp.array(False))
    return lax.while_loop(going, iterate, first)
