"""The differentiable baseline: fit the first-passage frequencies with an optax optimiser."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.course import arrival_table
from jaxbc.inverse.fit import starts
from jaxbc.inverse.fit.curvature.dense import measure
from jaxbc.inverse.fit.curvature.probes import gradient_at
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.objectives.base import Cells, Terms, most_trials, square_terms
from jaxbc.inverse.fit.reconstruct import fit_slots
from jaxbc.inverse.fit.request import Options, Request, is_large
from jaxbc.inverse.fit.uncertainty import EXACT_WALKS
from jaxbc.inverse.fit.unknowns import Unknowns, typical_theta
from jaxbc.inverse.outcome import SURE, condition_number, require_start, restore, start_theta, tolerance, with_sensors
from jaxbc.inverse.symmetry import Classes
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import as_passages
from jaxbc.model.validation import first_status, known_or_measured, require_problem
from jaxbc.numerics.arrays import Scalar, epsilon, frozen, namespace, padded
from jaxbc.numerics.batching import run
from jaxbc.numerics.lbfgs import backtracking_lbfgs
from jaxbc.numerics.linalg import dot, eigh, inverse_root, truncated_solve, with_ridge
from jaxbc.numerics.pool import Stage, work_through
from jaxbc.numerics.programs import program

HIGHEST = 30.0
"""theta is kept below this, where a vertex holds a walk for ever anyway."""
LOWEST_START = 1e-3
"""At theta = 0 the gradient in z vanishes, and an optimiser would never leave."""
MEMORY = 32
"""Of the default L-BFGS. It is also the greatest length of a stage, after which the coordinates are chosen anew."""
FIRST_STAGE = 3
"""Far from the minimum the coordinates soon go out of date. Each later stage doubles the iterations."""
PATIENCE, PATIENCE_WITHOUT_SEARCH = 10, 200
"""Iterations in which the loss may fail to fall. Optimisers without a line search overshoot for long stretches."""
ROUNDINGS = 100
"""A change of fewer rounding units is no change."""
LEAST_GAIN = 0.1
"""A gain below so many rounding units, times the root of the loss, is lost in the rounding of the chances."""
SHARED_WALKS = 10
"""Histograms made from one log count their walks about this many times over."""
EXCESS, EXCESS_DEVIATIONS = 1.5, 10
"""A misfit has a loss above this many times that of the noise, by so many of its standard deviations."""


class Squares(NamedTuple):
    """The sum to minimise."""

    unknowns: Unknowns
    data: Passages
    cells: Arrivals | None
    """The same sum, for its Gauss-Newton matrix; None if that would cost too much."""

    def loss(self, theta: Float[Array, "m"]) -> Scalar:
        """Over the measured pairs."""
        chain = self.unknowns.chain(theta)
        residual = arrival_table(chain.graph, chain.mu, self.data.steps, False) - self.data.frequencies
        return jnp.sum(jnp.where(self.data.walks > 0, residual, 0) ** 2)

    def quick_loss(self, theta: Float[Array, "m"]) -> Scalar:
        """The same, with a faster first derivative in theta and no other."""
        loss = jax.custom_jvp(lambda squares, x: squares.loss(x))

        @loss.defjvp
        def slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
            point = gradient_at(primals[0].unknowns, primals[0].cells, primals[1])
            return point.loss, 2 * dot(point.gradient, tangents[1])

        return loss(self, theta)


def least_squares(
    net: Network,
    mu_observed: PerSensor | None,
    data: Passages,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: PerVertex | None = None,
    max_iterations: int = 3000,
) -> Estimate:
    """Minimise the sum of (r(mu) - frequencies)^2 over the measured pairs, under mu >= deg.

    The optimiser moves z in mu = deg exp(z^2), from one start, until the loss has stopped falling. The default is
    L-BFGS, in coordinates that make the Gauss-Newton matrix the identity. Build a custom ``optimizer`` once: each new
    one is compiled anew. Derivatives are those of the minimum, by the implicit function theorem.

    One start cannot see rival minima. So a vertex is resolved only if ``reconstruct`` resolves it, at about this value.
    """
    known = known_or_measured(net, require_problem(net, mu_observed, as_passages(data, "least_squares")), data)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    most = min(whole_number("max_iterations", max_iterations), np.iinfo(np.int32).max)
    return run(_least_squares, net, known, data, require_start(net, start), optimizer=optimizer, most=most)


def _unit_squares(chance: Cells, counts: Cells, trials: Float[Array, "..."]) -> Terms:
    """Every arrival of a measured pair counts alike, and the walks that never arrived do not count."""
    counted = (trials > 0) * (jnp.arange(len(chance)) < len(chance) - 1).astype(chance.dtype)[:, None, None]
    return square_terms(chance, counted * counts / jnp.where(trials > 0, trials, 1), counted)


def _least_squares(
    net: Network, known: Float[Array, "b"], data: Passages, start: Array | None, optimizer: Any, most: int
) -> Estimate:
    xp, nowhere = namespace(data), np.full(net.structure.size, np.nan, known.dtype)
    witness = data if data.independent else Passages(*(xp.asarray(x) / SHARED_WALKS for x in (data.counts, data.walks)))
    request = frozen(Request(net, known, witness, start=nowhere))  # type: ignore[arg-type]
    layout, reference = fit_slots(request, Options(), error_bars=True)
    unknowns, cells = Unknowns(layout.graph(net.weights), padded(known, (layout.sensors,), 1)), None
    if not is_large(request, Options()):
        cells = replace(Arrivals.of(data, layout, unknowns.size), rule=_unit_squares)
    table = replace(data, counts=layout.pairs(data.counts), walks=layout.pairs(data.walks))
    theta = None if start is None else start_theta(layout, unknowns.graph, start)
    classes = Classes.of(net, layout, None)
    return restore(layout, _solve(Squares(unknowns, table, cells), theta, classes, reference, most, optimizer))


class _Run(NamedTuple):
    best: Float[Array, "m"]
    """z."""
    lowest: Scalar
    idle: Int[Array, ""]
    """Iterations since the loss last fell by more than rounding."""
    iterations: Int[Array, ""]
    left: Int[Array, ""]
    """Iterations until the end of this stage."""
    y: Float[Array, "m"]
    memory: Any
    frame: tuple[Float[Array, "m"], Float[Array, "m m"]] | None
    """The origin and the axes of y, unless y is z."""
    most: Int[Array, ""]


def _theta(z: Float[Array, "m"]) -> Float[Array, "m"]:
    return jnp.minimum(z**2, HIGHEST)


def _axes(squares: Squares, z: Float[Array, "m"]) -> Float[Array, "m m"]:
    """Rows along which the loss curves about equally. Its own size stiffens those that the data hardly hold."""
    assert squares.cells is not None
    point, matrix = measure(squares.unknowns, squares.cells, _theta(z))
    stiffness = 4 * jnp.abs(point.gradient) + point.loss + epsilon() ** 2
    return inverse_root(with_ridge(8 * z[:, None] * matrix * z, stiffness)) * squares.unknowns.active()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(
    optimizer: Any, squares: Squares, start: Float[Array, "m"], most: Int[Array, ""]
) -> tuple[Float[Array, "m"], Int[Array, ""], Bool[Array, ""]]:
    """theta, the iterations, and whether the loss had stopped falling."""
    solver = optax.with_extra_args_support(optimizer or backtracking_lbfgs(MEMORY))
    whitens = optimizer is None and squares.cells is not None
    searches = optax.tree.get(solver.init(start), "grad") is not None
    patience = PATIENCE if searches or optimizer is None else PATIENCE_WITHOUT_SEARCH

    def blank_memory(y: Float[Array, "m"]) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solver.init(y))

    def new_stage(now: _Run) -> _Run:
        length = jnp.clip(now.iterations, FIRST_STAGE, MEMORY)
        y, left = jnp.zeros_like(start), jnp.minimum(length, most - now.iterations).astype(int)
        return now._replace(left=left, y=y, memory=blank_memory(y), frame=(now.best, _axes(squares, now.best)))

    def iterate(now: _Run) -> _Run:
        def to_z(y: Float[Array, "m"]) -> Float[Array, "m"]:
            return y if now.frame is None else now.frame[0] + dot(y, now.frame[1])

        def loss(y: Float[Array, "m"]) -> Scalar:
            return (squares.quick_loss if whitens else squares.loss)(_theta(to_z(y)))

        if searches:
            value, gradient = optax.value_and_grad_from_state(loss)(now.y, state=now.memory)
        else:
            value, gradient = jax.value_and_grad(loss)(now.y)
        idle = jnp.where(value < now.lowest * (1 - ROUNDINGS * epsilon()), 0, now.idle + 1)
        if whitens:  # the gradient then shows what is left to gain
            idle = jnp.where(jnp.sum(gradient**2) < LEAST_GAIN * epsilon() * jnp.sqrt(value), patience, idle)
        updates, memory = solver.update(gradient, now.memory, now.y, value=value, grad=gradient, value_fn=loss)
        best, lowest = jnp.where(value < now.lowest, to_z(now.y), now.best), jnp.fmin(value, now.lowest)
        now = now._replace(iterations=now.iterations + 1, left=now.left - 1)
        return now._replace(best=best, lowest=lowest, idle=idle, y=now.y + updates, memory=memory)

    stages = [Stage(lambda now: (now.idle < patience) & (now.left > 0), iterate)]
    z, zero = jnp.sqrt(jnp.maximum(start, LOWEST_START)), jnp.zeros((), int)
    first = _Run(z, jnp.array(jnp.inf, float), zero, zero, zero + most, z, blank_memory(z), None, zero + most)
    if whitens:
        stages.append(
            Stage(lambda now: (now.idle < patience) & (now.left == 0) & (now.iterations < now.most), new_stage)
        )
        first = first._replace(left=zero, frame=(z, jnp.eye(len(z))))
    last = work_through(stages, first)
    return _theta(last.best), last.iterations, last.idle >= patience


@_minimum.defjvp
def _minimum_jvp(optimizer: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The gradient stays zero at the vertices that the bound does not hold. Flat directions do not move."""
    squares, slope, still = primals[0], jax.grad(Squares.loss, 1), np.zeros((), jax.dtypes.float0)
    theta, *rest = _minimum(optimizer, *primals)
    gradient, shift = jax.jvp(lambda moved: slope(moved, theta), (squares,), (tangents[0],))
    hessian = lax.map(lambda e: jax.jvp(partial(slope, squares), (theta,), (e,))[1], jnp.eye(len(theta)))
    free = gradient <= ROUNDINGS * theta * jnp.abs(jnp.diagonal(hessian)) + epsilon()
    hessian = jnp.where(free[:, None] & free, hessian + hessian.T, 0) / 2
    inverse = truncated_solve(hessian, jnp.eye(len(theta)), ROUNDINGS * epsilon() * jnp.linalg.norm(hessian), True)[0]
    return (theta, *rest), (-free.astype(float) * dot(inverse, free * shift), still, still)


def _check(squares: Squares, theta: Float[Array, "m"], stopped: Bool[Array, ""]) -> tuple[Int[Array, ""], Scalar]:
    """The status and the condition number. A fit that ran out of iterations within its noise has converged."""
    data, active = squares.data, squares.unknowns.active()
    walks = min(EXACT_WALKS, most_trials()) if data.is_exact else jnp.maximum(data.walks, 1)
    noise = (data.frequencies + 1 / walks) / walks * (data.walks > 0) * (1 if data.independent else SHARED_WALKS)
    noise += (ROUNDINGS * epsilon() * data.frequencies) ** 2
    condition = jnp.array(jnp.nan, float)
    if squares.cells is None:
        loss = squares.loss(theta)
    else:
        point, matrix = measure(squares.unknowns, squares.cells, theta)
        (values, vectors), loss = eigh(jnp.nan_to_num(matrix)), point.loss
        along = dot(jnp.where(theta < LOWEST_START, jnp.minimum(point.gradient, 0), point.gradient), vectors)
        stopped |= jnp.sum(along**2 / (jnp.maximum(values, 0) + noise.max())) < noise.max()
        condition = jnp.sqrt(condition_number(values, active.sum()))
    misfit = loss > EXCESS * noise.sum() + EXCESS_DEVIATIONS * jnp.sqrt(jnp.sum(noise**2))
    return first_status((~stopped, Status.NOT_CONVERGED), (misfit, Status.MISFIT)), condition


@program("optimizer")
def _solve(
    squares: Squares,
    start: Float[Array, "m"] | None,
    lookalikes: Classes,
    reference: Estimate,
    most: Any,
    optimizer: Any,
) -> Estimate:
    graph, known, b = squares.unknowns.graph, squares.unknowns.known, squares.unknowns.graph.sensors
    assert known is not None and reference.stderr is not None
    if start is None:
        start = jnp.broadcast_to(starts.from_degrees(typical_theta(graph, known), lookalikes, b), graph.unknown.shape)
    theta, iterations, stopped = _minimum(optimizer, squares, lax.stop_gradient(start), most)
    status, condition = _check(*lax.stop_gradient((squares, theta)), stopped)
    status = first_status((reference.status > Status.FAILED, reference.status), (True, status))
    mu = squares.unknowns.chain(theta).mu
    error = jnp.abs(jnp.log(mu / reference.mu)) + SURE * reference.stderr / reference.mu
    resolved = reference.resolved & (error < np.log1p(tolerance(squares.data.is_exact)))
    return with_sensors("least_squares", graph, known, mu[b:], resolved[b:], status, condition, iterations=iterations)
