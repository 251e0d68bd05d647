"""The search over starts: the one loop of a fit.

A round is a run of the solver under a fixed prior. Between rounds the search passes through phases, each a function
below that names the phase after it:

    REFINE      learn the prior at the round's point     ->  a further round, or CHECK once the fit has settled
    CHECK       test the best fit against the data       ->  RESTART
    RESTART     ask the policy for a start               ->  a round of TRIAL or ERROR_BARS, or DONE
    TRIAL       see whether the trial has ended          ->  a further round, COMPARE, or RESTART if it was dropped
    COMPARE     keep the loser as a rival                ->  REFINE if the trial has won, and else RESTART
    ERROR_BARS  keep the curvature that the round found  ->  DONE

The search is a state machine, and not nested loops, so that the solver is compiled once.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.inverse.fit import solver
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.curvature.base import Curvature, Standing, State
from jaxbc.inverse.fit.problem import Problem, variances
from jaxbc.inverse.fit.restarts.base import Restarts, Trial
from jaxbc.inverse.fit.rivals import Rivals
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit, most_trials
from jaxbc.inverse.outcome import theta_from_degrees
from jaxbc.inverse.scoring import Point
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import Flag, select
from jaxbc.numerics.pool import Stage
from jaxbc.numerics.programs import branch, program, work_through

Progress = Callable[[int, float], None]


class Stopping(NamedTuple):
    """When a fit counts as finished, and when as better than another."""

    first_tolerance: float = 30.0
    """The first round ends with this much left to gain, because the prior that is then learnt moves the minimum anyway.
    A short step gains all but a thousandth of that, so it may still be the last."""
    settled: float = 2.5
    """A new prior needs no further round if it leaves less than this many times the tolerance to gain."""
    most_refinements: int = 6
    """Converged rounds in a row that go on because the prior has moved."""
    least_lead: float = 0.05
    """A trial that leads by less has found the same minimum again."""
    strict_walks: float = 1e13
    """A search judges exact data as if from this many walks, so that it goes on until the fit is near rounding."""


STOPPING = Stopping()


class Phase(IntEnum):
    """What is due once no round is running."""

    TRIAL = 0
    COMPARE = 1
    REFINE = 2
    CHECK = 3
    RESTART = 4
    ERROR_BARS = 5
    DONE = 6


class Round(NamedTuple):
    """A run of the solver."""

    state: State
    iterations: Int[Array, ""]
    is_running: Flag
    converged: Flag
    is_known: Flag
    """Whether a trial was dropped on its way to the best fit."""

    @staticmethod
    def at(state: State, is_running: Flag) -> "Round":
        """One that begins, if it ``is_running``."""
        return Round(state, jnp.int32(0), is_running, jnp.array(False), jnp.array(False))


class Search(NamedTuple):
    """The state of the loop."""

    round: Round
    phase: Int[Array, ""]
    best: Best
    rivals: Rivals
    restarts: Restarts
    anchor: Float[Array, "p"]
    """The prior's centre for a trial that is far from the data."""
    spent: Int[Array, ""]
    """Iterations in the finished rounds from the present start."""
    refinements: Int[Array, ""]
    attempts: Int[Array, ""]
    iterations: Int[Array, ""]

    def then(self, phase: Phase, only_if: Flag | bool = True) -> "Search":
        """With the phase that follows. Of several in a row, the last that holds counts."""
        return self._replace(phase=jnp.where(only_if, jnp.int32(phase.value), self.phase))


def run(problem: Problem, curvature: Curvature, restarts: Restarts, progress: Progress | None = None) -> Search:
    """Search until the restart policy stops. All that reads the data is called from here."""
    outline = problem.without_data()

    def renewed(search: Search) -> Search:
        state = search.round.state
        arguments = problem, search.best.objective, state.proposal.trial, search.iterations
        new = branch(search.round.is_running, lambda: state.curvature.renewed(*arguments), lambda: state.curvature)
        return search._replace(round=search.round._replace(state=state._replace(curvature=new)))

    def iterate(search: Search) -> Search:
        state = search.round.state
        return search._replace(round=_advance(outline, search, *state.curvature.visit(problem, state.proposal.trial)))

    def decide(search: Search) -> Search:
        search = _before_check(outline, search, search.restarts.trial_misfit(problem, search.round.state.current.x))
        best = search.best
        misfit = branch(search.phase == Phase.CHECK.value, lambda: problem.misfit(best.x), lambda: best.misfit)
        search = _from_check(outline, search, misfit)
        if progress is not None:
            progress(int(search.iterations), float(best.point.loss))
        return renewed(search)

    in_round = Stage(lambda search: search.round.is_running, iterate)
    between_rounds = Stage(lambda search: _is_between_rounds(search.round.is_running, search.phase), decide)
    return work_through((in_round, between_rounds), renewed(_begin(outline, curvature, restarts)))


@program(bookkeeping=True)
def _is_between_rounds(is_running: Flag, phase: Int[Array, ""]) -> Flag:
    return ~is_running & (phase != Phase.DONE)


@program(bookkeeping=True)
def _begin(problem: Problem, curvature: Curvature, restarts: Restarts) -> Search:
    """The first start is the given one, completed from the prior. Bad input is done at once."""
    unknowns = problem.unknowns
    objective = problem.first_objective()
    theta = theta_from_degrees(objective.hyperparameters.vertices.centre, problem.lookalikes, unknowns.bounded)
    start = jnp.where(jnp.isnan(problem.start), objective.centre.at[unknowns.hidden].set(theta), problem.start)
    state = State.before(jnp.where(unknowns.active(), start, 0), curvature)
    is_valid = problem.status == Status.OK
    search = Search(
        round=Round.at(state, is_valid),
        phase=jnp.int32(Phase.DONE.value),
        best=Best.before(problem, objective, state),
        rivals=Rivals.none(len(unknowns.graph.reached)),
        restarts=restarts,
        anchor=objective.centre,
        spent=jnp.int32(0),
        refinements=jnp.int32(0),
        attempts=jnp.int32(1),
        iterations=jnp.int32(0),
    )
    return search.then(Phase.REFINE, only_if=is_valid)


@program(bookkeeping=True)
def _advance(problem: Problem, search: Search, trial: Point, trial_curvature: Curvature) -> Round:
    """One step of the solver, and whether the round goes on."""
    objective = search.best.objective
    is_trial = search.phase == Phase.TRIAL
    is_far = objective.hyperparameters.dispersion(jnp.fmin(trial.loss, search.round.state.current.loss)) > 1
    objective = objective._replace(centre=jnp.where(is_trial & is_far, search.anchor, objective.centre))
    state = solver.step(objective, search.round.state, trial, trial_curvature)
    quadratic = objective.around(state.current)
    iterations = search.round.iterations + 1
    is_known, is_near_end = search.restarts.abandons(problem, search.best, state)
    is_known &= is_trial
    arrived = solver.terminate(state, state.curvature.tolerance(problem)) | is_trial & is_near_end
    is_over = arrived | is_known | state.curvature.is_spent(quadratic, iterations)
    is_over |= (search.iterations == 0) & solver.terminate(state, STOPPING.first_tolerance)
    is_over |= _is_exhausted(problem, search.spent + iterations, state)
    is_over |= search.phase == Phase.ERROR_BARS
    return Round(state, iterations, ~is_over, arrived & state.curvature.is_fresh(quadratic), is_known)


def _is_exhausted(problem: Problem, spent: Int[Array, ""], state: State) -> Flag:
    return (spent >= problem.budget.iterations) | ~jnp.isfinite(state.current.loss)


@program(bookkeeping=True)
def _before_check(problem: Problem, search: Search, trial_misfit: Misfit | None) -> Search:
    made = search.round.iterations
    search = search._replace(spent=search.spent + made, iterations=search.iterations + made)
    compare = partial(_compare, misfit=trial_misfit)
    return _in_turn(problem, search, {Phase.TRIAL: _trial, Phase.COMPARE: compare, Phase.REFINE: _refine})


@program(bookkeeping=True)
def _from_check(problem: Problem, search: Search, misfit: Misfit) -> Search:
    check = partial(_check, misfit=misfit)
    return _in_turn(problem, search, {Phase.CHECK: check, Phase.RESTART: _restart, Phase.ERROR_BARS: _error_bars})


def _in_turn(problem: Problem, search: Search, phases: Mapping[Phase, Callable[..., Search]]) -> Search:
    """Take each phase if it is due. Without a round between them, a phase leads only to later ones."""
    for phase, take in phases.items():
        is_due = (search.phase == phase) & ~search.round.is_running
        search = lax.cond(is_due, partial(take, problem), lambda same: same, search)
    return search


def _trial(problem: Problem, search: Search) -> Search:
    last = search.round
    has_ended = last.converged | last.is_known | _is_exhausted(problem, search.spent, last.state)
    is_comparable = has_ended & ~last.is_known & jnp.isfinite(last.state.current.loss)
    further = Round.at(last.state.curvature.resumed(last.state), ~has_ended)
    search = search._replace(round=select(has_ended, last, further))
    return search.then(Phase.RESTART, only_if=has_ended).then(Phase.COMPARE, only_if=is_comparable)


def _compare(problem: Problem, search: Search, misfit: Misfit | None) -> Search:
    trial = Trial(search.round.state.current, search.round.converged, misfit)
    restarts, rivals, lead = search.restarts.compare(problem, search.best, search.rivals, trial)
    search = search._replace(restarts=restarts, rivals=rivals)
    return search.then(Phase.RESTART).then(Phase.REFINE, only_if=lead > STOPPING.least_lead)


def _refine(problem: Problem, search: Search) -> Search:
    last = search.round
    best, state, is_settled = _adopted(problem, search.best, last)
    refinements = search.refinements + last.converged
    is_over = is_settled | _is_exhausted(problem, search.spent, last.state) | (refinements > STOPPING.most_refinements)
    further = Round.at(state.curvature.resumed(state), ~is_over)
    return search._replace(round=further, best=best, refinements=refinements).then(Phase.CHECK, only_if=is_over)


def _adopted(problem: Problem, best: Best, last: Round) -> tuple[Best, State, Flag]:
    """Make the round's point the best and learn the prior there. Also the solver's state, and if it has settled."""
    point, curvature, _, damping = last.state
    offset, covariance = curvature.posterior(best.objective.around(point))
    objective = problem.objective(problem.learnt(best.objective, point.x, point.x + offset, covariance))
    state = solver.propose(objective, point, curvature, damping * ~last.converged)
    standing = Standing(
        had_converged=last.converged,
        is_settled=solver.terminate(state, STOPPING.settled * curvature.tolerance(problem)),
        is_near=solver.terminate(state, STOPPING.first_tolerance),
    )
    point, x, is_settled = curvature.finish(problem, state, standing)
    converged = last.converged | is_settled
    best = best._replace(
        point=point, curvature=curvature, objective=objective, converged=converged, x=x, covariance=covariance
    )
    return best, state, is_settled


def _check(problem: Problem, search: Search, misfit: Misfit) -> Search:
    """A fit whose loss is not finite has failed, and gets no restart."""
    best = search.best
    fitted = problem.effective_parameters(variances(best.covariance), best.objective)
    scale = min(STOPPING.strict_walks / most_trials(), 1) if problem.noise.is_exact else 1
    p_value, scores = goodness.judge(misfit, fitted, problem.pairs, scale)
    best = best._replace(misfit=misfit, p_value=p_value, scores=scores)
    search = search._replace(best=best, restarts=search.restarts.reopened(search.attempts))
    return search.then(Phase.DONE).then(Phase.RESTART, only_if=jnp.isfinite(best.point.loss))


def _restart(problem: Problem, search: Search) -> Search:
    """If no trial is wanted, the error bars may need one evaluation at the best fit's ``error_point``."""
    best = search.best
    restarts, start = search.restarts.next_start(problem, best, search.rivals, search.attempts)
    must_visit = best.curvature.must_visit(best.seems_too_sure(problem).any())
    state = State.before(jnp.where(start.is_wanted, start.x, best.error_point(problem)), search.round.state.curvature)
    search = search._replace(
        round=Round.at(state, start.is_wanted | must_visit),
        restarts=restarts,
        anchor=jnp.where(start.is_anchored, start.x, best.objective.centre),
        spent=jnp.int32(0),
        refinements=jnp.int32(0),
        attempts=search.attempts + (start.is_wanted & start.is_further),
    )
    return search.then(Phase.DONE).then(Phase.ERROR_BARS, only_if=must_visit).then(Phase.TRIAL, only_if=start.is_wanted)


def _error_bars(problem: Problem, search: Search) -> Search:
    return search._replace(best=search.best._replace(curvature=search.round.state.curvature)).then(Phase.DONE)
