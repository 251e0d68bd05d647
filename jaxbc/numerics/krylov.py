"""Solving with an operator that is near the identity, and dear to trace and to apply.

The method is that of generalised conjugate residuals (Eisenstat, Elman and Schultz 1983), whose iterates are those of
GMRES. It holds one copy of the operator and calls no LAPACK. JAX's GMRES holds several, and batches a triangular solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.linalg import dot, reciprocal_above

Operator = Callable[[Float[Array, "k"]], Float[Array, "k"]]
MEMORY = 30
MOST_PRODUCTS = 120
"""An operator near the identity needs about ten products, so these leave a wide margin."""


class _State(NamedTuple):
    solution: Float[Array, "k"]
    residual: Float[Array, "k"]
    directions: Float[Array, "memory k"]
    images: Float[Array, "memory k"]
    """The operator's products with the latest directions. They are orthonormal."""
    products: Int[Array, ""]


def _conjugate_residuals(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    def goes_on(now: _State) -> Bool[Array, ""]:
        return (jnp.linalg.norm(now.residual) > epsilon() ** (2 / 3)) & (now.products < MOST_PRODUCTS)

    def step(now: _State) -> _State:
        """The residual is the new direction, less those whose images its own has a part in."""
        direction = now.residual
        image = operator(direction)
        for _ in range(2):  # one pass leaves the rounding of the part that it removed
            overlap = dot(now.images, image)
            direction -= dot(overlap, now.directions)
            image -= dot(overlap, now.images)
        scale = reciprocal_above(jnp.linalg.norm(image), 0)
        length = dot(image, now.residual) * scale**2
        oldest = now.products % MEMORY
        return _State(
            solution=now.solution + length * direction,
            residual=now.residual - length * image,
            directions=now.directions.at[oldest].set(scale * direction),
            images=now.images.at[oldest].set(scale * image),
            products=now.products + 1,
        )

    size = jnp.linalg.norm(rhs)
    memory = jnp.zeros((MEMORY, len(rhs)))
    first = _State(jnp.zeros_like(rhs), rhs * reciprocal_above(size, 0), memory, memory, jnp.int32(0))
    last = lax.while_loop(goes_on, step, first)
    # The residual is only updated, so it misses the rounding of a huge solution, such as a singular operator gives.
    error = jnp.linalg.norm(last.residual) + epsilon() * jnp.linalg.norm(last.solution)
    return jnp.where(error <= epsilon() ** (1 / 3), size * last.solution, jnp.nan)


def solve(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    """With derivatives of every order. NaN if it does not converge, since a wrong derivative would look right."""
    return lax.custom_linear_solve(operator, rhs, _conjugate_residuals, _conjugate_residuals)
