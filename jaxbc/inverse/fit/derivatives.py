"""The derivatives of where a search ends, by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Float

from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.scoring import point_at
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.linalg import differentiated_as

Operator = Callable[[Float[Array, "k"]], Float[Array, "k"]]
KRYLOV_SIZE = 30
KRYLOV_RESTARTS = 4
"""An operator near the identity needs about ten products, so these leave a wide margin."""


def _gmres(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    """NaN if it does not converge, since a wrong derivative would look right."""
    size = jnp.linalg.norm(rhs)
    unit = rhs / jnp.where(size > 0, size, 1)
    options = {"tol": epsilon() ** (2 / 3), "restart": KRYLOV_SIZE, "maxiter": KRYLOV_RESTARTS}
    with jax.default_matmul_precision("highest"):
        solution = gmres(operator, unit, solve_method="incremental", **options)[0]
    return jnp.where(jnp.linalg.norm(operator(solution) - unit) <= epsilon() ** (1 / 3), size * solution, jnp.nan)


def _solve(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    """JAX's GMRES scales its right-hand side, so it can be transposed only as a whole."""
    return lax.custom_linear_solve(operator, rhs, _gmres, _gmres)


def _implicit(problem: Problem, best: Best) -> Best:
    """``best``, with the derivatives that keep it a minimum under the prior that is learnt from it.

    Unknowns on their bound stay there. A sketch is too noisy to differentiate the learning, so its prior stays too.
    """
    best = lax.stop_gradient(best)
    problem = replace(problem, likelihood=problem.likelihood.smooth())
    quadratic = best.objective.around(best.point)
    is_free = problem.unknowns.active() & (best.x > best.objective.floor)
    flat, unravel = ravel_pytree((best.x, best.objective.hyperparameters))

    def visit(state: Float[Array, "k"]) -> Best:
        x, hyperparameters = unravel(state)
        moved = best._replace(objective=problem.objective(hyperparameters), x=x)
        if not best.curvature.IS_WHOLE:
            return moved._replace(point=point_at(problem.unknowns, problem.likelihood, x))
        point, curvature = best.curvature.visit(problem, x)
        return moved._replace(point=point, curvature=curvature)

    def imbalance(state: Float[Array, "k"]) -> Float[Array, "k"]:
        """Zero at the fit, with a Jacobian near the identity: the Newton step, and what learning would change."""
        now = visit(state)
        here = now.objective.around(now.point)
        newton = jnp.where(is_free, best.curvature.precondition(quadratic, is_free * here.slope), now.x - best.x)
        learnt = best.objective.hyperparameters
        if best.curvature.IS_WHOLE:
            offset, covariance = now.curvature.posterior(here)
            learnt = problem.learnt(now.objective, now.x, now.x + offset, covariance)
        return ravel_pytree((newton, jax.tree.map(jnp.subtract, now.objective.hyperparameters, learnt)))[0]

    moved = visit(lax.custom_root(imbalance, flat, lambda _, same: same, _solve))
    moved = moved._replace(misfit=problem.misfit(moved.x))
    if best.curvature.IS_WHOLE:
        rise = lax.stop_gradient(best.seems_too_sure(problem).any() * (best.error_point(problem) - best.x))
        moved = moved._replace(curvature=best.curvature.visit(problem, moved.x + rise)[1])

    def with_slope(value: Array, sloped: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return value + jnp.where(jnp.isinf(value), 0, sloped - lax.stop_gradient(sloped))

    return jax.tree.map(with_slope, best, moved)


@differentiated_as(_implicit)
def following(problem: Problem, best: Best) -> Best:
    """``best``, which follows the problem under differentiation."""
    return best
