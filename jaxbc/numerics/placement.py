"""On which devices a plain call runs, and where its results go.

JAX follows arrays that the user has placed, which it calls committed. Values that pass through NumPy lose their place,
so it is noted at the entrance and restored at the exit. Arrays that nobody has placed move freely between devices.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from jaxbc.basics.vertices import reading_of, returned
from jaxbc.numerics import devices
from jaxbc.numerics.host import concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_transformed() -> bool:
    """Whether any transformation is under way. Its tracers may be in a function's closure, and in no argument."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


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
