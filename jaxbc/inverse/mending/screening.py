"""Which pairs are worth a fit: Rao's score test for the weight of each, beyond what the other unknowns explain.

The Jacobian of all n^2 / 2 pairs would be too large, so a rough test of all makes a shortlist for the exact one.
"""

from dataclasses import replace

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
"""The edges, and the other pairs. The hidden mu mimic much of what an edge does, so the rough test suits those less."""
AT_ONCE = 64
"""Pairs in one Fisher matrix, whose cost grows with their square."""


@program()
def _rough_scores(problem: Problem, x: Float[Array, "p"]) -> Float[Array, "pairs"]:
    """Minus the slope of the loss in each weight at fixed mu, over its standard deviation under simulated noise."""
    chain = problem.unknowns.chain(x)
    chain = replace(chain, chosen=None, units=jnp.ones_like(chain.graph.weights))
    cells, pull = Likelihood.transpose(problem.likelihood, chain, 0)
    terms = problem.likelihood.terms(cells, 0)

    def slopes(probe: Array) -> Float[Array, "pairs"]:
        noise = root(terms.weight) * jax.random.rademacher(jax.random.key(probe), cells.shape, cells.dtype)
        return pull(jnp.where(probe == 0, terms.slope, noise))[0, len(chain.mu) :][: len(chain.graph.weights)]

    found = lax.map(slopes, np.arange(1 + PROBES))
    return -found[0] / jnp.sqrt(jnp.mean(found[1:] ** 2, 0))


def _shortlist(trial: Trial) -> list[Pair]:
    graph = trial.problem.unknowns.graph
    ends = np.sort(trial.layout.pack(np.arange(len(trial.mu)), -1)[np.asarray(graph.ends)])
    is_edge = np.asarray(graph.weights) > 0
    scores = np.asarray(_rough_scores(trial.problem, trial.best.x))
    order = np.argsort(-np.where(is_edge, np.abs(scores), scores), kind="stable")
    order = order[ends[order, 0] >= 0]
    chosen = np.append(order[is_edge[order]][: SHORTLIST[0]], order[~is_edge[order]][: SHORTLIST[1]])
    return [pair for pair in map(tuple, ends[chosen].tolist()) if pair not in trial.weights]


def gains(given: Network, trial: Trial) -> dict[Pair, float]:
    """By about how much the objective would fall if each pair of the shortlist were free too.

    With F the curvature and g the slope, in the unknowns x and in one further weight w:

        beta = F_xx^-1 F_xw,      gain = (beta' g_x - g_w)^2 / (2 (F_ww - F_wx beta))
    """
    best = trial.best
    shortlist = _shortlist(trial)
    at_best = replace(trial.problem, start=best.x)
    edges = trial.problem.unknowns.edges
    objective = jax.device_get(best.objective)
    own = list(trial.weights)
    found = {}
    for first in range(0, len(shortlist), AT_ONCE):
        pairs = shortlist[first : first + AT_ONCE]
        wide = freed(at_best, trial.layout, own + pairs, units(given, own + pairs), MOST_FREE + AT_ONCE)
        x = wide.start
        x[edges.start :][: len(own)] = np.asarray(best.x)[edges][: len(own)]
        point, fisher = jax.device_get(point_and_fisher(wide.unknowns, wide.likelihood, x))
        new = edges.start + len(own) + np.arange(AT_ONCE)
        old = np.delete(np.arange(len(x)), new)
        dispersion = max(point.loss / objective.hyperparameters.plausible_loss, 1)
        fisher, slope = fisher / dispersion, point.gradient / dispersion
        beta = np.linalg.solve(fisher[np.ix_(old, old)] + np.diag(objective.precision), fisher[np.ix_(old, new)])
        information = np.maximum(fisher[new, new] - np.sum(fisher[np.ix_(old, new)] * beta, 0), 0) + UNRELATED.spread**-2
        score = (slope[old] + objective.precision * (x[old] - objective.centre)) @ beta - slope[new]
        score = np.where(x[new] > 0, score, np.maximum(score, 0))  # an absent edge can only grow
        found |= dict(zip(pairs, np.nan_to_num(score**2 / (2 * information)).tolist(), strict=False))
    return found
