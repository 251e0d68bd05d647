"""The one store of programs in memory.

``jax.jit`` keeps a program for every shape that it has seen, until the process runs out of memory or of memory maps.
Here each shape has a ``jit`` of its own, and JAX frees all that belongs to one when the store lets go of it.
"""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache, wraps
from itertools import count
from threading import RLock
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxbc.numerics.arrays import Arguments, Result

Options = tuple[tuple[str, Any], ...]

MOST_KEPT = 256
"""A plain fit takes up to 17 for each size, and a sweep 8. All hold 1 GB, and under half of Linux's memory maps."""
FRESH_START = 4 * MOST_KEPT
"""JAX also keeps a trace of its own functions for every shape, 0.3 MB for each entry, and frees those only together
with every program in the process. That is done when so many entries have had to make room."""
QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
"""XLA's older code generator for CPUs, with few optimisations, takes under half the time. Its code is about as fast.
It is for our own code alone: jaxlib 0.10.2 then miscompiles (a < b) | (a == b) & ~flag where a cannot be negative."""
UNOPTIMISED = QUICK[0], ("xla_backend_optimization_level", 0)
"""That halves it again, and slows elementwise work fivefold."""

_entries: OrderedDict[tuple[Hashable, Hashable], Any] = OrderedDict()
"""The most recently used come last."""
_evictions = count(1)
_lock = RLock()


def kept(owner: Hashable, name: Hashable, make: Callable[[], Result]) -> Result:
    """What ``make`` gave for this owner and name, or else what it gives now."""
    with _lock:
        if (owner, name) in _entries:
            _entries.move_to_end((owner, name))
            return _entries[owner, name]
    return keep(owner, name, make())


def keep(owner: Hashable, name: Hashable, entry: Result) -> Result:
    """Store an entry, in place of any other of that name. The one that has been idle for longest makes room."""
    with _lock:
        _entries[owner, name] = entry
        while len(_entries) > MOST_KEPT:
            _entries.popitem(last=False)
            if next(_evictions) % FRESH_START == 0:
                jax.clear_caches()
    return entry


def release(owner: Hashable) -> None:
    """Let go of all its entries."""
    with _lock:
        for key in [key for key in _entries.copy() if key[0] is owner]:
            _entries.pop(key, None)


@cache
def known_options(options: Options) -> dict[str, Any]:
    """The options that this version of XLA has. They change between releases, and none changes a result."""

    def accepted(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(dict([option]))
        except (RuntimeError, ValueError):
            return False
        return True

    return dict(filter(accepted, options))


def releasable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A new function for JAX to keep programs by.

    From 0.11 on, JAX never frees a program from which it can prune nothing, so this one has an idle operation.
    """

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        lax.iota(np.int32, 1)
        return function(*args, **kwargs)

    return call


def jitted(*static: str, options: Options = ()) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """``jax.jit`` with the ``static`` argument names and the compiler's ``options``, whose programs the store keeps."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        def make() -> Callable[Arguments, Result]:
            return jax.jit(releasable(function), static_argnames=static, compiler_options=known_options(options))

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            arguments = signature.bind(*args, **kwargs).arguments
            fixed = tuple(arguments.pop(name, None) for name in static)
            leaves, tree = jax.tree.flatten(arguments)
            shapes = tuple(getattr(x, "shape", ()) for x in leaves)
            return kept(make, (fixed, tree, shapes), make)(*args, **kwargs)

        return call

    return decorate
