"""A normal prior on theta = log(mu / deg), learnt from the observed vertices and the data."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.inverse.linalg import dot, eigh
from jaxbc.model.arrays import concrete, epsilon, real_array
from jaxbc.model.errors import InputError

SPREADS = np.geomspace(0.004, 3, 25)
ALIKE = 0.8
"""The chance, before any data, that hidden vertices resemble the observed ones."""
TYPICAL_SPREAD = 0.3
WARY_SPREAD = 0.2
"""Error bars take hidden vertices to be more alike than this only if the data show it, whatever the observed do."""
FLAT = 30.0
"""The spread that stands for no prior. It only keeps the equations solvable."""


class Prior(NamedTuple):
    """mu / deg at a hidden vertex is log-normal. A field left as None is learnt."""

    ratio: Any = None
    """The median of mu / deg."""
    spread: Any = None
    """The standard deviation of log(mu / deg)."""


class Belief(NamedTuple):
    """The prior in use. ``doubt`` is the variance of its centre, which all vertices share."""

    centre: Annotated[Array, ""]
    spread: Annotated[Array, ""]
    doubt: Annotated[Array, ""]
    wary: Annotated[Array, ""]
    """The spread that error bars allow for."""


def require_prior(prior: Prior | bool | None) -> Prior:
    """The ``prior`` argument as a ``Prior`` of arrays."""
    if prior is None or isinstance(prior, bool):
        prior = Prior() if prior else Prior(spread=FLAT)
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a jaxbc.Prior, True to learn it or False for none, not {prior!r}")
    ratio, spread = (None if value is None else real_array("prior", value) for value in prior)
    if ratio is not None and (ratio.shape or concrete(ratio) and not 1 <= float(ratio) < np.inf):
        raise InputError(
            f"the prior's ratio is a typical mu / deg, so it must be one number of at least 1, not {ratio}"
        )
    if spread is not None and (spread.shape or concrete(spread) and not 0 < float(spread) < np.inf):
        raise InputError(f"the prior's spread must be one positive number, not {spread}")
    return Prior(ratio, spread)


def _hypotheses(prior: Prior, seen: Annotated[Array, "b"]) -> tuple[Array, Annotated[Array, "h"], Array, Array]:
    """The centre, and per hypothesis its log weight, spread and the variance of its centre.

    Hidden vertices either share the observed ones' distribution, or have one of their own, which is broad.
    """
    centre = seen.mean() if prior.ratio is None else jnp.log(prior.ratio)
    freedom = len(seen) - (prior.ratio is None)
    scatter = jnp.sum((seen - centre) ** 2) / max(freedom, 1)
    spread = jnp.asarray(SPREADS, float) if prior.spread is None else prior.spread[None]
    alike = -min(freedom, 10) * (jnp.log(spread) + scatter / (2 * spread**2))
    alike -= jnp.log(spread / TYPICAL_SPREAD) ** 2 / (2 * 1.2**2)
    apart = -(jnp.log(spread / jnp.maximum(jnp.sqrt(scatter), TYPICAL_SPREAD)) ** 2) / (2 * 0.7**2)
    weight = jnp.concatenate(
        [jax.nn.log_softmax(alike) + np.log(ALIKE).item(), jax.nn.log_softmax(apart) + np.log(1 - ALIKE).item()]
    )
    doubt = jnp.minimum(spread, 1) ** 2 / len(seen)
    doubt = jnp.concatenate([doubt, doubt + TYPICAL_SPREAD**2]) * (prior.ratio is None)
    return centre, weight, jnp.tile(spread, 2), doubt


def _average(centre: Array, weight: Annotated[Array, "h"], spread: Array, shift: Array, doubt: Array) -> Belief:
    chance, half = jax.nn.softmax(weight), len(weight) // 2
    moved, learnt = jnp.sum(chance * shift), jnp.sqrt(jnp.sum(chance * spread**2))
    alone = jnp.sqrt(jnp.sum(jax.nn.softmax(weight[half:]) * spread[half:] ** 2))
    wary = jnp.maximum(learnt, jnp.minimum(alone, WARY_SPREAD))
    return Belief(centre + moved, learnt, jnp.sum(chance * (doubt + (shift - moved) ** 2)), wary)


def before_data(prior: Prior, seen: Annotated[Array, "b"]) -> Belief:
    """The belief from the observed vertices' theta alone."""
    centre, weight, spread, doubt = _hypotheses(prior, seen)
    return _average(centre, weight, spread, jnp.zeros(()), doubt)


def after_data(
    prior: Prior,
    seen: Annotated[Array, "b"],
    theta: Annotated[Array, "m"],
    gradient: Annotated[Array, "m"],
    fisher: Annotated[Array, "m m"],
) -> Belief:
    """Weigh each hypothesis by its evidence, with the likelihood taken as normal around ``theta``."""
    centre, weight, spread, doubt = _hypotheses(prior, seen)
    values, vectors = eigh(jnp.nan_to_num(fisher))
    informed = values > jnp.maximum(8 * epsilon() * values[0], 1e-9)
    values = jnp.where(informed, values, 0)
    measured = dot(theta - centre, vectors) - dot(gradient, vectors) / jnp.where(informed, values, jnp.inf)
    ones, inflation = vectors.sum(0), 1 + values * spread[:, None] ** 2
    precision = values / inflation
    common, pull = dot(precision, ones**2), dot(precision, ones * measured)
    left = doubt / (1 + doubt * common)
    surprise = jnp.log(inflation).sum(1) + jnp.log1p(doubt * common) + dot(precision, measured**2) - left * pull**2
    return _average(centre, weight - surprise / 2, spread, left * pull, left)


def after_fit(
    prior: Prior,
    seen: Annotated[Array, "b"],
    belief: Belief,
    theta: Annotated[Array, "m"],
    variance: Annotated[Array, "m"],
) -> Belief:
    """The same from posterior variances alone, for large networks: MacKay's count of determined values."""
    centre, weight, spread, doubt = _hypotheses(prior, seen)
    count = jnp.sum(jnp.clip(1 - variance / belief.spread**2, 0, 1)) + 1e-6
    offset = jnp.sum(theta - belief.centre) / count
    scatter = jnp.maximum(jnp.sum((theta - belief.centre) ** 2) - count * offset**2, 0)
    gap, noise = belief.centre + offset - centre, spread**2 / count
    surprise = (
        (count - 1) * jnp.log(spread**2) + scatter / spread**2 + jnp.log(doubt + noise) + gap**2 / (doubt + noise)
    )
    share = doubt / (doubt + noise)
    return _average(centre, weight - surprise / 2, spread, share * gap, share * noise)


def penalty(belief: Belief, theta: Annotated[Array, "... m"]) -> Annotated[Array, "..."]:
    """Minus the log density, up to a constant."""
    return jnp.sum((theta - belief.centre) ** 2, -1) / (2 * belief.spread**2)


def yardstick(prior: Prior, belief: Belief) -> Annotated[Array, ""]:
    """The spread that the data must halve at a resolved vertex. A narrow prior that was learnt does not count."""
    return jnp.minimum(belief.spread if prior.spread is not None else jnp.maximum(belief.spread, 0.1), 1)
