"""The arguments and results of ``jaxbc.batch`` as plain arrays, which can be cut into chunks and joined again."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Sharding, make_single_device_sharding
from jax.tree_util import PyTreeDef
from jaxtyping import Int

from jaxbc.errors import InputError
from jaxbc.numerics import chunks, devices, placement
from jaxbc.numerics.arrays import Numbers, take_rows
from jaxbc.numerics.store import jitted


class Kind(NamedTuple):
    """What a value loses as a plain array."""

    key: Any
    """For a random key its type, and otherwise None."""
    is_weak: bool
    """Whether it takes on the precision of what it meets, as a Python number does."""

    @staticmethod
    def of(value: Array) -> "Kind":
        """That of an array, of its shape or of a number."""
        is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return Kind(value.dtype if is_key else None, jax.typeof(value).weak_type)

    def restored(self, array: Array) -> Array:
        """The value of this kind that has these numbers."""
        if self.key is not None:
            return jax.random.wrap_key_data(array, dtype=self.key)
        if self.is_weak:
            return lax.convert_element_type_p.bind(array, new_dtype=array.dtype, weak_type=True, sharding=None)
        return array


def numbers(value: Array) -> Numbers:
    """They stay on a GPU that has them and works alone. Otherwise NumPy cuts and joins them, which compiles nothing."""
    plain = value if Kind.of(value).key is None else jax.random.key_data(value)
    if devices.is_cpu() or chunks.sharers() > 1 or not isinstance(plain, Array):
        return np.asarray(plain)
    is_there = plain.sharding == make_single_device_sharding(devices.current())
    return plain if is_there and plain.dtype == jax.dtypes.canonicalize_dtype(plain.dtype) else np.asarray(plain)


@jitted()
def _taken(arrays: list[Array | None], rows: Int[Numbers, "width"]) -> list[Array | None]:
    return jax.tree.map(lambda x: take_rows(x, rows), arrays)


def cut(arrays: list[Numbers], rows: Int[np.ndarray, "width"]) -> list[Numbers]:
    """Some rows of each. One program takes them from all that are on a device."""
    on_device = [x if isinstance(x, Array) else None for x in arrays]
    taken = _taken(on_device, rows) if jax.tree.leaves(on_device) else on_device
    return [x[rows] if part is None else part for x, part in zip(arrays, taken, strict=True)]


@jitted("size")
def _concatenated(by_chunk: list[list[Numbers]], size: int) -> list[Array]:
    return [jnp.concatenate(parts)[:size] for parts in zip(*by_chunk, strict=True)]


def joined(by_chunk: list[list[Numbers]], size: int) -> Iterator[Numbers]:
    """Each result, from its parts in consecutive chunks, the last of which may be padded.

    On the host the parts leave their lists as they are joined, so that the results are never held twice.
    """
    first = by_chunk[0]
    if len(by_chunk) == 1 and all(len(x) == size for x in first):
        yield from first
    elif any(isinstance(x, Array) for x in first):
        yield from _concatenated(by_chunk, size)
    else:
        while first:
            yield np.concatenate([parts.pop(0) for parts in by_chunk])[:size]


class Signature(NamedTuple):
    """How plain arrays make the arguments of the function for one problem."""

    tree: PyTreeDef
    is_mapped: tuple[bool, ...]
    kinds: tuple[Kind, ...]

    def rebuilt(self, arrays: tuple[Array, ...]) -> tuple[tuple[object, ...], dict[str, object]]:
        """The positional and the named arguments."""
        return jax.tree.unflatten(self.tree, map(Kind.restored, self.kinds, arrays))


class Batch(NamedTuple):
    """The arguments of one call."""

    signature: Signature
    arrays: list[Numbers]
    """Those that are mapped have the batch first."""
    size: int
    home: Sharding | None
    """Where the results belong."""

    @staticmethod
    def of(in_axes: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> "Batch":
        """``in_axes`` is that of ``jax.vmap``."""
        leaves, tree = jax.tree.flatten((args, kwargs))
        axes = _batch_axes(in_axes, args, kwargs)
        sizes = {np.shape(x)[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None}
        if len(sizes) != 1:
            raise InputError(f"the mapped arguments need one common batch size, but have the sizes {sorted(sizes)}")
        signature = Signature(tree, tuple(axis is not None for axis in axes), tuple(map(Kind.of, leaves)))
        home = _results_home(leaves, axes)
        with placement.working_at(home):
            arrays = [_batch_first(numbers(x), axis) for x, axis in zip(leaves, axes, strict=True)]
        return Batch(signature, arrays, sizes.pop(), home)

    @property
    def singles(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the arrays of one problem."""
        return [
            jax.ShapeDtypeStruct(x.shape[is_mapped:], jax.dtypes.canonicalize_dtype(x.dtype))
            for x, is_mapped in zip(self.arrays, self.signature.is_mapped, strict=True)
        ]

    @property
    def shared_bytes(self) -> int:
        """Of the arrays that all problems share."""
        pairs = zip(self.singles, self.signature.is_mapped, strict=True)
        return sum(x.size * x.dtype.itemsize for x, is_mapped in pairs if not is_mapped)


def _batch_first(array: Numbers, axis: int | None) -> Numbers:
    if not axis:
        return array
    return jnp.moveaxis(array, axis, 0) if isinstance(array, Array) else np.moveaxis(array, axis, 0)


def _batch_axes(in_axes: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> list[int | None]:
    """That of each array, counted from the front; or None."""
    leaves = jax.tree.leaves((args, kwargs))
    numbered = jax.tree.map(lambda axis: np.inf if axis is None else axis, in_axes, is_leaf=lambda x: x is None)
    try:
        axes = jax.tree.leaves(jax.tree.broadcast((numbered, 0), (args, kwargs)))
        return [None if k == np.inf else range(np.ndim(x))[k] for x, k in zip(leaves, axes, strict=True)]
    except (ValueError, IndexError):
        raise InputError(
            f"each mapped argument needs a batch axis, but their shapes are {[np.shape(x) for x in leaves]} and "
            f"in_axes is {in_axes}; give None there for an argument that all problems share"
        ) from None


def _results_home(leaves: list[Array], axes: list[int | None]) -> Sharding | None:
    """With the arguments, and split over their mesh as their batch axis is."""
    splits = (placement.split_like(x, axis) for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    return next(filter(None, splits), placement.home_of(leaves))
