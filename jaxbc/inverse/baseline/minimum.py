"""Minimising the squares with an optax optimiser, which moves z in theta = z^2 and so needs no bounds."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.baseline.squares import Squares
from jaxbc.inverse.scoring import point_and_fisher, point_at
from jaxbc.numerics.arrays import Scalar, epsilon
from jaxbc.numerics.linalg import dot, inverse_root, truncated_solve, with_ridge
from jaxbc.numerics.line_search import backtracking_lbfgs
from jaxbc.numerics.pool import Stage
from jaxbc.numerics.programs import work_through
from jaxbc.numerics.rules import with_slope


class Descent(NamedTuple):
    """The limits on theta, the stages of the default optimiser, and when any optimiser has stopped."""

    highest: float = 30.0
    """theta is kept below this, where a vertex holds a walk for ever anyway."""
    lowest_start: float = 1e-3
    """At theta = 0 the gradient in z vanishes, and an optimiser would never leave."""
    runaway: float = 5.0
    """With noise a minimum may lie at an infinite theta. So steps are shorter the nearer theta is to this."""
    memory: int = 16
    """Of the default L-BFGS. It is also the greatest length of a stage, after which the coordinates are chosen anew."""
    first_stage: int = 3
    """Far from the minimum the coordinates soon go out of date. Each later stage doubles the iterations."""
    patience: int = 10
    """Iterations in which the loss may fail to fall."""
    patience_without_search: int = 200
    """Optimisers without a line search overshoot for long stretches."""
    roundings: int = 100
    """A change of fewer rounding units is no change."""
    least_gain: float = 0.1
    """A gain below so many rounding units, times the root of the loss, is lost in the rounding of the chances."""
    least_share: float = 1e-9
    """A gain below this share of the loss moves the fit by about a thousandth of a standard error."""


DESCENT = Descent()


class Minimum(NamedTuple):
    """Where the optimiser ended."""

    theta: Float[Array, "m"]
    iterations: Int[Array, ""]
    has_stopped: Bool[Array, ""]
    """Whether the loss had stopped falling."""


class _State(NamedTuple):
    best_z: Float[Array, "m"]
    best_loss: Scalar
    idle: Int[Array, ""]
    """Iterations since the loss last fell by more than rounding."""
    iterations: Int[Array, ""]
    left: Int[Array, ""]
    """Iterations until the end of this stage."""
    stage_loss: Scalar
    """The best loss when it began."""
    y: Float[Array, "m"]
    optimizer_state: optax.OptState
    frame: tuple[Float[Array, "m"], Float[Array, "m m"]] | None
    """The origin and the axes of the optimiser's coordinates y, unless y is z."""
    most: Int[Array, ""]


def _theta(z: Float[Array, "m"]) -> Float[Array, "m"]:
    return jnp.minimum(z**2, DESCENT.highest)


def _axes(squares: Squares, z: Float[Array, "m"], gain: Scalar) -> Float[Array, "m m"]:
    """Rows along which the loss curves about equally.

    Those that the data hardly hold are stiffened by what may be left to gain. That is taken as the ``gain`` of the last
    stage, and at most the loss. Near a minimum the loss itself is mostly noise, and would hold the steps back.
    """
    assert squares.cells is not None
    point, matrix = point_and_fisher(squares.unknowns, squares.cells, _theta(z))
    left_to_gain = jnp.clip(gain, point.loss * point.x / DESCENT.runaway, point.loss)
    stiffness = 4 * jnp.abs(point.gradient) + left_to_gain + epsilon() ** 2
    return inverse_root(with_ridge(8 * z[:, None] * matrix * z, stiffness)) * squares.unknowns.active()


def _minimum_slope(found: Minimum, args: tuple[Any, ...], moved: tuple[Any, ...]) -> Minimum:
    """The gradient stays zero at the vertices that the bound does not hold: d theta = -Hessian^+ d gradient."""
    slope = jax.grad(Squares.loss, 1)
    identity = jnp.eye(len(found.theta))
    gradient, along = jax.linearize(partial(slope, args[0]), found.theta)
    hessian = lax.map(along, identity)
    is_free = gradient <= DESCENT.roundings * found.theta * jnp.abs(jnp.diagonal(hessian)) + epsilon()
    hessian = jnp.where(is_free[:, None] & is_free, hessian + hessian.T, 0) / 2
    inverse = truncated_solve(hessian, identity, DESCENT.roundings * epsilon() * jnp.linalg.norm(hessian), True)[0]
    return found._replace(theta=-is_free.astype(float) * dot(inverse, is_free * slope(moved[0], found.theta)))


def minimum(
    optimizer: optax.GradientTransformation | None, squares: Squares, start: Float[Array, "m"], most: Int[Array, ""]
) -> Minimum:
    """Descend from ``start``. An ``optimizer`` of None is L-BFGS, in coordinates whitened by Gauss-Newton."""
    return with_slope(_minimum_slope)(partial(_descend, optimizer))(squares, start, most)


def _descend(
    optimizer: optax.GradientTransformation | None, squares: Squares, start: Float[Array, "m"], most: Int[Array, ""]
) -> Minimum:
    solver = optax.with_extra_args_support(optimizer or backtracking_lbfgs(DESCENT.memory))
    whitens = optimizer is None and squares.cells is not None
    searches = optax.tree.get(solver.init(start), "grad") is not None
    patience = DESCENT.patience if searches or optimizer is None else DESCENT.patience_without_search

    def fresh_optimizer(y: Float[Array, "m"]) -> optax.OptState:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solver.init(y))

    def new_stage(now: _State) -> _State:
        length = jnp.minimum(jnp.clip(now.iterations, DESCENT.first_stage, DESCENT.memory), now.most - now.iterations)
        y = jnp.zeros_like(start)
        gain = jnp.where(jnp.isinf(now.stage_loss), jnp.inf, now.stage_loss - now.best_loss)
        frame = now.best_z, _axes(squares, now.best_z, gain)
        return now._replace(
            left=length.astype(int), stage_loss=now.best_loss, y=y, optimizer_state=fresh_optimizer(y), frame=frame
        )

    def iterate(now: _State) -> _State:
        def to_z(y: Float[Array, "m"]) -> Float[Array, "m"]:
            return y if now.frame is None else now.frame[0] + dot(y, now.frame[1])

        def loss(y: Float[Array, "m"]) -> Scalar:
            return squares.loss(_theta(to_z(y)))

        if whitens:  # the backward recursion of ``point_at`` is faster than JAX's, and gives half the gradient
            theta, pull = jax.vjp(lambda y: _theta(to_z(y)), now.y)
            _, value, half = point_at(squares.unknowns, squares.cells, theta)
            (gradient,) = pull(2 * half)
        elif searches:
            value, gradient = optax.value_and_grad_from_state(loss)(now.y, state=now.optimizer_state)
        else:
            value, gradient = jax.value_and_grad(loss)(now.y)
        idle = jnp.where(value < now.best_loss * (1 - DESCENT.roundings * epsilon()), 0, now.idle + 1)
        if whitens:  # the gradient then shows what is left to gain
            negligible = DESCENT.least_gain * epsilon() * jnp.sqrt(value) + DESCENT.least_share * value
            idle = jnp.where(jnp.sum(gradient**2) < negligible, patience, idle)
        updates, state = solver.update(gradient, now.optimizer_state, now.y, value=value, grad=gradient, value_fn=loss)
        return now._replace(
            best_z=jnp.where(value < now.best_loss, to_z(now.y), now.best_z),
            best_loss=jnp.fmin(value, now.best_loss),
            idle=idle,
            iterations=now.iterations + 1,
            left=now.left - 1,
            y=now.y + updates,
            optimizer_state=state,
        )

    def needs_stage(now: _State) -> Bool[Array, ""]:
        return (now.idle < patience) & (now.left == 0) & (now.iterations < now.most)

    z = jnp.sqrt(jnp.maximum(start, DESCENT.lowest_start))
    zero = jnp.zeros((), int)
    no_loss = jnp.array(jnp.inf, float)
    first = _State(z, no_loss, zero, zero, zero + most, no_loss, z, fresh_optimizer(z), None, zero + most)
    stages = [Stage(lambda now: (now.idle < patience) & (now.left > 0), iterate)]
    if whitens:
        stages.append(Stage(needs_stage, new_stage))
        first = first._replace(left=zero, frame=(z, jnp.eye(len(z))))
    last = work_through(stages, first)
    return Minimum(_theta(last.best_z), last.iterations, last.idle >= patience)
