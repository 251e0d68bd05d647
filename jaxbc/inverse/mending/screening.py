"""Which pairs are worth a fit: Rao's score test for the weight of each, beyond what the other unknowns explain.

The Jacobian of all n^2 / 2 pairs would be too large, so a rough test of all makes a shortlist for the exact one.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.mending.trials import MOST_FREE, Pair, Trial, freed, units
from jaxbc.inverse.stages.problem import UNRELATED, Problem
from jaxbc.inverse.unknowns import point_and_fisher
from jaxbc.model import Network
from jaxbc.numerics.arrays import root
from jaxbc.numerics.programs import program

PROBES = 16
"""They give the standard deviation of a slope to a fifth."""
SHORTLIST = 256, 128
"""Of edges, and of other pairs. The hidden mu mimic much of what an edge does, so the rough test suits edges less."""
AT_ONCE = 64
"""Pairs in one Fisher matrix, whose cost grows with their square."""


@program()
def _rough_scores(problem: Problem, x: Float[Array, "p"]) -> Float[Array, "pairs"]:
    """Minus the slope of the loss in each weight at fixed mu, over its standard deviation under simulated noise."""
    chain = problem.unknowns.chain(x)
    chain = replace(chain, chosen=None, units=jnp.ones_like(chain.graph.weights))
    cells, pull = Likelihood.transpose(problem.likelihood, chain, 0)  # automatic, so by products of matrices
    terms = problem.likelihood.terms(cells, 0)

    def slopes(probe: Array) -> Float[Array, "pairs"]:
        noise = root(terms.weight) * jax.random.rademacher(jax.random.key(probe), cells.shape, cells.dtype)
        return pull(jnp.where(probe == 0, terms.slope, noise))[0, len(chain.mu) :][: len(chain.edge_units)]

    found = lax.map(slopes, np.arange(1 + PROBES))
    return -found[0] / jnp.sqrt(jnp.mean(found[1:] ** 2, 0))


def _shortlist(trial: Trial) -> list[Pair]:
    graph = trial.problem.unknowns.graph
    ends = np.sort(trial.layout.pack(np.arange(len(trial.mu)), -1)[np.asarray(graph.ends)])
    is_edge = np.asarray(graph.weights) > 0
    scores = np.asarray(_rough_scores(trial.problem, trial.best.x))
    order = np.argsort(-np.where(is_edge, np.abs(scores), scores), kind="stable")
    order = order[ends[order, 0] >= 0]  # not padding
    chosen = np.append(order[is_edge[order]][: SHORTLIST[0]], order[~is_edge[order]][: SHORTLIST[1]])
    return [pair for pair in map(tuple, ends[chosen].tolist()) if pair not in trial.weights]


class Test(NamedTuple):
    """If one more pair were free."""

    gain: float
    """By about how much the objective would fall."""
    information: float
    """One over the variance of its weight, in its unit."""


def score_tests(given: Network, trial: Trial) -> dict[Pair, Test]:
    """For the pairs of the shortlist.

    With F the curvature and g the slope, in one further weight w and in the unknowns x that no bound holds:

        beta = F_xx^-1 F_xw,      information = F_ww - F_wx beta,      gain = (beta' g_x - g_w)^2 / (2 information)
    """
    best = jax.device_get(trial.best)
    objective = best.objective
    dispersion = max(best.point.loss / objective.hyperparameters.plausible_loss, 1)
    own = list(trial.weights)
    new = trial.problem.unknowns.edges.start + len(own) + np.arange(AT_ONCE)
    is_off_bound = best.x > objective.floor
    old = np.delete(np.arange(len(best.x) + AT_ONCE), new)[is_off_bound]
    shortlist = _shortlist(trial)
    found = {}
    for first in range(0, len(shortlist), AT_ONCE):
        pairs = shortlist[first : first + AT_ONCE]
        wide = freed(trial.problem, trial.layout, own + pairs, units(given, own + pairs), MOST_FREE + AT_ONCE)
        x = np.insert(best.x, new[0], wide.start[new])
        point, fisher = jax.device_get(point_and_fisher(wide.unknowns, wide.likelihood, x))
        fisher, slope = fisher / dispersion, point.gradient / dispersion
        across = fisher[np.ix_(old, new)]
        beta = np.linalg.solve(fisher[np.ix_(old, old)] + np.diag(objective.precision[is_off_bound]), across)
        information = np.maximum(fisher[new, new] - np.sum(across * beta, 0), 0) + UNRELATED.spread**-2
        score = (slope[old] + (objective.precision * (best.x - objective.centre))[is_off_bound]) @ beta - slope[new]
        score = np.where(x[new] > 0, score, np.maximum(score, 0))  # an absent edge can only grow
        tests = np.nan_to_num([score**2 / (2 * information), information * np.exp(-2 * x[new])])
        found |= dict(zip(pairs, map(Test, *tests), strict=False))
    return found
