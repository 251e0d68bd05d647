"""The best fit of a search, and what has been learnt from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.inverse.chain import Chain
from jaxbc.inverse.fit.curvature.base import Curvature, State
from jaxbc.inverse.fit.problem import Objective, Problem, variances
from jaxbc.inverse.likelihoods.base import Misfit
from jaxbc.inverse.scoring import Point
from jaxbc.numerics.arrays import Flag, Scalar, root


class Looseness(NamedTuple):
    """When the data hold a vertex only roughly, and where its error bars are then taken."""

    least_error: float = 0.08
    """With a standard error of theta above this, the data determine a vertex only roughly."""
    at_bound: float = 0.05
    """Below this theta a walk hardly ever stays, so some cells are almost impossible."""
    near_bound: float = 0.25
    """From this theta on, the Fisher matrix changes slowly."""
    rise: float = 0.15
    """About the width of an interval that begins at the bound, if the data are thin."""


LOOSENESS = Looseness()


class Best(NamedTuple):
    """A local minimum, or the way to one."""

    point: Point
    curvature: Curvature
    objective: Objective
    """With the prior that was learnt at the point."""
    converged: Flag
    x: Float[Array, "p"]
    """The estimate: the point, and a last short step."""
    covariance: Float[Array, "p p"] | Float[Array, "p"]
    misfit: Misfit
    p_value: Scalar
    scores: Float[Array, "b b"]
    """The normal score of each pair's deviance."""

    @staticmethod
    def before(problem: Problem, objective: Objective, state: State) -> "Best":
        """A blank at the first start, with the shapes of a fit."""
        point = state.current._replace(loss=jnp.zeros(()))
        covariance = jnp.zeros_like(state.curvature.posterior(objective.around(point))[1])
        by_pair = jnp.zeros((problem.unknowns.graph.sensors,) * 2)
        misfit = Misfit(by_pair, by_pair, by_pair, by_pair)
        return Best(
            point, state.curvature, objective, jnp.array(False), point.x, covariance, misfit, point.loss, by_pair
        )

    @property
    def dispersion(self) -> Scalar:
        """That of the loss at the point."""
        return self.objective.hyperparameters.dispersion(self.point.loss)

    def centre(self, problem: Problem) -> Scalar:
        """That of the learnt prior on theta, within the bound."""
        centre = self.objective.hyperparameters.vertices.centre
        return jnp.maximum(centre, 0) if problem.unknowns.bounded else centre

    def chain(self, problem: Problem) -> Chain:
        """The estimate, in which vertices that no walk reaches stand at the prior's centre."""
        is_unreached = problem.unknowns.join(False, ~problem.unknowns.graph.unknown, False)
        return problem.unknowns.chain(jnp.where(is_unreached, self.centre(problem), self.x))

    def fails(self, problem: Problem, level: float) -> Flag:
        """Whether the check rejects the fit at this level. Data that may scatter reject none."""
        return (self.p_value < level) & ~problem.noise.may_scatter

    def loose(self, problem: Problem) -> Bool[Array, "m"]:
        """The hidden vertices that the data determine only roughly."""
        is_vague = variances(self.covariance)[problem.unknowns.hidden] > LOOSENESS.least_error**2
        return (is_vague | (self.dispersion > 1)) & problem.unknowns.graph.unknown

    def seems_too_sure(self, problem: Problem) -> Bool[Array, "p"]:
        """The unknowns at their bound, if the data are thin.

        The Fisher matrix there is huge, and far above its value at any other theta that the data allow.
        """
        return (self.x - self.objective.floor < LOOSENESS.at_bound) & self.loose(problem).any()

    def error_point(self, problem: Problem) -> Float[Array, "p"]:
        """Where error bars take the Fisher matrix: near the bound, at the upper ends, as a score interval does."""
        rise = jnp.maximum(2 * root(variances(self.covariance)), LOOSENESS.rise * self.seems_too_sure(problem))
        raised = jnp.maximum(self.x, jnp.minimum(self.x + rise, LOOSENESS.near_bound))
        return jnp.where(self.objective.floor == 0, raised, self.x)
