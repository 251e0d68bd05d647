"""How code is run, in a plain call and in a traced one.

Traced, everything becomes one program. A plain call runs the same code as several small programs, which Python joins.
They are shared by all networks of a size, only those with real work are optimised, and between them Ctrl-C is obeyed.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax
from jax.stages import Wrapped

from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Flag
from jaxbc.numerics.batching import Check, whole
from jaxbc.numerics.guest import SMALL
from jaxbc.numerics.host import concrete, is_plain
from jaxbc.numerics.pool import Stage, pooled_loop

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

QUICK = (("xla_cpu_use_fusion_emitters", False),)
"""XLA's older code generator for CPUs takes half the time, and its code is about as fast."""
UNOPTIMISED = (*QUICK, ("xla_backend_optimization_level", 0))
"""That halves it again, and slows elementwise work fivefold."""


@cache
def known_options(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The options that this version of XLA has. They change between releases, and none changes a result."""

    def accepted(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(dict([option]))
        except (RuntimeError, ValueError):
            return False
        return True

    return dict(filter(accepted, options))


def run(
    function: Callable[..., Result],
    *args: object,
    chunk: int | None = 1,
    check: Check | None = None,
    outline: Callable[..., Result] | None = None,
    **static: Hashable,
) -> Result:
    """The way in for a traceable public function. ``function`` packs its arguments into slots, and calls programs.

    Under ``vmap`` a CPU works through the batch ``chunk`` problems at a time, so that each stays in cache. Other
    devices, and a CPU if ``chunk`` is None, take as many as their memory allows. With a ``check``, ``function`` gets
    its code as ``status``, and arguments that fail it get a gradient of zero. Concrete ones have been refused before.
    With an ``outline``, which gives results of the same shapes, it is traced only if its results are used.
    """
    if not is_plain(args):
        return whole(function, check, outline, chunk, args, tuple(static.items()))
    verdict = {} if check is None else {"status": np.int32(0)}
    return jax.device_put(function(*args, **verdict, **static))


def program(
    *static: str, bookkeeping: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``jax.jit`` with the ``static`` argument names, which compiles quickly for small, concrete arguments on a CPU."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jitted = jax.jit(function, static_argnames=static)

        @cache
        def quick() -> Wrapped:
            options = known_options(UNOPTIMISED if bookkeeping else QUICK)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            is_small = all(getattr(x, "size", 1) <= SMALL for x in leaves)
            return (quick() if is_small and devices.is_cpu() and is_plain(leaves) else jitted)(*args, **kwargs)

        return call

    return decorate


def branch(first: Flag | bool, one: Callable[[], Result], other: Callable[[], Result]) -> Result:
    """``lax.cond``."""
    if not concrete(first):
        return lax.cond(first, one, other)
    return one() if first else other()


def work_through(stages: Sequence[Stage], state: Result, watch: Callable[[Result], None] = lambda _: None) -> Result:
    """Take steps until the state waits for no stage. In a plain call, ``watch`` sees the state after each."""
    if not concrete(state):
        return pooled_loop(stages, state)
    while stage := next((stage for stage in stages if stage.waits(state)), None):
        state = stage.step(state)
        watch(state)
    return state
