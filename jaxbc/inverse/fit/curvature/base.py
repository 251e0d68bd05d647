"""What a local fit and its error bars need from the curvature."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.problem import Objective, Problem, Quadratic
from jaxbc.inverse.scoring import Point
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.linalg import dot, inverse_root, with_ridge


class Proposal(NamedTuple):
    """The next point to try."""

    trial: Float[Array, "p"]
    predicted_reduction: Scalar
    """Of the objective, by the quadratic model."""
    remaining: Scalar
    """By how much the objective may still fall in all."""
    halving: Scalar
    """The damping that would make this step about half as long."""


class Covariance(NamedTuple):
    """The inverse of the Fisher matrix plus a prior's precision."""

    rows: Float[Array, "k p"]
    """Z with Z' Z equal to it, or an estimate of it."""
    times: Callable[[Float[Array, "p"]], Float[Array, "p"]]

    @staticmethod
    def of(fisher: Float[Array, "p p"], precision: Float[Array, "p"]) -> "Covariance":
        """From a whole Fisher matrix."""
        rows = inverse_root(with_ridge(fisher, precision))
        return Covariance(rows, lambda vector: dot(dot(rows, vector), rows))


class Curvature(Protocol):
    """A pytree that holds the Fisher matrix, or something like it. It is renewed for each round of a local fit."""

    IS_WHOLE: ClassVar[bool]
    """Whether it is the Fisher matrix itself, at the point that was last visited."""

    def renewed(self, problem: Problem, objective: Objective, x: Float[Array, "p"], seed: Int[Array, ""]) -> Self:
        """For a round whose first trial is x."""

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature to go on with if the fit moves there."""

    def propose(self, x: Float[Array, "p"], quadratic: Quadratic, damping: Scalar) -> Proposal:
        """A step from x within the bounds, the shorter for more ``damping``."""

    def tolerance(self, problem: Problem) -> Scalar | float:
        """What may remain of the objective when a fit has converged."""

    def is_fresh(self, quadratic: Quadratic) -> Bool[Array, ""] | bool:
        """Whether it suits the objective well enough to tell that a fit has converged."""

    def is_spent(self, quadratic: Quadratic, iterations: Int[Array, ""]) -> Bool[Array, ""] | bool:
        """Whether it must be renewed, after so many iterations of a round."""

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        """The product with about the posterior covariance."""

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p p"] | Float[Array, "p"]]:
        """The way to the mean of the normal approximation, and its covariance or its variances."""

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        """A function from a prior's precision to a covariance that is good enough for error bars."""

    def condition(self, problem: Problem) -> Scalar:
        """The condition number of the weighted Jacobian; NaN if it is not known."""
