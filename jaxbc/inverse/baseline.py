"""The optimisation baseline: least squares on the frequencies, with an optax optimiser.

It minimises (r(mu) - frequencies)^2 over the steps of the measured pairs. The optimiser moves z in theta = z^2, and so
needs no bounds. It is posed and concluded as the likelihood fit is, and shares no search with it.
"""

from dataclasses import field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.likelihoods.arrivals import PassageLikelihood
from jaxbc.inverse.likelihoods.base import Block, Cells, Terms, most_trials, square_terms
from jaxbc.inverse.likelihoods.goodness import EXACT_WALKS
from jaxbc.inverse.likelihoods.jacobian import Circle
from jaxbc.inverse.prior import BELIEFS
from jaxbc.inverse.stages.conclusion import condition_number, with_sensors
from jaxbc.inverse.stages.problem import Budget, Packed, pose
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Unknowns, point_and_fisher, point_at
from jaxbc.model import Estimate, Passages
from jaxbc.model.status import Status, is_resolved
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Flag, Scalar, epsilon, pytree, select
from jaxbc.numerics.linalg import dot, eigh, inverse_root, truncated_solve, with_ridge
from jaxbc.numerics.programs import Stage, program, work_through
from jaxbc.numerics.rules import with_slope

BACKTRACKING = 0.25
"""A step that raises the value is tried again at this share of its length."""


class Optimising(NamedTuple):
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


class Margins(NamedTuple):
    """How much noise and misfit are allowed for."""

    shared_walks: int = 10
    """Histograms made from one log count their walks about this many times over."""
    excess: float = 1.5
    excess_deviations: int = 10
    """A misfit has a loss above ``excess`` times that of the noise, by so many of its standard deviations."""
    exact: int = 100
    """On exact data a loss is left by rounding or by a wrong minimum. They count as noisy, with this many times that
    loss."""


OPTIMISING = Optimising()
MARGINS = Margins()


@pytree
class SquareCells(PassageLikelihood):
    """The sum as a likelihood, whose Fisher matrix is the Gauss-Newton matrix J' J."""

    weighs_by_noise: Flag | bool = field(default=False)
    """If true, the matrix is J' diag(r / walks) J in its place, which bounds the covariance of the gradient."""

    def terms(self, cells: Cells, block: Block) -> Terms:
        counts, trials = self.data(block)
        is_arrival = (np.arange(len(cells)) < len(cells) - 1)[:, None, None]
        return square_terms(cells, counts / jnp.where(trials > 0, trials, 1), ((trials > 0) & is_arrival).astype(float))

    def weight(self, points: Circle, chance: Cells, trials: Array) -> Cells:
        """A bin of k steps stands for k cells, each with a k-th of its chance and slope."""
        per_step = np.append(1 / points.membership.sum(1), 0).astype(chance.dtype)[:, None, None]
        noise = (chance * per_step + 1 / jnp.maximum(trials, 1)) / jnp.maximum(trials, 1)
        return (trials > 0) * per_step * jnp.where(self.weighs_by_noise, noise, 1)


class Squares(NamedTuple):
    """The sum, as a function of theta = log(mu / deg) at the hidden slots."""

    unknowns: Unknowns
    data: Passages
    cells: SquareCells | None
    """None if the Gauss-Newton matrix would cost too much."""

    def loss(self, theta: Float[Array, "m"]) -> Scalar:
        """With derivatives of every order, in the problem too."""
        chain = self.unknowns.chain(theta)
        residual = arrival_table(chain.graph, chain.mu, self.data.steps, False) - self.data.frequencies
        return jnp.sum(jnp.where(self.data.walks > 0, residual, 0) ** 2)


@program("is_large", "optimizer")
def solve(
    packed: Packed, most: Int[Array, ""] | int, is_large: bool, optimizer: optax.GradientTransformation | None
) -> Estimate:
    """By slot, in at ``most`` so many iterations. A start below the degree begins on the bound.

    An ``optimizer`` of None is L-BFGS, in coordinates whitened by Gauss-Newton.
    """
    graph = packed.graph
    known = packed.sensor_mu()
    problem = pose(packed._replace(known=known), SquareCells, Budget(), is_large=is_large)
    squares = Squares(problem.unknowns, packed.data, None if is_large else problem.likelihood)  # type: ignore[arg-type]
    found = with_slope(_minimum_slope)(partial(_descend, optimizer))(squares, problem.start, jnp.asarray(most))
    complaint, condition, resolved = _weigh(*lax.stop_gradient((squares, found)), packed.lookalikes)
    hidden = problem.unknowns.chain(found.theta).mu[graph.sensors :]
    estimate = with_sensors("least_squares", graph, known, hidden, resolved, packed.status, complaint, condition)
    return replace(estimate, iterations=found.iterations)


class _Backtracking(NamedTuple):
    memory: optax.OptState
    origin: Float[Array, "m"]
    level: Scalar
    """The last point that was accepted, and its value."""
    step: Float[Array, "m"]


def _backtracking_lbfgs(memory_size: int) -> optax.GradientTransformationExtraArgs:
    """optax's L-BFGS with one evaluation a step, whose ``update`` needs the ``value``.

    In a batch, a line search inside a step would make all wait for the longest.
    """
    inverse = optax.scale_by_lbfgs(memory_size)

    def init(x: Float[Array, "m"]) -> _Backtracking:
        return _Backtracking(inverse.init(x), x, jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x))

    def update(gradient: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        newton, memory = inverse.update(gradient, state.memory, params)
        uphill = ~(dot(newton, gradient) > 0)  # after a pair of negative curvature, the memory starts anew
        memory, step = select(uphill, (inverse.init(params), -gradient), (memory, -newton))
        accepted = _Backtracking(memory, params, given["value"], step)
        state = select(accepted.level <= state.level, accepted, state._replace(step=BACKTRACKING * state.step))
        return state.origin + state.step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


class _End(NamedTuple):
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
    return jnp.minimum(z**2, OPTIMISING.highest)


def _axes(squares: Squares, z: Float[Array, "m"], gain: Scalar) -> Float[Array, "m m"]:
    """Rows along which the loss curves about equally.

    Those that the data hardly hold are stiffened by what may be left to gain. That is taken as the ``gain`` of the last
    stage, and at most the loss. Near a minimum the loss itself is mostly noise, and would hold the steps back.
    """
    assert squares.cells is not None
    point, matrix = point_and_fisher(squares.unknowns, squares.cells, _theta(z))
    left_to_gain = jnp.clip(gain, point.loss * point.x / OPTIMISING.runaway, point.loss)
    stiffness = 4 * jnp.abs(point.gradient) + left_to_gain + epsilon() ** 2
    return inverse_root(with_ridge(8 * z[:, None] * matrix * z, stiffness)) * squares.unknowns.active()


def _minimum_slope(found: _End, args: tuple[Any, ...], moved: tuple[Any, ...]) -> _End:
    """The gradient stays zero at the vertices that the bound does not hold: d theta = -Hessian^+ d gradient."""
    slope = jax.grad(Squares.loss, 1)
    identity = jnp.eye(len(found.theta))
    gradient, along = jax.linearize(partial(slope, args[0]), found.theta)
    hessian = lax.map(along, identity)
    is_free = gradient <= OPTIMISING.roundings * found.theta * jnp.abs(jnp.diagonal(hessian)) + epsilon()
    hessian = jnp.where(is_free[:, None] & is_free, hessian + hessian.T, 0) / 2
    inverse = truncated_solve(hessian, identity, OPTIMISING.roundings * epsilon() * jnp.linalg.norm(hessian), True)[0]
    return found._replace(theta=-is_free.astype(float) * dot(inverse, is_free * slope(moved[0], found.theta)))


def _descend(
    optimizer: optax.GradientTransformation | None, squares: Squares, start: Float[Array, "m"], most: Int[Array, ""]
) -> _End:
    solver = optax.with_extra_args_support(optimizer or _backtracking_lbfgs(OPTIMISING.memory))
    whitens = optimizer is None and squares.cells is not None
    searches = optax.tree.get(solver.init(start), "grad") is not None
    patience = OPTIMISING.patience if searches or optimizer is None else OPTIMISING.patience_without_search

    def fresh_optimizer(y: Float[Array, "m"]) -> optax.OptState:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solver.init(y))

    def new_stage(now: _State) -> _State:
        length = jnp.minimum(
            jnp.clip(now.iterations, OPTIMISING.first_stage, OPTIMISING.memory), now.most - now.iterations
        )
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
        idle = jnp.where(value < now.best_loss * (1 - OPTIMISING.roundings * epsilon()), 0, now.idle + 1)
        if whitens:  # the gradient then shows what is left to gain
            negligible = OPTIMISING.least_gain * epsilon() * jnp.sqrt(value) + OPTIMISING.least_share * value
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

    z = jnp.sqrt(jnp.maximum(start, OPTIMISING.lowest_start))
    zero = jnp.zeros((), int)
    no_loss = jnp.array(jnp.inf, float)
    first = _State(z, no_loss, zero, zero, zero + most, no_loss, z, fresh_optimizer(z), None, zero + most)
    stages = [Stage(lambda now: (now.idle < patience) & (now.left > 0), iterate)]
    if whitens:
        stages.append(Stage(needs_stage, new_stage))
        first = first._replace(left=zero, frame=(z, jnp.eye(len(z))))
    last = work_through(stages, first)
    return _End(_theta(last.best_z), last.iterations, last.idle >= patience)


def _noise(data: Passages) -> Float[Array, "steps b b"]:
    """The variance of each frequency."""
    walks = min(EXACT_WALKS, most_trials()) if data.is_exact else jnp.maximum(data.walks, 1)
    times_counted = 1 if data.independent else MARGINS.shared_walks
    sampling = (data.frequencies + 1 / walks) / walks * (data.walks > 0) * times_counted
    return sampling + (OPTIMISING.roundings * epsilon() * data.frequencies) ** 2


def _resolved(information: Float[Array, "m m"], lookalikes: Lookalikes, is_exact: bool) -> Bool[Array, "m"]:
    """A vertex needs a small variance, and no lookalike: one start cannot tell which of two has which value."""
    rows = inverse_root(with_ridge(information, jnp.ones(1)))  # what the data do not see gets a variance of 1
    return is_resolved(jnp.sum(rows**2, 0), BELIEFS.typical_spread, is_exact) & (lookalikes.size == 1)


def _weigh(squares: Squares, found: _End, lookalikes: Lookalikes) -> tuple[Int[Array, ""], Scalar, Bool[Array, "m"]]:
    """What one minimum shows by itself: a complaint of its fit, its condition number, and which slots it resolves.

    The estimate has the sandwich covariance A^-1 B A^-1, with A = J' J and B the covariance of the gradient.

    A fit that ran out of iterations within its noise has converged. Without a Jacobian nothing is resolved.
    """
    data = squares.data
    cells = squares.cells
    noise = _noise(data)
    has_stopped = found.has_stopped
    if cells is None:
        loss = squares.loss(found.theta)
        condition = jnp.array(jnp.nan, float)
        resolved = jnp.zeros(len(found.theta), bool)
    else:
        points, (bread, meat) = lax.map(
            lambda by_noise: point_and_fisher(squares.unknowns, replace(cells, weighs_by_noise=by_noise), found.theta),
            jnp.array([False, True]),
        )
        loss = points.loss[0]
        gradient = points.gradient[0]
        values, vectors = eigh(jnp.nan_to_num(bread))
        along = dot(jnp.where(found.theta < OPTIMISING.lowest_start, jnp.minimum(gradient, 0), gradient), vectors)
        has_stopped |= jnp.sum(along**2 / (jnp.maximum(values, 0) + noise.max())) < noise.max()
        condition = jnp.sqrt(condition_number(values, squares.unknowns.active().sum()))
        if data.is_exact:
            meat *= jnp.maximum(MARGINS.exact * loss * most_trials() / data.frequencies.sum(), 1)
        meat *= 1 if data.independent else MARGINS.shared_walks
        ridge = OPTIMISING.roundings * epsilon() * jnp.diagonal(meat).max() + jnp.finfo(float).tiny ** 0.5
        white = dot(inverse_root(with_ridge(meat, ridge[None])), bread)
        resolved = _resolved(dot(white.T, white), lookalikes, data.is_exact)
    is_misfit = loss > MARGINS.excess * noise.sum() + MARGINS.excess_deviations * jnp.sqrt(jnp.sum(noise**2))
    return first_status((~has_stopped, Status.NOT_CONVERGED), (is_misfit, Status.MISFIT)), condition, resolved
