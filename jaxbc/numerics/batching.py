"""How functions go through a batch.

Two batched LAPACK calls in one program can each hold a pool thread and wait for the other for ever. A call for
each matrix cannot, so every factorisation in this package goes through ``unbatched_on_cpu``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxbc.numerics import devices, sharding
from jaxbc.numerics.arrays import concrete, gated, is_eager
from jaxbc.numerics.rules import Arguments, Function, side_by_side, with_rules

Result = TypeVar("Result")
Check = Callable[..., Bool[Any, ""]]
"""Whether the arguments of a function are valid."""


def _one_by_one(function: Callable[..., Any], rows: list[Array]) -> Any:
    return lax.map(lambda row: function(*row), rows)


def _one_by_one_on_cpu(function: Callable[..., Any], rows: list[Array]) -> Any:
    return lax.platform_dependent(rows, cpu=partial(_one_by_one, function), default=partial(side_by_side, function))


def unbatched_on_cpu(function: Function) -> Function:
    """Under ``vmap``, take a batch of matrices one by one on a CPU, and batch as usual elsewhere."""
    return with_rules(function, _one_by_one_on_cpu)


def _in_chunks(chunk: int | None, memory: float, function: Callable[..., Any], rows: list[Array]) -> Any:
    size = len(rows[0])
    if not size:
        return side_by_side(function, rows)
    if chunk is None:
        one = jax.make_jaxpr(function)(*(x[0] for x in rows))
        chunk = max(int(memory / devices.working_bytes(one.jaxpr)), 1)
        if chunk >= size:
            return side_by_side(function, rows)
    if chunk == 1:
        return _one_by_one(function, rows)
    chunks = -(-size // chunk)
    width = -(-size // chunks)

    def split(x: Array) -> Array:
        padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, width, *x.shape[1:])

    results = lax.map(partial(side_by_side, function), [split(x) for x in rows])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


def run(
    function: Callable[..., Result], *args: Any, chunk: int | None = 1, is_valid: Check | None = None, **static: Any
) -> Result:
    """The way into the numerical core for every public function.

    On concrete arguments ``function`` is simply called: it packs them with NumPy, and runs programs that many
    networks share. On traced ones it is compiled whole, and is safe under ``vmap`` and ``shard_map``. A CPU then works
    through a batch ``chunk`` problems at a time, so that each stays in cache. Other devices, and a CPU if ``chunk`` is
    None, take as many as their memory allows. Arguments that fail ``is_valid``, which is called as ``function`` is,
    get a gradient of zero.
    """
    if concrete(args) and is_eager():
        return jax.device_put(function(*args, **static))
    mapping = chunk if devices.is_cpu() else None, devices.chunk_bytes()
    return sharding.on_mesh(partial(_traced, function, is_valid, mapping, tuple(static.items())), *args)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _traced(
    function: Callable[..., Any],
    is_valid: Check | None,
    mapping: tuple[Any, ...],
    static: tuple[tuple[str, Any], ...],
    *args: Any,
) -> Any:
    plain = jax.jit(partial(function, **dict(static)))

    def behind_gate(args: Arguments, moved: Arguments) -> tuple[Any, Any]:
        """A bad member's NaN would else reach the gradient of all that the batch shares."""
        if is_valid is not None:
            is_open = is_valid(*args, **dict(static))
            moved = jax.tree.map(lambda fixed, x: x if x is fixed else gated(is_open, x), args, moved)
        result = sharding.untyped(plain, *moved)
        return result, result

    mapper = partial(sharding.by_shard, partial(_in_chunks, *mapping))
    return sharding.unvarying(with_rules(plain, mapper, behind_gate), *args)
