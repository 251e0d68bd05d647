"""A batch as plain arrays, which are cut into chunks, and how those go through a program on every core or device.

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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import Int
from threadpoolctl import ThreadpoolController

from jaxbc.errors import InputError
from jaxbc.numerics import devices, guest, store
from jaxbc.numerics.arrays import Numbers, Result, take_rows
from jaxbc.numerics.store import jitted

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
    return jax.jit(store.releasable(mapped)), shapes


def compiler_options() -> dict[str, Any] | None:
    """Those that compile a sweep's program quickly. A user's function gets none, as ``store.QUICK`` explains."""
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


class Kind(NamedTuple):
    """What a value loses as a plain array."""

    key: Any
    """For a random key its type, and otherwise None."""
    is_weak: bool
    """Whether it takes on the precision of what it meets, as a Python number does."""

    @staticmethod
    def of(value: Array) -> "Kind":
        """That of an array, of its shape or of a number."""
        is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return Kind(value.dtype if is_key else None, jax.typeof(value).weak_type)

    def restored(self, array: Array) -> Array:
        """The value of this kind that has these numbers."""
        if self.key is not None:
            return jax.random.wrap_key_data(array, dtype=self.key)
        if self.is_weak:
            return lax.convert_element_type_p.bind(array, new_dtype=array.dtype, weak_type=True, sharding=None)
        return array


def numbers(value: Array) -> Numbers:
    """They stay on a GPU that has them and works alone. Otherwise NumPy cuts and joins them, which compiles nothing."""
    plain = value if Kind.of(value).key is None else jax.random.key_data(value)
    if devices.is_cpu() or sharers() > 1 or not isinstance(plain, Array):
        return np.asarray(plain)
    is_there = plain.sharding == make_single_device_sharding(devices.current())
    return plain if is_there and plain.dtype == jax.dtypes.canonicalize_dtype(plain.dtype) else np.asarray(plain)


@jitted()
def _taken(arrays: list[Array | None], rows: Int[Numbers, "width"]) -> list[Array | None]:
    return jax.tree.map(lambda x: take_rows(x, rows), arrays)


def cut(arrays: list[Numbers], rows: Int[np.ndarray, "width"]) -> list[Numbers]:
    """Some rows of each. One program takes them from all that are on a device."""
    on_device = [x if isinstance(x, Array) else None for x in arrays]
    taken = _taken(on_device, rows) if jax.tree.leaves(on_device) else on_device
    return [x[rows] if part is None else part for x, part in zip(arrays, taken, strict=True)]


@jitted("size")
def _concatenated(by_chunk: list[list[Numbers]], size: int) -> list[Array]:
    return [jnp.concatenate(parts)[:size] for parts in zip(*by_chunk, strict=True)]


def joined(by_chunk: list[list[Numbers]], size: int) -> Iterator[Numbers]:
    """Each result, from its parts in consecutive chunks, the last of which may be padded.

    On the host the parts leave their lists as they are joined, so that the results are never held twice.
    """
    first = by_chunk[0]
    if len(by_chunk) == 1 and all(len(x) == size for x in first):
        yield from first
    elif any(isinstance(x, Array) for x in first):
        yield from _concatenated(by_chunk, size)
    else:
        while first:
            yield np.concatenate([parts.pop(0) for parts in by_chunk])[:size]


class Signature(NamedTuple):
    """How plain arrays make the arguments of the function for one problem."""

    tree: PyTreeDef
    is_mapped: tuple[bool, ...]
    kinds: tuple[Kind, ...]

    def rebuilt(self, arrays: tuple[Array, ...]) -> tuple[tuple[object, ...], dict[str, object]]:
        """The positional and the named arguments."""
        return jax.tree.unflatten(self.tree, map(Kind.restored, self.kinds, arrays))


class Batch(NamedTuple):
    """The arguments of one call."""

    signature: Signature
    arrays: list[Numbers]
    """Those that are mapped have the batch first."""
    size: int
    home: Sharding | None
    """Where the results belong."""

    @staticmethod
    def of(in_axes: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> "Batch":
        """``in_axes`` is that of ``jax.vmap``."""
        leaves, tree = jax.tree.flatten((args, kwargs))
        axes = _batch_axes(in_axes, args, kwargs)
        sizes = {np.shape(x)[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None}
        if len(sizes) != 1:
            raise InputError(f"the mapped arguments need one common batch size, but have the sizes {sorted(sizes)}")
        signature = Signature(tree, tuple(axis is not None for axis in axes), tuple(map(Kind.of, leaves)))
        home = _results_home(leaves, axes)
        with guest.working_at(home):
            arrays = [_batch_first(numbers(x), axis) for x, axis in zip(leaves, axes, strict=True)]
        return Batch(signature, arrays, sizes.pop(), home)

    @property
    def singles(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the arrays of one problem."""
        return [
            jax.ShapeDtypeStruct(x.shape[is_mapped:], jax.dtypes.canonicalize_dtype(x.dtype))
            for x, is_mapped in zip(self.arrays, self.signature.is_mapped, strict=True)
        ]

    @property
    def shared_bytes(self) -> int:
        """Of the arrays that all problems share."""
        pairs = zip(self.singles, self.signature.is_mapped, strict=True)
        return sum(x.size * x.dtype.itemsize for x, is_mapped in pairs if not is_mapped)


def _batch_first(array: Numbers, axis: int | None) -> Numbers:
    if not axis:
        return array
    return jnp.moveaxis(array, axis, 0) if isinstance(array, Array) else np.moveaxis(array, axis, 0)


def _batch_axes(in_axes: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> list[int | None]:
    """That of each array, counted from the front; or None."""
    leaves = jax.tree.leaves((args, kwargs))
    numbered = jax.tree.map(lambda axis: np.inf if axis is None else axis, in_axes, is_leaf=lambda x: x is None)
    try:
        axes = jax.tree.leaves(jax.tree.broadcast((numbered, 0), (args, kwargs)))
        return [None if k == np.inf else range(np.ndim(x))[k] for x, k in zip(leaves, axes, strict=True)]
    except (ValueError, IndexError):
        raise InputError(
            f"each mapped argument needs a batch axis, but their shapes are {[np.shape(x) for x in leaves]} and "
            f"in_axes is {in_axes}; give None there for an argument that all problems share"
        ) from None


def _results_home(leaves: list[Array], axes: list[int | None]) -> Sharding | None:
    """With the arguments, and split over their mesh as their batch axis is."""
    splits = (guest.split_like(x, axis) for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    return next(filter(None, splits), guest.home_of(leaves))
