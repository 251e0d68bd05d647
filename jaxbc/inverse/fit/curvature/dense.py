"""The whole Fisher matrix, anew at every point. A local fit with it is damped Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.inverse.fit.curvature.base import Covariance, Finish, Proposal, Standing, State
from jaxbc.inverse.fit.problem import Objective, Problem, Quadratic
from jaxbc.inverse.outcome import condition_number
from jaxbc.inverse.scoring import Point, newton_step, point_and_fisher
from jaxbc.numerics.arrays import Flag, Scalar, epsilon
from jaxbc.numerics.linalg import dot, eigh, with_ridge


class Scoring(NamedTuple):
    """The thresholds of a local fit with the whole matrix."""

    tolerance: float = 0.02
    """A step that gains less is worth a fifth of a standard error. float32 can still tell that."""
    most_hidden_by_damping: float = 1e3
    """A damped step predicts at most this many times less than remains. Beyond, rounding has spoilt the steps."""
    halving: float = 0.25
    """Damping of this share of the mean curvature along a step about halves it, as most of it is in flatter
    directions."""
    roundings: int = 100
    """A step of fewer rounding units is no step, whatever it predicts."""
    longest_last_step: float = 0.01
    """A last step up to this length is taken unseen, as the normal approximation is exact to its square."""


SCORING = Scoring()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense:
    """A ``Curvature`` for small and medium problems."""

    fisher: Float[Array, "p p"]

    @staticmethod
    def blank(size: int, dtype: np.dtype) -> "Dense":
        """Before the first round."""
        return Dense(np.zeros((size, size), dtype))  # type: ignore[arg-type]

    def resumed(self, state: State) -> State:
        return state

    def renewed(self, problem: Problem, objective: Objective, x: Float[Array, "p"], seed: Int[Array, ""]) -> "Dense":
        return self

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Dense"]:
        point, fisher = point_and_fisher(problem.unknowns, problem.likelihood, x)
        return point, Dense(fisher)

    def followed(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Dense"]:
        return self.visit(problem, x)

    def propose(self, x: Float[Array, "p"], quadratic: Quadratic, damping: Scalar) -> Proposal:
        """The step d solves (Fisher / dispersion + precision + damping) d = -slope.

        No direction is flatter than the prior, so the undamped step gains at most
        1 + damping / precision times as much.
        """
        hessian = with_ridge(self.fisher / quadratic.dispersion, quadratic.precision)
        change = newton_step(hessian + damping * jnp.eye(len(x)), quadratic.slope, quadratic.room)
        descent, curvature, length = dot(jnp.stack([-quadratic.slope, dot(hessian, change), change]), change)
        predicted_reduction = descent - curvature / 2
        hidden = jnp.minimum(1 + damping / jnp.maximum(quadratic.precision.min(), 1), SCORING.most_hidden_by_damping)
        # A step that was cut at a bound may predict a rise, and says nothing then.
        remaining = jnp.where(predicted_reduction < 0, jnp.inf, hidden * predicted_reduction)
        return Proposal(
            trial=x + jnp.maximum(jnp.log1p(change), -quadratic.room),
            predicted_reduction=predicted_reduction,
            remaining=jnp.where(length < (SCORING.roundings * epsilon()) ** 2, 0, remaining),
            halving=SCORING.halving * curvature / length,
        )

    def tolerance(self, problem: Problem) -> float:
        return SCORING.tolerance

    def is_fresh(self, quadratic: Quadratic) -> bool:
        return True

    def is_spent(self, quadratic: Quadratic, iterations: Int[Array, ""]) -> bool:
        return False

    def finish(self, problem: Problem, state: State, standing: Standing) -> Finish:
        """The point after the last step is as the quadratic model has it."""
        point = state.current
        is_short = jnp.abs(state.proposal.trial - point.x).max() < SCORING.longest_last_step
        if problem.noise.is_exact:  # their loss must be seen to fall to rounding
            x = jnp.where(standing.is_settled & is_short, state.proposal.trial, point.x)
            return Finish(point, x, standing.is_settled)
        is_settled = standing.is_settled | is_short & standing.is_near
        x = jnp.where(is_settled & is_short, state.proposal.trial, point.x)
        gradient = point.gradient + dot(self.fisher, x - point.x)
        loss = jnp.maximum(point.loss + dot(point.gradient + gradient, x - point.x), 0)
        return Finish(Point(x, loss, gradient), x, is_settled)

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        return Covariance.of(self.fisher / quadratic.dispersion, quadratic.precision).times(vector)

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p p"]]:
        rows = Covariance.of(self.fisher / quadratic.dispersion, quadratic.precision).rows
        covariance = dot(rows.T, rows)
        return -dot(covariance, quadratic.slope), covariance

    def must_visit(self, is_far: Flag) -> Flag:
        return is_far

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        return partial(Covariance.of, self.fisher / dispersion)

    def condition(self, problem: Problem) -> Scalar:
        values = eigh(jnp.nan_to_num(lax.stop_gradient(self.fisher)))[0]
        return jnp.sqrt(condition_number(values, problem.unknowns.active().sum()))
