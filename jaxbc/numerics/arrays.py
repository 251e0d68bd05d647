"""Names for the kinds of array, and small helpers in plain JAX."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

State = TypeVar("State")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Numbers: TypeAlias = Array | np.ndarray
"""An array that may be on a device, traced or on the host."""


def take_rows(values: Shaped[Array, "n ..."], rows: Int[Numbers, "..."]) -> Shaped[Array, "..."]:
    """``values[rows]`` for indices known to be in range."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def diagonal(matrix: Shaped[Array, "k k *rest"]) -> Shaped[Array, "k *rest"]:
    """As a slice, which XLA fuses with its neighbours. ``jnp.diagonal`` is a gather, with kernels of its own."""
    return lax.slice_in_dim(lax.collapse(matrix, 0, 2), 0, None, len(matrix) + 1)


def even_parts(total: int, most: int) -> tuple[int, int]:
    """The fewest equal parts of at most ``most`` that hold ``total``: their number, and their least size."""
    parts = -(-total // most)
    return parts, -(-total // parts)


def select(first: Flag, one: State, other: State) -> State:
    """``jnp.where`` on two pytrees. What they share is not traced."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(first, x, y), one, other)


def gated(is_open: Flag, tree: State) -> State:
    """The same values, with their derivatives only where the gate ``is_open``. A closed gate stops even a NaN."""
    return select(is_open, tree, lax.stop_gradient(tree))


def root(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose slope at 0 is 0, and not infinite. NaN stays NaN."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def scramble(x: UInt32[Any, "*shape"]) -> UInt32[Any, "*shape"]:
    """Wellons's triple32, a hash of 32-bit words that is as even as a random permutation, in NumPy or JAX."""
    for shift, factor in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 14)


def epsilon() -> float:
    """The rounding unit of JAX's default float type."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def is_float32() -> bool:
    """Whether JAX's default float type is float32."""
    return bool(epsilon() > np.finfo(float).eps)


def in_float32(advice: str) -> str:
    """Advice that holds only while JAX computes in float32; otherwise nothing."""
    return advice if is_float32() else ""
