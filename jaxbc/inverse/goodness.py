"""Whether a fit explains the data: the deviance against what chance gives, overall and pair by pair.

Most cells hold few counts, where the deviance is far from chi-square. So its mean and variance are summed cell by
cell, from a table of their exact values for a Poisson count.
"""

from functools import cache
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxbc.inverse.likelihood import PSEUDO_COUNT, Block, Cells, Likelihood, Terms, most_trials

LEVEL = 0.01
"""The p-value below which a fit is reported as a misfit."""
EXACT_WALKS = 1e9
"""Exact data are judged as if from this many walks, so that probabilities printed to six digits pass."""
_LEAST, _MOST, _POINTS = -16.0, 6.0, 89


class Misfit(NamedTuple):
    """By source and target: the deviance, its mean and variance by chance, and counts in impossible cells."""

    deviance: Annotated[Array, "b b"]
    mean: Annotated[Array, "b b"]
    variance: Annotated[Array, "b b"]
    impossible: Annotated[Array, "b b"]


@cache
def _poisson_moments() -> Annotated[np.ndarray, "2 points"]:
    rate, count = np.exp(np.linspace(_LEAST, _MOST, _POINTS))[:, None], np.arange(700)
    chance = np.exp(count * np.log(rate) - rate - np.cumsum(np.log(np.maximum(count, 1))))
    excess = (rate - count) / (count + PSEUDO_COUNT)
    deviance = 2 * (count + PSEUDO_COUNT) * (excess - np.log1p(excess))
    mean = (chance * deviance).sum(1)
    return np.stack([mean, (chance * deviance**2).sum(1) - mean**2])


def block_misfit(model: Likelihood, block: Block, chances: Cells, parts: list[Terms]) -> Misfit:
    """The sums over time for one block. The rest of a source's excursions is booked on its pair with itself."""
    sums: list[Misfit] = []
    for chance, counts, terms in zip(chances, block.counts, parts, strict=True):
        expected = block.trials * chance
        place = (jnp.log(jnp.maximum(expected, 1e-30)) - _LEAST) * ((_POINTS - 1) / (_MOST - _LEAST))
        place = jnp.clip(place, 0, _POINTS - 1.001)
        low, tables = place.astype(jnp.int32), jnp.asarray(_poisson_moments(), float)
        mean, variance = (table[low] + (place - low) * (table[low + 1] - table[low]) for table in tables)
        free = jnp.where(expected > 0, 1 - jnp.minimum(chance, 1) * (1 - 1 / jnp.maximum(block.trials, 1)), 0)
        impossible = jnp.where((chance == 0) & (counts >= 1) & (not sums) & (not model.is_exact), counts, 0)
        sums.append(Misfit(*(x.sum(0) for x in (terms.loss, mean * free, variance * free, impossible))))
    own = jnp.arange(len(model.known))[:, None] == block.targets if model.to_set else 1
    return jax.tree.map(lambda arrivals, rest: arrivals + own * rest, *sums)


def join_misfit(model: Likelihood, blocks: Misfit) -> Misfit:
    """Put the blocks side by side, sources first."""
    b = len(model.known)
    tables = (jnp.moveaxis(x, 0, 1).reshape(b, -1)[:, :b] for x in blocks)
    return Misfit(*(x.T if model.to_set else x for x in tables))


def _normal_score(value: Array, mean: Array, variance: Array) -> Array:
    """The Wilson-Hilferty score of a scaled chi-square. The margins cover its poor tail when counts are few."""
    mean, variance = mean + 1, variance + 4
    width = variance / (9 * mean**2)
    return (jnp.cbrt(jnp.maximum(value, 0) / mean) - 1 + width) / jnp.sqrt(width)


def judge(
    model: Likelihood, misfit: Misfit, fitted: Annotated[Array, ""], exact_walks: float = EXACT_WALKS
) -> tuple[Annotated[Array, ""], Annotated[Array, "b b"]]:
    """The p-value and each pair's score. ``fitted`` is the number of parameters that the data determined."""
    deviance = misfit.deviance * (min(exact_walks / most_trials(), 1) if model.is_exact else 1)
    overall = _normal_score(deviance.sum(), jnp.maximum(misfit.mean.sum() - fitted, 0), misfit.variance.sum())
    pairs = _normal_score(deviance, misfit.mean, misfit.variance)
    pairs = jnp.where(misfit.impossible > 0, jnp.maximum(pairs, 10), pairs)
    least = jnp.minimum(ndtr(-overall), pairs.size * ndtr(-pairs.max()))
    return jnp.minimum(2 * least, 1), pairs
