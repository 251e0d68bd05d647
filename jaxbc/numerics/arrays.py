"""Names for the kinds of array, and small helpers for those in JAX and for those in front of the door.

There shapes belong to one network, and JAX would compile each operation anew for each. So NumPy works on values that
are concrete, and the same code takes ``jax.numpy`` for traced ones. Nothing behind the door asks which it has.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Numbers: TypeAlias = Array | np.ndarray
"""An array that may be on a device, traced or on the host."""
Tree = TypeVar("Tree")
Table = TypeVar("Table", bound=Numbers)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[Tree]) -> type[Tree]:
    """Make a class a frozen dataclass that JAX takes apart. A field stays whole if its metadata say "static"."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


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


def select(first: Flag, one: Tree, other: Tree) -> Tree:
    """``jnp.where`` on two pytrees. What they share is not traced."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(first, x, y), one, other)


def gated(is_open: Flag, tree: Tree) -> Tree:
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


def tangent_of(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of ``a``."""
    return a - lax.stop_gradient(a)


def epsilon() -> float:
    """The rounding unit of JAX's default float type."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def is_float32() -> bool:
    """Whether JAX's default float type is float32."""
    return bool(epsilon() > np.finfo(float).eps)


def in_float32(advice: str) -> str:
    """Advice that holds only while JAX computes in float32; otherwise nothing."""
    return advice if is_float32() else ""


def concrete(*trees: object) -> bool:
    """Whether all values are at hand, so that NumPy may read them."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_plain(*trees: object) -> bool:
    """Whether the values are at hand and JAX computes at once. Inside ``jit`` it does not, even on such values."""
    return concrete(trees) and concrete(jnp.zeros(()))


def namespace(*trees: object) -> ModuleType:
    """NumPy for concrete values, and else ``jax.numpy``."""
    return np if concrete(*trees) else jnp


def on_host(tree: Tree) -> Tree:
    """As NumPy arrays if they are concrete. Operators and methods then compile nothing."""
    return jax.tree.map(np.asarray, tree) if concrete(tree) else tree


def frozen(tree: Tree) -> Tree:
    """``lax.stop_gradient`` that leaves concrete values as they are."""
    return tree if concrete(tree) else lax.stop_gradient(tree)


def padded(values: Table, shape: tuple[int, ...], fill: float = 0) -> Table:
    """Extend each axis at its end, up to ``shape``."""
    if values.shape == shape:
        return values
    if not concrete(values):
        widths = [(0, size - has) for size, has in zip(shape, values.shape, strict=True)]
        return cast(Table, jnp.pad(values, widths, constant_values=fill))
    whole = np.full(shape, fill, values.dtype)  # NumPy's pad takes four times as long on a small array
    whole[tuple(map(slice, values.shape))] = values
    return cast(Table, whole)
