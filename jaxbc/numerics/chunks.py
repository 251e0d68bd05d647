"""A program for a chunk of problems, and how a batch goes through it on every core or device.

XLA runs the loops of one program on about one core. A compiled call releases Python's lock, though, so on a CPU a
thread for each core calls the same program on chunks of the batch. GPUs share each chunk through ``shard_map``.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Wrapped
from threadpoolctl import ThreadpoolController

from jaxbc.numerics import devices, programs
from jaxbc.numerics.arrays import Numbers

CPU_CHUNK_BYTES = 2**26
"""The working memory of a chunk on a CPU. That is under a second of work, so an interrupt is soon obeyed."""


def threads() -> int:
    """How many chunks run at once."""
    return devices.cpu_threads() if devices.is_cpu() else 1


def sharers() -> int:
    """How many devices share each chunk."""
    return 1 if devices.is_cpu() else len(devices.local())


def most_problems(problem_bytes: int) -> int:
    """How many problems the memory allows in a chunk, on each device."""
    return max(int((CPU_CHUNK_BYTES if devices.is_cpu() else devices.chunk_bytes()) // problem_bytes), 1)


def on_devices(
    mapped: Callable[..., object], singles: Sequence[jax.ShapeDtypeStruct], is_mapped: Sequence[bool], width: int
) -> tuple[Wrapped, list[jax.ShapeDtypeStruct]]:
    """A function of a chunk, jitted for the devices that share it, and the shapes and places of its arguments."""
    shardings: list[jax.sharding.Sharding] = [jax.sharding.make_single_device_sharding(devices.current())] * len(
        singles
    )
    if sharers() > 1:
        mesh = Mesh(np.array(devices.local()), ("batch",))
        split = PartitionSpec("batch")
        specs = tuple(split if x else PartitionSpec() for x in is_mapped)
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        shardings = [NamedSharding(mesh, spec) for spec in specs]
    shapes = [
        jax.ShapeDtypeStruct((width,) * has_rows + x.shape, x.dtype, sharding=sharding)
        for x, has_rows, sharding in zip(singles, is_mapped, shardings, strict=True)
    ]
    return jax.jit(mapped, keep_unused=True), shapes


def compiler_options() -> dict[str, Any] | None:
    """Those that compile a chunk's program quickly."""
    return programs.known_options(programs.QUICK) if devices.is_cpu() else None


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a short chunk does."""
    import scipy.linalg  # noqa: F401  # JAX calls the LAPACK that this loads

    return ThreadpoolController()


def _own_cores(chunks: int) -> AbstractContextManager[object]:
    """LAPACK's threads would spin on the cores of the other chunks, and slow the direct formula up to threefold."""
    return _libraries().limit(limits=1, user_api="blas") if min(chunks, threads()) > 1 else nullcontext()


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
