"""Where local fits begin. No start depends on the units of the weights or on the order of the vertices."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.transition import transition
from jaxbc.inverse.fit.problem import Beliefs, Problem
from jaxbc.inverse.symmetry import Classes
from jaxbc.numerics.arrays import Scalar

OFF_BOUND = 0.05
"""On the bound itself some cells cannot happen, and the first steps would crawl."""
MOST_UNEVEN = 0.3
"""The range over which lookalikes start apart."""
DRAW_SPREADS = 0.2, 1.0
"""Draws are at least wide enough to leave a minimum, and at most so wide that a fit comes back in a few steps."""
MIXING_STEPS = 6
"""Vertices whose surroundings agree this far get the same draws."""
STRIDES, TURN = (211.3, 389.7), 37.1
"""Any large, unrelated factors: they turn a vertex's fingerprint into two numbers that look uniform in each attempt."""
REDRAWN, SWAPPED = 0.4, 0.75
"""The shares of suspects that are drawn anew, and of lookalikes that change places. The rest stay as anchors."""
LOGISTIC_SD = 1.8
"""The standard deviation of the logit of a uniform number."""


def from_degrees(centre: Scalar, lookalikes: Classes, sensors: int, bounded: bool = True) -> Any:
    """theta at the hidden slots: the prior's centre, a little off the bound and off any symmetry."""
    level = jnp.maximum(centre, OFF_BOUND) if bounded else centre
    uneven = 0.0 if lookalikes.number is None else lookalikes.uneven()[sensors:]
    return level + (jnp.minimum(level, MOST_UNEVEN) if bounded else MOST_UNEVEN) * uneven


def first(problem: Problem, beliefs: Beliefs) -> Float[Array, "p"]:
    """The given start, completed from the prior."""
    unknowns = problem.unknowns
    guess = from_degrees(beliefs.vertices.centre, problem.lookalikes, unknowns.graph.sensors, unknowns.bounded)
    guess = unknowns.join(0.0, guess, 0.0 if beliefs.edges is None else beliefs.edges.centre)
    return jnp.where(unknowns.active(), jnp.where(jnp.isnan(problem.start), guess, problem.start), 0)


def _fingerprint(problem: Problem) -> Float[Array, "n"]:
    """A number of order 1 for each vertex, from its surroundings."""
    graph = problem.unknowns.graph
    degree, is_sensor = graph.degree, jnp.arange(len(graph.degree)) < graph.sensors
    walk = transition(graph, jnp.where(degree > 0, degree, 1))
    seen = jnp.where(is_sensor, 1 + jnp.exp(-problem.unknowns.theta(problem.start)), 0)
    own = jnp.zeros((len(degree), 1)).at[walk.row, 0].set(seen + degree / degree.max(), unique_indices=True)
    return walk.at(lax.fori_loop(0, MIXING_STEPS, lambda _, x: jnp.sin(own + walk.apply(x)), own), slice(None))[:, 0]


def further(
    problem: Problem, beliefs: Beliefs, best: Float[Array, "p"], suspect: Bool[Array, "n"], attempt: Int[Array, ""]
) -> Float[Array, "p"]:
    """The start of a restart: the mirror image of ``best`` about the prior's centre, and then others in turns.

    These are a draw from the prior, ``best`` with some suspects drawn anew, and with close or any lookalikes swapped.
    A sketched fit, whose regions are judged one by one, takes whole draws, and later draws of all its suspects.
    """
    unknowns, belief, b = problem.unknowns, beliefs.vertices, problem.unknowns.graph.sensors
    level, coin = (_fingerprint(problem) + 2) * (jnp.array(STRIDES)[:, None] + TURN * attempt) % 1
    odds = (level + 0.03) / (1.03 - level)  # within two standard deviations
    theta, drawn = (
        unknowns.theta(best),
        belief.centre + jnp.clip(belief.spread, *DRAW_SPREADS) * jnp.log(odds) / LOGISTIC_SD,
    )
    fresh = jnp.where(attempt == 1, 2 * belief.centre - theta, drawn)
    fresh = jnp.abs(fresh) + OFF_BOUND / 5 if unknowns.bounded else fresh
    if problem.patches is None:
        turn = jnp.where(attempt == 1, 0, (attempt - 2) % jnp.where(problem.lookalikes.any(), 4, 2))
        whole, part = turn == 0, suspect & (coin < REDRAWN)
        close = problem.lookalikes.close_pairs(unknowns.graph.degree, level, (attempt - 2) // 4)
        moving = jnp.where((turn == 2) & (problem.lookalikes.size() > 2), close, coin < SWAPPED)
        swapped = problem.lookalikes.rotated(theta, moving, level)
        theta = jnp.where(turn < 2, jnp.where(whole | part, fresh, theta), swapped)
    else:
        whole = (attempt <= problem.budget.whole) | ~suspect[b:].any()
        theta = jnp.where(whole, fresh, jnp.where(suspect, jnp.abs(drawn) if unknowns.bounded else drawn, theta))
    edges = 0.0 if beliefs.edges is None else jnp.where(whole, beliefs.edges.centre, best[unknowns.edges])
    return jnp.where(unknowns.active(), unknowns.join(best[:b], theta[b:], edges), 0)
