"""Pairs of lookalikes that might have each other's values.

The data see two vertices with the same neighbours mostly through a weighted mean of their theta, and next
through their difference squared. So the fit with that difference reversed is often a second minimum, which the Fisher
matrix does not show. Only the third moment tells the two apart, and it is the weaker the more parallel the two
vertices' effects and the more equal their weights are.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.numerics.arrays import root


def shifts(theta: Float[Array, "m"], degree: Float[Array, "m"]) -> Float[Array, "m m"]:
    """How theta_x changes when x and y reverse their difference, and keep their mean weighted by degree."""
    total = degree[:, None] + degree
    return 2 * (theta - theta[:, None]) * degree / jnp.where(total > 0, total, 1)


def distances(
    theta: Float[Array, "m"],
    degree: Float[Array, "m"],
    fisher: Float[Array, "m m"],
    covariance: Float[Array, "m m"],
    lookalikes: Lookalikes,
) -> Float[Array, "m m"]:
    """Roughly by how many standard deviations the data would reject each exchange:

        z sqrt(1 - r^2) skew,      z = |theta_x - theta_y| / its standard error

    Here r is the cosine between the two vertices' effects on the data, and the skew is the relative difference of their
    degrees. The distance is infinite for vertices that are not lookalikes, and
    where z < 1, as the error bars then cover the exchange already.
    """
    variance = jnp.diagonal(covariance)
    z = jnp.abs(theta[:, None] - theta) / root(variance[:, None] + variance - 2 * covariance)
    strength = jnp.diagonal(fisher)
    sine = root(1 - fisher**2 / (strength[:, None] * strength))
    skew = jnp.abs(degree[:, None] - degree) / (degree[:, None] + degree)
    distance = jnp.nan_to_num(z * sine * skew)
    return jnp.where(lookalikes.pairs() & (z > 1), distance, jnp.inf)
