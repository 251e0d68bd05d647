"""The search: it frees a pair, puts one back or exchanges two, for as long as that explains the data better.

An explanation is a set of free pairs. It costs the objective of its best fit, plus a price for each pair.
"""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.mending.screening import gains
from jaxbc.inverse.mending.trials import MOST_FREE, Pair, Trial, Weights, units, weights_of
from jaxbc.inverse.stages.problem import OFF_BOUND
from jaxbc.inverse.stages.restarts import LEAST_LEAD, RIVALRY
from jaxbc.model import Network
from jaxbc.numerics.programs import program

LEVEL = 0.01
"""The chance of any edit to a right network. Half of it goes to its edges, and half to the other pairs."""
MOST_TRIED = 6
"""Fits after each screening. The score test is linear, and may rank the true pair behind some that are near it."""
LEAST_PROMISE = 0.5
"""A pair is fitted only if it promises this share of the best one's gain, and of what it needs to be a rival."""

_penalty = program(bookkeeping=True)(lambda problem, prior, x: problem.objective(prior).penalty(x).sum())


class Explanation(NamedTuple):
    """The best one that was found."""

    best: Trial
    evidence: dict[Pair, float]
    """By how much the objective rises if each pair is put back."""
    rivals: list[Trial]


def gain(old: Trial, new: Trial) -> float:
    """By how much the objective falls, under the wider of the two priors and the lesser of the two dispersions."""
    prior = max((x.best.objective.hyperparameters for x in (old, new)), key=lambda x: float(x.vertices.spread))
    scale = goodness.deviance_scale(old.problem.noise, goodness.EXACT_WALKS)
    losses = scale * np.array([old.best.point.loss, new.best.point.loss], float)
    penalties = np.array([_penalty(x.problem.without_data(), prior, x.best.point.x) for x in (old, new)])
    before, after = losses / (2 * max(losses.min() / float(prior.plausible_loss), 1)) + penalties
    return float(np.nan_to_num(before - after, nan=-np.inf))


class Search:
    """``fit`` takes the weights of the free pairs and the mu to start from."""

    def __init__(self, given: Network, fit: Callable[[Weights, Float[np.ndarray, "n"] | None], Trial]) -> None:
        self.given = given
        self.fit = fit
        self.edges = {pair: w for pair, w in weights_of(given).items() if w > 0}
        self.fitted: dict[frozenset[Pair], Trial] = {}

    def price(self, pair: Pair) -> float:
        """z^2 / 2 at Bonferroni's level. An edge may be wrong either way, and another pair only upwards."""
        n = self.given.structure.size
        tails = 2 * len(self.edges) if pair in self.edges else n * (n - 1) // 2 - len(self.edges)
        return NormalDist().inv_cdf(LEVEL / 2 / tails) ** 2 / 2

    def lead(self, old: Trial, new: Trial) -> float:
        """By how much the new explanation costs less."""
        return gain(old, new) + sum(map(self.price, old.weights)) - sum(map(self.price, new.weights))

    def with_one_more(self, base: Trial) -> list[Trial]:
        """The promising explanations that add a pair to this one."""
        promise = gains(self.given, base)
        most = max(promise.values(), default=0)
        pairs = [x for x in promise if promise[x] > LEAST_PROMISE * max(most, self.price(x) - RIVALRY.margin)]
        trials = []
        for pair in sorted(pairs, key=lambda x: self.price(x) - promise[x])[:MOST_TRIED]:
            weights = base.weights | {pair: self.edges.get(pair) or OFF_BOUND * units(self.given, [pair])[0]}
            if frozenset(weights) not in self.fitted:
                self.fitted[frozenset(weights)] = self.fit(weights, base.mu)
            trials.append(self.fitted[frozenset(weights)])
        return trials

    def _better(self, best: Trial, trials: Iterable[Trial]) -> Trial | None:
        leader = max(trials, key=partial(self.lead, best), default=best)
        return leader if self.lead(best, leader) > LEAST_LEAD else None

    def run(self) -> Explanation | None:
        """From the network as it is given. None if more than ``MOST_FREE`` pairs would be needed."""
        best = self.fit({}, None)
        for _ in range(3 * MOST_FREE):  # leads are not quite transitive, so the search could go round
            is_full = len(best.weights) == MOST_FREE
            more = [] if is_full else self.with_one_more(best)
            if better := self._better(best, more):
                best = better
                continue
            fewer = [self.fit({x: w for x, w in best.weights.items() if x != y}, best.mu) for y in best.weights]
            if better := self._better(best, fewer):
                best = better
                continue
            if is_full:
                return None
            exchanged = [trial for base in fewer for trial in self.with_one_more(base)]
            if better := self._better(best, exchanged):
                best = better
                continue
            rivals = [trial for trial in more + fewer + exchanged if self.lead(best, trial) > -RIVALRY.margin]
            return Explanation(best, {x: gain(base, best) for x, base in zip(best.weights, fewer, strict=True)}, rivals)
        return None
