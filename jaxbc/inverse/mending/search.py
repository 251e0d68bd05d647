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
from jaxbc.inverse.mending.screening import score_tests
from jaxbc.inverse.mending.trials import MOST_FREE, Pair, Trial, Weights, units, weights_of
from jaxbc.inverse.prior import WEIGHT_SPREADS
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


STAR_EDGE = 2.0
LOG = []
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
        promise = {pair: test.gain for pair, test in score_tests(self.given, base).items()}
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

    def for_rough_weights(self, best: Trial) -> float:
        """The log of the odds that all weights have a small error, against that only the edited ones have any.

        Under a spread s, the error of every weight is normal with the variance s^2 + 1 / information. The weights are
        taken as independent, which they are not quite.
        """
        tests = [test for pair, test in score_tests(self.given, best).items() if pair in self.edges]
        gains, information = np.reshape(tests, (-1, 2)).T
        signal = WEIGHT_SPREADS[:, None] ** 2 * information
        by_others = gains * signal / (1 + signal) - np.log1p(signal) / 2
        pairs = list(best.weights)
        errors = np.array([best.weights[x] - self.edges.get(x, 0) for x in pairs]) / units(self.given, pairs)
        signal = WEIGHT_SPREADS[:, None] ** 2 / best.errors**2
        by_edits = -((errors / best.errors) ** 2) / (2 + 2 * signal) - np.log1p(signal) / 2
        return np.max(by_others.sum(1) + by_edits.sum(1)) + sum(map(self.price, pairs))

    def for_missing_vertex(self, best: Trial) -> float:
        """The lead of a further vertex, with edges to the ends of the edits, in place of them all."""
        star = [(x, self.given.structure.size) for x in dict.fromkeys(np.ravel(list(best.weights)).tolist())][
            :MOST_FREE
        ]
        trial = self.fit(dict(zip(star, units(self.given, star) / 2, strict=True)), np.append(best.mu, np.nan))
        return gain(best, trial) + sum(map(self.price, best.weights)) - self.price(star[0]) - STAR_EDGE * len(star)

    def run(self) -> Explanation | None:
        """None if it would take ``MOST_FREE`` pairs. The first may have led astray, so the runner-up gets a try too."""
        given = self.fit({}, None)
        if found := self._from(given):
            return found
        others = sorted(self.with_one_more(given), key=partial(self.lead, given))[:-1]
        return self._from(others[-1]) if others else None

    def _from(self, best: Trial) -> Explanation | None:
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
            if best.weights:
                LOG.append((len(best.weights), self.for_rough_weights(best), self.for_missing_vertex(best)))
            rivals = [trial for trial in more + fewer + exchanged if self.lead(best, trial) > -RIVALRY.margin]
            return Explanation(best, {x: gain(base, best) for x, base in zip(best.weights, fewer, strict=True)}, rivals)
        return None
