"""The second stage, ``descend``: from one start to a minimum, under the prior that is learnt there.

A step is damped as Levenberg and Marquardt have it, and keeps within the bounds. With the whole Fisher matrix as its
curvature it is one of Fisher scoring. A round is a run of steps under a fixed prior. After each, the prior is learnt
anew, until that no longer moves the minimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.inverse.stages.problem import Objective, Problem, Quadratic
from jaxbc.inverse.unknowns import Point, point_and_fisher
from jaxbc.model import Status
from jaxbc.numerics.arrays import Flag, Scalar, epsilon, pytree, select
from jaxbc.numerics.linalg import dot, inverse_root, solve_positive, with_ridge
from jaxbc.numerics.programs import Stage, program, work_through

Progress = Callable[[int, float], None]
"""Is told the iterations so far, and the deviance."""
MOST_GROWTH = np.expm1(1).item()
MOST_SHRINKAGE = -np.expm1(-1).item()
"""As relative changes: in one step no value changes by more than a factor of e."""


class Stopping(NamedTuple):
    """When a descent counts as finished."""

    first_tolerance: float = 30.0
    """The first round ends with this much left to gain, because the prior that is then learnt moves the minimum anyway.
    A short step gains all but a thousandth of that, so it may still be the last."""
    settled: float = 2.5
    """A new prior needs no further round if it leaves less than this many times the tolerance to gain."""
    most_refinements: int = 6
    """Converged rounds in a row that go on because the prior has moved."""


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
    most_solves: int = 3
    """For one step, each of which holds more unknowns on their bound. Further ones would hardly change it."""
    longest_last_step: float = 0.01
    """A last step up to this length is taken unseen, as the normal approximation is exact to its square."""


STOPPING = Stopping()
DAMPING = Damping()
SCORING = Scoring()


class Phase(IntEnum):
    """What a descent waits for."""

    RENEW = 0
    STEP = 1
    LEARN = 2
    ENDED = 3
    DONE = 4
    """No further descent follows."""

    def is_due(self, descent: "Descent") -> Flag:
        """The test of a ``Stage``."""
        return descent.phase == self.value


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

    def step(self, objective: Objective, trial: Point, trial_curvature: "Curvature") -> "State":
        """Accept or reject the trial, adapt the damping, and propose the next trial.

        No step can gain more than the whole objective. Beside a cell that is all but impossible the model predicts far
        more, and a good step would seem a poor one.
        """
        predicted_reduction = jnp.fmin(self.proposal.predicted_reduction, objective.value(self.current))
        predicted_reduction = jnp.maximum(predicted_reduction, jnp.finfo(jnp.float32).tiny)
        gain_ratio = objective.reduction(self.current, trial, self.current.loss) / predicted_reduction
        current, curvature = select(gain_ratio > 0, (trial, trial_curvature), (self.current, self.curvature))
        damping = DAMPING.updated(self.damping, gain_ratio, self.proposal.halving)
        return propose(objective, current, curvature, damping)

    def is_within(self, tolerance: Scalar | float) -> Flag:
        """Whether the objective can fall by no more than ``tolerance``."""
        return self.proposal.remaining < tolerance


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


class Curvature(ABC):
    """A pytree that holds the Fisher matrix: ``Dense`` below, or a sketch of it."""

    ROUND_BEGINS: ClassVar[Phase] = Phase.STEP
    """``RENEW`` for one that is made anew for each round."""

    def renewed(self, problem: Problem, objective: Objective, x: Float[Array, "p"], seed: Int[Array, ""]) -> Self:
        """For a round that begins at x."""
        return self

    @abstractmethod
    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature to go on with if the fit moves there."""

    @abstractmethod
    def followed(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, Self]:
        """The loss at x, and the curvature as far as derivatives follow it there."""

    @abstractmethod
    def propose(self, x: Float[Array, "p"], quadratic: Quadratic, damping: Scalar) -> Proposal:
        """A step from x within the bounds, the shorter for more ``damping``."""

    @abstractmethod
    def tolerance(self, problem: Problem) -> Scalar | float:
        """What may remain of the objective when a fit has converged."""

    def is_fresh(self, quadratic: Quadratic) -> Flag | bool:
        """Whether it suits the objective well enough to tell that a fit has converged."""
        return True

    def is_spent(self, quadratic: Quadratic, iterations: Int[Array, ""]) -> Flag | bool:
        """Whether it must be renewed, after so many iterations of a round."""
        return False

    @abstractmethod
    def finish(self, problem: Problem, state: State, had_converged: Flag) -> tuple[Point, Float[Array, "p"], Flag]:
        """Under a prior that was just learnt: the point, the estimate, and whether no further round is needed.

        The estimate has a last step, if the curvature is good enough to take one unseen.
        """

    @abstractmethod
    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        """The product with about the posterior covariance."""

    @abstractmethod
    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p p"] | Float[Array, "p"]]:
        """The way to the mean of the normal approximation, and its covariance or its variances."""

    @abstractmethod
    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        """A function from a prior's precision to a covariance that is good enough for error bars."""


@pytree
class Dense(Curvature):
    """For small and medium problems: the whole Fisher matrix, anew at every point."""

    fisher: Float[Array, "p p"]

    @staticmethod
    def blank(size: int, dtype: np.dtype) -> "Dense":
        """Before the first round."""
        return Dense(np.zeros((size, size), dtype))  # type: ignore[arg-type]

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Dense"]:
        point, fisher = point_and_fisher(problem.unknowns, problem.likelihood, x)
        return point, Dense(fisher)

    def followed(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Dense"]:
        """A derivative holds many copies of this, and a branch in each would double the time to compile."""
        point, fisher = point_and_fisher(problem.unknowns, problem.likelihood, x, may_branch=False)
        return point, Dense(fisher)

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

    def finish(self, problem: Problem, state: State, had_converged: Flag) -> tuple[Point, Float[Array, "p"], Flag]:
        """The point after the last step is as the quadratic model has it."""
        point = state.current
        is_short = jnp.abs(state.proposal.trial - point.x).max() < SCORING.longest_last_step
        is_settled = state.is_within(STOPPING.settled * SCORING.tolerance)
        if problem.noise.is_exact:  # their loss must be seen to fall to rounding
            return point, jnp.where(is_settled & is_short, state.proposal.trial, point.x), is_settled
        is_settled |= is_short & state.is_within(STOPPING.first_tolerance)
        x = jnp.where(is_settled & is_short, state.proposal.trial, point.x)
        gradient = point.gradient + dot(self.fisher, x - point.x)
        loss = jnp.maximum(point.loss + dot(point.gradient + gradient, x - point.x), 0)
        return Point(x, loss, gradient), x, is_settled

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        return Covariance.of(self.fisher / quadratic.dispersion, quadratic.precision).times(vector)

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p p"]]:
        rows = Covariance.of(self.fisher / quadratic.dispersion, quadratic.precision).rows
        covariance = dot(rows.T, rows)
        return -dot(covariance, quadratic.slope), covariance

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        return partial(Covariance.of, self.fisher / dispersion)


def newton_step(matrix: Float[Array, "p p"], slope: Float[Array, "p"], room: Float[Array, "p"]) -> Float[Array, "p"]:
    """The relative change d that minimises slope' d + d' matrix d / 2, if each x may fall by at most its ``room``.

    The unknowns are logs, and the step is taken as x + log(1 + d). The data often fix a sum of several mu, and a step
    that is straight in mu keeps to that valley, where one in log mu would leave it. The bounds are met by an active
    set: each solve holds on its bound what the one before took across.
    """
    least = jnp.expm1(-room)

    def solve(held: Bool[Array, "p"]) -> Float[Array, "p"]:
        fixed = jnp.where(held, least, 0)
        rhs = jnp.where(held, fixed, -dot(matrix, fixed) - slope)
        return solve_positive(jnp.where(held[:, None] | held, jnp.eye(len(rhs)), matrix), rhs)

    def improve(state: tuple[Array, Array], is_first: Array) -> tuple[tuple[Array, Array], None]:
        held, change = state
        crosses = (change < least) & jnp.isfinite(room)
        held |= crosses
        return (held, lax.cond(is_first | crosses.any(), solve, lambda _: change, held)), None

    start = (room <= 0) & (slope > 0), jnp.zeros_like(slope)
    change = jnp.maximum(lax.scan(improve, start, np.arange(SCORING.most_solves) == 0)[0][1], least)
    excess = jnp.maximum(change / MOST_GROWTH, -change / MOST_SHRINKAGE).max()
    return change / jnp.maximum(excess, 1)


def propose(objective: Objective, current: Point, curvature: Curvature, damping: Scalar) -> State:
    """The state at a point that has been evaluated."""
    return State(current, curvature, curvature.propose(current.x, objective.around(current), damping), damping)


class Minimum(NamedTuple):
    """A local minimum, or the way to one."""

    point: Point
    curvature: Curvature
    objective: Objective
    """With the prior that was learnt at the point."""
    converged: Flag
    x: Float[Array, "p"]
    """The estimate: the point, and a last short step."""
    covariance: Float[Array, "p p"] | Float[Array, "p"]

    @property
    def dispersion(self) -> Scalar:
        """That of the loss at the point."""
        return self.objective.hyperparameters.dispersion(self.point.loss)

    def centre(self, problem: Problem) -> Scalar:
        """That of the learnt prior on theta, within the bound."""
        centre = self.objective.hyperparameters.vertices.centre
        return jnp.maximum(centre, 0) if problem.unknowns.bounded else centre

    def chain(self, problem: Problem) -> Chain:
        """The estimate, in which vertices that no walk reaches stand at the prior's centre."""
        is_unreached = problem.unknowns.join(False, ~problem.unknowns.graph.unknown, False)
        return problem.unknowns.chain(jnp.where(is_unreached, self.centre(problem), self.x))


class Descent(NamedTuple):
    """The state of the loop."""

    phase: Int[Array, ""]
    state: State
    objective: Objective
    converged: Flag
    x: Float[Array, "p"]
    covariance: Float[Array, "p p"] | Float[Array, "p"]
    """These four are those of a ``Minimum``."""
    iterations: Int[Array, ""]
    """Over all starts."""
    start_began: Int[Array, ""]
    round_began: Int[Array, ""]
    """What ``iterations`` was then."""
    refinements: Int[Array, ""]

    @property
    def minimum(self) -> Minimum:
        """Where it stands."""
        state = self.state
        return Minimum(state.current, state.curvature, self.objective, self.converged, self.x, self.covariance)

    def is_exhausted(self, problem: Problem) -> Flag:
        """Whether this start has had all its iterations, or has failed."""
        spent = self.iterations - self.start_began
        return (spent >= problem.budget.iterations) | ~jnp.isfinite(self.state.current.loss)

    def then(self, phase: Phase, only_if: Flag | bool = True) -> "Descent":
        """With the phase that follows. Of several in a row, the last that holds counts."""
        return self._replace(phase=jnp.where(only_if, np.int32(phase), self.phase))

    def after_step(self, problem: Problem, state: State, is_near_enough: Flag | bool = False) -> "Descent":
        """With the state that a step has led to. If that ends the round, the prior is to be learnt."""
        curvature = state.curvature
        quadratic = self.objective.around(state.current)
        has_arrived = state.is_within(curvature.tolerance(problem)) | is_near_enough
        converged = has_arrived & curvature.is_fresh(quadratic)
        descent = self._replace(state=state, converged=converged, iterations=self.iterations + 1)
        is_over = has_arrived | descent.is_exhausted(problem)
        is_over |= curvature.is_spent(quadratic, descent.iterations - descent.round_began)
        is_over |= (descent.round_began == 0) & state.is_within(STOPPING.first_tolerance)
        return descent.then(Phase.LEARN, only_if=is_over)

    def from_start(self, start: Float[Array, "p"], objective: Objective) -> "Descent":
        """A further descent, which goes on counting the iterations."""
        curvature = self.state.curvature
        return self._replace(
            phase=jnp.int32(curvature.ROUND_BEGINS.value),
            state=State.before(start, curvature),
            objective=objective,
            start_began=self.iterations,
            round_began=self.iterations,
            refinements=jnp.int32(0),
        )


def descend(problem: Problem, curvature: Curvature, progress: Progress | None = None) -> Descent:
    """From the problem's start. It has no derivative; ``conclude`` gives the minimum one."""
    outline = problem.without_data()

    def iterate(descent: Descent) -> Descent:
        state = descent.state
        return _advance(outline, descent, *state.curvature.visit(problem, state.proposal.trial))

    def report(descent: Descent) -> None:
        if progress is not None and np.isfinite(descent.state.current.loss):  # a round begins without one
            progress(int(descent.iterations), float(descent.state.current.loss))

    stages = [Stage(Phase.STEP.is_due, iterate), *between_rounds(problem, curvature)]
    return work_through(stages, begin(outline, curvature), report)


def between_rounds(problem: Problem, curvature: Curvature) -> list[Stage]:
    """All that a descent does beside its steps."""

    def renew(descent: Descent) -> Descent:
        x = descent.state.current.x
        renewed = descent.state.curvature.renewed(problem, descent.objective, x, descent.iterations)
        return descent._replace(state=State.before(x, renewed), round_began=descent.iterations).then(Phase.STEP)

    stages = [Stage(Phase.LEARN.is_due, partial(_learn, problem.without_data()))]
    if curvature.ROUND_BEGINS == Phase.RENEW:
        stages.append(Stage(Phase.RENEW.is_due, renew))
    return stages


@program(bookkeeping=True)
def begin(problem: Problem, curvature: Curvature) -> Descent:
    """Before the first step. Bad input has ended at once, with a loss of 0 that spoils no gradient."""
    objective = problem.first_objective()
    is_valid = problem.status == Status.OK
    state = State.before(problem.start, curvature)
    state = state._replace(current=state.current._replace(loss=jnp.where(is_valid, state.current.loss, 0)))
    covariance = jax.eval_shape(lambda: curvature.posterior(objective.around(state.current))[1])
    zero = jnp.int32(0)
    return Descent(
        phase=jnp.where(is_valid, np.int32(curvature.ROUND_BEGINS), np.int32(Phase.ENDED)),
        state=state,
        objective=objective,
        converged=jnp.array(False),
        x=problem.start,
        covariance=jnp.zeros_like(covariance),
        iterations=zero,
        start_began=zero,
        round_began=zero,
        refinements=zero,
    )


@program(bookkeeping=True)
def _advance(problem: Problem, descent: Descent, trial: Point, trial_curvature: Curvature) -> Descent:
    return descent.after_step(problem, descent.state.step(descent.objective, trial, trial_curvature))


def relearnt(problem: Problem, objective: Objective, point: Point, curvature: Curvature) -> tuple[Objective, Array]:
    """The objective with the prior that is learnt at a point, and the covariance that it was learnt from."""
    offset, covariance = curvature.posterior(objective.around(point))
    return problem.objective(problem.learnt(objective, point.x, point.x + offset, covariance)), covariance


@program(bookkeeping=True)
def _learn(problem: Problem, descent: Descent) -> Descent:
    """Learn the prior at the round's point. A further round follows, unless the fit has settled."""
    point, curvature, _, damping = descent.state
    objective, covariance = relearnt(problem, descent.objective, point, curvature)
    state = propose(objective, point, curvature, damping * ~descent.converged)
    point, x, is_settled = curvature.finish(problem, state, descent.converged)
    refinements = descent.refinements + descent.converged
    is_over = is_settled | descent.is_exhausted(problem) | (refinements > STOPPING.most_refinements)
    descent = descent._replace(
        state=state._replace(current=point),
        objective=objective,
        converged=descent.converged | is_settled,
        x=x,
        covariance=covariance,
        round_began=descent.iterations,
        refinements=refinements,
    )
    return descent.then(curvature.ROUND_BEGINS).then(Phase.ENDED, only_if=is_over)


def some_steps(problem: Problem, objective: Objective, start: Float[Array, "p"], count: int) -> State:
    """Exactly ``count`` steps of Fisher scoring under one prior, which JAX can differentiate as they are.

    The last leads to the state's ``proposal.trial``, which has not been evaluated.
    """

    def iterate(state: State, _: None) -> tuple[State, None]:
        return state.step(objective, *state.curvature.visit(problem, state.proposal.trial)), None

    return lax.scan(iterate, State.before(start, Dense.blank(len(start), start.dtype)), length=count)[0]
