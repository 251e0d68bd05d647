"""Whether a log bears out the given network. The counts of its excursions depend on w alone, so this needs no fit."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxbc.forward.graph import Graph
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit, deviance_terms
from jaxbc.inverse.likelihoods.moments import excursion_flows
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Scalar, epsilon
from jaxbc.numerics.linalg import dot

DOUBTFUL = 0.05
"""Below this p-value nothing is resolved. Missed reads bias the shares well before they make a misfit."""
MISSED = 0.05
"""The test for missed reads has most power against this share of them. Fewer bias a share by under a standard error."""


def p_value(graph: Graph, totals: Totals) -> Scalar:
    """Of the counts under the given weights: against any departure, and against the one that missed reads make."""
    b = graph.sensors
    chance = excursion_flows(graph)[1] / graph.divisor[:b, None]
    counts = totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    misfit = Misfit(*goodness.count_misfit(chance, counts, trials, deviance_terms(chance, counts, trials).loss))
    overall = goodness.judge(misfit, jnp.zeros(()), graph.reached[:b].sum() ** 2)[0]
    return jnp.minimum(overall, 2 * ndtr(-_score_of_missed_reads(chance, counts)))


def _score_of_missed_reads(chance: Float[Array, "b b"], counts: Float[Array, "b b"]) -> Scalar:
    """The standardised log likelihood ratio. A missed read joins two excursions, so the chances T become

    (1 - q) T + q T^2

    to first order in the share q that is missed. Moves that the graph forbids are not among the counts.
    """
    is_possible = chance > epsilon()
    log_ratio = is_possible * jnp.log1p(MISSED * (dot(chance, chance) / jnp.where(is_possible, chance, 1) - 1))
    centred = log_ratio - jnp.sum(chance * log_ratio, 1, keepdims=True)
    variance = jnp.sum(counts.sum(1, keepdims=True) * chance * centred**2)
    return jnp.sum(counts * centred) / jnp.sqrt(variance + epsilon())
