"""How functions behave under ``vmap`` on a CPU.

Two batched LAPACK calls in one program can each hold a pool thread and wait for the other for ever. A loop over
the batch cannot, so every factorisation in this package goes through ``unbatched_on_cpu``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxbc.inverse import tiny


def _with_rule(function: Callable[..., Any], mapper: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        full = jax.tree.map(lambda has, x: x if has else jnp.broadcast_to(x, (size, *x.shape)), tuple(batched), args)
        result = mapper(wrapped, full)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def unbatched_on_cpu(function: Callable[..., Any], lanes: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Under ``vmap``, loop over the batch on a CPU and batch as usual elsewhere.

    ``lanes`` does the same job without LAPACK, with the batch last. It takes over for many tiny matrices.
    """

    def mapper(wrapped: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        def on_cpu(xs: tuple[Any, ...]) -> Any:
            size, rows, columns = xs[0].shape
            if lanes is None or size < 16 or rows > tiny.ROWS or columns > tiny.COLUMNS:
                return lax.map(lambda x: wrapped(*x), xs)
            return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), lanes(*(jnp.moveaxis(x, 0, -1) for x in xs)))

        return lax.platform_dependent(args, cpu=on_cpu, default=lambda xs: jax.vmap(function)(*xs))

    return _with_rule(function, mapper)


def looped_on_cpu(function: Callable[..., Any], chunk: int = 1) -> Callable[..., Any]:
    """Under ``vmap`` on a CPU, run a whole solver on ``chunk`` problems at a time.

    Each problem then stays in cache and stops when it has converged, not when the slowest of the batch has.
    Derivatives are those of ``function`` itself.
    """
    if jax.default_backend() != "cpu":
        return function

    def mapper(wrapped: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        if chunk == 1:
            return lax.map(lambda x: wrapped(*x), args)
        size = len(jax.tree.leaves(args)[0])
        width = min(chunk, max(size, 1))
        chunks = -(-size // width)

        def split(x: Any) -> Any:
            padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, padding, mode="edge" if size else "constant").reshape(chunks, width, *x.shape[1:])

        results = lax.map(lambda x: jax.vmap(function)(*x), jax.tree.map(split, args))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)

    fast = jax.custom_jvp(_with_rule(function, mapper))
    fast.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return fast
