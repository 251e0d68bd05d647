"""The differentiable baseline: fit the first-passage frequencies with an optax optimiser."""

from functools import cache, partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxbc.forward.passage import arrival_table
from jaxbc.inverse import sketched, starts
from jaxbc.inverse.batching import looped_on_cpu
from jaxbc.inverse.derivatives import column_width, evaluate, is_large, loss_and_gradient
from jaxbc.inverse.likelihood import Likelihood, Terms, likelihood, most_trials, mu_from
from jaxbc.inverse.linalg import dot, eigh, reciprocal_above, truncated_solve
from jaxbc.inverse.outcome import assemble, from_degree, log_ratios, nothing_hidden, require_start
from jaxbc.inverse.posterior import determined
from jaxbc.inverse.prior import Prior, before_data, yardstick
from jaxbc.inverse.symmetry import symmetry_classes
from jaxbc.model.arrays import epsilon
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import as_passages
from jaxbc.model.validation import first_status, problem_status, require_problem

Problem = tuple[Network, Annotated[Array, "b"], Passages]
HIGHEST = 30.0
"""theta is kept below this, where a vertex holds a walk for ever anyway."""


def least_squares(
    net: Network,
    mu_observed: Annotated[Any, "b"],
    data: Passages,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: Annotated[Any, "n"] = None,
    max_iterations: int = 3000,
) -> Estimate:
    """Minimise the sum of (r(mu) - frequencies)^2 over the measured pairs, under mu >= deg.

    The optimiser, L-BFGS by default, moves z in mu = deg exp(z^2). It stops when the loss has stopped falling.
    Derivatives are those of the minimum, by the implicit function theorem, so they cost no more for a long fit.
    Build a custom ``optimizer`` once: each new one is compiled anew.
    """
    known = require_problem(net, mu_observed, as_passages(data, "least_squares"))
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    most = whole_number("max_iterations", max_iterations)
    if not len(net.structure.unknown):
        return nothing_hidden("least_squares", net, known, data, iterations=jnp.array(0))
    return _least_squares((net, known, data), require_start(net, start), optimizer or _lbfgs(), most)


@cache
def _lbfgs() -> optax.GradientTransformation:
    return optax.lbfgs(memory_size=24)


def _loss(theta: Annotated[Array, "m"], problem: Problem) -> Annotated[Array, ""]:
    net, known, data = problem
    residual = arrival_table(net, mu_from(net, known, theta), data.steps, False) - data.frequencies
    return jnp.sum(jnp.where(data.walks > 0, residual, 0) ** 2)


def _noise(data: Passages) -> Annotated[Array, "steps b b"]:
    """The variance of each frequency."""
    walks = most_trials() if data.is_exact else jnp.clip(data.walks, 1, most_trials())
    return (data.frequencies + 1 / walks) / walks * (data.walks > 0)


class _Run(NamedTuple):
    z: Annotated[Array, "m"]
    optimiser: Any
    best: Annotated[Array, "m"]
    lowest: Annotated[Array, ""]
    idle: Annotated[Array, ""]
    """Iterations since the loss last fell by more than rounding."""
    iterations: Annotated[Array, ""]


def _minimise(
    optimizer: optax.GradientTransformation, most: int, problem: Problem, start: Annotated[Array, "m"]
) -> tuple[Annotated[Array, "m"], Annotated[Array, ""]]:
    def loss(z: Annotated[Array, "m"]) -> Annotated[Array, ""]:
        return _loss(jnp.minimum(z**2, HIGHEST), problem)

    solver, z = optax.with_extra_args_support(optimizer), jnp.sqrt(jnp.maximum(start, 1e-3))
    first = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solver.init(z))
    searches = optax.tree.get(first, "grad") is not None
    patience = 4 if searches else 200

    def iterate(run: _Run) -> _Run:
        if searches:
            value, gradient = optax.value_and_grad_from_state(loss)(run.z, state=run.optimiser)
        else:
            value, gradient = jax.value_and_grad(loss)(run.z)
        updates, optimiser = solver.update(gradient, run.optimiser, run.z, value=value, grad=gradient, value_fn=loss)
        falls, lower = value < run.lowest * (1 - 100 * epsilon()), value < run.lowest
        best, lowest = jnp.where(lower, run.z, run.best), jnp.where(lower, value, run.lowest)
        return _Run(run.z + updates, optimiser, best, lowest, jnp.where(falls, 0, run.idle + 1), run.iterations + 1)

    run = _Run(z, first, z, jnp.array(jnp.inf, float), jnp.array(0), jnp.array(0))
    run = lax.while_loop(lambda now: (now.idle < patience) & (now.iterations < most), iterate, run)
    return jnp.minimum(run.best**2, HIGHEST), run.iterations


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(optimizer: Any, most: int, problem: Problem, start: Annotated[Array, "m"]) -> tuple[Array, Array]:
    return looped_on_cpu(partial(_minimise, optimizer, most))(problem, start)


@_minimum.defjvp
def _minimum_jvp(optimizer: Any, most: int, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """The gradient stays zero at the vertices that the bound does not hold. Flat directions do not move."""
    problem, slope = primals[0], jax.grad(_loss)
    theta, iterations = _minimum(optimizer, most, *primals)
    gradient, shift = jax.jvp(partial(slope, theta), (problem,), (tangents[0],))
    hessian = lax.map(lambda e: jax.jvp(lambda x: slope(x, problem), (theta,), (e,))[1], jnp.eye(len(theta)))
    free = gradient <= 100 * theta * jnp.abs(jnp.diagonal(hessian)) + epsilon()
    hessian = jnp.where(free[:, None] & free, hessian + hessian.T, 0) / 2
    inverse = truncated_solve(hessian, jnp.eye(len(theta)), 100 * epsilon() * jnp.linalg.norm(hessian), True)[0]
    return (theta, iterations), (-free.astype(float) * dot(inverse, free * shift), np.zeros((), jax.dtypes.float0))


def _verdict(problem: Problem, theta: Annotated[Array, "m"]) -> tuple[Array, Array, Array]:
    """Which vertices are resolved, the status and the condition number.

    Variances come from the fit's own normal equations, as if every frequency had the noise of a typical arrival.
    """
    net, known, data = problem
    large, noise = is_large(net.structure, data.steps), _noise(data)
    model = likelihood(net, known, data, column_width(net.structure, data.steps, large))
    width = yardstick(Prior(), before_data(Prior(), log_ratios(net, known)))
    level = jnp.sum(noise * data.frequencies) / jnp.maximum(jnp.sum(data.frequencies), epsilon()) + epsilon() ** 2

    def squares(chance: Array, counts: Array, trials: Array) -> Terms:
        counted = (trials > 0) * (len(chance) == data.steps) / level
        residual = chance - counts / jnp.where(trials > 0, trials, 1)
        return Terms(counted * residual**2, counted * residual, jnp.broadcast_to(counted, chance.shape))

    variance, remaining, condition = (_large_spread if large else _spread)(model, theta, width, squares)
    excess = _loss(theta, problem) / (
        noise.sum() if not data.is_exact else jnp.sum(data.walks > 0) * 1e3 * epsilon() ** 0.75
    )
    effective = noise.sum() ** 2 / jnp.sum(noise**2)
    converged = remaining < (1e3 if data.is_exact else 1) + 0.01 * len(theta)
    status = first_status(
        (problem_status(*problem) != Status.OK, problem_status(*problem)),
        (~converged, Status.NOT_CONVERGED),
        (excess > 1.5 + 10 / jnp.sqrt(effective) + 10 * (not data.independent), Status.MISFIT),
    )
    return determined(variance, width, data.is_exact, symmetry_classes(net)), status, condition


def _spread(model: Likelihood, theta: Annotated[Array, "m"], width: Array, rule: Any) -> tuple[Array, Array, Array]:
    """The variances, the squared distance left in standard errors, and the condition number."""
    point = evaluate(model, theta, rule)
    values, vectors = eigh(jnp.nan_to_num(point.fisher))
    inverse = reciprocal_above(jnp.maximum(values, 0) + width**-2, jnp.zeros(()))
    remaining = jnp.sum(inverse * dot(_free_slope(theta, point.gradient), vectors) ** 2)
    return dot(vectors**2, inverse), remaining, jnp.sqrt(values[0] / jnp.maximum(values[-1], 0))


def _large_spread(model: Likelihood, theta: Annotated[Array, "m"], width: Array, rule: Any) -> tuple[Array, ...]:
    variance = sketched.variances(model, theta, jnp.ones(()), [width], rule)[0][0]
    slope = _free_slope(theta, loss_and_gradient(model, theta, rule)[1])
    return variance, jnp.sum(variance * slope**2), jnp.array(jnp.nan, float)


def _free_slope(theta: Annotated[Array, "m"], gradient: Annotated[Array, "m"]) -> Annotated[Array, "m"]:
    return jnp.where((theta < 1e-4) & (gradient > 0), 0, gradient)


@jax.jit(static_argnums=(2, 3))
def _least_squares(problem: Problem, start: Array | None, optimizer: Any, most: int) -> Estimate:
    net, known, _ = problem
    fixed = lax.stop_gradient(problem)
    if start is None:
        start = starts.from_degrees(net, before_data(Prior(), log_ratios(*fixed[:2])), symmetry_classes(fixed[0]))
    theta, iterations = _minimum(optimizer, most, problem, lax.stop_gradient(start))
    resolved, status, condition = looped_on_cpu(_verdict)(fixed, lax.stop_gradient(theta))
    hidden = from_degree(net, theta, net.structure.unknown)
    return assemble("least_squares", net, known, hidden, resolved, status, condition, iterations=iterations)
