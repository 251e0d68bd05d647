"""Batches of any size, through programs that depend on shapes alone and that the process keeps.

``jaxbc.batch`` fits its chunks to the batch. Here they have a fixed width, and each lane says whether it is in use.
"""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import Bool

from jaxbc.numerics import cache, chunks, devices, memory
from jaxbc.numerics.arrays import Numbers

Tree = TypeVar("Tree")

MOST_KEPT = 32
"""Programs that outlast their sweep: those of the three methods and their draws, at eight sizes."""
CPU_WIDTH = 128
"""With so many of the smallest problems in a chunk, a call adds about 3% to their time."""
GPU_WIDTHS = 32, 256, 2048, 4096, 8192, 16384, 32768
"""For each device. Once it is full, an idle lane costs as much as a busy one, so the widths then lie closer."""
_blank = jax.jit(lambda: None)
"""JAX traces it anew after any change of a setting that bears on tracing, so its trace stands for all of them."""


class Timing(NamedTuple):
    """How a brief run is timed again."""

    new_seconds: float = 0.3
    """A new program's first two runs take up to some hundredths of a second longer, so it is timed for at least so
    long."""
    least_seconds: float = 0.02
    """So is any other, since a few milliseconds of other work would spoil a shorter time."""
    most_repeats: int = 3
    """Of those runs. More would hardly find a faster one."""


TIMING = Timing()


class Program(NamedTuple):
    """A function of one problem, for chunks of ``width``."""

    compiled: Compiled
    width: int

    def __call__(self, *args: object) -> tuple[Any, float]:
        """The results for arrays with the batch first, and the seconds that these would take in a run on all cores.

        Only the compiled calls are timed. Idle lanes repeat the batch, so on a GPU they are as slow as the others.
        """
        arrays = jax.tree.leaves(args)
        size = len(arrays[0])
        threads = chunks.threads()
        calls = threads * -(-size // (threads * self.width))
        used = -(-size // calls)
        lanes = np.arange(self.width)

        def given(first: int) -> list[Numbers]:
            rows = (first + lanes) % size
            return [lanes < min(used, size - first), *(x[rows] for x in arrays)]

        done = sorted(chunks.finished_chunks(self.compiled, given, range(0, size, used)))
        by_chunk = [jax.tree.map(lambda x: np.asarray(x)[:used], chunk.result) for chunk in done]
        seconds = sum(chunk.seconds for chunk in done) / threads
        if not devices.is_cpu():
            seconds *= size / (len(done) * self.width)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *by_chunk), seconds


class Ready(NamedTuple):
    """A program that was asked for."""

    program: Program
    seconds: float
    """To trace and compile it, or to find it."""
    is_new: bool
    """Whether it has never run."""

    def warm_seconds(self, arguments: tuple[object, ...], first_run: float) -> float:
        """A brief run is timed again. Few problems are repeated until they fill the calls, whose cost would show."""
        size = len(jax.tree.leaves(arguments)[0])
        repeats = max(chunks.threads() * self.program.width // size, 1)
        spent = fastest = first_run
        for _ in range(TIMING.most_repeats):
            if spent >= (TIMING.new_seconds if self.is_new else TIMING.least_seconds):
                break
            _, seconds = self.program(*jax.tree.map(lambda x: x[np.arange(repeats * size) % size], arguments))
            spent += seconds
            fastest = min(fastest, seconds / repeats)
        return fastest


_kept: dict[Hashable, Program] = {}
"""The most recently used come last."""


def one_of(batch: Tree) -> Tree:
    """The shapes of one problem of a batch."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)


def _one_by_one(one: Wrapped, is_used: Bool[Array, "width"], *arrays: Array) -> object:
    """The lanes in use, which come first. On a CPU the sampler compiles in half the time of ``vmap`` so."""

    def fill(lane: Array, results: Tree) -> Tree:
        found = one(*(lax.dynamic_index_in_dim(x, lane, keepdims=False) for x in arrays))
        return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, lane, 0), results, found)

    blank = jax.tree.map(lambda x: jnp.zeros((len(is_used), *x.shape), x.dtype), jax.eval_shape(one, *one_of(arrays)))
    return lax.fori_loop(0, is_used.sum(), fill, blank)


def _side_by_side(one: Wrapped, _: Bool[Array, "width"], *arrays: Array) -> object:
    return jax.vmap(one)(*arrays)


def _traced(
    function: Callable[..., object], tree: PyTreeDef, singles: tuple[jax.ShapeDtypeStruct, ...], lanes: int
) -> cache.Traced:
    """The jitted function of a chunk, and the shapes of its arguments."""
    one = jax.jit(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))
    lanes = min(lanes, chunks.most_problems(memory.working_bytes(one.trace(*singles).jaxpr.jaxpr)))
    mapped = partial(_one_by_one if devices.is_cpu() else _side_by_side, one)
    singles = jax.ShapeDtypeStruct((), bool), *singles
    return chunks.on_devices(mapped, singles, [True] * len(singles), lanes * chunks.sharers())


def _releasable(jitted: Wrapped) -> Wrapped:
    """JAX 0.12 never frees a program from which it can prune nothing, so this gives it an idle operation."""

    def chunk(is_used: Array, *arrays: Array) -> object:
        lax.bitwise_not(is_used)
        return jitted(is_used, *arrays)

    return jax.jit(chunk)


def _compiled(lowered: Lowered, options: dict[str, Any] | None, width: int) -> Ready:
    began = time.perf_counter()
    return Ready(Program(lowered.compile(options), width), time.perf_counter() - began, is_new=True)


class Compiler:
    """Gets some programs for batches of about ``size``. New ones compile in a thread, while the next are traced.

    XLA spreads one compilation over the cores, so a second thread gains nothing. ``tick`` is called before each new
    program, and every second while one is waited for.
    """

    def __init__(self, size: int, tick: Callable[[], object] = lambda: None) -> None:
        self._tick = tick
        widths = (CPU_WIDTH,) if devices.is_cpu() else GPU_WIDTHS
        self._lanes = next((width for width in widths if width * chunks.sharers() >= size), widths[-1])
        self._thread = ThreadPoolExecutor(1)
        self._asked: list[tuple[Hashable, Future[Ready], float]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def ask(self, function: Callable[..., Tree], *shapes: object) -> Tree:
        """For a function of one problem that returns an array or a dict of them. Gives the shapes of those."""
        began = time.perf_counter()
        singles, tree = jax.tree.flatten(shapes)
        description = function.__module__, function.__qualname__, tree, tuple(singles), self._lanes
        name = description, _blank.trace().jaxpr, devices.current(), chunks.mesh()
        if program := _kept.get(name):
            future: Future[Ready] = Future()
            future.set_result(Ready(program, 0, is_new=False))
            results = program.compiled.out_info
        else:
            self._tick()
            jitted, arguments = cache.traced(partial(_traced, function, *description[2:]), repr(description))
            lowered = _releasable(jitted).lower(*arguments)
            future = self._thread.submit(_compiled, lowered, chunks.compiler_options(), arguments[0].shape[0])
            results = lowered.out_info
        self._asked.append((name, future, time.perf_counter() - began))
        return one_of(results)

    def programs(self) -> list[Ready]:
        """All that were asked for, in that order."""
        found = []
        for name, future, tracing in self._asked:
            while wait([future], 1).not_done:
                self._tick()
            ready = future.result()
            found.append(ready._replace(seconds=tracing + ready.seconds))
            _kept.pop(name, None)
            _kept[name] = ready.program
        for name in list(_kept)[:-MOST_KEPT]:
            _kept.pop(name, None)
        return found
