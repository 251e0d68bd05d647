"""A log in clock time. If every stay is exponential, its histograms of stays and excursions are multinomials."""

from dataclasses import field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.errors import InputError
from jaxbc.forward.clock import still_away
from jaxbc.forward.layout import Graph, Layout, Slots
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Block, Cells, Chain, Cost, Likelihood, LogKind, Misfit, Noise, Terms, kind_of
from jaxbc.inverse.likelihoods.moments import MomentLikelihood
from jaxbc.inverse.prior import Clock
from jaxbc.model import Network, Passages, Visits
from jaxbc.numerics.arrays import Scalar, epsilon, frozen, pytree
from jaxbc.numerics.programs import program
from jaxbc.timelines.records import Doubts

LEAST_STAY_P_VALUE = 1e-9
"""If the stays at the sensors alone have a smaller p-value, no fit of the likelihood could pass its check."""


def _stay_hazards(edges: Float[Array, "bins+1"], mean: Float[Array, "b"]) -> Float[Array, "bins 2 b"]:
    """The chance that an exponential stay ends within each bin, 1 - exp(-width / mean), and that it does not."""
    exposure = jnp.diff(edges)[:, None] / mean
    return jnp.stack([-jnp.expm1(-exposure), jnp.exp(-exposure)], 1)


@pytree
class DurationLikelihood(Likelihood):
    """For each bin and source: excursions that end on each sensor, those that go on, stays that end, and the rest."""

    edges: Float[Array, "bins+1"]
    counts: Float[Array, "bins b+3 b"]
    trials: Float[Array, "bins b+3 b"]
    noise: Noise
    events: Scalar
    is_smooth: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, data: Visits, slots: Slots, matrix_free: bool) -> Self:
        b = slots.sensors
        arrived = data.counts.mT
        away, staying, left = (x[:, None] for x in (data.at_risk, data.stay_at_risk, data.stay_counts))
        going_on = jnp.maximum(away - arrived.sum(1, keepdims=True), 0)
        counts = jnp.concatenate([arrived, going_on, left, jnp.maximum(staying - left, 0)], 1)
        trials = jnp.concatenate([jnp.repeat(away, b + 1, 1), staying, staying], 1)
        noise = Noise(goodness.plausible_deviance(counts), np.False_, False)
        return cls(data.edges, counts, trials, noise, away[0].sum())

    @staticmethod
    def cost(data: Visits) -> Cost:
        bins = len(data.edges) - 1
        return Cost(bins, bins * len(data.observed) ** 2, matrices=8 + 3 * bins, advice="Leave stays at its default.")

    def smooth(self) -> "DurationLikelihood":
        return replace(self, is_smooth=True)

    def data(self, block: Block) -> tuple[Cells, Cells]:
        """The counts, and their trials."""
        return self.counts, self.trials

    def predict(self, chain: Chain, block: Block) -> Cells:
        graph, mu = chain.recorded()
        b = graph.sensors
        away = still_away(graph, mu, self.edges, self.is_smooth)
        survival = away.sum(1, keepdims=True)
        hazards = jnp.concatenate([away[:-1] - away[1:], survival[1:]], 1) / jnp.maximum(survival[:-1], 16 * epsilon())
        stay = mu[:b] / graph.divisor[:b]
        return jnp.concatenate([hazards, _stay_hazards(self.edges, stay)], 1)

    def terms(self, cells: Cells, block: Block) -> Terms:
        return goodness.deviance_terms(cells, self.counts, self.trials)

    def misfit(self, chain: Chain) -> Misfit:
        """What is not an excursion between two sensors is booked on its source's pair with itself."""
        b = chain.graph.sensors
        cells = self.predict(chain, 0)
        sums = goodness.count_misfit(cells, self.counts, self.trials, self.terms(cells, 0).loss).sum(1)
        deviance, mean, variance, _ = (sums[:, :b] + jnp.eye(b) * sums[:, b:].sum(1, keepdims=True)).mT
        return Misfit(deviance, mean, variance, jnp.zeros_like(mean))  # forbidden moves are judged when read


@program("slots", bookkeeping=True)
def _may_be_exponential(data: Visits, slots: Slots) -> Bool[Array, ""]:
    """Whether the stays at the sensors could be exponential."""
    likelihood = DurationLikelihood.of(data, slots, False)
    stay = kind_of(data).sensor_stays()
    cells = _stay_hazards(likelihood.edges, stay)
    counts = likelihood.counts[:, -2:]
    trials = likelihood.trials[:, -2:]
    parts = goodness.count_misfit(cells, counts, trials, goodness.deviance_terms(cells, counts, trials).loss)
    misfit = Misfit(*parts.sum((1, 2))[:, None])
    return goodness.judge(misfit, jnp.zeros(()), jnp.array(len(stay)))[0] > LEAST_STAY_P_VALUE


@kind_of.register(Visits)
class VisitKind(LogKind):
    """Measured logs come with a bare graph and with stays of any law."""

    LIKELIHOODS = {"markov": DurationLikelihood, "any": MomentLikelihood}
    MOTION = Clock
    DEFAULT_STAYS = "auto"
    LEARNS_WEIGHTS = True

    def in_slots(self, layout: Layout) -> Visits:
        data = self.data
        totals = self.totals().padded(layout.sensors)
        at_risk, stay_counts, stay_at_risk = map(layout.by_sensor, (data.at_risk, data.stay_counts, data.stay_at_risk))
        sensors = tuple(range(layout.sensors))
        return Visits(data.edges, layout.pairs(data.counts), at_risk, stay_counts, stay_at_risk, sensors, totals)

    def sensor_stays(self) -> Float[Array, "b"]:
        totals = self.totals()
        time = totals.time[:, -1] + totals.unfinished[:, 1]
        return time / jnp.maximum(totals.number[:, -1], 1)

    def motion(self, graph: Graph) -> Clock:
        return Clock.of(graph, self.totals())

    def may_be_markov(self, slots: Slots) -> Bool[Array, ""]:
        return _may_be_exponential(frozen(self.data), slots)

    def doubts(self) -> Doubts | None:
        return self.data._doubts

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.stay_at_risk))

    def require_matching(self, net: Network) -> None:
        if self.data.counts is None:  # too many sensors for tables of all pairs
            self.require_observed(net)
        else:
            super().require_matching(net)

    def require_usable(self) -> None:
        if self.data.counts is not None:
            super().require_usable()

    def passages(self, method: str) -> Passages:
        raise InputError(f"{method} needs first-passage histograms, which a log in clock time has not; use reconstruct")
