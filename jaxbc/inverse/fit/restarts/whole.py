"""Restarts for a fit that holds its whole Fisher matrix. They cost about what they find.

A fit that passes its check suspects the exchanges of two lookalikes that neither its Fisher matrix nor its prior rules
out. It tries one only if that may give a better fit or save a verdict, and counts the rest as rivals untried.

The first start from afar is the fit's mirror image about the prior's centre, which reverses every difference at once.
Every fit gets it, unless the data pin down all its vertices. Further ones are for a fit that is stuck, that has
few sensors, or whose prior is so wide that the model is far from linear over it.

To mirror only the directions with errors above 1% saves a sixth of the iterations with 10^6 walks, but three times as
many values are then wrongly resolved, most of them on trees.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit import rivals, solver
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.curvature.base import State
from jaxbc.inverse.fit.problem import Problem, variances
from jaxbc.inverse.fit.restarts import exchanges
from jaxbc.inverse.fit.restarts.base import Start, Trial, drawn, overall_lead, start_from, with_loser
from jaxbc.inverse.fit.rivals import Rivals
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.prior import reference_spread
from jaxbc.model.resolved import is_resolved
from jaxbc.numerics.arrays import Flag, Scalar


class Suspicion(NamedTuple):
    """Which further starts a fit gets, and when a trial may stop."""

    stuck_p_value: float = goodness.LEVEL / 10
    """Below this a fit counts as stuck. At the level of the check itself, chance alone would cost too many restarts."""
    doubtful_p_value: float = 2 * goodness.LEVEL
    """Below this it gets the starts from afar of a fit that passes."""
    wide_prior: float = 0.35
    """So does a loose fit under a prior with a greater spread, which allows factors of two either way."""
    far_starts: int = 6
    """The most of those for a fit that passes; more hardly find a new minimum."""
    mirror_error: float = 0.03
    """With a greater standard error of theta somewhere, vertices that are only nearly alike may have each other's
    values. Such a fit passes its check and has small error bars, so only a start from the other side shows it."""
    suspect_distance: float = 2.0
    """The distance of an exchange is rough, so it is suspected up to this many times the root of the rivals' margin."""
    least_refutable: float = 0.5
    """The data hardly ever reject an exchange at a smaller distance, so a trial would only confirm the rival."""
    least_prior_gain: float = 0.5
    """An exchange that the prior favours by less would hardly give a better estimate."""
    redrawn: float = 0.4
    """Every other start from afar draws only this share of the loose vertices anew. The rest hold it in place."""
    share_of_step: float = 0.3
    """A step that ends within this share of its length from the best fit heads for it. With 0.5, rivals are missed."""
    trial_tolerance: float = 0.05
    """A trial may end with this much left to gain."""
    share_of_lag: float = 0.3
    """Or with this share of what it lags behind being a rival or, if it is one already, behind the best fit."""


SUSPICION = Suspicion()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class WholeRestarts:
    """A ``Restarts`` policy that compares two fits by their objectives."""

    tried: Int[Array, "m m"]
    """The attempt in which each exchange was tried from the best fit, or 0."""
    draws: Int[Array, ""]
    suspected: Float[Array, "2 m"]

    @staticmethod
    def blank(hidden: int, dtype: np.dtype) -> "WholeRestarts":
        """Before the first start."""
        blanks = np.zeros((hidden, hidden), np.int32), np.int32(0), np.zeros((2, hidden), dtype)
        return WholeRestarts(*blanks)  # type: ignore[arg-type]

    def abandons(self, problem: Problem, best: Best, trial: State) -> tuple[Flag, Flag]:
        step = jnp.abs(trial.proposal.trial - trial.current.x).max()
        near = jnp.maximum(variances(best.covariance), (SUSPICION.share_of_step * step) ** 2)
        is_near_best = jnp.all((trial.proposal.trial - best.point.x) ** 2 < near)
        is_known = is_near_best & best.converged & ~best.fails(problem, goodness.LEVEL)
        lag = -best.objective.reduction(best.point, trial.current, trial.current.loss)
        tolerance = SUSPICION.share_of_lag * jnp.where(lag > rivals.RIVALRY.margin, lag - rivals.RIVALRY.margin, lag)
        return is_known, solver.terminate(trial, jnp.maximum(tolerance, SUSPICION.trial_tolerance))

    def trial_misfit(self, problem: Problem, x: Float[Array, "p"]) -> None:
        return None

    def compare(
        self, problem: Problem, best: Best, found: Rivals, trial: Trial
    ) -> tuple["WholeRestarts", Rivals, Scalar]:
        lead = overall_lead(best, trial.point)
        return self, with_loser(problem, best, found, trial, lead[None]), lead

    def reopened(self, attempt: Int[Array, ""]) -> "WholeRestarts":
        """From a new best fit every exchange is open again, but for the one that would lead straight back."""
        return replace(self, tried=jnp.where(self.tried < attempt - 1, 0, self.tried))

    def next_start(
        self, problem: Problem, best: Best, found: Rivals, attempt: Int[Array, ""]
    ) -> tuple["WholeRestarts", Start]:
        theta = best.point.x[problem.unknowns.hidden]
        is_stuck = best.fails(problem, SUSPICION.stuck_p_value) | ~best.converged
        exchange = _next_exchange(problem, best, found, self.tried == 0, is_stuck)

        loose = best.loose(problem)
        is_uncertain = (
            variances(best.covariance)[problem.unknowns.hidden] > SUSPICION.mirror_error**2
        ) & problem.unknowns.graph.unknown
        wants_mirror = (self.draws == 0) & jnp.any(loose | is_uncertain)
        is_wide = loose.any() & (best.objective.hyperparameters.vertices.spread > SUSPICION.wide_prior)
        is_doubtful = is_wide | best.fails(problem, SUSPICION.doubtful_p_value)
        must_draw = self.draws < problem.budget.from_afar
        wants_draw = must_draw | is_stuck | wants_mirror | is_doubtful & (self.draws < SUSPICION.far_starts)
        wants_exchange = exchange.pair.any()
        exchanges_now = wants_exchange & ~(wants_draw & (attempt % 2 == 0))
        allowed = jnp.where(is_stuck | problem.noise.is_exact, problem.budget.if_stuck, problem.budget.if_passing)
        is_wanted = (wants_draw | wants_exchange) & (attempt <= allowed) & problem.unknowns.graph.unknown.any()

        fresh, coin = drawn(problem, best, self.draws)
        is_whole = ~exchanges_now & (must_draw | (self.draws == 0) | (self.draws % 2 == 1))
        redrawn = jnp.where(is_whole | (loose | is_stuck) & (coin < SUSPICION.redrawn), fresh, theta)
        start = start_from(problem, best, jnp.where(exchanges_now, theta + exchange.shift, redrawn), is_whole)
        tried = jnp.where(exchange.pair & exchanges_now, attempt, self.tried)
        policy = WholeRestarts(tried, self.draws + ~exchanges_now, exchange.suspected)
        return policy, Start(start, is_wanted, is_anchored=is_whole & (self.draws > 0))

    def unchecked(self) -> Float[Array, "2 m"]:
        return self.suspected


class _Exchange(NamedTuple):
    pair: Bool[Array, "m m"]
    """The two to exchange next, if any."""
    shift: Float[Array, "m"]
    suspected: Float[Array, "2 m"]
    """How far theta would rise and fall in all the suspected exchanges."""


def _next_exchange(
    problem: Problem, best: Best, found: Rivals, is_open: Bool[Array, "m m"], is_stuck: Flag
) -> _Exchange:
    """Of the exchanges that are worth a trial, the one between the most equal degrees, which is likeliest to fit."""
    hidden = problem.unknowns.hidden
    b = problem.unknowns.graph.sensors
    prior = best.objective.hyperparameters.vertices
    theta = best.point.x[hidden]
    degree = problem.unknowns.graph.degree[b:]
    fisher = best.curvature.fisher[hidden, hidden]  # type: ignore[attr-defined]
    covariance = best.covariance[hidden, hidden]
    margin = rivals.margin(problem, best.point)[b:]

    shifts = exchanges.shifts(theta, degree)
    distance = exchanges.distances(theta, degree, fisher, covariance, problem.lookalikes)
    penalty = shifts * (shifts / 2 + theta[:, None] - prior.centre) / prior.spread**2
    penalty += penalty.T  # by how much the prior disfavours the exchange
    # A third lookalike can make up for what an exchange of two would change, whatever its distance.
    limit = jnp.where(problem.lookalikes.size > 2, jnp.inf, SUSPICION.suspect_distance * jnp.sqrt(margin))
    is_suspected = is_open & (distance < limit) & (penalty < margin)
    suspected = jnp.max(rivals.both_ways(shifts) * is_suspected, 2)

    def would_be_resolved(variance: Array) -> Array:
        return is_resolved(variance, reference_spread(problem.prior, prior), problem.noise.is_exact)

    # A vertex that has a rival already stays unresolved, whatever further trials would show.
    reach = found.reach(rivals.reported(problem.unknowns.chain(best.point.x)), jnp.pad(margin, (b, 0)))[:, 0, b:].sum(0)
    variance = jnp.diagonal(covariance) + reach**2 / 2
    is_at_stake = would_be_resolved(variance)[:, None] & ~would_be_resolved(variance[:, None] + shifts**2 / 2)
    may_be_refuted = (is_at_stake | is_at_stake.T) & (distance > SUSPICION.least_refutable)
    is_worth = is_suspected & (may_be_refuted | (penalty < -SUSPICION.least_prior_gain))
    is_worth = jnp.where(is_stuck, is_open & jnp.isfinite(distance), is_worth)
    skew = jnp.where(is_worth, jnp.abs(degree[:, None] - degree) / (degree[:, None] + degree), jnp.inf)
    pair = is_worth & (jnp.arange(skew.size).reshape(skew.shape) == jnp.argmin(skew))
    pair |= pair.T
    return _Exchange(pair, jnp.sum(pair * shifts, 1), suspected)
