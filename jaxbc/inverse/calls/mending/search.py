"""The search: it frees a pair, puts one back or exchanges two, for as long as that explains the data better.

An explanation is a set of free pairs. It costs the objective of its best fit, plus a price for each pair. Rao's score
test says which pairs are worth a fit. The Jacobian of all would be too large, so a rough test makes a shortlist.
"""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.calls.mending.trials import MOST_FREE, ByPair, Pair, Trial, edited, fit, freed, units, weights_of
from jaxbc.inverse.likelihoods import base, goodness
from jaxbc.inverse.methods import Allowance, Options, jacobian_work
from jaxbc.inverse.prior import WEIGHT_SPREADS
from jaxbc.inverse.stages.problem import OFF_BOUND, UNRELATED, Problem
from jaxbc.inverse.stages.restarts import LEAST_LEAD, RIVALRY
from jaxbc.inverse.unknowns import point_and_fisher
from jaxbc.model.status import TOLERANCE
from jaxbc.numerics.programs import program

PROBES = 16
"""They give the standard deviation of a slope to a fifth."""
SHORTLIST = 128
"""So many edges, and as many other pairs. The hidden mu mimic much of an edge, so one list would lack some edges."""
AT_ONCE = 64
"""Pairs in one Fisher matrix, whose cost grows with their square."""
TRIED, LEAST_PROMISE = Allowance(1.2e10, 2, 6), 0.5
"""The test is linear, and may rank the true pair behind its neighbours. So several are fitted, if they promise this
share of the best one's gain, and of what a rival needs. An exchange always gets the most, as it finds the rivals."""
ITERATIONS, RESTARTS = 40, Allowance(5e9, 1, 4)
"""A longer descent only crawls. The given network gets restarts, so that a local minimum is not taken for an edit."""
MOST_EDITS = 5
"""Explanations with more pairs often mimic a few true ones, and a seventh of what they resolve is wrong."""
NEW_EDGE = 2.0
"""The price of each edge at a missing vertex: twice Akaike's, since the data have chosen its end."""

_penalty = program(bookkeeping=True)(lambda problem, prior, x: problem.objective(prior).penalty(x).sum())


@program()
def _rough_scores(problem: Problem, x: Float[Array, "p"]) -> Float[Array, "pairs"]:
    """Minus the slope of the loss in each weight at fixed mu, over its standard deviation under simulated noise."""
    chain = problem.unknowns.chain(x)
    chain = replace(chain, chosen=None, units=jnp.ones_like(chain.graph.weights))
    cells, pull = base.Likelihood.transpose(problem.likelihood, chain, 0)  # automatic, so by products of matrices
    terms = problem.likelihood.terms(cells, 0)

    def slopes(probe: Array) -> Float[Array, "pairs"]:
        noise = jnp.sqrt(terms.weight) * jax.random.rademacher(jax.random.key(probe), cells.shape, cells.dtype)
        return pull(jnp.where(probe == 0, terms.slope, noise))[0, len(chain.mu) :][: len(chain.edge_units)]

    found = lax.map(slopes, jnp.arange(1 + PROBES))
    return -found[0] / jnp.sqrt(jnp.mean(found[1:] ** 2, 0))


def _shortlist(trial: Trial) -> list[Pair]:
    graph = trial.problem.unknowns.graph
    ends = np.sort(trial.layout.pack(np.arange(len(trial.mu)), -1)[np.asarray(graph.ends)])
    is_edge = np.asarray(graph.weights) > 0
    scores = np.asarray(_rough_scores(trial.problem, trial.found.best.x))
    order = np.argsort(-np.where(is_edge, np.abs(scores), scores), kind="stable")
    order = order[ends[order, 0] >= 0]  # not padding
    chosen = np.append(order[is_edge[order]][:SHORTLIST], order[~is_edge[order]][:SHORTLIST])
    return [pair for pair in map(tuple, ends[chosen].tolist()) if pair not in trial.weights]


def gain(old: Trial, new: Trial) -> float:
    """By how much the objective falls, under the wider of the two priors and the lesser of the two dispersions."""
    prior = max((x.found.best.objective.hyperparameters for x in (old, new)), key=lambda x: float(x.vertices.spread))
    scale = goodness.deviance_scale(old.problem.noise, goodness.EXACT_WALKS)
    losses = scale * np.array([x.found.best.point.loss for x in (old, new)], float)
    penalties = np.array([_penalty(x.problem.without_data(), prior, x.found.best.point.x) for x in (old, new)])
    before, after = losses / (2 * max(losses.min() / float(prior.plausible_loss), 1)) + penalties
    return float(np.nan_to_num(before - after, nan=-np.inf))


class Search:
    """It remembers the explanations that it has fitted."""

    def __init__(self, request: Request, options: Options) -> None:
        self.request = request
        self.options = options._replace(iterations=ITERATIONS)
        self.given = request.net
        self.work = jacobian_work(request.net.structure, request.extent(options).cost.steps, len(request.net.labels))
        self.edges = {pair: w for pair, w in weights_of(request.net).items() if w > 0}
        self.fitted: dict[frozenset[Pair], Trial] = {}

    def fit(self, weights: ByPair, mu: Any) -> Trial:
        options = self.options._replace(restarts=0 if weights else RESTARTS.count(self.work))
        return fit(self.request, options, weights, mu)

    def price(self, pair: Pair) -> float:
        """z^2 / 2 by Bonferroni, with half the level for the edges. Any other pair can only be wrong upwards."""
        n = self.given.structure.size
        tails = 2 * len(self.edges) if pair in self.edges else max(n * (n - 1) // 2 - len(self.edges), 1)
        return NormalDist().inv_cdf(goodness.LEVEL / 2 / tails) ** 2 / 2

    def lead(self, old: Trial, new: Trial) -> float:
        """By how much the new explanation costs less."""
        return gain(old, new) + sum(map(self.price, old.weights)) - sum(map(self.price, new.weights))

    def score_tests(self, trial: Trial) -> dict[Pair, Float[np.ndarray, "2"]]:
        """For each pair of the shortlist, the gain if it were free too, and the information on its w / unit.

        With F the curvature and g the slope, in that weight w and in the unknowns x that no bound holds:

            beta = F_xx^-1 F_xw,    information = F_ww - F_wx beta,    gain = (beta' g_x - g_w)^2 / (2 information)
        """
        best = jax.device_get(trial.found.best)
        scale = goodness.deviance_scale(trial.problem.noise, goodness.EXACT_WALKS)  # as ``gain`` has it
        dispersion = max(best.point.loss / best.objective.hyperparameters.plausible_loss, 1 / scale)
        is_off_bound = best.x > best.objective.floor
        precision, away = best.objective.precision[is_off_bound], (best.x - best.objective.centre)[is_off_bound]
        new = trial.problem.unknowns.edges.start + len(trial.weights) + np.arange(AT_ONCE)
        old = np.delete(np.arange(len(best.x) + AT_ONCE), new)[is_off_bound]
        shortlist = _shortlist(trial)
        tests: dict[Pair, np.ndarray] = {}
        for pairs in (shortlist[first : first + AT_ONCE] for first in range(0, len(shortlist), AT_ONCE)):
            wide = freed(trial.problem, trial.layout, [*trial.weights, *pairs], self.given, MOST_FREE + AT_ONCE)
            x: Any = np.insert(best.x, new[0], wide.start[new])
            point, fisher = jax.device_get(point_and_fisher(wide.unknowns, wide.likelihood, x))
            fisher, slope = fisher / dispersion, point.gradient / dispersion
            beta = np.linalg.solve(fisher[old][:, old] + np.diag(precision), fisher[old][:, new])
            information = (fisher[new, new] - np.sum(fisher[old][:, new] * beta, 0)).clip(0) + UNRELATED.spread**-2
            score = (slope[old] + precision * away) @ beta - slope[new]
            gains = np.where(x[new] > 0, score, score.clip(0)) ** 2 / (2 * information)  # an absent edge can only grow
            tests.update(zip(pairs, np.nan_to_num([gains, information * np.exp(-2 * x[new])]).T, strict=False))
        return tests

    def with_one_more(self, trial: Trial, count: int = TRIED.most) -> list[Trial]:
        """The promising explanations that add a pair. No test can rank the edges to a vertex that is (nearly) cut off,
        so it is joined to the ends of the best pairs, which mimic it."""
        promise = {pair: test[0] for pair, test in self.score_tests(trial).items()}
        ranked = sorted(promise, key=lambda x: self.price(x) - promise[x])
        most = max(promise.values(), default=0)
        pairs = [x for x in ranked if promise[x] > LEAST_PROMISE * max(most, self.price(x) - RIVALRY.margin)][:count]
        slight = [x for x, w in trial.weights.items() if w < TOLERANCE * units(self.given, [x])[0]]
        apart = edited(self.given, trial.weights, slight).structure.unreachable.tolist()
        joins = {(min(x, y), max(x, y)) for x in sum(ranked[:count], ()) if x not in apart for y in apart[:count]}
        starts = [trial.weights | {x: self.edges.get(x) or OFF_BOUND * units(self.given, [x])[0]} for x in pairs]
        starts += [trial.weights | {x: units(self.given, [x])[0]} for x in sorted(joins - set(trial.weights))]
        mu = np.where(np.isin(range(len(trial.mu)), apart), np.nan, trial.mu)
        self.fitted |= {frozenset(x): self.fit(x, mu) for x in starts if frozenset(x) not in self.fitted}
        return [self.fitted[frozenset(x)] for x in starts]

    def lead_of_rough_weights(self, best: Trial) -> float:
        """With a spread s in all weights, the error of each is normal with the variance s^2 + 1 / information."""
        others = [test for pair, test in self.score_tests(best).items() if pair in self.edges]
        errors = np.array(list(best.errors.values()))
        own = np.array([w - self.edges.get(pair, 0) for pair, w in best.weights.items()]) ** 2 / (2 * errors**2)
        gains, information = np.vstack([*others, np.c_[own, (units(self.given, list(best.weights)) / errors) ** 2]]).T
        signal = WEIGHT_SPREADS[:, None] ** 2 * information
        by_spread = -np.sum(gains / (1 + signal) + np.log1p(signal) / 2, 1)  # as if they were independent
        return by_spread.max() + gains[: len(others)].sum() + sum(map(self.price, best.weights))

    def lead_of_missing_vertex(self, best: Trial) -> float:
        """It has edges to the ends of the edits, in place of them all."""
        star = [(x, len(best.mu)) for x in dict.fromkeys(sum(best.weights, ()))][:MOST_FREE]
        trial = self.fit(dict(zip(star, units(self.given, star) / 2, strict=True)), np.append(best.mu, np.nan))
        return gain(best, trial) + sum(map(self.price, best.weights)) - self.price(star[0]) - NEW_EDGE * len(star)

    def neighbours(self, best: Trial) -> Iterator[list[Trial]]:
        """The explanations with a pair more, then those with a pair fewer, and then those with one exchanged."""
        has_room = len(best.weights) < MOST_FREE
        yield self.with_one_more(best, TRIED.count(self.work)) if has_room else []
        fewer = [self.fit({x: w for x, w in best.weights.items() if x != y}, best.mu) for y in best.weights]
        yield fewer
        yield [trial for without in fewer if has_room for trial in self.with_one_more(without)]

    def run(self, best: Trial, rounds: int = 3 * MOST_FREE) -> tuple[Trial, ByPair, list[Trial]] | None:
        """The best explanation, the gain of each of its pairs, and its rivals; or None if no few edits will do."""
        near = []
        for trials in self.neighbours(best):
            leader = max(trials, key=lambda trial: self.lead(best, trial), default=best)
            if self.lead(best, leader) > LEAST_LEAD:
                return self.run(leader, rounds - 1) if rounds > 1 else None  # leads are not quite transitive
            near.append(trials)
        other_faults = self.lead_of_rough_weights, self.lead_of_missing_vertex
        if len(best.weights) > MOST_EDITS or best.weights and any(lead(best) > 0 for lead in other_faults):
            return None
        evidence = {pair: gain(without, best) for pair, without in zip(best.weights, near[1], strict=True)}
        return best, evidence, [trial for trial in sum(near, []) if self.lead(best, trial) > -RIVALRY.margin]
