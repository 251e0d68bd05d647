"""The one loop of a fit, and the derivatives of where it ends."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxbc.inverse.fit import descent, restarts
from jaxbc.inverse.fit.curvature.probes import gradient_at
from jaxbc.inverse.fit.descent import Descent
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.restarts import Best, Search
from jaxbc.numerics import krylov
from jaxbc.numerics.arrays import concrete, frozen, namespace
from jaxbc.numerics.linalg import differentiated_as
from jaxbc.numerics.pool import Stage, work_through
from jaxbc.numerics.programs import branch

Progress = Callable[[int, float], None]


def search(problem: Problem, progress: Progress | None = None) -> Search:
    """Run rounds until the restart policy stops. On concrete input the loop is Python's, and can be interrupted."""
    fixed = frozen(problem)

    def launch(state: Search) -> Descent:
        return descent.launch(
            fixed, state.best.beliefs, state.start, state.iterations, state.incumbent.covers(state.start)
        )

    def iterate(both: tuple[Search, Descent]) -> tuple[Search, Descent]:
        state, fit = both
        return state, descent.iterate(fixed, state.best.beliefs, fit, state.spent, state.incumbent)

    def decide(both: tuple[Search, Descent]) -> tuple[Search, Descent]:
        state, fit = both
        misfit = branch(fit.is_known, lambda: state.best.misfit, lambda: fixed.misfit(fit.point.x))
        state = restarts.decide(fixed.outline(), state, fit, misfit)
        if progress is not None:
            progress(int(state.iterations), float(state.best.point.loss))
        return state, branch(state.going, lambda: launch(state), lambda: fit)

    def waits(in_round: bool, both: tuple[Search, Descent]) -> Array:
        searching, descending = (namespace(part.going).asarray(part.going) for part in both)
        return searching & (descending == in_round)

    first = restarts.begin(fixed.outline())
    last = work_through(
        [Stage(partial(waits, True), iterate), Stage(partial(waits, False), decide)], (first, launch(first))
    )[0]
    return last if concrete(problem) else last._replace(best=_following(problem, last.best))


def _implicit(problem: Problem, best: Best) -> Best:
    """``best``, with the derivatives that keep it a minimum under the prior that is learnt from it.

    Unknowns on their bound stay there. A sketch is too noisy to differentiate the learning, so its prior stays too.
    """
    fixed, best = lax.stop_gradient((problem, best))
    problem = replace(problem, objective=problem.objective.smooth())
    local = fixed.local(best.point, best.beliefs)
    moves = fixed.unknowns.active() & (best.x > fixed.unknowns.floor())
    flat, unravel = ravel_pytree((best.x, best.beliefs))

    def visit(state: Float[Array, "k"]) -> Best:
        x, beliefs = unravel(state)
        if problem.patches is not None:
            return best._replace(point=gradient_at(problem.unknowns, problem.objective, x), beliefs=beliefs, x=x)
        point, curvature = best.curvature.visit(problem, x)
        return best._replace(point=point, curvature=curvature, beliefs=beliefs, x=x)

    def imbalance(state: Float[Array, "k"]) -> Float[Array, "k"]:
        now = visit(state)
        here = problem.local(now.point, now.beliefs)
        newton = jnp.where(moves, best.curvature.precondition(local, moves * here.slope), now.x - best.x)
        learnt = best.beliefs
        if problem.patches is None:
            offset, covariance = now.curvature.posterior(here)
            learnt = problem.learnt(now.beliefs, now.x, now.x + offset, covariance)
        return ravel_pytree((newton, jax.tree.map(jnp.subtract, now.beliefs, learnt)))[0]

    moved = visit(lax.custom_root(imbalance, flat, lambda _, same: same, krylov.solve))
    moved = moved._replace(misfit=problem.misfit(moved.x))

    def with_slope(value: Array, sloped: Array) -> Array:
        return value + (sloped - lax.stop_gradient(sloped)) if jnp.issubdtype(value.dtype, jnp.floating) else value

    return jax.tree.map(with_slope, best, moved)


@differentiated_as(_implicit)
def _following(problem: Problem, best: Best) -> Best:
    return best
