"""Normal priors on the unknowns, whose centre and spread are learnt by averaging hypotheses by their evidence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.model.arrays import real_array
from jaxbc.model.errors import InputError
from jaxbc.numerics.arrays import Scalar, concrete
from jaxbc.numerics.linalg import diagonal_pencil, dot, pencil

SPREADS = np.geomspace(0.004, 3, 25)
"""The spreads of theta that are weighed, from all but equal to all but free."""
ALIKE = 0.8
"""The chance, before any data, that hidden vertices resemble the observed ones."""
TYPICAL_SPREAD = 0.3
"""That of mu / deg between 1 and 3."""
ALIKE_WIDTH, APART_WIDTH = 1.2, 0.7
"""How far the log of the spread strays from the typical one. Observed vertices narrow the first, but not the second."""
MOST_WITNESSES = 10
"""More observed vertices count as this many, so that the data can still overrule them."""
WARY_SPREAD = 0.2
"""Error bars take hidden vertices to be more alike than this only if the data show it, whatever the observed do."""
LEAST_YARDSTICK = 0.1
"""A learnt prior that is narrower than this does not raise the bar for being resolved."""
FLAT = 30.0
"""The spread that stands for no prior. It only keeps the equations solvable."""
STAY_SPREAD = np.log(2).item()
"""In clock time nothing ties the stays together, and those of two places commonly differ by a factor of two."""
WEIGHT_SPREADS = np.geomspace(1e-4, 3, 46)
"""The spreads of the log weights that are weighed. The first stands for exact weights."""
EXACT_WEIGHTS = 1 / 3
"""The chance of that, before any data. Otherwise the spread is half-normal, with the scale ``ROUGH_WEIGHTS``."""
ROUGH_WEIGHTS = np.log(2).item()
"""The weights of a bare graph are commonly off by a factor of two."""


class Prior(NamedTuple):
    """mu / deg at a hidden vertex is log-normal. A field left as None is learnt."""

    ratio: Any = None
    """The median of mu / deg."""
    spread: Any = None
    """The standard deviation of log(mu / deg)."""


class Belief(NamedTuple):
    """The prior in use for one group of unknowns."""

    centre: Scalar
    spread: Scalar
    doubt: Scalar
    """The variance of the centre, which the whole group shares."""
    wary: Scalar
    """The spread that error bars allow for."""


class Hypotheses(NamedTuple):
    """Priors that a group may have, around one centre."""

    centre: Scalar
    log_weight: Float[Array, "h"]
    spread: Float[Array, "h"]
    doubt: Float[Array, "h"]
    cautious: Bool[np.ndarray, "h"]
    """Those that set the wary spread."""


def require_prior(prior: Prior | bool | None, in_steps: bool = True) -> Prior:
    """The ``prior`` argument as a ``Prior`` of arrays."""
    if prior is None or isinstance(prior, bool):
        prior = Prior() if prior else Prior(spread=FLAT)
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a jaxbc.Prior, True to learn it or False for none, not {prior!r}")
    ratio, spread = (None if value is None else real_array("prior", value) for value in prior)
    if ratio is not None and (
        ratio.shape or concrete(ratio) and not (in_steps <= float(ratio) < np.inf and float(ratio))
    ):
        least = "of at least 1" if in_steps else "above 0"
        raise InputError(f"the prior's ratio is a typical mu / deg, so it must be one number {least}, not {ratio}")
    if spread is not None and (spread.shape or concrete(spread) and not 0 < float(spread) < np.inf):
        raise InputError(f"the prior's spread must be one positive number, not {spread}")
    return Prior(ratio, spread)


def vertex_hypotheses(prior: Prior, seen: Float[Array, "b"], witness: Bool[Array, "b"]) -> Hypotheses:
    """Hidden vertices either share the distribution of theta at the sensors, or have a broad one of their own."""
    count = jnp.maximum(witness.sum(), 1)
    centre = jnp.sum(witness * seen) / count if prior.ratio is None else jnp.log(prior.ratio)
    freedom = count - (prior.ratio is None)
    scatter = jnp.sum(witness * (seen - centre) ** 2) / jnp.maximum(freedom, 1)
    spread = SPREADS.astype(seen.dtype) if prior.spread is None else prior.spread[None]
    alike = -jnp.minimum(freedom, MOST_WITNESSES) * (jnp.log(spread) + scatter / (2 * spread**2))
    alike -= jnp.log(spread / TYPICAL_SPREAD) ** 2 / (2 * ALIKE_WIDTH**2)
    apart = -((jnp.log(spread) - jnp.log(jnp.maximum(scatter, TYPICAL_SPREAD**2)) / 2) ** 2) / (2 * APART_WIDTH**2)
    odds = np.log([[ALIKE], [1 - ALIKE]], dtype=seen.dtype)
    is_apart, spreads = np.repeat([False, True], len(spread)), jnp.tile(spread, 2)
    doubt = (jnp.minimum(spreads, 1) ** 2 / count + jnp.where(is_apart, TYPICAL_SPREAD**2, 0)) * (prior.ratio is None)
    return Hypotheses(centre, jnp.ravel(jax.nn.log_softmax(jnp.stack([alike, apart])) + odds), spreads, doubt, is_apart)


def stay_hypotheses(prior: Prior, typical: Scalar) -> Hypotheses:
    """In clock time: around the ``typical`` log stay, which is itself uncertain by a factor of e."""
    spread = jnp.asarray(SPREADS, typical.dtype) if prior.spread is None else prior.spread[None]
    log_weight = -(jnp.log(spread / STAY_SPREAD) ** 2) / (2 * APART_WIDTH**2)
    centre, doubt = typical if prior.ratio is None else jnp.log(prior.ratio), jnp.full_like(spread, prior.ratio is None)
    return Hypotheses(centre, log_weight, spread, doubt, np.ones(len(spread), bool))


def weight_hypotheses(spread: Any, level: Any, zero: Any) -> Hypotheses:
    """For the logs of the weights' factors. A ``spread`` of None is learnt, and so is a mean that has a ``level``."""
    if spread is not None:
        return Hypotheses(zero, zero[None], spread[None], zero[None], np.ones(1, bool))
    chance = WEIGHT_SPREADS * np.exp(-((WEIGHT_SPREADS / ROUGH_WEIGHTS) ** 2) / 2)
    chance *= (1 - EXACT_WEIGHTS) / chance.sum()
    chance[0] += EXACT_WEIGHTS
    log_weight, spreads, doubt = np.array(
        [np.log(chance), WEIGHT_SPREADS, 0 * chance + (level is not None)], zero.dtype
    )
    return Hypotheses(zero if level is None else level, log_weight, spreads, doubt, np.ones(len(chance), bool))


def believe(hypotheses: Hypotheses, evidence: Any = 0.0, shift: Any = 0.0) -> Belief:
    """The average over the hypotheses, given the log evidence for each and how far it moves the centre."""
    log_weight, variance = hypotheses.log_weight + evidence, hypotheses.spread**2
    chance, cautious = jax.nn.softmax(jnp.stack([log_weight, jnp.where(hypotheses.cautious, log_weight, -jnp.inf)]))
    moved, learnt, alone = jnp.sum(jnp.stack([chance * shift, chance * variance, cautious * variance]), 1)
    doubt = jnp.sum(chance * (hypotheses.doubt + (shift - moved) ** 2))
    wary = jnp.maximum(learnt, jnp.minimum(alone, WARY_SPREAD**2))
    return Belief(hypotheses.centre + moved, jnp.sqrt(learnt), doubt, jnp.sqrt(wary))


def learn(
    hypotheses: Hypotheses,
    belief: Belief,
    mean: Float[Array, "k"],
    covariance: Float[Array, "k k"] | Float[Array, "k"],
    active: Bool[Array, "k"],
) -> Belief:
    """Weigh the hypotheses, from the normal posterior that the group has under ``belief``.

    The evidence for a prior is the posterior's average of that prior over the one in use. With variances alone,
    each unknown is judged by what the data say of it while the others keep the prior in use.
    """
    precision, tried = belief.spread**-2, hypotheses.spread**-2
    ones = active.astype(mean.dtype)
    offset = ones * (mean - belief.centre)
    if covariance.ndim == 1:  # a variance is only an estimate: one that moved by three spreads must have had data
        covariance = jnp.minimum(covariance, jnp.maximum(1 / precision - (offset / 3) ** 2, covariance / 2))
    informed = ones - precision * (dot(covariance, ones) if covariance.ndim == 2 else covariance * ones)
    weigh = pencil if covariance.ndim == 2 else diagonal_pencil
    log_determinant, forms = weigh(covariance, tried - precision, jnp.stack([offset, ones, informed], 1))
    common, gap = tried * jnp.maximum(forms[:, 1, 2], 0), hypotheses.centre - belief.centre
    pull, left = tried * forms[:, 0, 1] - gap * common, hypotheses.doubt / (1 + hypotheses.doubt * common)
    surprise = log_determinant - len(mean) * jnp.log(tried) + (tried - precision) * forms[:, 0, 0]
    surprise += jnp.log1p(hypotheses.doubt * common) - gap * (2 * pull + gap * common) - left * pull**2
    return believe(hypotheses._replace(doubt=left), -surprise / 2, left * pull)


def yardstick(prior: Prior, belief: Belief) -> Scalar:
    """The spread that the data must halve at a resolved vertex."""
    return jnp.minimum(belief.spread if prior.spread is not None else jnp.maximum(belief.spread, LEAST_YARDSTICK), 1)
