"""The derivatives of where a search ends, by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxbc.inverse.likelihoods.base import Misfit
from jaxbc.inverse.stages.descent import Minimum, relearnt
from jaxbc.inverse.stages.problem import Problem
from jaxbc.numerics.linalg import solve_near_identity
from jaxbc.numerics.rules import differentiated_as, implicit_root


class _Fit(NamedTuple):
    """A problem, and its best fit, which stays fixed. A state is a vector of x and the hyperparameters."""

    problem: Problem
    best: Minimum

    def visit(self, state: Float[Array, "k"]) -> Minimum:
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
        slope = now.objective.around(now.point).slope
        newton = best.curvature.precondition(best.objective.around(best.point), is_free * slope)
        learnt = relearnt(problem, now.objective, now.point, now.curvature)[0].hyperparameters
        relearning = jax.tree.map(jnp.subtract, now.objective.hyperparameters, learnt)
        return ravel_pytree((jnp.where(is_free, newton, now.x - best.x), relearning))[0]


def _implicit(problem: Problem, best: Minimum, misfit: Misfit, rise: Float[Array, "p"]) -> tuple[Minimum, Misfit]:
    """The derivatives that keep ``best`` a minimum under the prior that is learnt from it.

    Unknowns on their bound stay there.
    """
    best, rise = lax.stop_gradient((best, rise))
    problem = problem.smooth()
    fit = _Fit(problem, best)
    state = ravel_pytree((best.x, best.objective.hyperparameters))[0]
    state = implicit_root(_Fit.imbalance, lambda _, operator, rhs: solve_near_identity(operator, rhs), fit, state)
    moved = fit.visit(state)
    return moved._replace(curvature=best.curvature.followed(problem, moved.x + rise)[1]), problem.misfit(moved.x)


@differentiated_as(_implicit)
def following(problem: Problem, best: Minimum, misfit: Misfit, rise: Float[Array, "p"]) -> tuple[Minimum, Misfit]:
    """The best fit and its misfit, which follow the problem under differentiation. Its curvature is ``rise`` away."""
    return best, misfit
