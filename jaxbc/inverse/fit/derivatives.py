"""The derivatives of where a search ends, by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.problem import Problem
from jaxbc.numerics import krylov
from jaxbc.numerics.rules import differentiated_as, implicit_root


class _Fit(NamedTuple):
    """A problem, and its best fit, which stays fixed. A state is a vector of x and the hyperparameters."""

    problem: Problem
    best: Best

    def visit(self, state: Float[Array, "k"]) -> Best:
        """The fit, moved to a state."""
        problem, best = self
        x, hyperparameters = ravel_pytree((best.x, best.objective.hyperparameters))[1](state)
        point, curvature = best.curvature.followed(problem, x)
        return best._replace(point=point, curvature=curvature, objective=problem.objective(hyperparameters), x=x)

    def imbalance(self, state: Float[Array, "k"]) -> Float[Array, "k"]:
        """Zero at the fit, with a Jacobian near the identity: the Newton step, and what learning would change."""
        problem, best = self
        is_free = problem.unknowns.active() & (best.x > best.objective.floor)
        now = self.visit(state)
        here = now.objective.around(now.point)
        newton = best.curvature.precondition(best.objective.around(best.point), is_free * here.slope)
        offset, covariance = now.curvature.posterior(here)
        learnt = problem.learnt(now.objective, now.x, now.x + offset, covariance)
        relearning = jax.tree.map(jnp.subtract, now.objective.hyperparameters, learnt)
        return ravel_pytree((jnp.where(is_free, newton, now.x - best.x), relearning))[0]


def _implicit(problem: Problem, best: Best) -> Best:
    """``best``, with the derivatives that keep it a minimum under the prior that is learnt from it.

    Unknowns on their bound stay there.
    """
    best = lax.stop_gradient(best)
    problem = problem.smooth()
    fit = _Fit(problem, best)
    state = ravel_pytree((best.x, best.objective.hyperparameters))[0]
    moved = fit.visit(implicit_root(_Fit.imbalance, lambda _, operator, rhs: krylov.solve(operator, rhs), fit, state))
    rise = lax.stop_gradient(best.seems_too_sure(problem).any() * (best.error_point(problem) - best.x))
    return moved._replace(misfit=problem.misfit(moved.x), curvature=best.curvature.followed(problem, moved.x + rise)[1])


@differentiated_as(_implicit)
def following(problem: Problem, best: Best) -> Best:
    """``best``, which follows the problem under differentiation."""
    return best
