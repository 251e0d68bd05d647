"""Batches of any size, through programs that depend on shapes alone and that the process keeps.

``jaxbc.batch`` fits its chunks to the batch. Here they have a fixed width, and each lane says whether it is in use.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxbc.numerics import cache, chunks, devices

MOST_KEPT = 32
"""Programs that outlast their sweep: those of the three methods and their draws, at eight sizes."""
CPU_WIDTH = 64
"""With so many of the smallest problems in a chunk, the cost of a call no longer counts."""
GPU_WIDTHS = 32, 256, 2048, 16384
"""For each device. An idle lane costs as much as a busy one there, so a small batch gets a narrower program."""
_blank = jax.jit(lambda: None)
"""JAX traces it anew after any change of a setting that bears on tracing, so its trace stands for all of them."""


class Program(NamedTuple):
    """A function of one problem, for chunks of ``width``."""

    compiled: Any
    width: int

    def __call__(self, *args: Any) -> tuple[Any, float]:
        """The results for arrays with the batch first, and the seconds that these would take in a run on all cores.

        Only the compiled calls are timed. Idle lanes repeat the batch, so on a GPU they are as slow as the others.
        """
        arrays = jax.tree.leaves(args)
        size = len(arrays[0])
        threads = chunks.threads()
        calls = threads * -(-size // (threads * self.width))
        used = -(-size // calls)
        lanes = np.arange(self.width)

        def given(first: int) -> list[Any]:
            rows = (first + lanes) % size
            return [lanes < min(used, size - first), *(x[rows] for x in arrays)]

        done = sorted(chunks.finished_chunks(self.compiled, given, range(0, size, used)))
        by_chunk = [jax.tree.map(lambda x: np.asarray(x)[:used], chunk.result) for chunk in done]
        seconds = sum(chunk.seconds for chunk in done) / threads
        if not devices.is_cpu():
            seconds *= size / (len(done) * self.width)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *by_chunk), seconds


_kept: dict[Any, Program] = {}
"""The most recently used come last."""


def one_of(batch: Any) -> Any:
    """The shapes of one problem of a batch."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)


def _one_by_one(one: Any, is_used: Bool[Array, "width"], *arrays: Array) -> Any:
    """On a CPU this compiles in half the time of ``vmap`` for some functions, and an idle lane costs nothing."""

    def idle(*row: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, one.eval_shape(*row))

    return lax.map(lambda lane: lax.cond(lane[0], one, idle, *lane[1:]), (is_used, *arrays))


def _side_by_side(one: Any, _: Bool[Array, "width"], *arrays: Array) -> Any:
    return jax.vmap(one)(*arrays)


def _traced(function: Callable[..., Any], tree: Any, singles: tuple[Any, ...], lanes: int) -> tuple[Any, list[Any]]:
    """The jitted function of a chunk, and the shapes of its arguments."""
    one = jax.jit(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))
    lanes = min(lanes, chunks.most_problems(devices.working_bytes(one.trace(*singles).jaxpr.jaxpr)))
    mapped = partial(_one_by_one if devices.is_cpu() else _side_by_side, one)
    singles = jax.ShapeDtypeStruct((), bool), *singles
    return chunks.on_devices(mapped, singles, [True] * len(singles), lanes * chunks.sharers())


def _compiled(lowered: Any, options: Any, width: int) -> tuple[Program, float]:
    began = time.perf_counter()
    return Program(lowered.compile(options), width), time.perf_counter() - began


class Compiler:
    """Gets some programs for batches of about ``size``. New ones compile in a thread, while the next are traced.

    XLA spreads one compilation over the cores, so a second thread gains nothing.
    """

    def __init__(self, size: int) -> None:
        widths = (CPU_WIDTH,) if devices.is_cpu() else GPU_WIDTHS
        self._lanes = next((width for width in widths if width * chunks.sharers() >= size), widths[-1])
        self._thread = ThreadPoolExecutor(1)
        self._asked: list[tuple[Any, Future[tuple[Program, float]], float]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def ask(self, function: Callable[..., Any], *shapes: Any) -> Any:
        """For a function of one problem that returns an array or a dict of them. Gives the shapes of those."""
        began = time.perf_counter()
        singles, tree = jax.tree.flatten(shapes)
        description = function.__module__, function.__qualname__, tree, tuple(singles), self._lanes
        name = description, _blank.trace().jaxpr, devices.current()
        if program := _kept.get(name):
            future: Future[tuple[Program, float]] = Future()
            future.set_result((program, 0))
            results = program.compiled.out_info
        else:
            jitted, arguments = cache.traced(partial(_traced, function, *description[2:]), repr(description))
            lowered = jitted.lower(*arguments)
            future = self._thread.submit(_compiled, lowered, chunks.compiler_options(), arguments[0].shape[0])
            results = lowered.out_info
        self._asked.append((name, future, time.perf_counter() - began))
        return one_of(results)

    def programs(self, tick: Callable[[], object] = lambda: None) -> list[tuple[Program, float]]:
        """Each that was asked for, and the seconds that it took to get. ``tick`` is called every second meanwhile."""
        found = []
        for name, future, tracing in self._asked:
            while wait([future], 1).not_done:
                tick()
            program, compiling = future.result()
            found.append((program, tracing + compiling))
            _kept.pop(name, None)
            _kept[name] = program
        for name in list(_kept)[:-MOST_KEPT]:
            _kept.pop(name, None)
        return found
