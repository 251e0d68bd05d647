"""The differentiable baseline: fit the first-passage frequencies with an optax optimiser."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.course import arrival_table
from jaxbc.inverse.fit import budget, starts
from jaxbc.inverse.fit.curvature import sketched
from jaxbc.inverse.fit.curvature.dense import measure
from jaxbc.inverse.fit.curvature.probes import gradient_at
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.objectives.base import Cells, Terms, most_trials, square_terms
from jaxbc.inverse.fit.prior import Belief, Prior, believe, vertex_hypotheses, yardstick
from jaxbc.inverse.fit.unknowns import Unknowns, log_ratios
from jaxbc.inverse.outcome import condition_number, is_determined, require_start, restore, start_theta, with_sensors
from jaxbc.inverse.symmetry import Classes
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import as_passages
from jaxbc.model.validation import first_status, known_or_measured, problem_status, require_problem
from jaxbc.numerics.arrays import Scalar, epsilon, padded
from jaxbc.numerics.batching import run
from jaxbc.numerics.linalg import dot, eigh, reciprocal_above, truncated_solve
from jaxbc.numerics.programs import program

HIGHEST = 30.0
"""theta is kept below this, where a vertex holds a walk for ever anyway."""
LOWEST_START = 1e-3
"""At theta = 0 the gradient in z vanishes, and an optimiser would never leave."""
MEMORY = 24
"""Of the default L-BFGS. The problem is ill-conditioned, and a longer memory saves more iterations than it costs."""
PATIENCE, PATIENCE_WITHOUT_SEARCH = 4, 200
"""Iterations in which the loss may fail to fall. Optimisers without a line search overshoot for long stretches."""
ROUNDINGS = 100
"""A change of fewer rounding units is no change."""
ON_BOUND = 1e-4
"""z approaches 0 only slowly, so a smaller theta counts as on the bound."""


class Squares(NamedTuple):
    """The sum to minimise."""

    unknowns: Unknowns
    data: Passages

    def loss(self, theta: Float[Array, "m"]) -> Scalar:
        """Over the measured pairs."""
        chain = self.unknowns.chain(theta)
        residual = arrival_table(chain.graph, chain.mu, self.data.steps, False) - self.data.frequencies
        return jnp.sum(jnp.where(self.data.walks > 0, residual, 0) ** 2)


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

    The optimiser, L-BFGS by default, moves z in mu = deg exp(z^2). It stops when the loss has stopped falling.
    Derivatives are those of the minimum, by the implicit function theorem, so they cost no more for a long fit.
    Build a custom ``optimizer`` once: each new one is compiled anew.
    """
    known = known_or_measured(net, require_problem(net, mu_observed, as_passages(data, "least_squares")), data)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    most = min(whole_number("max_iterations", max_iterations), np.iinfo(np.int32).max)
    return run(_least_squares, net, known, data, require_start(net, start), optimizer=optimizer or _lbfgs(), most=most)


@cache
def _lbfgs() -> optax.GradientTransformation:
    return optax.lbfgs(memory_size=MEMORY)


def _least_squares(
    net: Network, known: Float[Array, "b"], data: Passages, start: Array | None, optimizer: Any, most: int
) -> Estimate:
    large = budget.is_large(net.structure, data.steps, len(net.structure.unknown))
    layout = Layout.of(net, pad=not large)
    unknowns = Unknowns(layout.graph(net.weights), padded(known, (layout.sensors,), 1))
    squares = Squares(unknowns, replace(data, counts=layout.pairs(data.counts), walks=layout.pairs(data.walks)))
    theta = None if start is None else start_theta(layout, unknowns.graph, start)
    arrivals = Arrivals.of(data, layout, None if large else unknowns.size)
    status = problem_status(net, known, data)
    return restore(layout, _solve(squares, arrivals, theta, Classes.of(net, layout), status, most, optimizer, large))


class _Run(NamedTuple):
    z: Float[Array, "m"]
    optimiser: Any
    best: Float[Array, "m"]
    lowest: Scalar
    idle: Int[Array, ""]
    """Iterations since the loss last fell by more than rounding."""
    iterations: Int[Array, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(
    optimizer: optax.GradientTransformation, squares: Squares, start: Float[Array, "m"], most: Int[Array, ""]
) -> tuple[Float[Array, "m"], Int[Array, ""]]:
    def loss(z: Float[Array, "m"]) -> Scalar:
        return squares.loss(jnp.minimum(z**2, HIGHEST))

    solver, z = optax.with_extra_args_support(optimizer), jnp.sqrt(jnp.maximum(start, LOWEST_START))
    first = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solver.init(z))
    searches = optax.tree.get(first, "grad") is not None
    patience = PATIENCE if searches else PATIENCE_WITHOUT_SEARCH

    def iterate(now: _Run) -> _Run:
        if searches:
            value, gradient = optax.value_and_grad_from_state(loss)(now.z, state=now.optimiser)
        else:
            value, gradient = jax.value_and_grad(loss)(now.z)
        updates, optimiser = solver.update(gradient, now.optimiser, now.z, value=value, grad=gradient, value_fn=loss)
        falls, lower = value < now.lowest * (1 - ROUNDINGS * epsilon()), value < now.lowest
        best, lowest = jnp.where(lower, now.z, now.best), jnp.where(lower, value, now.lowest)
        return _Run(now.z + updates, optimiser, best, lowest, jnp.where(falls, 0, now.idle + 1), now.iterations + 1)

    state = _Run(z, first, z, jnp.array(jnp.inf, float), jnp.array(0), jnp.array(0))
    state = lax.while_loop(lambda now: (now.idle < patience) & (now.iterations < most), iterate, state)
    return jnp.minimum(state.best**2, HIGHEST), state.iterations


@_minimum.defjvp
def _minimum_jvp(optimizer: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The gradient stays zero at the vertices that the bound does not hold. Flat directions do not move."""
    squares, slope = primals[0], jax.grad(Squares.loss, 1)
    theta, iterations = _minimum(optimizer, *primals)
    gradient, shift = jax.jvp(lambda moved: slope(moved, theta), (squares,), (tangents[0],))
    hessian = lax.map(lambda e: jax.jvp(partial(slope, squares), (theta,), (e,))[1], jnp.eye(len(theta)))
    free = gradient <= ROUNDINGS * theta * jnp.abs(jnp.diagonal(hessian)) + epsilon()
    hessian = jnp.where(free[:, None] & free, hessian + hessian.T, 0) / 2
    inverse = truncated_solve(hessian, jnp.eye(len(theta)), ROUNDINGS * epsilon() * jnp.linalg.norm(hessian), True)[0]
    return (theta, iterations), (-free.astype(float) * dot(inverse, free * shift), np.zeros((), jax.dtypes.float0))


def _unit_squares(chance: Cells, counts: Cells, trials: Float[Array, "..."]) -> Terms:
    """Every arrival of a measured pair counts alike, and the walks that never arrived do not count."""
    counted = (trials > 0) * (jnp.arange(len(chance)) < len(chance) - 1).astype(chance.dtype)[:, None, None]
    return square_terms(chance, counted * counts / jnp.where(trials > 0, trials, 1), counted)


def _verdict(
    squares: Squares, arrivals: Arrivals, theta: Float[Array, "m"], belief: Belief, classes: Classes, large: bool
) -> tuple[Bool[Array, "m"], Int[Array, ""], Scalar]:
    """Which vertices are resolved, the status and the condition number.

    Variances come from the fit's own normal equations, as if every frequency had the noise of a typical arrival.
    """
    (unknowns, data), objective, width = squares, replace(arrivals, rule=_unit_squares), yardstick(Prior(), belief)
    walks = most_trials() if data.is_exact else jnp.clip(data.walks, 1, most_trials())
    noise, count = (data.frequencies + 1 / walks) / walks * (data.walks > 0), unknowns.active().sum()
    level = jnp.sum(noise * data.frequencies) / jnp.maximum(jnp.sum(data.frequencies), epsilon()) + epsilon() ** 2
    if large:
        point, condition = gradient_at(unknowns, objective, theta), jnp.array(jnp.nan, float)
        rows = sketched.inverses(unknowns, objective, theta, level)(jnp.full_like(theta, width**-2)).rows
    else:
        point, fisher = measure(unknowns, objective, theta)
        values, vectors = eigh(jnp.nan_to_num(fisher / level))
        rows = (vectors * jnp.sqrt(reciprocal_above(jnp.maximum(values, 0) + width**-2, 0))).T
        condition = jnp.sqrt(condition_number(values, count))
    remaining = jnp.sum(dot(rows, jnp.where((theta < ON_BOUND) & (point.gradient > 0), 0, point.gradient / level)) ** 2)
    excess = point.loss / (jnp.sum(data.walks > 0) * 1e3 * epsilon() ** 0.75 if data.is_exact else noise.sum())
    effective = noise.sum() ** 2 / jnp.sum(noise**2)
    status = first_status(
        (~(remaining < (1e3 if data.is_exact else 1) + 0.01 * count), Status.NOT_CONVERGED),
        (excess > 1.5 + 10 / jnp.sqrt(effective) + 10 * (not data.independent), Status.MISFIT),
    )
    variance = jnp.pad(jnp.sum(rows**2, 0), (unknowns.first, 0))
    return (is_determined(variance, width, data.is_exact) & (classes.size() == 1))[unknowns.first :], status, condition


@program("optimizer", "large")
def _solve(
    squares: Squares,
    arrivals: Arrivals,
    start: Float[Array, "m"] | None,
    classes: Classes,
    given_status: Int[Array, ""],
    most: Any,
    optimizer: Any,
    large: bool,
) -> Estimate:
    fixed, graph, known = lax.stop_gradient(squares), squares.unknowns.graph, squares.unknowns.known
    assert known is not None
    seen = lax.stop_gradient(log_ratios(graph, known))
    belief = believe(vertex_hypotheses(Prior(), seen, graph.degree[: graph.sensors] > 0))
    if start is None:
        start = jnp.broadcast_to(starts.from_degrees(belief.centre, classes, graph.sensors), graph.unknown.shape)
    theta, iterations = _minimum(optimizer, squares, lax.stop_gradient(start), most)
    resolved, status, condition = _verdict(fixed, *lax.stop_gradient((arrivals, theta)), belief, classes, large)
    status = first_status((given_status != Status.OK, given_status), (True, status))
    hidden = squares.unknowns.chain(theta).mu[graph.sensors :]
    return with_sensors("least_squares", graph, known, hidden, resolved, status, condition, iterations=iterations)
