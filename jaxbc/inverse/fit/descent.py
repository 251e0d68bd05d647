"""One local fit: a trust-region descent under the bounds, with a fixed prior and either kind of curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.curvature.dense import Dense
from jaxbc.inverse.fit.curvature.sketched import Sketched
from jaxbc.inverse.fit.problem import Beliefs, Point, Problem, advantage
from jaxbc.inverse.fit.rivals import RIVAL
from jaxbc.numerics.arrays import Scalar, namespace, select
from jaxbc.numerics.programs import program

FIRST_CAUTION = 0.04
"""After the start has been evaluated, this lets the first step reach about 200."""
GOOD, POOR = 0.6, 0.2
"""Shares of its promise that a step keeps: above the first the next is bolder, and below the second more careful."""
BOLDER, MORE_CAREFUL = 1 / 8, 6
"""Factors on the caution. They differ, so that two of them never undo each other in a cycle."""
OUTDATED, FRESH = 0.01, 2 / 3
"""Levels of trust in the curvature: below the first a round ends, and below the second it has not converged."""
ROUGHLY, HOPELESS = 0.05, 0.1
"""A trial may end with this much left to gain, or with this share of what it lags behind being a rival."""


class Incumbent(NamedTuple):
    """What a trial has to beat."""

    point: Point
    variance: Float[Array, "p"]
    """0 if the point is in doubt, and wherever no trial is to be dropped."""
    is_challenged: Bool[Array, ""]
    """False if the round is no trial."""

    def covers(self, x: Float[Array, "p"]) -> Bool[Array, ""]:
        """Whether a trial that heads for x will find nothing new, as that is within a standard error."""
        x, point, variance = map(namespace(self, x).asarray, (x, self.point.x, self.variance))
        return ((x - point) ** 2 < variance).all()


class Descent(NamedTuple):
    """The state of a round."""

    point: Point
    curvature: Curvature
    trial: Float[Array, "p"]
    promised: Scalar
    caution: Scalar
    """The inverse of a trust radius."""
    restraint: Scalar
    """The least caution after a trial that fails, so that the same one is not made again."""
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    is_known: Bool[Array, ""]
    """Whether a trial was dropped on its way to the best fit."""
    going: Bool[Array, ""]


def holder(problem: Problem) -> type[Curvature]:
    """How this problem's curvature is held."""
    return Dense if problem.patches is None else Sketched


def width(beliefs: Beliefs) -> Scalar:
    """The scale of the unknowns."""
    return jnp.minimum(beliefs.vertices.spread, 1)


@program(bookkeeping=True)
def _update(
    problem: Problem,
    beliefs: Beliefs,
    now: Descent,
    visited: tuple[Point, Curvature],
    spent: Int[Array, ""],
    best: Incumbent,
) -> Descent:
    """Accept or reject the trial, and propose the next."""
    kind, density, iterations = holder(problem), problem.density(beliefs), now.iterations + 1
    kept = advantage(density, now.point, visited[0], beliefs.dispersion(now.point.loss)) / now.promised
    point, curvature = select(kept > 0, visited, (now.point, now.curvature))
    caution = now.caution * jnp.where(kept > GOOD, BOLDER, jnp.where(kept > POOR, 1, MORE_CAREFUL))
    caution = jnp.fmax(caution, jnp.where(kept > 0, 0, now.restraint))
    caution, local = jnp.maximum(caution, kind.LEAST_CAUTION), problem.local(point, beliefs)
    step, trust = curvature.step(local, caution, width(beliefs)), curvature.trust(local)
    tolerance, trial = kind.tolerances(problem)[0], jnp.maximum(point.x + step.move, problem.unknowns.floor())
    if problem.patches is None:  # a large trial may lag overall and still win a region
        lag = -advantage(density, best.point, point, beliefs.dispersion(point.loss)) - RIVAL
        tolerance = jnp.where(best.is_challenged, jnp.maximum(HOPELESS * lag, ROUGHLY), tolerance)
    arrived, is_known = step.remaining < tolerance, best.covers(trial)
    has_time = iterations < jnp.minimum(problem.budget.iterations - spent, kind.LONGEST_ROUND)
    return Descent(
        point=point,
        curvature=curvature,
        trial=trial,
        promised=jnp.maximum(step.promised, jnp.finfo(jnp.float32).tiny),
        caution=caution,
        restraint=jnp.asarray(step.restraint, caution.dtype),
        iterations=iterations,
        converged=arrived & (trust > FRESH),
        is_known=is_known,
        going=~arrived & ~is_known & has_time & jnp.isfinite(point.loss) & (trust > OUTDATED),
    )


def launch(
    problem: Problem, beliefs: Beliefs, start: Float[Array, "p"], seed: Int[Array, ""], is_known: Any = np.False_
) -> Descent:
    """The state before ``start`` has been evaluated."""
    number: Any = start.dtype.type
    zero: Any = np.int32(0)
    return Descent(
        point=Point(start, number(np.inf), start),
        curvature=holder(problem).open(problem, start, beliefs, seed),
        trial=start,
        promised=number(1),
        caution=number(FIRST_CAUTION),
        restraint=number(0),
        iterations=zero,
        converged=zero > 0,
        is_known=is_known,
        going=~is_known,
    )


def iterate(problem: Problem, beliefs: Beliefs, now: Descent, spent: Int[Array, ""], best: Incumbent) -> Descent:
    """One iteration. ``spent`` counts those of earlier rounds from the same start."""
    return _update(problem.outline(), beliefs, now, now.curvature.visit(problem, now.trial), spent, best)
