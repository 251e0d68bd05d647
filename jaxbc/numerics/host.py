"""Values in front of the door, where shapes belong to one network.

JAX would compile each operation there anew for each network. So NumPy works on values that are concrete, and the same
code takes ``jax.numpy`` for traced ones. Nothing behind the door asks which it has.
"""

from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbc.numerics.arrays import Numbers

Tree = TypeVar("Tree")
Table = TypeVar("Table", bound=Numbers)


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
