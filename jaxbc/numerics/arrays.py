"""Small helpers for values that may be traced or concrete."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

State = TypeVar("State")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


def concrete(*trees: Any) -> bool:
    """Whether all values are at hand, so that NumPy may read them."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether JAX computes at once. Inside ``jit`` it does not, even on values that are at hand."""
    return concrete(jnp.zeros(()))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, where JAX would compile each operation for each new shape, and else ``jax.numpy``."""
    return np if concrete(*trees) else jnp


def frozen(tree: State) -> State:
    """``lax.stop_gradient`` that leaves concrete values concrete."""
    return tree if concrete(tree) else lax.stop_gradient(tree)


def padded(values: Shaped[Any, "..."], shape: tuple[int, ...], fill: Any = 0) -> Shaped[Any, "..."]:
    """Extend each axis at its end, up to ``shape``."""
    if values.shape == shape:
        return values
    if not concrete(values):
        widths = [(0, size - has) for size, has in zip(shape, values.shape, strict=True)]
        return jnp.pad(values, widths, constant_values=fill)
    whole = np.full(shape, fill, values.dtype)  # NumPy's pad takes four times as long on a small array
    whole[tuple(map(slice, values.shape))] = values
    return whole


def take_rows(values: Shaped[Array, "n ..."], rows: Int[Any, "..."]) -> Shaped[Array, "..."]:
    """``values[rows]`` for indices known to be in range."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sums_at(places: Int[Any, "k"], values: Shaped[Any, "k"], size: int) -> Shaped[Any, "size"]:
    """For each place below ``size``, the sum of its values."""
    if not concrete(places, values):
        return jax.ops.segment_sum(values, places, size)
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, places, values)
    return sums


def select(first: Flag, one: State, other: State) -> State:
    """``jnp.where`` on two pytrees. What they share is not traced."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(first, x, y), one, other)


def gated(is_open: Any, tree: State) -> State:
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
