"""How functions go through a batch.

Two batched LAPACK calls in one program can each hold a pool thread and wait for the other for ever. A call for
each matrix cannot, so every factorisation in this package goes through ``unbatched_on_cpu``.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jaxbc.numerics import devices, memory, sharding
from jaxbc.numerics.arrays import even_parts, gated
from jaxbc.numerics.gates import guarded
from jaxbc.numerics.rules import Function, side_by_side, with_rules

Result = TypeVar("Result")
Check = Callable[..., Int[Array, ""]]
"""A code for what is wrong with the arguments of a function, or 0."""
Static = tuple[tuple[str, Hashable], ...]


def _one_by_one(function: Callable[..., Result], rows: list[Array]) -> Result:
    return lax.map(lambda row: function(*row), rows)


def _one_by_one_on_cpu(function: Callable[..., Result], rows: list[Array]) -> Result:
    return lax.platform_dependent(rows, cpu=partial(_one_by_one, function), default=partial(side_by_side, function))


def unbatched_on_cpu(function: Function) -> Function:
    """Under ``vmap``, take a batch of matrices one by one on a CPU, and batch as usual elsewhere."""
    return with_rules(function, _one_by_one_on_cpu)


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
        return _one_by_one(function, rows)
    chunks, width = even_parts(size, chunk)

    def split(x: Array) -> Array:
        padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, width, *x.shape[1:])

    results = lax.map(partial(side_by_side, function), [split(x) for x in rows])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


def whole(
    function: Callable[..., Result],
    check: Check | None,
    outline: Callable[..., Result] | None,
    chunk: int | None,
    args: tuple[Any, ...],
    static: Static,
) -> Result:
    """One program, which is safe under ``vmap`` and ``shard_map``. ``programs.run`` describes the arguments."""
    mapping = chunk if devices.is_cpu() else None, devices.chunk_bytes()
    return sharding.on_mesh(partial(_traced, function, check, outline, mapping, static), *args)


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _traced(
    function: Callable[..., Result],
    check: Check | None,
    outline: Callable[..., Result] | None,
    mapping: tuple[int | None, float],
    static: Static,
    *args: object,
) -> Result:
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
