"""Weights that the data speak against, though too softly for the check of the fit.

The check asks about all cells at once, and the hidden mu take up most of what one wrong weight does. So a fit can pass
with values that are far off beside that edge. Rao's score test asks about each edge alone. If freeing its weight would
gain more than the rivals' margin, the fit with that weight is a rival.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.fit import rivals
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.problem import Problem, variances
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.prior import BELIEFS
from jaxbc.model.resolved import greatest_error
from jaxbc.numerics.arrays import Flag, root
from jaxbc.numerics.linalg import dot, solve_positive, with_ridge
from jaxbc.numerics.programs import branch, program


class Screening(NamedTuple):
    """Which weights are tested. The test costs about as much as two iterations."""

    edges: int = 16
    """Those at the least sure of the vertices that may be resolved. To test all would save few more values."""
    least_error: float = 0.03
    """A weight that put a vertex with a smaller standard error 25% off would fail the check."""


SCREENING = Screening()


def reach(problem: Problem, best: Best) -> Float[Array, "2 m"]:
    """How far theta lies above and below the best fit at those rivals. For a fit that holds its Fisher matrix."""
    errors, is_due = _at_stake(problem.without_data(), best)
    return branch(is_due, lambda: _tested(problem, best, errors), lambda: jnp.zeros((2, len(errors))))


@program(bookkeeping=True)
def _at_stake(problem: Problem, best: Best) -> tuple[Float[Array, "m"], Flag]:
    """The standard errors of the vertices that may be resolved, and whether a test is due.

    It is not for the half of all fits that are better than chance expects, whose p-value is 1.
    """
    errors = root(variances(best.covariance)[problem.unknowns.hidden])
    errors *= (errors < greatest_error(is_exact=False)) & problem.unknowns.graph.unknown
    return errors, jnp.any(errors > SCREENING.least_error) & (best.p_value < 1) & ~best.fails(problem, goodness.LEVEL)


@program()
def _tested(problem: Problem, best: Best, errors: Float[Array, "m"]) -> Float[Array, "2 m"]:
    """With F the curvature and g the slope in x and in the log w of one edge, x follows that weight by -beta:

    beta = F_xx^-1 F_xw,      information = F_ww - F_wx beta,      score = beta' g_x - g_w

    To free it gains score^2 / (2 information). It changes by score / information, or by a standard error more.
    """
    unknowns = problem.unknowns
    graph = unknowns.graph
    objective = best.objective
    p = unknowns.size
    at_stake = jnp.pad(errors, (graph.sensors, 0))[graph.ends].sum(1)
    tested = lax.top_k(at_stake, min(SCREENING.edges, len(at_stake)))[1]
    chain = replace(unknowns.chain(best.x), edges=True, chosen=tested)
    _, slope, fisher = (x / best.dispersion for x in problem.likelihood.score(chain))

    precision = objective.precision
    pull = precision * (best.x - objective.centre)
    if (measured := unknowns.measurements(chain)) is not None:
        precision = precision.at[: graph.sensors].add(measured.precision)
        pull = pull.at[: graph.sensors].add(measured.precision * measured.residual)
    beta = solve_positive(with_ridge(fisher[:p, :p], precision), fisher[:p, p:])
    information = (
        jnp.maximum(jnp.diagonal(fisher)[p:] - jnp.sum(fisher[:p, p:] * beta, 0), 0) + BELIEFS.rough_weights**-2
    )
    score = dot(slope[:p] + pull, beta) - slope[p:]
    is_suspect = score**2 / (2 * information) > rivals.RIVALRY.margin
    change = score / information + jnp.sign(score) / jnp.sqrt(information)
    shifts = jnp.where(is_suspect, -beta * change, 0)[unknowns.hidden]
    return jnp.max(rivals.both_ways(shifts), 2, initial=0)
