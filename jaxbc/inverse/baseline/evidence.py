"""What one least-squares minimum shows by itself: whether it fits, and which vertices it determines."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.baseline.minimum import DESCENT, Minimum
from jaxbc.inverse.baseline.squares import Squares
from jaxbc.inverse.likelihoods.base import most_trials
from jaxbc.inverse.likelihoods.goodness import EXACT_WALKS
from jaxbc.inverse.outcome import condition_number
from jaxbc.inverse.prior import BELIEFS
from jaxbc.inverse.scoring import point_and_fisher
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.model.passages import Passages
from jaxbc.model.resolved import is_resolved
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar, epsilon
from jaxbc.numerics.linalg import dot, eigh, inverse_root, with_ridge


class Margins(NamedTuple):
    """How much noise and misfit are allowed for."""

    shared_walks: int = 10
    """Histograms made from one log count their walks about this many times over."""
    excess: float = 1.5
    excess_deviations: int = 10
    """A misfit has a loss above ``excess`` times that of the noise, by so many of its standard deviations."""
    exact: int = 100
    """On exact data a loss is left by rounding or by a wrong minimum. They count as noisy, with this many times that
    loss."""


MARGINS = Margins()


class Evidence(NamedTuple):
    """Of the hidden slots."""

    status: Int[Array, ""]
    condition: Scalar
    resolved: Bool[Array, "m"]


def _noise(data: Passages) -> Float[Array, "steps b b"]:
    """The variance of each frequency."""
    walks = min(EXACT_WALKS, most_trials()) if data.is_exact else jnp.maximum(data.walks, 1)
    times_counted = 1 if data.independent else MARGINS.shared_walks
    sampling = (data.frequencies + 1 / walks) / walks * (data.walks > 0) * times_counted
    return sampling + (DESCENT.roundings * epsilon() * data.frequencies) ** 2


def _resolved(information: Float[Array, "m m"], lookalikes: Lookalikes, is_exact: bool) -> Bool[Array, "m"]:
    """A vertex needs a small variance, and no lookalike: one start cannot tell which of two has which value."""
    rows = inverse_root(with_ridge(information, jnp.ones(1)))  # what the data do not see gets a variance of 1
    return is_resolved(jnp.sum(rows**2, 0), BELIEFS.typical_spread, is_exact) & (lookalikes.size == 1)


def weigh(squares: Squares, found: Minimum, lookalikes: Lookalikes) -> Evidence:
    """The estimate has the sandwich covariance A^-1 B A^-1, with A = J' J and B the covariance of the gradient.

    A fit that ran out of iterations within its noise has converged. Without a Jacobian nothing is resolved.
    """
    data = squares.data
    cells = squares.cells
    noise = _noise(data)
    has_stopped = found.has_stopped
    if cells is None:
        loss = squares.loss(found.theta)
        condition = jnp.array(jnp.nan, float)
        resolved = jnp.zeros(len(found.theta), bool)
    else:
        points, (bread, meat) = lax.map(
            lambda by_noise: point_and_fisher(squares.unknowns, replace(cells, weighs_by_noise=by_noise), found.theta),
            jnp.array([False, True]),
        )
        loss = points.loss[0]
        gradient = points.gradient[0]
        values, vectors = eigh(jnp.nan_to_num(bread))
        along = dot(jnp.where(found.theta < DESCENT.lowest_start, jnp.minimum(gradient, 0), gradient), vectors)
        has_stopped |= jnp.sum(along**2 / (jnp.maximum(values, 0) + noise.max())) < noise.max()
        condition = jnp.sqrt(condition_number(values, squares.unknowns.active().sum()))
        if data.is_exact:
            meat *= jnp.maximum(MARGINS.exact * loss * most_trials() / data.frequencies.sum(), 1)
        meat *= 1 if data.independent else MARGINS.shared_walks
        ridge = DESCENT.roundings * epsilon() * jnp.diagonal(meat).max() + jnp.finfo(float).tiny ** 0.5
        white = dot(inverse_root(with_ridge(meat, ridge[None])), bread)
        resolved = _resolved(dot(white.T, white), lookalikes, data.is_exact)
    is_misfit = loss > MARGINS.excess * noise.sum() + MARGINS.excess_deviations * jnp.sqrt(jnp.sum(noise**2))
    return Evidence(first_status((~has_stopped, Status.NOT_CONVERGED), (is_misfit, Status.MISFIT)), condition, resolved)
