"""One local fit of a large network: projected L-BFGS, preconditioned by fresh sketches of the Fisher matrix."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbc.inverse.derivatives import loss_and_gradient
from jaxbc.inverse.likelihood import Likelihood
from jaxbc.inverse.linalg import dot
from jaxbc.inverse.posterior import Task
from jaxbc.inverse.prior import Belief, after_fit, penalty
from jaxbc.inverse.sketched import Preconditioner, patch_fisher

MEMORY = 20
"""Iterations in a round, all of which L-BFGS remembers."""
TOLERANCE = 2e-3
"""The squared distance left to the minimum, in standard errors per unknown."""


class State(NamedTuple):
    """Between two rounds."""

    theta: Annotated[Array, "m"]
    deviance: Annotated[Array, ""]
    gradient: Annotated[Array, "m"]
    belief: Belief
    variance: Annotated[Array, "m"]
    iterations: Annotated[Array, ""]
    converged: Annotated[Array, ""]
    done: Annotated[Array, ""]


class _Descent(NamedTuple):
    theta: Annotated[Array, "m"]
    deviance: Annotated[Array, ""]
    gradient: Annotated[Array, "m"]
    moves: Annotated[Array, "memory m"]
    changes: Annotated[Array, "memory m"]
    direction: Annotated[Array, "m"]
    length: Annotated[Array, ""]
    remaining: Annotated[Array, ""]
    iterations: Annotated[Array, ""]


def begin(model: Likelihood, belief: Belief, theta: Annotated[Array, "m"]) -> State:
    """The state before the first round."""
    deviance, gradient = loss_and_gradient(model, theta)
    variance, no = jnp.full_like(theta, belief.spread**2), jnp.array(False)
    return State(theta, deviance, gradient, belief, variance, jnp.array(0), no, no)


def _direction(
    inverse: Preconditioner, slope: Annotated[Array, "m"], moves: Annotated[Array, "memory m"], changes: Array
) -> Annotated[Array, "m"]:
    """The two-loop recursion, newest pair first. Pairs without positive curvature are skipped."""
    curvature = jnp.sum(moves * changes, 1)
    pairs = moves, changes, jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)

    def remove(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        share = pair[2] * dot(pair[0], vector)
        return vector - share * pair[1], share

    def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        return vector + (pair[3] - pair[2] * dot(pair[1], vector)) * pair[0], None

    vector, shares = lax.scan(remove, slope, pairs)
    scale = jnp.where(curvature[0] > 0, curvature[0] / dot(changes[0], inverse.apply(changes[0])), 0.5)
    return -lax.scan(restore, scale * inverse.apply(vector), (*pairs, shares), reverse=True)[0]


def advance(task: Task, state: State, most: int) -> State:
    """Sketch the curvature, descend, and learn the prior anew."""
    model, belief, m = task.model, state.belief, len(state.theta)
    dispersion, precision = model.dispersion(state.deviance), belief.spread**-2

    def slope_at(theta: Array, gradient: Array) -> Annotated[Array, "m"]:
        return gradient / dispersion + precision * (theta - belief.centre)

    def held_at(theta: Array, gradient: Array) -> Annotated[Array, "m"]:
        return (theta <= 0) & (slope_at(theta, gradient) > 0)

    fisher = patch_fisher(model, state.theta, state.iterations + 1, 3) / dispersion
    held = held_at(state.theta, state.gradient)
    inverse = Preconditioner.build(model, fisher, precision + held * 10 * jnp.einsum("pii->pi", fisher).max())

    def aim(now: _Descent) -> _Descent:
        free = ~held_at(now.theta, now.gradient)
        slope = free * slope_at(now.theta, now.gradient)
        direction = free * _direction(inverse, slope, now.moves, now.changes * free)
        return now._replace(direction=jnp.clip(direction, -1, 1), remaining=-dot(slope, direction))

    def iterate(now: _Descent) -> _Descent:
        now = aim(now)
        theta = jnp.maximum(now.theta + now.length * now.direction, 0)
        deviance, gradient = loss_and_gradient(model, theta)
        drop = (now.deviance - deviance) / (2 * dispersion) + penalty(belief, now.theta) - penalty(belief, theta)
        change = slope_at(theta, gradient) - slope_at(now.theta, now.gradient)
        moves, changes = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in ((theta - now.theta, now.moves), (change, now.changes))
        )
        taken = _Descent(
            theta, deviance, gradient, moves, changes, now.direction, jnp.minimum(4 * now.length, 1), *now[-2:]
        )
        now = jax.tree.map(lambda x, y: jnp.where(drop > 0, x, y), taken, now._replace(length=now.length / 4))
        return now._replace(iterations=now.iterations + 1)

    def going(now: _Descent) -> Array:
        outdated = model.dispersion(now.deviance) < dispersion / 100
        return (
            (now.iterations < jnp.minimum(MEMORY, most - state.iterations))
            & (now.remaining > TOLERANCE * m)
            & ~outdated
        )

    memory = jnp.zeros((MEMORY, m))
    first = _Descent(*state[:3], memory, memory, state.theta, jnp.ones(()), jnp.array(jnp.inf, float), jnp.array(0))
    last = lax.while_loop(going, iterate, first)
    variance = inverse.diagonal(m)
    learnt = after_fit(task.prior, task.seen, belief, last.theta, variance)
    pull = (last.theta - learnt.centre) / learnt.spread**2 - (last.theta - belief.centre) * precision
    steady = (dot(pull, inverse.apply(pull)) < 5 * TOLERANCE * m) & (model.dispersion(last.deviance) > dispersion / 1.5)
    freed = jnp.sum(held & ~held_at(last.theta, last.gradient))
    converged = (last.remaining <= TOLERANCE * m) & steady & (freed <= 0.01 * m)
    iterations = state.iterations + last.iterations
    done = converged | (iterations >= most) | ~jnp.isfinite(last.deviance + last.remaining)
    return State(*last[:3], learnt, variance, iterations, converged, done)
