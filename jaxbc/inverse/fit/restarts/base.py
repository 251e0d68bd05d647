"""What a search needs from a restart policy, and the starts that both policies draw."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.inverse.fit import rivals
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.curvature.base import State
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.rivals import Rivals
from jaxbc.inverse.likelihoods.base import Misfit
from jaxbc.inverse.scoring import OFF_BOUND, Point
from jaxbc.numerics.arrays import Flag, Scalar, select


class Drawing(NamedTuple):
    """How a fresh start is drawn."""

    spreads: tuple[float, float] = (0.2, 1.0)
    """Draws are at least wide enough to leave a minimum, and at most so wide that a fit comes back in a few steps."""
    strides: tuple[float, float] = (211.3, 389.7)
    turn: float = 37.1
    """Large, unrelated factors, which turn a vertex's values into two numbers that look uniform in each attempt."""
    logistic_sd: float = 1.8
    """The standard deviation of the logit of a uniform number."""
    tail: float = 0.03
    """This share of each tail is left out, which keeps a draw within two standard deviations."""


DRAWING = Drawing()


class Trial(NamedTuple):
    """A fit from a further start, which has ended."""

    point: Point
    converged: Flag
    misfit: Misfit | None


class Start(NamedTuple):
    """Where the next trial would begin."""

    x: Float[Array, "p"]
    is_wanted: Flag
    is_further: Flag | bool = True
    """Whether it counts as a start of its own."""
    is_anchored: Flag | bool = False
    """Whether the prior is centred on it while the trial is far from the data. The first steps heed the prior alone
    in all weak directions, and would else lead most starts to one minimum."""


class Restarts(Protocol):
    """A pytree that remembers what has been tried. Attempts are numbered from 1, which is the first restart."""

    def next_start(self, problem: Problem, best: Best, found: Rivals, attempt: Int[Array, ""]) -> tuple[Self, Start]:
        """The policy once this attempt is made, and its start."""

    def abandons(self, problem: Problem, best: Best, trial: State) -> tuple[Flag, Flag]:
        """Whether a trial can stop because it heads for the best fit, and whether because it is near enough its end."""

    def trial_misfit(self, problem: Problem, x: Float[Array, "p"]) -> Misfit | None:
        """What ``compare`` needs of a trial's data."""

    def compare(self, problem: Problem, best: Best, found: Rivals, trial: Trial) -> tuple[Self, Rivals, Scalar]:
        """The policy, the rivals with the loser among them, and by how much the trial is to be preferred."""

    def reopened(self, attempt: Int[Array, ""]) -> Self:
        """The policy when a new best fit has been found, before this attempt."""

    def unchecked(self) -> Float[Array, "2 m"] | None:
        """How far theta might lie above and below the best fit, at rivals that are suspected and were not tried."""


def overall_lead(best: Best, trial: Point) -> Scalar:
    """By how much the trial lowers the objective."""
    return best.objective.reduction(best.point, trial, jnp.minimum(trial.loss, best.point.loss))


def with_loser(problem: Problem, best: Best, found: Rivals, trial: Trial, lead: Float[Array, "#n"]) -> Rivals:
    """The rivals after a trial that has this ``lead`` at each slot. A loser that has not converged is none."""
    has_won = lead > 0
    old_values, new_values = (rivals.reported(problem.unknowns.chain(fit.point.x)) for fit in (best, trial))
    behind = jnp.where(jnp.where(has_won, best.converged, trial.converged), jnp.abs(lead), jnp.inf)
    margins = rivals.margin(problem, select(overall_lead(best, trial.point) > 0, trial.point, best.point))
    return found.overtaken(jnp.maximum(lead, 0)).joined(jnp.where(has_won, old_values, new_values), behind, margins)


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
    level, coin = fingerprint * (jnp.array(DRAWING.strides)[:, None] + DRAWING.turn * draw) % 1
    deviate = jnp.log((level + DRAWING.tail) / (1 + DRAWING.tail - level)) / DRAWING.logistic_sd
    fresh = prior.centre + jnp.where(
        draw == 0, prior.centre - theta, jnp.clip(prior.spread, *DRAWING.spreads) * deviate
    )
    return jnp.abs(fresh) + OFF_BOUND / 5 if unknowns.bounded else fresh, coin


def start_from(problem: Problem, best: Best, theta: Float[Array, "m"], is_whole: Flag) -> Float[Array, "p"]:
    """x with this theta. The sensors keep their values, and so do the weights unless the start ``is_whole``."""
    unknowns = problem.unknowns
    x = jnp.where(is_whole & unknowns.join(False, False, True), best.objective.centre, best.point.x)
    x = x.at[unknowns.hidden].set(theta)
    return jnp.where(unknowns.active(), jnp.maximum(x, best.objective.floor), 0)
