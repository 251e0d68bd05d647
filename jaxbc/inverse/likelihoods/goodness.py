"""The deviance of counts, and whether it is more than chance gives, overall and pair by pair.

Most cells hold few counts, where the deviance is far from chi-square. So its mean and variance are summed cell by
cell, from a table of their exact values for a Poisson count.
"""

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxbc.inverse.likelihoods.base import Cells, Misfit, Noise, Terms, most_trials
from jaxbc.numerics.arrays import Scalar, epsilon, take_rows

PSEUDO_COUNT = 0.01
"""Added to observed and expected counts alike, so that a cell of probability 0 has a finite loss."""
LEVEL = 0.01
"""The p-value below which a fit is reported as a misfit."""
LOG_RATES = np.linspace(-16, 6, 89)
"""The expected counts in the table. Below them a cell adds nothing, and above them it is chi-square."""
EXACT_WALKS = 1e9
"""Exact data are judged as if from this many walks, so that probabilities printed to six digits pass."""
IMPOSSIBLE_SCORE = 10.0
"""The least score of a pair with a count in a cell that cannot happen."""


def pseudo_count(trials: Float[Array, "..."]) -> Float[Array, "..."]:
    """``PSEUDO_COUNT``, and the count that the rounding of a chance could make."""
    return PSEUDO_COUNT + 8 * epsilon() * trials


def deviance_terms(chance: Cells, counts: Cells, trials: Float[Array, "..."]) -> Terms:
    """The multinomial deviance 2 c (e - log(1 + e)), for a count c whose expectation is (1 + e) c.

    The terms in e sum to zero over a multinomial. They are kept because the rest then has no cancellation.
    """
    pseudo = pseudo_count(trials)
    expected = trials * jnp.where(chance < 0, 0, chance)
    excess = (expected - counts) / (counts + pseudo)
    inverse_chance = trials / (expected + pseudo)
    return Terms(
        loss=2 * (counts + pseudo) * (excess - jnp.log1p(excess)),
        slope=inverse_chance * (expected - counts),
        weight=inverse_chance * trials,
    )


def plausible_deviance(*tables: Float[Array, "_ _ _"], scale: Array | float = 1) -> Scalar:
    """A generous limit on the deviance by chance: half as much again as 1.2 for each filled cell, and a margin of 30.

    Single counts stand for the many empty cells around them.
    """
    return 1.5 * reduce(jnp.add, (jnp.where(x * scale > 1, 1.2, 8 * x * scale).sum() for x in tables)) + 30


@cache
def _poisson_moments() -> Float[np.ndarray, "points 4"]:
    """The mean and the variance at each rate, and their rises to the next."""
    rate = np.exp(LOG_RATES)[:, None]
    count = np.arange(int(2 * rate.max()))
    chance = np.exp(count * np.log(rate) - rate - np.cumsum(np.log(np.maximum(count, 1))))
    excess = (rate - count) / (count + PSEUDO_COUNT)
    deviance = 2 * (count + PSEUDO_COUNT) * (excess - np.log1p(excess))
    mean = (chance * deviance).sum(1)
    moments = np.column_stack([mean, (chance * deviance**2).sum(1) - mean**2])
    return np.column_stack([moments, np.diff(moments, axis=0, append=moments[-1:])])


def count_misfit(chance: Cells, counts: Cells, trials: Float[Array, "..."], loss: Cells) -> Float[Array, "4 *cells"]:
    """The fields of a ``Misfit`` for each cell of some multinomials."""
    expected = trials * chance
    least, second, *_, most = LOG_RATES.tolist()
    place = (jnp.log(jnp.clip(expected, np.exp(least).item(), np.exp(most).item())) - least) / (second - least)
    low = jnp.clip(place.astype(jnp.int32), 0, len(LOG_RATES) - 1)
    moments = take_rows(jnp.asarray(_poisson_moments(), float), low)
    mean, variance = (moments[..., k] + (place - low) * moments[..., k + 2] for k in (0, 1))
    free = jnp.where(expected > 0, 1 - jnp.minimum(chance, 1) * (1 - 1 / jnp.maximum(trials, 1)), 0)
    return jnp.stack([loss, mean * free, variance * free, jnp.where((chance == 0) & (counts >= 1), counts, 0)])


def _normal_score(value: Array, mean: Array, variance: Array) -> Array:
    """The Wilson-Hilferty score of a scaled chi-square. The margins cover its poor tail when counts are few."""
    mean = mean + 1
    variance = variance + 4
    width = variance / (9 * mean**2)
    return (jnp.cbrt(jnp.maximum(value, np.finfo(np.float32).tiny) / mean) - 1 + width) / jnp.sqrt(width)


def deviance_scale(noise: Noise, exact_walks: float) -> float:
    """Exact data are fitted as if from ``most_trials`` walks, and judged as if from ``exact_walks``."""
    return min(exact_walks / most_trials(), 1) if noise.is_exact else 1


def judge(misfit: Misfit, fitted: Scalar, pairs: Scalar, scale: float = 1) -> tuple[Scalar, Float[Array, "b b"]]:
    """The p-value and each pair's score, with the deviance multiplied by ``scale``.

    ``fitted`` is the number of parameters that the data determined, and ``pairs`` the number that are not padding.
    The p-value is Bonferroni's upper bound over the test of the sum and those of the pairs, capped at 1.
    """
    deviance = misfit.deviance * scale
    overall = _normal_score(deviance.sum(), jnp.maximum(misfit.mean.sum() - fitted, 0), misfit.variance.sum())
    scores = _normal_score(deviance, misfit.mean, misfit.variance)
    scores = jnp.where(misfit.impossible > 0, jnp.maximum(scores, IMPOSSIBLE_SCORE), scores)
    tails = ndtr(-jnp.stack([overall, scores.max()]))
    return jnp.minimum(2 * jnp.minimum(tails[0], pairs * tails[1]), 1), scores
