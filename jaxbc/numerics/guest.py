"""Working under the caller's settings of JAX, which are meant for the caller's own code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbc.numerics import devices, placement
from jaxbc.numerics.host import concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FEW_VERTICES = 256
"""One fit of so many takes a CPU seconds, which is less than compiling for a GPU takes."""
SMALL = 2**18
"""With no argument of more entries than this, a program takes longer to compile than to run."""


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
    sizes = (x.size for x in placement.leaves(arguments) if isinstance(x, jax.Array | np.ndarray))
    return vertices <= FEW_VERTICES and max(sizes, default=0) <= SMALL


def _entered(
    function: Callable[Arguments, Result], is_small: Callable[[tuple[object, ...]], bool]
) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arguments = *args, *kwargs.values()
        home = placement.home_of(arguments)
        spares_gpu = not devices.is_cpu() and is_small(arguments)
        with own_settings(), placement.working_at(home), placement.on_cpu_if(spares_gpu):
            named = {name: _in_default_precision(value) for name, value in kwargs.items()}
            return placement.brought(function(*map(_in_default_precision, args), **named), home)

    return call


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that computes: it gets ``own_settings``, and its arguments in the default float type.

    A plain call runs where they are placed, and on the CPU if they are small and nobody has placed them.
    """
    return _entered(function, _is_small)


def entry_point_for_draws(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for one whose work is set by how much it draws, so that small arguments do not keep it on the CPU."""
    return _entered(function, lambda _: False)
