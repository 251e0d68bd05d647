"""The likelihood of a log in clock time, if every stay is exponential."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.forward.clock import still_away
from jaxbc.inverse.fit import goodness
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives.base import Block, Cells, Misfit, Noise, Objective, Terms, deviance_terms
from jaxbc.model.graph import Layout
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import Scalar, epsilon, namespace, padded
from jaxbc.numerics.programs import program

HOPELESS = 1e-9
"""If the stays at the sensors alone have a smaller p-value, no fit could pass its check."""


def _stay_hazards(edges: Float[Array, "bins+1"], mean: Float[Array, "b"]) -> Float[Array, "bins 2 b"]:
    exposure = jnp.diff(edges)[:, None] / mean
    return jnp.stack([-jnp.expm1(-exposure), jnp.exp(-exposure)], 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Durations(Objective):
    """For each bin and source: excursions that end on each sensor, those that go on, stays that end, and the rest."""

    edges: Float[Array, "bins+1"]
    counts: Float[Array, "bins b+3 b"]
    trials: Float[Array, "bins b+3 b"]
    noise: Noise
    events: Scalar
    is_smooth: bool = field(default=False, metadata={"static": True})

    @staticmethod
    def of(data: Visits, layout: Layout) -> "Durations":
        """Arrange the histograms as multinomials."""
        xp, b = namespace(data), layout.sensors
        ended = xp.asarray(layout.pairs(data.counts)).mT
        away, left, staying = (
            xp.asarray(padded(x, (len(x), b)))[:, None] for x in (data.at_risk, data.stay_counts, data.stay_at_risk)
        )
        rest = xp.maximum(away - ended.sum(1, keepdims=True), 0), left, xp.maximum(staying - left, 0)
        counts = xp.concatenate([ended, *rest], 1)
        trials = xp.concatenate([xp.repeat(away, b + 1, 1), staying, staying], 1)
        return Durations(
            data.edges, counts, trials, Noise(goodness.plausible_deviance(counts), np.False_, False), away[0].sum()
        )

    def smooth(self) -> "Durations":
        return replace(self, is_smooth=True)

    def data(self, block: Block) -> tuple[Cells, Cells]:
        """The counts, and their trials."""
        return self.counts, self.trials

    def predict(self, chain: Chain, block: Block) -> Cells:
        graph, b = chain.graph, chain.graph.sensors
        away = still_away(graph, chain.mu, self.edges, self.is_smooth)
        total = away.sum(1, keepdims=True)
        hazards = jnp.concatenate([away[:-1] - away[1:], total[1:]], 1) / jnp.maximum(total[:-1], 16 * epsilon())
        stay = chain.mu[:b] / jnp.where(graph.degree[:b] > 0, graph.degree[:b], 1)
        return jnp.concatenate([hazards, _stay_hazards(self.edges, stay)], 1)

    def terms(self, cells: Cells, block: Block) -> Terms:
        return deviance_terms(cells, self.counts, self.trials)

    def misfit(self, chain: Chain) -> Misfit:
        cells, b = self.predict(chain, 0), chain.graph.sensors
        parts = goodness.count_misfit(cells, self.counts, self.trials, self.terms(cells, 0).loss).sum(1)
        deviance, mean, variance, _ = (parts[:, :b] + jnp.eye(b) * parts[:, b:].sum(1, keepdims=True)).mT
        return Misfit(deviance, mean, variance, jnp.zeros_like(mean))  # forbidden moves were made gaps when read


@program(bookkeeping=True)
def may_be_exponential(objective: Durations, stay: Float[Any, "b"]) -> Bool[Array, ""]:
    """Whether the stays at the sensors, whose means are ``stay``, leave the likelihood any hope."""
    cells, counts, trials = _stay_hazards(objective.edges, stay), objective.counts[:, -2:], objective.trials[:, -2:]
    parts = goodness.count_misfit(cells, counts, trials, deviance_terms(cells, counts, trials).loss).sum(1)
    return goodness.judge(Misfit(*parts.sum(1, keepdims=True)), jnp.zeros(()), jnp.array(len(stay)))[0] > HOPELESS
