"""Small helpers for values that may be traced or concrete."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped, UInt32

State = TypeVar("State")
Scalar = Float[Array, ""]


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
    widths = [(0, size - has) for size, has in zip(shape, values.shape, strict=True)]
    return namespace(values).pad(values, widths, constant_values=fill)


def take_rows(values: Shaped[Array, "n ..."], rows: Int[Any, "..."]) -> Shaped[Array, "..."]:
    """``values[rows]`` for indices known to be in range."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def select(first: Any, one: State, other: State) -> State:
    """``jnp.where`` on two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), one, other)


def blank(function: Callable[..., State], *args: Any) -> State:
    """Zeros in the shape of a result, so that a loop can start without compiling the function twice."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *args))


@jax.custom_jvp
def root(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose slope at 0 is 0, and not infinite."""
    return jnp.sqrt(jnp.maximum(variance, 0))


root.defjvps(lambda change, value, _: change / jnp.where(value > 0, 2 * value, jnp.inf))


def scramble(x: UInt32[Any, "*shape"]) -> UInt32[Any, "*shape"]:
    """Wellons's triple32, a hash of 32-bit words that is as even as a random permutation, in NumPy or JAX."""
    for shift, factor in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 14)


def random_words(key: Array, *shape: int) -> UInt32[Array, "*shape"]:
    """Hashes of a counter under three words from ``key``.

    JAX's default generator takes several times as long, and its Philox cannot be compiled for several devices.
    """
    first, second, third = jax.random.bits(key, (3,), jnp.uint32)
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return scramble(scramble(counter + first) ^ second) ^ scramble(counter ^ third)


def epsilon() -> float:
    """The rounding unit of JAX's default float type."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
