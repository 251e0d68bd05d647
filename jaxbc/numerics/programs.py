"""Compiled programs, and control flow that joins them from Python while their values are concrete.

A first call spends its time compiling, and most of that on bookkeeping that runs for microseconds. So outside ``jit``
the core runs as several small programs, of which only those with real work are optimised. Under ``jit`` the same
code becomes one program.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax

from jaxbc.numerics import devices
from jaxbc.numerics.arrays import concrete, is_eager

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SMALL = 2**18
"""With no argument of more entries than this, a program takes longer to compile than to run."""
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


def program(
    *static: str, bookkeeping: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``jax.jit`` with the ``static`` argument names, which compiles quickly for small, concrete arguments on a CPU."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        plain = jax.jit(function, static_argnames=static)

        @cache
        def quick() -> Any:
            options = known_options(UNOPTIMISED if bookkeeping else QUICK)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            small = all(getattr(x, "size", 1) <= SMALL and not isinstance(x, jax.core.Tracer) for x in leaves)
            return (quick() if small and devices.is_cpu() and is_eager() else plain)(*args, **kwargs)

        return call

    return decorate


def branch(first: Any, one: Callable[[], Result], other: Callable[[], Result]) -> Result:
    """``lax.cond``."""
    if not concrete(first):
        return lax.cond(first, one, other)
    return one() if first else other()
