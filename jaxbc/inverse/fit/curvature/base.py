"""What a local fit and its error bars need from the curvature."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

from jax import Array
from jaxtyping import Float, Int

from jaxbc.inverse.fit.problem import Beliefs, Local, Point, Problem
from jaxbc.numerics.arrays import Scalar


class Step(NamedTuple):
    """A proposed move."""

    move: Float[Array, "p"]
    promised: Scalar
    """By how much it should lower the objective."""
    remaining: Scalar
    """By how much the objective may still fall in all."""
    restraint: Scalar | float = 0.0
    """Less caution than this would hardly shorten the move."""


class Inverse(NamedTuple):
    """The inverse of the Fisher matrix plus a prior's precision: the posterior covariance."""

    rows: Float[Array, "k p"]
    """Z with Z^T Z equal to it, or an estimate of it."""
    solve: Callable[[Float[Array, "p"]], Float[Array, "p"]]


class Curvature(Protocol):
    """A pytree that holds the Fisher matrix, or something like it, during one round of a fit."""

    LONGEST_ROUND: ClassVar[int]
    LEAST_CAUTION: ClassVar[float]

    @staticmethod
    def open(problem: Problem, x: Float[Array, "p"], beliefs: Beliefs, seed: Int[Array, ""]) -> "Curvature":
        """For a round that starts at x."""

    @staticmethod
    def tolerances(problem: Problem) -> tuple[Scalar | float, Scalar | float]:
        """What may remain when a round has converged, and what after the prior has moved."""

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature to go on with if the fit moves there."""

    def step(self, local: Local, caution: Scalar, width: Scalar) -> Step:
        """A move within the bounds, shorter for more ``caution``. ``width`` is the scale of the unknowns."""

    def trust(self, local: Local) -> Scalar | float:
        """1 while the curvature suits the objective, and towards 0 as it goes out of date."""

    def precondition(self, local: Local, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        """The product with about the posterior covariance."""

    def posterior(self, local: Local) -> tuple[Float[Array, "p"], Float[Array, "p p"] | Float[Array, "p"]]:
        """The way to the mean of the normal approximation, and its covariance or its variances."""

    def inverses(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Inverse]:
        """A function from a prior's precision to an inverse that is good enough for error bars."""
