"""What a search needs from a restart policy, and the starts that both policies draw."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit import solver
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.rivals import Rivals
from jaxbc.inverse.likelihoods.base import Misfit
from jaxbc.inverse.scoring import OFF_BOUND, Point
from jaxbc.numerics.arrays import Scalar

DRAW_SPREADS = 0.2, 1.0
"""Draws are at least wide enough to leave a minimum, and at most so wide that a fit comes back in a few steps."""
STRIDES = 211.3, 389.7
TURN = 37.1
"""Any large, unrelated factors: they turn a vertex's values into two numbers that look uniform in each attempt."""
LOGISTIC_SD = 1.8
"""The standard deviation of the logit of a uniform number."""
TAIL = 0.03
"""This share of each tail is left out, which keeps a draw within two standard deviations."""


class Comparison(NamedTuple):
    """By how much a trial beats the best fit."""

    overall: Scalar
    lead: Float[Array, "#n"]
    """In each slot's region."""
    is_divided: Bool[Array, ""]
    """Whether some regions favour the trial and some the best fit."""


class Restarts(Protocol):
    """A pytree that remembers what has been tried."""

    def abandons(self, problem: Problem, best: Best, trial: solver.State) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether a trial can stop because it heads for the best fit, and whether because it is near enough its end."""

    def trial_misfit(self, problem: Problem, x: Float[Array, "p"]) -> Misfit | None:
        """What ``compare`` needs of a trial's data."""

    def compare(self, problem: Problem, best: Best, trial: Point, misfit: Misfit | None) -> Comparison:
        """A trial that has ended against the best fit."""

    def next_start(
        self, problem: Problem, best: Best, found: Rivals, attempt: Int[Array, ""], is_new: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""], Float[Array, "p"]]:
        """The policy after this attempt, whether to make it, and its start. ``is_new``: ``best`` has changed."""

    def unchecked(self) -> Float[Array, "2 m"] | None:
        """How far theta might lie above and below the best fit, at rivals that are suspected and were not tried."""


def overall_lead(best: Best, trial: Point) -> Scalar:
    """By how much the trial lowers the objective."""
    return best.objective.reduction(best.point, trial, jnp.minimum(trial.loss, best.point.loss))


def drawn(problem: Problem, best: Best, draw: Int[Array, ""]) -> tuple[Float[Array, "m"], Float[Array, "m"]]:
    """theta at the hidden slots for a fresh start, and a uniform number for each.

    Draw 0 is the mirror image of the best fit about the prior's centre, and the later ones follow the prior. Their
    randomness comes from the fit itself, so no start depends on the units of the weights or the order of the vertices.
    """
    unknowns = problem.unknowns
    prior = best.objective.hyperparameters.vertices
    theta = best.point.x[unknowns.hidden]
    degree = unknowns.graph.degree[unknowns.graph.sensors :]
    fingerprint = 2 + jnp.exp(-jnp.abs(theta)) + degree / unknowns.graph.degree.max()
    level, coin = fingerprint * (jnp.array(STRIDES)[:, None] + TURN * draw) % 1
    deviate = jnp.log((level + TAIL) / (1 + TAIL - level)) / LOGISTIC_SD
    fresh = prior.centre + jnp.where(draw == 0, prior.centre - theta, jnp.clip(prior.spread, *DRAW_SPREADS) * deviate)
    return jnp.abs(fresh) + OFF_BOUND / 5 if unknowns.bounded else fresh, coin


def start_from(problem: Problem, best: Best, theta: Float[Array, "m"], is_whole: Bool[Array, ""]) -> Float[Array, "p"]:
    """x with this theta. The sensors keep their values, and so do the weights unless the start ``is_whole``."""
    unknowns = problem.unknowns
    x = jnp.where(is_whole & unknowns.join(False, False, True), best.objective.centre, best.point.x)
    x = x.at[unknowns.hidden].set(theta)
    return jnp.where(unknowns.active(), jnp.maximum(x, best.objective.floor), 0)
