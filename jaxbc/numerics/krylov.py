"""GMRES that can be transposed, which ``jax.scipy.sparse.linalg.gmres`` cannot be inside a derivative rule."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.linalg import dot

Operator = Callable[[Float[Array, "k"]], Float[Array, "k"]]
MOST = 100
"""Products with the operator. One that is near the identity needs about ten."""


class _Search(NamedTuple):
    x: Float[Array, "k"]
    residual: Float[Array, "k"]
    directions: Float[Array, "most k"]
    images: Float[Array, "most k"]
    """Of the directions; orthonormal."""
    used: Int[Array, ""]


def _minimise_residual(apply: Operator, b: Float[Array, "k"]) -> Float[Array, "k"]:
    """The conjugate residual form of GMRES. It gives NaN if it does not converge."""
    size, most = jnp.linalg.norm(b), min(MOST, len(b) + 2)

    def extend(now: _Search) -> _Search:
        direction, image = now.residual, apply(now.residual)
        for _ in range(2):  # once leaves the images oblique by the rounding of the first pass
            overlap = dot(now.images, image)
            direction, image = direction - dot(overlap, now.directions), image - dot(overlap, now.images)
        direction, image = direction / jnp.linalg.norm(image), image / jnp.linalg.norm(image)
        share = dot(image, now.residual)
        stored = now.directions.at[now.used].set(direction), now.images.at[now.used].set(image)
        return _Search(now.x + share * direction, now.residual - share * image, *stored, now.used + 1)

    def going(now: _Search) -> Array:
        return (jnp.linalg.norm(now.residual) > epsilon() ** (2 / 3) * size) & (now.used < most)

    empty = jnp.zeros((most, len(b)), b.dtype)
    last = lax.while_loop(going, extend, _Search(jnp.zeros_like(b), b, empty, empty, jnp.array(0)))
    return jnp.where(jnp.linalg.norm(last.residual) <= epsilon() ** (1 / 3) * size, last.x, jnp.nan)


def solve(apply: Operator, b: Float[Array, "k"]) -> Float[Array, "k"]:
    """x with ``apply(x) == b``, for a linear operator near the identity."""
    return lax.custom_linear_solve(apply, b, _minimise_residual, _minimise_residual)
