"""What a local fit and its error bars need from the curvature."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.inverse.fit.problem import Objective, Problem, Quadratic
from jaxbc.inverse.scoring import Point
from jaxbc.numerics.arrays import Flag, Scalar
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


class State(NamedTuple):
    """Of a local fit: the best point so far, its curvature, and the next trial."""

    current: Point
    curvature: "Curvature"
    proposal: Proposal
    damping: Scalar

    @staticmethod
    def before(start: Float[Array, "p"], curvature: "Curvature") -> "State":
        """Before ``start`` is evaluated. The first step is not damped, as the prior steadies it."""
        zero = jnp.zeros((), start.dtype)
        proposal = Proposal(start, zero + 1, zero + jnp.inf, zero)
        return State(Point(start, zero + jnp.inf, start), curvature, proposal, zero)


class Standing(NamedTuple):
    """How near a fit is to its minimum, once the prior has been learnt anew."""

    had_converged: Flag
    """Under the prior before."""
    is_settled: Flag
    """Whether so little is left to gain that no round is needed."""
    is_near: Flag
    """Whether one short step would gain nearly all that is left."""


class Finish(NamedTuple):
    """Where a fit stands if it takes no further round."""

    point: Point
    x: Float[Array, "p"]
    is_settled: Flag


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

    def resumed(self, state: State) -> State:
        """The state with which a further round goes on from this one."""

    def renewed(self, problem: Problem, objective: Objective, x: Float[Array, "p"], seed: Int[Array, ""]) -> Self:
        """For a round whose first trial is x."""

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature to go on with if the fit moves there."""

    def followed(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature as far as derivatives follow it there."""

    def propose(self, x: Float[Array, "p"], quadratic: Quadratic, damping: Scalar) -> Proposal:
        """A step from x within the bounds, the shorter for more ``damping``."""

    def tolerance(self, problem: Problem) -> Scalar | float:
        """What may remain of the objective when a fit has converged."""

    def is_fresh(self, quadratic: Quadratic) -> Flag | bool:
        """Whether it suits the objective well enough to tell that a fit has converged."""

    def is_spent(self, quadratic: Quadratic, iterations: Int[Array, ""]) -> Flag | bool:
        """Whether it must be renewed, after so many iterations of a round."""

    def finish(self, problem: Problem, state: State, standing: Standing) -> Finish:
        """With a last step, if the curvature is good enough to take one unseen."""

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        """The product with about the posterior covariance."""

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p p"] | Float[Array, "p"]]:
        """The way to the mean of the normal approximation, and its covariance or its variances."""

    def must_visit(self, is_far: Flag) -> Flag | bool:
        """Whether ``covariances`` needs a visit to its point, which may lie far from the last."""

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        """A function from a prior's precision to a covariance that is good enough for error bars."""

    def condition(self, problem: Problem) -> Scalar:
        """The condition number of the weighted Jacobian; NaN if it is not known."""
