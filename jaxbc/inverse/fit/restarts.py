"""The restart policy: what follows each round of a local fit.

A search refines its best fit until the learnt prior has settled. While that fit is stuck or may have a rival, it
tries further starts under the same prior, and a trial that wins is refined in its turn.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit import goodness, starts
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.descent import Descent, Incumbent, holder, launch, width
from jaxbc.inverse.fit.objectives.base import Misfit, most_trials
from jaxbc.inverse.fit.problem import Beliefs, Point, Problem, advantage
from jaxbc.inverse.fit.regions import around, regional_sum
from jaxbc.inverse.fit.rivals import Rivals, margin, reported
from jaxbc.model.estimate import Status
from jaxbc.numerics.arrays import Scalar, blank, select
from jaxbc.numerics.programs import program

LOOSE = 0.08
"""With a standard error of theta above this, a worse minimum may pass the fit check, so other starts are tried."""
MARGIN = 0.05
"""A trial that leads by less has found the same minimum again."""
MOST_REFINEMENTS = 6
"""Converged rounds in a row that go on because the prior has moved."""
LONGEST_LAST_STEP = 0.01
"""A last step up to this length is taken unseen, as the normal approximation is exact to its square."""
STRICT_WALKS = 1e13
"""A search judges exact data as if from this many walks, so that it goes on until the fit is near rounding."""
LEAST_APART = 0.03
"""Two fits of a large network agree at a vertex if theta differs by less, or by less than two standard errors."""


class Phase(IntEnum):
    """What the next round works on."""

    REFINING = 0
    TRIAL = 1
    MERGER = 2
    """The regions in which a trial did better, joined with the rest of the best fit."""


class Best(NamedTuple):
    """The best fit so far, and what was learnt from it."""

    point: Point
    curvature: Curvature
    misfit: Misfit
    converged: Bool[Array, ""]
    beliefs: Beliefs
    settled: Bool[Array, ""]
    """Whether the point is still a minimum under these beliefs."""
    x: Float[Array, "p"]
    """The estimate: the point, and a last short step."""
    variance: Float[Array, "p"]
    p_value: Scalar
    scores: Float[Array, "b b"]


class Search(NamedTuple):
    """The state between two rounds."""

    best: Best
    rivals: Rivals
    start: Float[Array, "p"]
    phase: Int[Array, ""]
    spent: Int[Array, ""]
    """Iterations since the last new start."""
    refinements: Int[Array, ""]
    attempts: Int[Array, ""]
    iterations: Int[Array, ""]
    going: Bool[Array, ""]
    incumbent: Incumbent


def _review(problem: Problem, beliefs: Beliefs, fit: Descent, misfit: Misfit) -> Best:
    """Learn the prior anew, and judge the fit."""
    point, curvature = fit.point, fit.curvature
    local = problem.local(point, beliefs)
    offset, covariance = curvature.posterior(local)
    variance = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
    beliefs = problem.learnt(beliefs, point.x, point.x + offset, covariance)
    step = curvature.step(problem.local(point, beliefs), jnp.zeros(()), width(beliefs))
    settled = step.remaining < holder(problem).tolerances(problem)[1]
    short = settled & (jnp.abs(step.move).max() < LONGEST_LAST_STEP) & (problem.patches is None)
    x = jnp.maximum(point.x + jnp.where(short, step.move, 0), problem.unknowns.floor())
    scale = min(STRICT_WALKS / most_trials(), 1) if problem.noise.is_exact else 1
    p_value, scores = goodness.judge(misfit, jnp.sum(1 - variance * local.precision), problem.pairs, scale)
    p_value = jnp.where(problem.noise.may_scatter, 1, p_value)
    return Best(point, curvature, misfit, fit.converged, beliefs, settled, x, variance, p_value, scores)


@program(bookkeeping=True)
def begin(problem: Problem) -> Search:
    """The state before the first round."""
    beliefs, zero = problem.first_beliefs(), jnp.zeros((), jnp.int32)
    start, b = starts.first(problem, beliefs), problem.unknowns.graph.sensors
    fit, no, table = blank(launch, problem, beliefs, start, zero), zero > 0, Misfit(*jnp.zeros((4, b, b)))
    best = Best(fit.point, fit.curvature, table, no, beliefs, no, start, start, fit.promised, table.deviance)
    return Search(
        best=best,
        rivals=Rivals.none(len(problem.unknowns.graph.reached)),
        start=start,
        phase=zero + Phase.REFINING.value,
        spent=zero,
        refinements=zero,
        attempts=zero + 1,
        iterations=zero,
        going=problem.status == Status.OK,
        incumbent=Incumbent(fit.point, fit.point.x, no),
    )


def _lead(problem: Problem, best: Best, trial: Point, misfit: Misfit) -> tuple[Scalar, Float[Array, "#n"], Any]:
    """By how much a trial beats the best fit: overall, in each vertex's region, and whether regions disagree."""
    density, unknowns = problem.density(best.beliefs), problem.unknowns
    dispersion = best.beliefs.dispersion(jnp.minimum(trial.loss, best.point.loss))
    overall = advantage(density, best.point, trial, dispersion)
    if problem.patches is None:
        return overall, overall[None], np.False_
    differs = (trial.x - best.point.x) ** 2 > jnp.maximum(4 * best.variance, LEAST_APART**2)
    by_prior = density.penalty(best.point.x) - density.penalty(trial.x)
    differing, by_prior = jax.ops.segment_sum(
        jnp.stack([differs, by_prior], 1), unknowns.slots(), len(unknowns.graph.reached)
    ).T
    by_data = (best.misfit.deviance - misfit.deviance) / (2 * dispersion)
    lead = regional_sum(unknowns.graph, differing > 0, by_data, by_prior)
    return overall, lead, jnp.any(differing * lead > 0) & jnp.any(differing * lead < 0)


def loose(problem: Problem, best: Best) -> Bool[Array, "m"]:
    """The hidden vertices that the data determine only roughly."""
    vague = (best.variance[problem.unknowns.hidden] > LOOSE**2) | (best.beliefs.dispersion(best.point.loss) > 1)
    return vague & problem.unknowns.graph.unknown


def restart(problem: Problem, best: Best, attempts: Int[Array, ""]) -> tuple[Bool[Array, ""], Bool[Array, "n"]]:
    """Whether to try a further start, and the vertices that are most likely to be wrong."""
    graph, budget = problem.unknowns.graph, problem.budget
    if problem.patches is None:
        stuck = (best.p_value < goodness.LEVEL / 10) | ~best.converged  # chance alone would cost too many restarts
        vague = loose(problem, best)
        doubtful = vague.any() | (best.p_value < 2 * goodness.LEVEL) | problem.lookalikes.any()
        allowed = jnp.where(stuck, budget.if_stuck, doubtful * budget.if_doubtful)
        return (attempts <= allowed) & graph.unknown.any(), jnp.pad(vague | stuck, (graph.sensors, 0))
    by_chance = jnp.sqrt(2 * jnp.log(problem.pairs) + 1)  # about the greatest of so many normal scores
    poor = jnp.maximum(best.scores, best.scores.T).max(0) > by_chance
    allowed = jnp.where(best.p_value < goodness.LEVEL, budget.if_stuck, budget.if_doubtful)
    beside = around(graph, jnp.pad(poor, (0, len(graph.unknown))).astype(jnp.int32)) > 0
    return (attempts <= allowed) & best.converged & graph.unknown.any(), beside


@program(bookkeeping=True)
def decide(problem: Problem, search: Search, fit: Descent, misfit: Misfit) -> Search:
    """After a round: keep the better fit, and choose what comes next."""
    old, unknowns = search.best, problem.unknowns
    spent, refining = search.spent + fit.iterations, search.phase == Phase.REFINING
    exhausted = (spent >= problem.budget.iterations) | ~jnp.isfinite(fit.point.loss)
    ended = fit.converged | fit.is_known | exhausted

    overall, lead, divided = _lead(problem, old, fit.point, misfit)
    judged = ended & (search.phase == Phase.TRIAL) & jnp.isfinite(fit.point.loss)
    merge = judged & divided
    adopt = refining | ended & ~merge & ~fit.is_known & (overall > MARGIN)
    best = lax.cond(adopt, lambda: _review(problem, old.beliefs, fit, misfit), lambda: old)

    rivals = search.rivals.overtaken(jnp.maximum(lead, 0))
    for point, converged, behind in ((old.point, old.converged, lead), (fit.point, fit.converged, -lead)):
        behind = jnp.where(converged, jnp.maximum(behind, 0), jnp.inf)
        rivals = rivals.joined(reported(unknowns.chain(point.x)), behind, margin(problem, best.point))

    refinements = jnp.where(refining, search.refinements, 0) + fit.converged
    refine = adopt & ~exhausted & ~(refining & fit.converged & (best.settled | (refinements > MOST_REFINEMENTS)))
    go_on = refine | ~ended
    wanted, suspect = restart(problem, best, search.attempts)
    anew = wanted & ~go_on & ~merge
    merged = jnp.where(jnp.broadcast_to(lead, suspect.shape)[unknowns.slots()] > 0, fit.point.x, old.point.x)
    start = lax.cond(
        anew,
        lambda: starts.further(problem, best.beliefs, best.point.x, suspect, search.attempts),
        lambda: jnp.where(merge, merged, fit.point.x),
    )
    phase = jnp.select(
        [refine, merge, anew], [x.value for x in (Phase.REFINING, Phase.MERGER, Phase.TRIAL)], search.phase
    )
    may_drop = (phase == Phase.TRIAL) & best.converged & (best.p_value >= goodness.LEVEL) & (problem.patches is None)
    return Search(
        best=best,
        rivals=select(judged, rivals, search.rivals),
        start=start,
        phase=phase.astype(jnp.int32),
        spent=jnp.where(go_on, spent, 0),
        refinements=refinements.astype(jnp.int32),
        attempts=search.attempts + anew,
        iterations=search.iterations + fit.iterations,
        going=(go_on | merge | anew) & jnp.isfinite(best.point.loss),
        incumbent=Incumbent(best.point, best.variance * may_drop, phase == Phase.TRIAL),
    )
