"""One local fit: a damped descent under bounds, as Levenberg and Marquardt have it.

The solver knows an ``Objective`` and a ``Curvature``, and nothing of the data, the graph or other starts. Its caller
evaluates ``state.proposal.trial`` and hands the result to ``step``.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbc.inverse.fit.curvature.base import Curvature, State
from jaxbc.inverse.fit.problem import Objective
from jaxbc.inverse.scoring import Point
from jaxbc.numerics.arrays import Flag, Scalar, select


class Damping(NamedTuple):
    """How the damping follows the gain ratio, which is the actual over the predicted reduction of the objective."""

    good: float = 0.6
    """Above this ratio the quadratic model holds, and the next step may be longer."""
    poor: float = 0.2
    """Below it the next step is shorter, and below 0 this one is rejected too."""
    decrease: float = 1 / 4
    increase: float = 3.0
    """The two factors differ, so that they never undo each other in a cycle."""

    def updated(self, damping: Scalar, gain_ratio: Scalar, halving: Scalar) -> Scalar:
        """After a poor step the damping is at least ``halving``, with which that step would have been half as long."""
        raised = jnp.fmax(self.increase * damping, halving)
        return jnp.where(
            gain_ratio > self.good, self.decrease * damping, jnp.where(gain_ratio > self.poor, damping, raised)
        )


DAMPING = Damping()


def propose(objective: Objective, current: Point, curvature: Curvature, damping: Scalar) -> State:
    """The state at a point that has been evaluated."""
    return State(current, curvature, curvature.propose(current.x, objective.around(current), damping), damping)


def step(objective: Objective, state: State, trial: Point, trial_curvature: Curvature) -> State:
    """Accept or reject the trial, adapt the damping, and propose the next trial.

    No step can gain more than the whole objective. Beside a cell that is all but impossible the model predicts far
    more, and a good step would seem a poor one.
    """
    predicted_reduction = jnp.fmin(state.proposal.predicted_reduction, objective.value(state.current))
    predicted_reduction = jnp.maximum(predicted_reduction, jnp.finfo(jnp.float32).tiny)
    gain_ratio = objective.reduction(state.current, trial, state.current.loss) / predicted_reduction
    current, curvature = select(gain_ratio > 0, (trial, trial_curvature), (state.current, state.curvature))
    damping = DAMPING.updated(state.damping, gain_ratio, state.proposal.halving)
    return propose(objective, current, curvature, damping)


def terminate(state: State, tolerance: Scalar | float) -> Flag:
    """Whether the objective can fall by no more than ``tolerance``."""
    return state.proposal.remaining < tolerance
