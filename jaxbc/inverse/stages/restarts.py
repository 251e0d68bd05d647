"""The third stage, ``restart``: further descents, for a better minimum or for a rival that fits about as well.

A descent from a further start is a trial. It keeps the best fit's prior, and learns its own only if it wins. Whenever a
descent has ended, the search decides what follows:

    a trial that won       ->  it goes on, and learns its prior
    a trial that lost      ->  it may be a rival, and the policy names the next start
    any other descent      ->  it is the best fit, and is checked; then the policy names the next start

The first descent runs in the same loop as the others, so that a descent is compiled once.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Chain, Misfit
from jaxbc.inverse.prior import reference_spread
from jaxbc.inverse.stages.descent import Curvature, Descent, Minimum, Phase, Progress, State, begin, between_rounds
from jaxbc.inverse.stages.problem import OFF_BOUND, Problem, variances
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Point
from jaxbc.model.status import Status, is_resolved
from jaxbc.numerics.arrays import Flag, Scalar, diagonal, pytree, root, select
from jaxbc.numerics.programs import Stage, branch, program, work_through

LEAST_LEAD = 0.05
"""A trial that leads by less has found the same minimum again."""
STRICT_WALKS = 1e13
"""A search judges exact data as if from this many walks, so that it goes on until the fit is near rounding."""
LOOSE_ERROR = 0.08
"""With a standard error of theta above this, the data determine a vertex only roughly."""


class Rivalry(NamedTuple):
    """How far behind the best fit a rival may be."""

    margin: float = 3.0
    """A minimum within this much log posterior of the best one has at least a twentieth of its odds."""
    crowded: int = 10
    """Three or more lookalikes have more arrangements than a search tries, and so have the vertices around a single
    sensor. If one that it found comes within so many times the margin, another may well beat the best."""
    per_exact_loss: float = 1e4
    """On exact data a loss is left only by a wrong minimum or by rounded input, so the margin grows by this times
    it."""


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


RIVALRY = Rivalry()
SUSPICION = Suspicion()
DRAWING = Drawing()


class Check(NamedTuple):
    """How well a fit explains the data."""

    misfit: Misfit
    p_value: Scalar
    scores: Float[Array, "b b"]
    """The normal score of each pair's deviance."""

    def fails(self, problem: Problem, level: float) -> Flag:
        """Whether it rejects the fit at this level. Data that may scatter reject none."""
        return (self.p_value < level) & ~problem.noise.may_scatter


class Rivals(NamedTuple):
    """For each reported value, the furthest rival upwards and, with its sign turned, downwards."""

    extreme: Float[Array, "2 2 n"]
    behind: Float[Array, "2 2 n"]
    """How much worse than the best fit each is."""

    @staticmethod
    def none(size: int) -> "Rivals":
        """Before any restart."""
        return Rivals(jnp.zeros((2, 2, size)), jnp.full((2, 2, size), jnp.inf, float))

    def overtaken(self, lead: Float[Array, "#n"]) -> "Rivals":
        """After the best fit has improved by ``lead``."""
        return self._replace(behind=self.behind + lead)

    def joined(self, values: Float[Array, "2 n"], behind: Float[Array, "#n"], margins: Float[Array, "n"]) -> "Rivals":
        """With one more minimum."""
        signed = both_ways(values)
        is_further = (behind < margins) & ((signed > self.extreme) | ~(self.behind < margins))
        return Rivals(jnp.where(is_further, signed, self.extreme), jnp.where(is_further, behind, self.behind))

    def reach(self, best: Float[Array, "2 n"], margins: Float[Array, "n"]) -> Float[Array, "2 2 n"]:
        """How far the rivals lie above the best values, and how far below."""
        return jnp.where(self.behind < margins, jnp.maximum(self.extreme - both_ways(best), 0), 0)


class Minima(NamedTuple):
    """What a search has found."""

    best: Minimum
    check: Check
    rivals: Rivals
    suspected: Float[Array, "2 m"]
    """How far theta might lie above and below the best fit, at rivals that are suspected and were not tried."""
    starts: Int[Array, ""]
    iterations: Int[Array, ""]


class Trial(NamedTuple):
    """A fit from a further start, which has ended."""

    point: Point
    converged: Flag
    misfit: Misfit | None
    """For a policy that compares region by region."""


class Start(NamedTuple):
    """Where the next trial would begin."""

    x: Float[Array, "p"]
    is_wanted: Flag
    suspected: Float[Array, "2 m"]
    """That of ``Minima``, until this trial is made."""
    is_further: Flag | bool = True
    """Whether it counts as a start of its own."""
    is_anchored: Flag | bool = False
    """Whether the prior is centred on it while the trial is far from the data. The first steps heed the prior alone
    in all weak directions, and would else lead most starts to one minimum."""


class Policy(Protocol):
    """Where further descents start, and which wins. It is a pytree that remembers what has been tried."""

    def next_start(self, problem: Problem, found: Minima) -> tuple[Self, Start]:
        """The policy once the next trial is made, and its start."""

    def abandons(self, problem: Problem, found: Minima, trial: State) -> tuple[Flag, Flag]:
        """Whether a trial can stop because it heads for the best fit, and whether because it is near enough its end."""

    def compare(self, problem: Problem, found: Minima, trial: Trial) -> tuple[Self, Rivals, Scalar]:
        """The policy, the rivals with the loser among them, and by how much the trial is to be preferred."""

    def reopened(self, starts: Int[Array, ""]) -> Self:
        """The policy when a new best fit has been found, after so many starts."""


class Search(NamedTuple):
    """The state of the loop."""

    descent: Descent
    found: Minima
    policy: Policy
    is_trial: Flag
    is_dropped: Flag
    """Whether the trial has stopped on its way to the best fit, or has failed."""
    anchor: Float[Array, "p"]
    """The prior's centre while the trial is far from the data."""


def restart(problem: Problem, curvature: Curvature, policy: Policy, progress: Progress | None = None) -> Minima:
    """Descend from the problem's start, and then from further ones until the policy stops."""
    outline = problem.without_data()

    def iterate(search: Search) -> Search:
        state = search.descent.state
        return _advance(outline, search, *state.curvature.visit(problem, state.proposal.trial))

    def compared(search: Search) -> Search:
        is_regional = not isinstance(policy, WholeRestarts)
        return _compare(outline, search, problem.misfit(search.descent.state.current.x) if is_regional else None)

    def decide(last: Search) -> Search:
        search = branch(last.is_trial, partial(compared, last), partial(_checked, problem, last))
        return branch(Phase.ENDED.is_due(search.descent), partial(_next, outline, search), lambda: search)

    def report(search: Search) -> None:
        if progress is None:
            return
        has_best = search.is_trial or int(search.found.starts) > 1
        loss = (search.found.best.point if has_best else search.descent.state.current).loss
        if np.isfinite(loss):
            progress(int(search.descent.iterations), float(loss))

    stages = [
        Stage(lambda search: Phase.STEP.is_due(search.descent), iterate),
        *map(_of_search, between_rounds(problem, curvature)),
        Stage(lambda search: Phase.ENDED.is_due(search.descent), decide),
    ]
    return work_through(stages, _begin(outline, begin(outline, curvature), policy), report).found


def without_restarts(problem: Problem, descent: Descent, policy: Policy) -> Minima:
    """What one descent has found. The policy still names the rivals that it suspects."""
    outline = problem.without_data()
    return _next(outline, _checked(problem, _begin(outline, descent, policy))).found


def _of_search(stage: Stage) -> Stage:
    return Stage(
        lambda search: stage.waits(search.descent), lambda search: search._replace(descent=stage.step(search.descent))
    )


@program(bookkeeping=True)
def _begin(problem: Problem, descent: Descent, policy: Policy) -> Search:
    """With blanks for what is to be found. Bad input is done at once."""
    graph = problem.unknowns.graph
    by_pair = jnp.zeros((graph.sensors,) * 2)
    found = Minima(
        best=descent.minimum,
        check=Check(Misfit(by_pair, by_pair, by_pair, by_pair), jnp.zeros(()), by_pair),
        rivals=Rivals.none(len(graph.reached)),
        suspected=jnp.zeros((2, len(graph.unknown))),
        starts=jnp.int32(1),
        iterations=jnp.int32(0),
    )
    no = jnp.array(False)
    descent = descent.then(Phase.DONE, only_if=problem.status != Status.OK)
    return Search(descent, found, policy, no, no, descent.objective.centre)


@program(bookkeeping=True)
def _advance(problem: Problem, search: Search, visited: Point, curvature: Curvature) -> Search:
    """One step. A trial may end sooner than another descent, and learns no prior after a round."""
    descent = search.descent
    is_trial = search.is_trial
    objective = descent.objective
    is_far = objective.hyperparameters.dispersion(jnp.fmin(visited.loss, descent.state.current.loss)) > 1
    objective = objective._replace(centre=jnp.where(is_trial & is_far, search.anchor, objective.centre))
    state = descent.state.step(objective, visited, curvature)
    is_known, is_near_end = search.policy.abandons(problem, search.found, state)
    descent = descent.after_step(problem, state, is_trial & is_near_end)
    has_ended = is_known | descent.converged | descent.is_exhausted(problem)
    descent = descent.then(curvature.ROUND_BEGINS, only_if=is_trial & Phase.LEARN.is_due(descent))
    descent = descent.then(Phase.ENDED, only_if=is_trial & has_ended)
    return search._replace(descent=descent, is_dropped=is_known | ~jnp.isfinite(state.current.loss))


@program(bookkeeping=True)
def _compare(problem: Problem, search: Search, misfit: Misfit | None) -> Search:
    descent = search.descent
    found = search.found
    compared = search.policy.compare(problem, found, Trial(descent.state.current, descent.converged, misfit))
    policy, rivals, lead = select(search.is_dropped, (search.policy, found.rivals, jnp.zeros(())), compared)
    return search._replace(
        descent=descent.then(Phase.LEARN, only_if=lead > LEAST_LEAD),
        found=found._replace(rivals=rivals),
        policy=policy,
        is_trial=jnp.array(False),
    )


def _checked(problem: Problem, search: Search) -> Search:
    return _adopt(problem.without_data(), search, problem.misfit(search.descent.x))


@program(bookkeeping=True)
def _adopt(problem: Problem, search: Search, misfit: Misfit) -> Search:
    """Make the descent's end the best fit."""
    best = search.descent.minimum
    found = search.found._replace(best=best, check=checked(problem, best, misfit, best.covariance, STRICT_WALKS))
    return search._replace(found=found, policy=search.policy.reopened(found.starts))


def checked(problem: Problem, best: Minimum, misfit: Misfit, covariance: Array, exact_walks: float) -> Check:
    """The ``covariance`` tells how many parameters were fitted. Exact data count as ``exact_walks``."""
    fitted = problem.effective_parameters(variances(covariance), best.objective)
    scale = goodness.deviance_scale(problem.noise, exact_walks)
    return Check(misfit, *goodness.judge(misfit, fitted, problem.pairs, scale))


@program(bookkeeping=True)
def _next(problem: Problem, search: Search) -> Search:
    """Begin a trial, if the policy wants one. A fit whose loss is not finite has failed, and gets none."""
    found = search.found
    objective = found.best.objective
    policy, start = search.policy.next_start(problem, found)
    is_wanted = start.is_wanted & jnp.isfinite(found.best.point.loss)
    starts = found.starts + (is_wanted & start.is_further)
    return search._replace(
        descent=search.descent.from_start(start.x, objective).then(Phase.DONE, only_if=~is_wanted),
        found=found._replace(suspected=start.suspected, starts=starts, iterations=search.descent.iterations),
        policy=policy,
        is_trial=jnp.array(True),
        anchor=jnp.where(start.is_anchored, start.x, objective.centre),
    )


def loose(problem: Problem, best: Minimum) -> Bool[Array, "m"]:
    """The hidden vertices that the data determine only roughly."""
    is_vague = variances(best.covariance)[problem.unknowns.hidden] > LOOSE_ERROR**2
    return (is_vague | (best.dispersion > 1)) & problem.unknowns.graph.unknown


def margin(problem: Problem, best: Point) -> Float[Array, "n"]:
    """How far behind the best fit a minimum may be, and still be its rival at each slot."""
    is_crowded = jnp.pad(problem.lookalikes.size > 2, (problem.unknowns.graph.sensors, 0))
    is_crowded |= problem.has_lone_sensor
    margins = RIVALRY.margin * jnp.where(is_crowded, RIVALRY.crowded, 1.0)
    if not problem.noise.is_exact:
        return margins
    return margins * (1 + RIVALRY.per_exact_loss * jnp.minimum(best.loss, problem.noise.plausible_loss))


def reported(chain: Chain) -> Float[Array, "2 n"]:
    """What gets an interval: log mu, and the log of each vertex's share of the total."""
    total = jnp.sum(jnp.where(chain.graph.reached | (chain.graph.degree > 0), chain.mu, 0))
    return jnp.log(chain.mu / jnp.stack([jnp.ones_like(total), total])[:, None])


def both_ways(values: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """The values and their negatives, so that one maximum gives both ends of a range."""
    return jnp.stack([values, -values])


def overall_lead(best: Minimum, trial: Point) -> Scalar:
    """By how much the trial lowers the objective."""
    return best.objective.reduction(best.point, trial, jnp.minimum(trial.loss, best.point.loss))


def with_loser(problem: Problem, found: Minima, trial: Trial, lead: Float[Array, "#n"]) -> Rivals:
    """The rivals after a trial that has this ``lead`` at each slot. A loser that has not converged is none."""
    best = found.best
    has_won = lead > 0
    old_values, new_values = (reported(problem.unknowns.chain(fit.point.x)) for fit in (best, trial))
    behind = jnp.where(jnp.where(has_won, best.converged, trial.converged), jnp.abs(lead), jnp.inf)
    margins = margin(problem, select(overall_lead(best, trial.point) > 0, trial.point, best.point))
    rivals = found.rivals.overtaken(jnp.maximum(lead, 0))
    return rivals.joined(jnp.where(has_won, old_values, new_values), behind, margins)


def drawn(problem: Problem, best: Minimum, draw: Int[Array, ""]) -> tuple[Float[Array, "m"], Float[Array, "m"]]:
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


def start_from(problem: Problem, best: Minimum, theta: Float[Array, "m"], is_whole: Flag) -> Float[Array, "p"]:
    """x with this theta. The sensors keep their values, and so do the weights unless the start ``is_whole``."""
    unknowns = problem.unknowns
    x = jnp.where(is_whole & unknowns.join(False, False, True), best.objective.centre, best.point.x)
    x = x.at[unknowns.hidden].set(theta)
    return jnp.where(unknowns.active(), jnp.maximum(x, best.objective.floor), 0)


@pytree
class WholeRestarts:
    """The ``Policy`` of a fit that holds its whole Fisher matrix. Its restarts cost about what they find.

    A fit that passes its check suspects the exchanges of two lookalikes that neither its Fisher matrix nor its prior
    rules out. It tries one only if that may give a better fit or save a verdict, and counts the rest as rivals untried.

    The first start from afar is the fit's mirror image about the prior's centre, which reverses every difference at
    once. Every fit gets it, unless the data pin down all its vertices. Further ones are for a fit that is stuck, that
    has few sensors, or whose prior is so wide that the model is far from linear over it.

    To mirror only the directions with errors above 1% saves a sixth of the iterations with 10^6 walks, but three times
    as many values are then wrongly resolved, most of them on trees.
    """

    tried: Int[Array, "m m"]
    """The attempt in which each exchange was tried from the best fit, or 0."""
    draws: Int[Array, ""]

    @staticmethod
    def blank(hidden: int) -> "WholeRestarts":
        """Before the first start."""
        return WholeRestarts(np.zeros((hidden, hidden), np.int32), np.int32(0))  # type: ignore[arg-type]

    def abandons(self, problem: Problem, found: Minima, trial: State) -> tuple[Flag, Flag]:
        best = found.best
        length = jnp.abs(trial.proposal.trial - trial.current.x).max()
        near = jnp.maximum(variances(best.covariance), (SUSPICION.share_of_step * length) ** 2)
        is_near_best = jnp.all((trial.proposal.trial - best.point.x) ** 2 < near)
        is_known = is_near_best & best.converged & ~found.check.fails(problem, goodness.LEVEL)
        lag = -best.objective.reduction(best.point, trial.current, trial.current.loss)
        tolerance = SUSPICION.share_of_lag * jnp.where(lag > RIVALRY.margin, lag - RIVALRY.margin, lag)
        return is_known, trial.is_within(jnp.maximum(tolerance, SUSPICION.trial_tolerance))

    def compare(self, problem: Problem, found: Minima, trial: Trial) -> tuple["WholeRestarts", Rivals, Scalar]:
        lead = overall_lead(found.best, trial.point)
        return self, with_loser(problem, found, trial, lead[None]), lead

    def reopened(self, starts: Int[Array, ""]) -> "WholeRestarts":
        """From a new best fit every exchange is open again, but for the one that would lead straight back."""
        return replace(self, tried=jnp.where(self.tried < starts - 1, 0, self.tried))

    def next_start(self, problem: Problem, found: Minima) -> tuple["WholeRestarts", Start]:
        best = found.best
        attempt = found.starts
        theta = best.point.x[problem.unknowns.hidden]
        is_stuck = found.check.fails(problem, SUSPICION.stuck_p_value) | ~best.converged
        exchange = _next_exchange(problem, found, self.tried == 0, is_stuck)

        unknown = problem.unknowns.graph.unknown
        is_loose = loose(problem, best)
        is_uncertain = unknown & (variances(best.covariance)[problem.unknowns.hidden] > SUSPICION.mirror_error**2)
        wants_mirror = (self.draws == 0) & jnp.any(is_loose | is_uncertain)
        is_wide = is_loose.any() & (best.objective.hyperparameters.vertices.spread > SUSPICION.wide_prior)
        is_doubtful = is_wide | found.check.fails(problem, SUSPICION.doubtful_p_value)
        must_draw = self.draws < problem.budget.from_afar
        wants_draw = must_draw | is_stuck | wants_mirror | is_doubtful & (self.draws < SUSPICION.far_starts)
        wants_exchange = exchange.pair.any()
        exchanges_now = wants_exchange & ~(wants_draw & (attempt % 2 == 0))
        allowed = jnp.where(is_stuck | problem.noise.is_exact, problem.budget.if_stuck, problem.budget.if_passing)
        is_wanted = (wants_draw | wants_exchange) & (attempt <= allowed) & unknown.any()

        fresh, coin = drawn(problem, best, self.draws)
        is_whole = ~exchanges_now & (must_draw | (self.draws == 0) | (self.draws % 2 == 1))
        redrawn = jnp.where(is_whole | (is_loose | is_stuck) & (coin < SUSPICION.redrawn), fresh, theta)
        start = start_from(problem, best, jnp.where(exchanges_now, theta + exchange.shift, redrawn), is_whole)
        tried = jnp.where(exchange.pair & exchanges_now, attempt, self.tried)
        policy = WholeRestarts(tried, self.draws + ~exchanges_now)
        return policy, Start(start, is_wanted, exchange.suspected, is_anchored=is_whole & (self.draws > 0))


class _Exchange(NamedTuple):
    pair: Bool[Array, "m m"]
    """The two to exchange next, if any."""
    shift: Float[Array, "m"]
    suspected: Float[Array, "2 m"]
    """How far theta would rise and fall in all the suspected exchanges."""


def _next_exchange(problem: Problem, found: Minima, is_open: Bool[Array, "m m"], is_stuck: Flag) -> _Exchange:
    """Of the exchanges that are worth a trial, the one between the most equal degrees, which is likeliest to fit.

    The data see two vertices with the same neighbours mostly through a weighted mean of their theta, and next through
    their difference squared. So the fit with that difference reversed is often a second minimum, which the Fisher
    matrix does not show. Only the third moment tells the two apart, and it is the weaker the more parallel the two
    vertices' effects and the more equal their weights are.
    """
    best = found.best
    hidden = problem.unknowns.hidden
    b = problem.unknowns.graph.sensors
    prior = best.objective.hyperparameters.vertices
    theta = best.point.x[hidden]
    degree = problem.unknowns.graph.degree[b:]
    fisher = best.curvature.fisher[hidden, hidden]  # type: ignore[attr-defined]
    covariance = best.covariance[hidden, hidden]
    margins = margin(problem, best.point)

    shifts = _shifts(theta, degree)
    distance = _distances(theta, degree, fisher, covariance, problem.lookalikes)
    penalty = shifts * (shifts / 2 + theta[:, None] - prior.centre) / prior.spread**2
    penalty += penalty.T  # by how much the prior disfavours the exchange
    # A third lookalike can make up for what an exchange of two would change, whatever its distance.
    limit = jnp.where(problem.lookalikes.size > 2, jnp.inf, SUSPICION.suspect_distance * jnp.sqrt(margins[b:]))
    is_suspected = is_open & (distance < limit) & (penalty < margins[b:])
    suspected = jnp.max(both_ways(shifts) * is_suspected, 2)

    def would_be_resolved(variance: Array) -> Array:
        return is_resolved(variance, reference_spread(problem.prior, prior), problem.noise.is_exact)

    # A vertex that has a rival already stays unresolved, whatever further trials would show.
    reach = found.rivals.reach(reported(problem.unknowns.chain(best.point.x)), margins)[:, 0, b:].sum(0)
    variance = diagonal(covariance) + reach**2 / 2
    is_at_stake = would_be_resolved(variance)[:, None] & ~would_be_resolved(variance[:, None] + shifts**2 / 2)
    may_be_refuted = (is_at_stake | is_at_stake.T) & (distance > SUSPICION.least_refutable)
    is_worth = is_suspected & (may_be_refuted | (penalty < -SUSPICION.least_prior_gain))
    is_worth = jnp.where(is_stuck, is_open & jnp.isfinite(distance), is_worth)
    skew = jnp.where(is_worth, jnp.abs(degree[:, None] - degree) / (degree[:, None] + degree), jnp.inf)
    pair = is_worth & (jnp.arange(skew.size).reshape(skew.shape) == jnp.argmin(skew))
    pair |= pair.T
    return _Exchange(pair, jnp.sum(pair * shifts, 1), suspected)


def _shifts(theta: Float[Array, "m"], degree: Float[Array, "m"]) -> Float[Array, "m m"]:
    """How theta_x changes when x and y reverse their difference, and keep their mean weighted by degree."""
    total = degree[:, None] + degree
    return 2 * (theta - theta[:, None]) * degree / jnp.where(total > 0, total, 1)


def _distances(
    theta: Float[Array, "m"],
    degree: Float[Array, "m"],
    fisher: Float[Array, "m m"],
    covariance: Float[Array, "m m"],
    lookalikes: Lookalikes,
) -> Float[Array, "m m"]:
    """Roughly by how many standard deviations the data would reject each exchange:

        z sqrt(1 - r^2) skew,      z = |theta_x - theta_y| / its standard error

    Here r is the cosine between the two vertices' effects on the data, and the skew is the relative difference of their
    degrees. The distance is infinite for vertices that are not lookalikes, and
    where z < 1, as the error bars then cover the exchange already.
    """
    variance = diagonal(covariance)
    z = jnp.abs(theta[:, None] - theta) / root(variance[:, None] + variance - 2 * covariance)
    strength = diagonal(fisher)
    sine = root(1 - fisher**2 / (strength[:, None] * strength))
    skew = jnp.abs(degree[:, None] - degree) / (degree[:, None] + degree)
    distance = jnp.nan_to_num(z * sine * skew)
    return jnp.where(lookalikes.pairs() & (z > 1), distance, jnp.inf)
