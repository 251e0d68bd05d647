"""How functions behave under ``vmap``.

Two batched LAPACK calls in one program can each hold a pool thread and wait for the other for ever. A call for
each matrix cannot, so every factorisation in this package goes through ``unbatched_on_cpu``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxbc.numerics import devices, sharding
from jaxbc.numerics.arrays import concrete, is_eager

Result = TypeVar("Result")
Mapper = Callable[[Callable[..., Any], list[Any]], Any]
"""Applies a function to each member of a batch, given as arrays with the batch first."""


def _with_rule(function: Callable[..., Any], mapper: Mapper) -> Callable[..., Any]:
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(_: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        (leaves, tree) = jax.tree.flatten(args)
        varies = jax.tree.leaves(batched)

        def whole_batch(common: list[Any], rows: list[Any]) -> Any:
            def one(*row: Any) -> Any:
                sources = iter(common), iter(row)
                return function(*jax.tree.unflatten(tree, [next(sources[has]) for has in varies]))

            return mapper(one, rows)

        parts = ([x for x, has in zip(leaves, varies, strict=True) if has == wanted] for wanted in (False, True))
        result = _with_rule(partial(sharding.by_shard, whole_batch), mapper)(*parts)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under ``vmap``, take a batch of matrices one by one on a CPU, and batch as usual elsewhere."""
    wrapped = custom_vmap(function)

    def on_cpu(args: list[Any]) -> Any:
        return lax.map(lambda x: wrapped(*x), args)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Any) -> tuple[Any, Any]:
        full = [x if has else jnp.broadcast_to(x, (size, *x.shape)) for has, x in zip(batched, args, strict=True)]
        result = lax.platform_dependent(full, cpu=on_cpu, default=lambda xs: jax.vmap(function)(*xs))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _in_chunks(chunk: int | None, memory: float, function: Callable[..., Any], rows: list[Any]) -> Any:
    size = len(rows[0])
    if not size:
        return jax.vmap(function)(*rows)
    if chunk is None:
        one = jax.make_jaxpr(function)(*(x[0] for x in rows))
        chunk = max(int(memory / devices.working_bytes(one.jaxpr)), 1)
        if chunk >= size:
            return jax.vmap(function)(*rows)
    if chunk == 1:
        return lax.map(lambda row: function(*row), rows)
    chunks = -(-size // chunk)
    width = -(-size // chunks)

    def split(x: Any) -> Any:
        padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, width, *x.shape[1:])

    results = lax.map(lambda part: jax.vmap(function)(*part), [split(x) for x in rows])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


def run(function: Callable[..., Result], *args: Any, chunk: int | None = 1, **static: Any) -> Result:
    """The way into the numerical core for every public function.

    On concrete arguments ``function`` is simply called: it packs them with NumPy, and runs programs that many
    networks share. On traced ones it is compiled whole, and is safe under ``vmap`` and ``shard_map``. A CPU then works
    through a batch ``chunk`` problems at a time, so that each stays in cache. Other devices, and a CPU if ``chunk`` is
    None, take as many as their memory allows.
    """
    if concrete(args) and is_eager():
        return jax.device_put(function(*args, **static))
    mapping = chunk if devices.is_cpu() else None, devices.chunk_bytes()
    return sharding.on_mesh(partial(_traced, function, mapping, tuple(static.items())), *args)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _traced(
    function: Callable[..., Any], mapping: tuple[Any, ...], static: tuple[tuple[str, Any], ...], *args: Any
) -> Any:
    plain = jax.jit(partial(function, **dict(static)))
    batchable = jax.custom_jvp(_with_rule(plain, partial(_in_chunks, *mapping)))
    batchable.defjvp(partial(jax.jvp, partial(sharding.untyped, plain)))  # a batching rule cannot be transposed
    return batchable(*args)
