"""The search over starts: the one loop of a fit.

A round is a run of the solver under a fixed prior. The search refines its best fit in rounds, learning the prior anew
after each, until the fit is a minimum under its own prior. It then checks the fit and asks its restart policy for a
trial. A trial that wins is refined in its turn, and the loser of each comparison is kept as a rival.

The search is a state machine, and not nested loops, so that the solver is compiled once.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxbc.inverse.fit import rivals, solver
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.problem import Problem, variances
from jaxbc.inverse.fit.restarts.base import Restarts
from jaxbc.inverse.fit.rivals import Rivals
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit, most_trials
from jaxbc.inverse.outcome import theta_from_degrees
from jaxbc.inverse.scoring import Point
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import select
from jaxbc.numerics.pool import Stage, work_through
from jaxbc.numerics.programs import branch, program

Progress = Callable[[int, float], None]

FIRST_TOLERANCE = 30.0
"""The first round ends with this much left to gain, because the prior that is then learnt moves the minimum anyway.
A short step gains all but a thousandth of that, so it may still be the last."""
SETTLED = 2.5
"""A new prior needs no further round if it leaves less than this many times the tolerance to gain."""
MOST_REFINEMENTS = 6
"""Converged rounds in a row that go on because the prior has moved."""
LONGEST_LAST_STEP = 0.01
"""A last step up to this length is taken unseen, as the normal approximation is exact to its square."""
LEAST_LEAD = 0.05
"""A trial that leads by less has found the same minimum again."""
STRICT_WALKS = 1e13
"""A search judges exact data as if from this many walks, so that it goes on until the fit is near rounding."""


class Phase(IntEnum):
    """What a round works on."""

    REFINE = 0
    TRIAL = 1
    MERGE = 2
    """The regions in which a trial did better, joined with the rest of the best fit."""
    ERROR_BARS = 3
    """One evaluation of the Fisher matrix, at the best fit's ``error_point``."""
    DONE = 4


class Round(NamedTuple):
    """A run of the solver."""

    state: solver.State
    iterations: Int[Array, ""]
    is_running: Bool[Array, ""]
    converged: Bool[Array, ""]
    is_known: Bool[Array, ""]
    """Whether a trial was dropped on its way to the best fit."""

    @staticmethod
    def at(state: solver.State) -> "Round":
        """One that begins."""
        return Round(state, jnp.int32(0), jnp.array(True), jnp.array(False), jnp.array(False))


class Search(NamedTuple):
    """The state of the loop."""

    round: Round
    phase: Int[Array, ""]
    best: Best
    rivals: Rivals
    restarts: Restarts
    spent: Int[Array, ""]
    """Iterations in earlier rounds from the same start."""
    refinements: Int[Array, ""]
    attempts: Int[Array, ""]
    iterations: Int[Array, ""]


def run(problem: Problem, curvature: Curvature, restarts: Restarts, progress: Progress | None = None) -> Search:
    """Search until the restart policy stops. On concrete input the loop is Python's, and can be interrupted."""
    outline = problem.without_data()

    def renewed(search: Search) -> Search:
        state = search.round.state
        if state.curvature.IS_WHOLE:
            return search
        arguments = problem, search.best.objective, state.proposal.trial, search.iterations
        new = branch(search.round.is_running, lambda: state.curvature.renewed(*arguments), lambda: state.curvature)
        return search._replace(round=search.round._replace(state=state._replace(curvature=new)))

    def iterate(search: Search) -> Search:
        state = search.round.state
        return search._replace(round=_advance(outline, search, *state.curvature.visit(problem, state.proposal.trial)))

    def decide(search: Search) -> Search:
        search, is_new = _judge(outline, search, search.restarts.trial_misfit(problem, search.round.state.current.x))
        misfit = branch(is_new, lambda: problem.misfit(search.best.x), lambda: search.best.misfit)
        search = _plan(outline, search, is_new, misfit)
        if progress is not None:
            progress(int(search.iterations), float(search.best.point.loss))
        return renewed(search)

    stages = Stage(lambda search: search.round.is_running, iterate), Stage(_is_between_rounds, decide)
    return work_through(stages, renewed(_begin(outline, curvature, restarts)))


def _is_between_rounds(search: Search) -> Bool[Array, ""]:
    return ~search.round.is_running & (search.phase != Phase.DONE.value)


@program(bookkeeping=True)
def _begin(problem: Problem, curvature: Curvature, restarts: Restarts) -> Search:
    """The first start is the given one, completed from the prior."""
    unknowns = problem.unknowns
    objective = problem.first_objective()
    theta = theta_from_degrees(objective.hyperparameters.vertices.centre, problem.lookalikes, unknowns.bounded)
    start = jnp.where(jnp.isnan(problem.start), objective.centre.at[unknowns.hidden].set(theta), problem.start)
    state = solver.init(jnp.where(unknowns.active(), start, 0), curvature)
    is_valid = problem.status == Status.OK
    by_pair = jnp.zeros((unknowns.graph.sensors,) * 2)
    best = Best(
        point=state.current._replace(loss=jnp.zeros(())),
        curvature=curvature,
        objective=objective,
        converged=jnp.array(False),
        x=state.current.x,
        covariance=jnp.zeros((unknowns.size,) * (1 + curvature.IS_WHOLE)),
        misfit=Misfit(by_pair, by_pair, by_pair, by_pair),
        p_value=jnp.zeros(()),
        scores=by_pair,
    )
    return Search(
        round=Round.at(state)._replace(is_running=is_valid),
        phase=jnp.where(is_valid, np.int32(Phase.REFINE), np.int32(Phase.DONE)),
        best=best,
        rivals=Rivals.none(len(unknowns.graph.reached)),
        restarts=restarts,
        spent=jnp.int32(0),
        refinements=jnp.int32(0),
        attempts=jnp.int32(1),
        iterations=jnp.int32(0),
    )


@program(bookkeeping=True)
def _advance(problem: Problem, search: Search, trial: Point, trial_curvature: Curvature) -> Round:
    """One step of the solver, and whether the round goes on."""
    objective = search.best.objective
    state = solver.step(objective, search.round.state, trial, trial_curvature)
    quadratic = objective.around(state.current)
    iterations = search.round.iterations + 1
    is_trial = search.phase == Phase.TRIAL
    is_known, is_near_end = search.restarts.abandons(problem, search.best, state)
    is_known &= is_trial
    arrived = solver.terminate(state, state.curvature.tolerance(problem)) | is_trial & is_near_end
    is_over = arrived | is_known | state.curvature.is_spent(quadratic, iterations)
    is_over |= (search.iterations == 0) & solver.terminate(state, FIRST_TOLERANCE)
    is_over |= (search.spent + iterations >= problem.budget.iterations) | ~jnp.isfinite(state.current.loss)
    is_over |= search.phase == Phase.ERROR_BARS
    return Round(state, iterations, ~is_over, arrived & state.curvature.is_fresh(quadratic), is_known)


def _adopt(problem: Problem, best: Best, last: Round) -> tuple[Best, solver.State, Bool[Array, ""]]:
    """Make the round's point the best and learn the prior there. Also the solver's state, and if it has settled."""
    point = last.state.current
    curvature = last.state.curvature
    offset, covariance = curvature.posterior(best.objective.around(point))
    objective = problem.objective(problem.learnt(best.objective, point.x, point.x + offset, covariance))
    state = solver.propose(objective, point, curvature, last.state.damping * ~last.converged)
    is_settled = solver.terminate(state, SETTLED * curvature.tolerance(problem))
    x = point.x
    if not curvature.IS_WHOLE:
        is_settled &= last.converged
    else:
        is_short = jnp.abs(state.proposal.trial - point.x).max() < LONGEST_LAST_STEP
        if not problem.noise.is_exact:  # their loss must be seen to fall to rounding
            is_settled |= is_short & solver.terminate(state, FIRST_TOLERANCE)
        x = jnp.where(is_settled & is_short, state.proposal.trial, point.x)
        point = point if problem.noise.is_exact else curvature.extrapolated(point, x)  # type: ignore[attr-defined]
    converged = last.converged | is_settled
    best = best._replace(
        point=point, curvature=curvature, objective=objective, converged=converged, x=x, covariance=covariance
    )
    return best, state, is_settled


@program(bookkeeping=True)
def _judge(problem: Problem, search: Search, trial_misfit: Misfit | None) -> tuple[Search, Bool[Array, ""]]:
    """After a round: keep the better fit, and begin another round if this start needs one.

    Also returns whether a new best fit is finished, and so due for its check.
    """
    unknowns = problem.unknowns
    old = search.best
    last = search.round
    point = last.state.current
    spent = search.spent + last.iterations
    is_exhausted = (spent >= problem.budget.iterations) | ~jnp.isfinite(point.loss)
    has_ended = last.converged | last.is_known | is_exhausted
    is_refining = search.phase == Phase.REFINE
    is_for_errors = search.phase == Phase.ERROR_BARS

    comparison = search.restarts.compare(problem, old, point, trial_misfit)
    is_judged = has_ended & (search.phase == Phase.TRIAL) & ~last.is_known & jnp.isfinite(point.loss)
    has_won = comparison.lead > 0
    old_values = rivals.reported(unknowns.chain(old.point.x))
    new_values = rivals.reported(unknowns.chain(point.x))
    loser = jnp.where(has_won, old_values, new_values)
    behind = jnp.where(jnp.where(has_won, old.converged, last.converged), jnp.abs(comparison.lead), jnp.inf)
    with_loser = search.rivals.overtaken(jnp.maximum(comparison.lead, 0))
    with_loser = with_loser.joined(
        loser, behind, rivals.margin(problem, select(comparison.overall > 0, point, old.point))
    )

    merges = is_judged & comparison.is_divided
    adopts = is_refining | has_ended & ~is_for_errors & ~merges & ~last.is_known & (comparison.overall > LEAST_LEAD)
    best, state, is_settled = lax.cond(
        adopts, lambda: _adopt(problem, old, last), lambda: (old, last.state, jnp.array(False))
    )
    refinements = jnp.where(is_refining, search.refinements, 0) + last.converged
    refines = adopts & ~is_exhausted & ~is_settled & (refinements <= MOST_REFINEMENTS)
    goes_on = refines | ~has_ended & ~is_refining & ~is_for_errors
    if not state.curvature.IS_WHOLE:  # a new sketch starts from the point itself, or from the merger
        takes_trial = ~merges | jnp.broadcast_to(has_won, unknowns.graph.reached.shape)[unknowns.slots()]
        state = solver.init(jnp.where(takes_trial, point.x, old.point.x), state.curvature)

    phase = jnp.where(merges, np.int32(Phase.MERGE), jnp.where(refines, np.int32(Phase.REFINE), search.phase))
    search = search._replace(
        round=Round.at(state)._replace(is_running=goes_on | merges),
        phase=phase,
        best=best._replace(curvature=select(is_for_errors, last.state.curvature, best.curvature)),
        rivals=select(is_judged, with_loser, search.rivals),
        spent=jnp.where(goes_on, spent, 0),
        refinements=refinements,
        iterations=search.iterations + last.iterations,
    )
    return search, adopts & ~refines


@program(bookkeeping=True)
def _plan(problem: Problem, search: Search, is_new: Bool[Array, ""], misfit: Misfit) -> Search:
    """Unless a round has begun already: check the best fit, and begin a trial or end."""

    def checked_and_restarted() -> Search:
        best = search.best
        fitted = problem.effective_parameters(variances(best.covariance), best.objective)
        scale = min(STRICT_WALKS / most_trials(), 1) if problem.noise.is_exact else 1
        p_value, scores = goodness.judge(misfit, fitted, problem.pairs, scale)
        best = best._replace(misfit=misfit, p_value=p_value, scores=scores)

        may_go_on = jnp.isfinite(best.point.loss) & (search.phase != Phase.ERROR_BARS)
        restarts, is_wanted, start = search.restarts.next_start(problem, best, search.rivals, search.attempts, is_new)
        is_wanted &= may_go_on
        needs_fisher = may_go_on & best.seems_too_sure(problem).any() & best.curvature.IS_WHOLE
        state = solver.init(jnp.where(is_wanted, start, best.error_point(problem)), search.round.state.curvature)
        phase = jnp.where(needs_fisher, np.int32(Phase.ERROR_BARS), np.int32(Phase.DONE))
        return search._replace(
            round=Round.at(state)._replace(is_running=is_wanted | needs_fisher),
            phase=jnp.where(is_wanted, np.int32(Phase.TRIAL), phase),
            best=best,
            restarts=select(may_go_on, restarts, search.restarts),
            attempts=search.attempts + is_wanted,
        )

    return lax.cond(search.round.is_running, lambda: search, checked_and_restarted)
