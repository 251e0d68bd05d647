"""A program for a chunk of problems, and how a batch goes through it on every core or device.

XLA runs the loops of one program on about one core. A compiled call releases Python's lock, though, so on a CPU a
thread for each core calls the same program on chunks of the batch. GPUs share each chunk through ``shard_map``.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from threading import Lock
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Wrapped
from threadpoolctl import ThreadpoolController

from jaxbc.numerics import devices, store
from jaxbc.numerics.arrays import Numbers

Result = TypeVar("Result")

CPU_CHUNK_BYTES = 2**24
"""The working memory of a chunk on a CPU. That is under a second of work, so an interrupt is soon obeyed."""


def threads() -> int:
    """How many chunks run at once. Programs on a mesh wait for each other's devices, so they go one by one."""
    return devices.cpu_threads() if devices.is_cpu() and jax.sharding.get_abstract_mesh().empty else 1


def mesh() -> Mesh | None:
    """The devices that share each chunk: the caller's mesh, or else all GPUs. None if one device takes it whole."""
    if not (callers := jax.sharding.get_mesh()).empty:
        return callers
    own = [] if devices.is_cpu() else devices.local()
    return Mesh(np.array(own), ("batch",)) if len(own) > 1 else None


def sharers() -> int:
    """How many they are."""
    shared = mesh()
    return 1 if shared is None else shared.size


def most_problems(problem_bytes: int) -> int:
    """How many problems the memory allows in a chunk, on each device."""
    return max(int((CPU_CHUNK_BYTES if devices.is_cpu() else devices.chunk_bytes()) // max(problem_bytes, 1)), 1)


def on_devices(
    mapped: Callable[..., object], singles: Sequence[jax.ShapeDtypeStruct], is_mapped: Sequence[bool], width: int
) -> tuple[Wrapped, list[jax.ShapeDtypeStruct]]:
    """A function of a chunk, jitted for the devices that share it, and the shapes and places of its arguments.

    With one device they have no place, so the program runs on the current one, and its results may move on freely.
    """
    shardings: Sequence[NamedSharding | None] = [None] * len(singles)
    if (shared := mesh()) is not None:
        split = PartitionSpec(shared.axis_names)
        specs = tuple(split if x else PartitionSpec() for x in is_mapped)
        shardings = [NamedSharding(shared, spec) for spec in specs]
        if jax.sharding.get_mesh().empty:  # JAX splits it on the caller's mesh, whose arrays a closure may hold
            mapped = jax.shard_map(mapped, mesh=shared, in_specs=specs, out_specs=split, check_vma=False)
    shapes = [
        jax.ShapeDtypeStruct((width,) * has_rows + x.shape, x.dtype, sharding=sharding)
        for x, has_rows, sharding in zip(singles, is_mapped, shardings, strict=True)
    ]
    return jax.jit(store.releasable(mapped), keep_unused=True), shapes


def compiler_options() -> dict[str, Any] | None:
    """Those that compile a chunk's program quickly."""
    return store.known_options(store.QUICK) if devices.current().platform == "cpu" else None


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a short chunk does."""
    import scipy.linalg  # noqa: F401  # JAX calls the LAPACK that this loads

    return ThreadpoolController()


class _OneBlasThread:
    """The limit belongs to the process. So of batches that overlap, the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def _own_cores(chunks: int) -> AbstractContextManager[object]:
    """LAPACK's threads would spin on the cores of the other chunks, and slow the direct formula up to threefold."""
    return _ONE_BLAS_THREAD if min(chunks, threads()) > 1 else nullcontext()


def one_ahead(prepare: Callable[..., Result], jobs: Iterable[tuple[object, ...]]) -> Iterator[Result]:
    """``prepare(*job)`` for each job. A thread works on the next while the caller uses this one."""
    thread = ThreadPoolExecutor(1)
    try:
        begun: deque[Future[Result]] = deque()
        for job in jobs:
            begun.append(thread.submit(prepare, *job))
            if len(begun) > 1:
                yield begun.popleft().result()
        yield from (last.result() for last in begun)
    finally:
        thread.shutdown(wait=False, cancel_futures=True)


class Finished(NamedTuple):
    """A chunk that has run."""

    first: int
    result: object
    seconds: float


def finished_chunks(
    compiled: Compiled, arguments: Callable[[int], list[Numbers]], firsts: Sequence[int]
) -> Iterator[Finished]:
    """Call a program on the ``arguments`` of each chunk, which is named by its first problem. They end in any order."""
    running: dict[Future[tuple[object, float]], int] = {}
    waiting = list(reversed(firsts))
    pool = ThreadPoolExecutor(threads())
    with ExitStack() as stack:
        stack.enter_context(_own_cores(len(firsts)))
        stack.callback(pool.shutdown, cancel_futures=True)
        while waiting or running:
            while waiting and len(running) < 2 * threads():  # each thread has its next chunk ready
                first = waiting.pop()
                given = arguments(first)
                if not devices.is_cpu():  # so that the copy overlaps the chunk before
                    given = jax.device_put(given, list(compiled.input_shardings[0]))
                running[pool.submit(_finished, compiled, given, jax.enable_x64.value)] = first
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                yield Finished(running.pop(done), *done.result())


def _finished(compiled: Compiled, given: list[Numbers], is_x64: bool) -> tuple[object, float]:
    """A new thread starts from the global settings, which the caller may have overridden."""
    with jax.enable_x64(is_x64), jax.debug_nans(False), jax.debug_infs(False):
        jax.block_until_ready(given)
        began = time.perf_counter()
        return jax.block_until_ready(compiled(*given)), time.perf_counter() - began
