"""Whether a log bears out the given network. The counts of its excursions depend on w alone, so this needs no fit."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbc.forward.graph import Graph
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit, deviance_terms
from jaxbc.inverse.likelihoods.moments import excursion_flows
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Flag, epsilon
from jaxbc.numerics.linalg import dot

MISSED = 0.05
"""The share of missed reads that a log must rule out. Fewer bias a resolved share by less than its standard error."""
DECISIVE = 3.0
"""A log likelihood ratio beyond this, or odds of 20 to 1, rules that out or shows it."""


class Testimony(NamedTuple):
    """Of the counts."""

    contradicts: Flag
    """Whether the weights cannot give them, or missed reads give them far better."""
    may_miss_reads: Flag


def testimony(graph: Graph, totals: Totals) -> Testimony:
    """A missed read joins two excursions. To first order in the share q that is missed, their chances T become

    (1 - q) T + q T^2
    """
    b = graph.sensors
    chance = excursion_flows(graph)[1] / graph.divisor[:b, None]
    counts = totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    misfit = Misfit(*goodness.count_misfit(chance, counts, trials, deviance_terms(chance, counts, trials).loss))
    p_value = goodness.judge(misfit, jnp.zeros(()), graph.reached[:b].sum() ** 2)[0]
    change = dot(chance, chance) / jnp.maximum(chance, epsilon()) - 1
    for_misses = jnp.sum(counts * jnp.log1p(MISSED * change))
    return Testimony((p_value < goodness.LEVEL) | (for_misses > DECISIVE), for_misses > -DECISIVE)
