"""Whether a log bears out the given network and the known mu.

This needs no fit: the counts of the excursions depend on w alone, and the stays at the sensors show their mu / deg.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxbc.forward.graph import Graph
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit, deviance_terms
from jaxbc.inverse.likelihoods.moments import excursion_flows
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Flag, Scalar, epsilon, root
from jaxbc.numerics.linalg import dot

MISSED = 0.05
"""The share of missed reads that a log must rule out. Fewer bias a resolved share by less than its standard error."""
DECISIVE = 3.0
"""A log likelihood ratio beyond this, or odds of 20 to 1, rules that out or shows it."""


class Testimony(NamedTuple):
    """Of a log."""

    contradicts: Flag
    """Whether the weights and the known mu cannot give it, or missed reads give it far better."""
    may_miss_reads: Flag


def testimony(graph: Graph, totals: Totals, known: Float[Array, "b"] | None, any_unit: bool) -> Testimony:
    """If ``any_unit``, the weights may be in another unit than the known mu.

    A missed read joins two excursions. To first order in the share q that is missed, their chances T become

        (1 - q) T + q T^2
    """
    b = graph.sensors
    chance = excursion_flows(graph)[1] / graph.divisor[:b, None]
    counts = totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    misfit = Misfit(*goodness.count_misfit(chance, counts, trials, deviance_terms(chance, counts, trials).loss))
    p_value = goodness.judge(misfit, jnp.zeros(()), graph.reached[:b].sum() ** 2)[0]
    if known is not None:
        p_value = jnp.minimum(p_value, _p_value_of_stays(known / graph.divisor[:b], totals, any_unit))
    change = dot(chance, chance) / jnp.maximum(chance, epsilon()) - 1
    for_misses = jnp.sum(counts * jnp.log1p(MISSED * change))
    return Testimony((p_value < goodness.LEVEL) | (for_misses > DECISIVE), for_misses > -DECISIVE)


def _p_value_of_stays(expected: Float[Array, "b"], totals: Totals, any_unit: bool) -> Scalar:
    """Of the sensor whose mean stay is furthest from the ``expected`` one, by the gamma deviance."""
    mean, precision = (x[:, -1] for x in totals.means())
    ratio = mean / expected
    if any_unit:
        ratio /= dot(precision, ratio) / precision.sum()
    ratio = jnp.where(precision > 0, ratio, 1)
    score = root(2 * precision * (ratio - 1 - jnp.log(ratio))).max()
    return 2 * jnp.maximum(jnp.sum(precision > 0), 1) * ndtr(-score)
