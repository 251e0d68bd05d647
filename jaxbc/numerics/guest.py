"""Working under the caller's settings of JAX, and on the caller's devices.

JAX follows arrays that the user has placed, which it calls committed. Values that pass through NumPy lose their place,
so it is noted at the entrance and restored at the exit. Arrays that nobody has placed move freely between devices.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from jaxbc.basics.structure import reading_of, returned
from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Arguments, Result, concrete

FEW_VERTICES = 256
"""One fit of so many takes a CPU seconds, which is less than compiling for a GPU takes."""
SMALL = 2**18
"""With no argument of more entries than this, a program takes longer to compile than to run."""


def is_transformed() -> bool:
    """Whether any transformation is under way. Its tracers may be in a function's closure, and in no argument."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_debugging() -> bool:
    """Whether JAX is to stop at a NaN or an infinity. It then runs the function again, one operation at a time."""
    return jax.debug_nans.value or jax.debug_infs.value


def leaves(argument: Any) -> Iterator[Any]:
    """JAX's own walk refuses iterators, and mappings whose keys are labels that have no order."""
    if isinstance(argument, Mapping | list | tuple):
        for part in argument.values() if isinstance(argument, Mapping) else argument:
            yield from leaves(part)
    else:
        yield from jax.tree.leaves(argument) if is_dataclass(argument) else [argument]


def is_placed(value: object) -> bool:
    """Whether it is an array that JAX keeps where it is."""
    return isinstance(value, jax.Array) and concrete(value) and value.committed


def home_of(tree: object) -> Sharding | None:
    """The device of the first array that is placed, or all devices of its mesh; None if no array is.

    Under a transformation there is none, as JAX then places the work.
    """
    if is_transformed():
        return None
    sharding = next((x.sharding for x in leaves(tree) if is_placed(x)), None)
    return NamedSharding(sharding.mesh, PartitionSpec()) if isinstance(sharding, NamedSharding) else sharding


def split_like(value: Any, axis: int) -> Sharding | None:
    """A first axis that is split over a mesh as this axis of ``value`` is; None if that is not split."""
    if not is_placed(value) or not isinstance(value.sharding, NamedSharding):
        return None
    split = dict(enumerate(value.sharding.spec)).get(axis)
    return None if split is None else NamedSharding(value.sharding.mesh, PartitionSpec(split))


@contextmanager
def working_at(home: Sharding | None) -> Iterator[None]:
    """Work on this process's devices at ``home``, or else on those of the caller's mesh, if there is one.

    That mesh is left meanwhile, since JAX would spread every program over all of it.
    """
    if home is None and (jax.sharding.get_abstract_mesh().empty or is_transformed()):
        yield
        return
    own = jax.sharding.get_mesh().local_devices if home is None else home.addressable_devices
    chosen = sorted(own, key=lambda device: device.id)
    with jax.set_mesh(None), jax.default_device(chosen[0]), devices.CHOSEN(tuple(chosen)):
        yield


def on_cpu_if(is_small: bool) -> AbstractContextManager[object]:
    """For work that takes a GPU longer to compile and launch than a CPU to do, unless the user has placed it."""
    is_free = jax.default_device.value is None and not devices.AS_GPU.value
    cpu = devices.cpu() if is_small and is_free and not devices.is_cpu() and not is_transformed() else None
    return nullcontext() if cpu is None else jax.default_device(cpu)


def brought(tree: Result, home: Sharding | None) -> Result:
    """With its arrays at ``home``. Those that are on its devices already stay split as they are."""
    if home is None:
        return tree

    def moved(x: object) -> object:
        if not isinstance(x, jax.Array) or x.committed and x.devices() == home.device_set:
            return x
        copy = jax.device_put(x, home)
        return returned(copy) if reading_of(x, None) else copy

    return jax.tree.map(moved, tree)


def follows_inputs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a method that computes in NumPy: its results go where its arguments are, and a batch stays split."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        results = function(*args, **kwargs)
        if (home := home_of((args, kwargs))) is None:
            return results
        source = next(filter(is_placed, leaves((args, kwargs))))
        is_batch = all(x.shape[:1] == source.shape[:1] for x in jax.tree.leaves(results))
        split = split_like(source, 0) if is_batch else None
        return brought(results, home) if split is None else jax.device_put(results, split)

    return call


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX's default checks. The core broadcasts, multiplies by masks, and marks what is absent with NaN or infinity."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),  # or ``vmap`` would trace all anew
    ):
        yield


def _has_other_precision(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return False
    return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != jax.dtypes.canonicalize_dtype(float)


def _converted(leaf: Any) -> Any:
    if not _has_other_precision(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(float)
    if not concrete(leaf):
        return leaf.astype(dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(leaf, dtype))


def _in_default_precision(argument: Any) -> Any:
    """A JAX array, or a network, data or an estimate. Those go field by field, as a log's rows are no leaves."""
    if isinstance(argument, jax.Array):
        return _converted(argument)
    if not is_dataclass(argument) or not any(map(_has_other_precision, jax.tree.leaves(argument))):
        return argument
    parts = {field.name: getattr(argument, field.name) for field in fields(argument) if field.compare}
    return replace(argument, **jax.tree.map(_converted, parts))  # type: ignore[type-var]


def _is_small(arguments: tuple[Any, ...]) -> bool:
    """A network is known by its labels."""
    vertices = max((len(x.labels) for x in arguments if hasattr(type(x), "labels")), default=0)
    sizes = (x.size for x in leaves(arguments) if isinstance(x, jax.Array | np.ndarray))
    return vertices <= FEW_VERTICES and max(sizes, default=0) <= SMALL


def _entered(
    function: Callable[Arguments, Result], is_small: Callable[[tuple[object, ...]], bool]
) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arguments = *args, *kwargs.values()
        home = home_of(arguments)
        spares_gpu = not devices.is_cpu() and is_small(arguments)
        with own_settings(), working_at(home), on_cpu_if(spares_gpu):
            named = {name: _in_default_precision(value) for name, value in kwargs.items()}
            return brought(function(*map(_in_default_precision, args), **named), home)

    return call


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that computes: it gets ``own_settings``, and its arguments in the default float type.

    A plain call runs where they are placed, and on the CPU if they are small and nobody has placed them.
    """
    return _entered(function, _is_small)


def entry_point_for_draws(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for one whose work is set by how much it draws, so that small arguments do not keep it on the CPU."""
    return _entered(function, lambda _: False)
