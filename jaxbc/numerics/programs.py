"""How code is run, in a plain call and in a traced one.

Traced, everything becomes one program. A plain call runs the same code as several small programs, which Python joins.
They are shared by all networks of a size, only those with real work are optimised, and between them Ctrl-C is obeyed.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from jaxbc.numerics import devices, memory, sharding, store
from jaxbc.numerics.arrays import Flag, even_parts, gated
from jaxbc.numerics.gates import guarded
from jaxbc.numerics.guest import SMALL
from jaxbc.numerics.host import concrete, is_plain
from jaxbc.numerics.pool import Stage, pooled_loop
from jaxbc.numerics.rules import one_by_one, side_by_side, with_rules

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

Check = Callable[..., Int[Array, ""]]
"""A code for what is wrong with the arguments of a function, or 0."""
Static = tuple[tuple[str, Hashable], ...]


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
        mapping = chunk if devices.is_cpu() else None, devices.chunk_bytes()
        return sharding.on_mesh(partial(_whole, function, check, outline, mapping, tuple(static.items())), *args)
    verdict = {} if check is None else {"status": np.int32(0)}
    return jax.device_put(function(*args, **verdict, **static))


def program(
    *static: str, bookkeeping: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``jit`` with the ``static`` argument names, and quick to compile for small, concrete arguments on a CPU."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        usual = store.jitted(*static)(function)
        quick = store.jitted(*static, options=store.UNOPTIMISED if bookkeeping else store.QUICK)(function)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            is_small = all(getattr(x, "size", 1) <= SMALL for x in leaves)
            return (quick if is_small and devices.is_cpu() and is_plain(leaves) else usual)(*args, **kwargs)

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


def _in_chunks(chunk: int | None, room: float, function: Callable[..., Result], rows: list[Array]) -> Result:
    size = len(rows[0])
    if not size:
        return side_by_side(function, rows)
    if chunk is None:
        one = jax.make_jaxpr(function)(*(x[0] for x in rows))
        chunk = max(int(room / memory.working_bytes(one.jaxpr)), 1)
        if chunk >= size:
            return side_by_side(function, rows)
    if chunk == 1:
        return one_by_one(function, rows)
    chunks, width = even_parts(size, chunk)

    def split(x: Array) -> Array:
        padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, width, *x.shape[1:])

    results = lax.map(partial(side_by_side, function), [split(x) for x in rows])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


@store.jitted("function", "check", "outline", "mapping", "static")
def _whole(
    function: Callable[..., Result],
    check: Check | None,
    outline: Callable[..., Result] | None,
    mapping: tuple[int | None, float],
    static: Static,
    *args: object,
) -> Result:
    """One program, which is safe under ``vmap`` and ``shard_map``."""

    @jax.jit
    def checked(*args: object) -> Result:
        verdict = {} if check is None else {"status": check(*args)}
        return function(*args, **verdict, **dict(static))

    def behind_gate(args: tuple[Any, ...], moved: tuple[Any, ...]) -> tuple[Result, Result]:
        """The NaN of a member that is bad or fails would else reach the gradient of all that the batch shares."""
        if check is not None:
            is_open = check(*args) == 0
            moved = jax.tree.map(lambda fixed, x: x if x is fixed else gated(is_open, x), args, moved)
        result = guarded(partial(sharding.untyped, checked), args, moved)
        return result, result

    mapper = partial(sharding.by_shard, partial(_in_chunks, *mapping))
    return sharding.unvarying(with_rules(checked, mapper, behind_gate, outline), *args)
