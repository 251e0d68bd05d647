"""Many problems on every core or device: ``jaxbc.batch``, which sweeps use too."""

import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, subjaxprs
from jax.stages import Compiled, Wrapped

from jaxbc.numerics import chunks, devices, guest, memory, store
from jaxbc.numerics.arrays import Numbers, even_parts
from jaxbc.numerics.chunks import Batch, Finished, Kind, cut, joined, numbers
from jaxbc.numerics.lapack import without_deadlock
from jaxbc.numerics.rules import pruned

MOST_CPU_CHUNK = 512
"""With so many of the smallest problems in a chunk, the cost of a call no longer counts."""
CHUNKS_PER_THREAD = 8
"""A batch is cut at least this finely, so that no core waits long for the last slow problem."""
WELL_FILLED = 0.5, 1.35
"""Of its share of a GPU's memory, a chunk may take so much. The most is nine tenths of the whole."""
SHRINKING = 4
"""A chunk for which a GPU has no memory left becomes so many times smaller."""
CPU_WIDTH = 128
"""For any size. With so many of the smallest problems in a chunk, a call adds about 3% to their time."""
SIDE_BY_SIDE_WIDTHS = 32, 128, MOST_CPU_CHUNK
"""The same for problems that a CPU does not take in turn, whose idle lanes cost as much as the busy ones."""
GPU_WIDTHS = 32, 256, 2048, 4096, 8192, 16384, 32768
"""For any size, on each GPU. Once it is full, an idle lane costs as much as a busy one, so the widths lie closer."""
_blank = jax.jit(lambda: None)
"""JAX traces it anew after any change of a setting that bears on tracing, so its trace stands for all of them."""


class Traced(NamedTuple):
    """The function of one problem, on plain arrays."""

    one: Wrapped
    problem_bytes: int
    has_mesh: bool
    """Whether it spreads its own work over devices, which leaves none of them free."""
    seconds: float


class Program(NamedTuple):
    """For a chunk of ``width`` problems. Its last argument says how many of those count."""

    jitted: Wrapped
    width: int
    results: Any
    """Their shapes."""
    compiling: Future[tuple[Compiled, float]]
    """With the seconds to trace and to compile. A thread does that, so that the next program can be traced."""

    @property
    def compiled(self) -> Compiled:
        """Wait for it."""
        return self.compiling.result()[0]


class Batched:
    """What ``batch`` returns.

    A program suits batches of about one size. One that is ``for_any_size`` has a fixed width instead, and then depends
    on the shapes of one problem alone. If the function ``is_ours``, and holds no code of a user's, a CPU compiles it
    quickly, takes its problems in turn and skips the idle lanes.
    """

    def __init__(
        self,
        function: Callable[..., object],
        in_axes: Any = 0,
        progress: bool = False,
        for_any_size: bool = False,
        is_ours: bool = False,
    ) -> None:
        self._function = function
        self._vmapped = jax.vmap(function, in_axes)
        self._whole = jax.jit(without_deadlock(self._vmapped))
        self._in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        self._progress = progress
        self._for_any_size = for_any_size
        self._is_ours = is_ours
        self._owner = object()
        weakref.finalize(self, store.release, self._owner)

    def __call__(self, *args: object, **kwargs: object) -> object:
        if jax.config.values["jax_disable_jit"]:
            return self._vmapped(*args, **kwargs)
        if guest.is_transformed():
            return without_deadlock(self._vmapped)(*args, **kwargs)
        problems = Batch.of(self._in_axes, args, kwargs)
        if not problems.size:
            return self._vmapped(*args, **kwargs)
        mesh = jax.sharding.get_mesh()
        with guest.working_at(problems.home), jax.set_mesh(None if mesh.empty else mesh):
            if (mesh.empty or not mesh.is_multi_process) and not self.traced(problems).has_mesh:
                return self._results(problems)
        return self._whole(*args, **kwargs)

    @property
    def _is_in_turn(self) -> bool:
        return self._is_ours and devices.is_cpu()

    def _results(self, problems: Batch) -> object:
        program, by_chunk, _ = self._within_memory(problems, problems.size)
        shapes, tree = jax.tree.flatten(program.results)
        wholes = map(jax.device_put, joined(by_chunk, problems.size))
        results = map(Kind.restored, map(Kind.of, shapes), wholes)
        return jax.tree.unflatten(tree, [guest.brought(result, problems.home) for result in results])

    def timed(self, problems: Batch, usual_size: int) -> tuple[Any, float]:
        """The results on the host, from the program for batches of the ``usual_size``.

        Also the seconds that they would take in a long run on all cores or devices. Only the compiled calls count.
        """
        program, by_chunk, seconds = self._within_memory(problems, usual_size)
        on_host: list[list[Numbers]] = [list(map(np.asarray, parts)) for parts in by_chunk]
        if not self._is_in_turn:  # idle lanes repeat the batch, and are as slow as the others
            seconds *= problems.size / (len(by_chunk) * program.width)
        results = jax.tree.unflatten(jax.tree.structure(program.results), joined(on_host, problems.size))
        return results, seconds / chunks.threads()

    def traced(self, problems: Batch, announce: Callable[[], object] = lambda: None) -> Traced:
        """For one of these problems. ``announce`` is called first if the trace is not at hand."""
        signature = problems.signature
        function = self._function  # what the store holds must not hold ``self``

        def one(*arrays: Array) -> object:
            args, kwargs = signature.rebuilt(arrays)
            return function(*args, **kwargs)

        def trace() -> Traced:
            announce()
            began = time.perf_counter()
            jitted = jax.jit(store.releasable(one))
            jaxpr = jitted.trace(*problems.singles).jaxpr.jaxpr
            problem_bytes = memory.working_bytes(jaxpr) - problems.shared_bytes
            return Traced(jitted, problem_bytes, _has_mesh(jaxpr), time.perf_counter() - began)

        return store.kept(self._owner, (signature, tuple(problems.singles), _blank.trace().jaxpr), trace)

    def full_size(self, problems: Batch) -> int:
        """The least batch of such problems whose chunks are as wide as any. Its multiples have the same program."""
        return _most_each(self.traced(problems).problem_bytes) * chunks.sharers() * _fewest_chunks()

    def _name(self, traced: Traced, size: int) -> tuple[Any, int, Hashable]:
        """The trace, the estimated width of a chunk, and the devices."""
        if self._for_any_size:
            width = _fixed_width(size, traced.problem_bytes, self._is_in_turn)
        else:
            width = _chunk_width(size, traced.problem_bytes)
        return traced.one, width, (devices.current(), chunks.mesh())

    def program(self, problems: Batch, size: int, announce: Callable[[], object] = lambda: None) -> Program:
        """For a batch of ``size`` such problems. ``announce`` is called before any work on a new one."""
        traced = self.traced(problems, announce)
        _, width, _ = name = self._name(traced, size)

        def make() -> Program:
            announce()
            program = self._compile(traced, problems, width)
            if devices.is_cpu() or self._for_any_size or program.compiling.exception():
                return program
            better = _better_width(program, problems, size)
            return program if better is None else self._compile(traced, problems, better)

        return store.kept(self._owner, name, make)

    def _compile(self, traced: Traced, problems: Batch, width: int) -> Program:
        began = time.perf_counter()
        is_mapped = problems.signature.is_mapped
        mapper = _in_turn if self._is_in_turn else _side_by_side

        def chunk(*arrays: Array) -> object:
            return mapper(partial(_needed, traced.one), is_mapped, arrays[:-1], arrays[-1])

        count = jax.ShapeDtypeStruct((), np.int32)
        jitted, shapes = chunks.on_devices(chunk, [*problems.singles, count], [*is_mapped, False], width)
        whole = jitted.trace(*shapes)
        lowered = whole.lower()
        options = chunks.compiler_options() if self._is_ours else None

        def compiled() -> tuple[Compiled, float]:
            return lowered.compile(options), traced.seconds + time.perf_counter() - began

        thread = ThreadPoolExecutor(1)
        compiling = thread.submit(compiled)
        thread.shutdown(wait=False)
        return Program(jitted, width, whole.out_info, compiling)

    def _within_memory(self, problems: Batch, usual_size: int) -> tuple[Program, list[list[Numbers]], float]:
        """The caller's arrays and a library's scratch may fill a GPU, in a run or as the compiler tries out kernels."""
        while True:
            program = self.program(problems, usual_size)
            lanes = program.width // chunks.sharers()
            try:
                return program, *self._run(program, problems)
            except jax.errors.JaxRuntimeError as error:
                if devices.is_cpu() or lanes == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            traced = self.traced(problems)
            narrower = self._compile(traced, problems, chunks.sharers() * -(-lanes // SHRINKING))
            store.keep(self._owner, self._name(traced, usual_size), narrower)

    def _run(self, program: Program, problems: Batch) -> tuple[list[list[Numbers]], float]:
        """The results of each chunk, and the seconds of all the calls."""
        from tqdm import tqdm

        size = problems.size
        used = program.width
        if self._for_any_size:  # so that the cores have equal shares
            _, used = even_parts(-(-size // chunks.threads()), program.width)
        by_chunk: dict[int, list[Numbers]] = {}
        seconds = 0.0
        with tqdm(total=size, unit="problem", disable=not self._progress) as bar:
            for first, result, spent in _chunks(program, problems, used):
                parts = [numbers(x) for x in jax.tree.leaves(result)]
                by_chunk[first] = parts if used == program.width else [np.asarray(x)[:used] for x in parts]
                seconds += spent
                bar.update(min(used, size - first))
        return [by_chunk[first] for first in sorted(by_chunk)], seconds


def _has_mesh(jaxpr: Jaxpr) -> bool:
    is_spread = any(equation.primitive.name in ("shard_map", "sharding_constraint") for equation in jaxpr.eqns)
    return is_spread or any(map(_has_mesh, subjaxprs(jaxpr)))


def _most_each(problem_bytes: int) -> int:
    """How many problems a chunk may have on each device."""
    most = chunks.most_problems(problem_bytes)
    return min(most, MOST_CPU_CHUNK) if devices.is_cpu() else most


def _fewest_chunks() -> int:
    return CHUNKS_PER_THREAD * chunks.threads() if devices.is_cpu() else 1


def _chunk_width(size: int, problem_bytes: int) -> int:
    """As many as the memory allows, evened out so that little of the last chunk is padding."""
    sharers = chunks.sharers()
    turns = chunks.threads()
    most = min(_most_each(problem_bytes), -(-size // _fewest_chunks()))
    shares = sharers * turns * -(-size // (most * sharers * turns))
    return sharers * -(-size // shares)


def _fixed_width(size: int, problem_bytes: int, is_in_turn: bool) -> int:
    """One of a few that hold the batch, as far as the memory allows."""
    sharers = chunks.sharers()
    on_cpu = (CPU_WIDTH,) if is_in_turn else SIDE_BY_SIDE_WIDTHS
    widths = on_cpu if devices.is_cpu() else GPU_WIDTHS
    lanes = next((width for width in widths if width * sharers * chunks.threads() >= size), widths[-1])
    return sharers * min(lanes, chunks.most_problems(problem_bytes))


def _better_width(program: Program, problems: Batch, size: int) -> int | None:
    """None, unless the compiler finds that a GPU would be overfull, or could take far more."""
    least, most = WELL_FILLED
    taken = memory.compiled_bytes(program.compiled) - problems.shared_bytes
    fitting = _chunk_width(size, taken * chunks.sharers() // program.width)
    is_overfull = taken > most * devices.chunk_bytes() and fitting < program.width
    return fitting if is_overfull or program.width < least * fitting else None


def _needed(one: Wrapped, *arrays: Array) -> object:
    """Without the work whose results are not used, which JAX does not prune from the body of a ``while`` loop."""
    if guest.is_debugging():  # JAX then seeks the cause in the function itself
        return one(*arrays)
    traced, shapes = jax.make_jaxpr(partial(one), return_shape=True)(*arrays)
    results = jax.core.eval_jaxpr(pruned(traced.jaxpr), traced.consts, *arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _side_by_side(one: Callable[..., object], is_mapped: Sequence[bool], arrays: Sequence[Array], _: Array) -> object:
    return without_deadlock(jax.vmap(one, [0 if x else None for x in is_mapped]))(*arrays)


def _in_turn(one: Callable[..., object], is_mapped: Sequence[bool], arrays: Sequence[Array], count: Array) -> object:
    """The first ``count`` lanes."""
    width = len(arrays[is_mapped.index(True)])

    def of_lane(lane: Array | int) -> object:
        take = partial(lax.dynamic_index_in_dim, index=lane, keepdims=False, allow_negative_indices=False)
        return one(*(take(x) if has_rows else x for x, has_rows in zip(arrays, is_mapped, strict=True)))

    def fill(lane: Array, results: object) -> object:
        put = partial(lax.dynamic_update_index_in_dim, index=lane, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, results, of_lane(lane))

    blank = jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), jax.eval_shape(of_lane, 0))
    return lax.fori_loop(0, count, fill, blank)


def _chunks(program: Program, problems: Batch, used: int) -> Iterator[Finished]:
    """Chunks of ``used`` problems, as they finish. Idle lanes take the problems that follow, and then the first."""
    signature, arrays, size, _ = problems
    pairs = zip(arrays, program.compiled.input_shardings[0][:-1], strict=True)
    shared = [None if x else jax.device_put(*pair) for x, pair in zip(signature.is_mapped, pairs, strict=True)]
    mapped = [x for x, is_mapped in zip(arrays, signature.is_mapped, strict=True) if is_mapped]

    def given(first: int) -> list[Numbers]:
        own = iter(mapped if program.width == used == size else cut(mapped, (first + np.arange(program.width)) % size))
        count = np.array(min(used, size - first), np.int32)
        return [*(next(own) if same is None else same for same in shared), count]

    firsts = range(0, size, used)
    if guest.is_debugging():  # JAX finds the cause by tracing again, under all those contexts
        return (Finished(first, program.jitted(*given(first)), 0.0) for first in firsts)
    return chunks.finished_chunks(program.compiled, given, firsts)


def batch(function: Callable[..., Any], *, in_axes: Any = 0, progress: bool = False) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, on all the cores or devices that this process may use.

    The batch may have any size. It runs in chunks that fit in memory, through one compiled program, and Ctrl-C stops
    it after the chunks that are under way. Inside any transformation, such as `jit` or `grad`, it is `jax.vmap`, and so
    it is around a function that uses `shard_map` itself. On a CPU, functions such as `solve` and `svd` take one matrix
    at a time, since JAX can hang in batches of them.

    If you have placed the arguments on a device or a mesh, it runs there and leaves its results there.

    Args:
        function: A traceable function of one problem. Its arguments and results are pytrees of arrays.
        in_axes: As for `jax.vmap`: the batch axis of each positional argument, or None for one that all problems share.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A function of the whole batch. Each of its results has the batch first. Keep it to keep its compiled program.

    Raises:
        InputError: When called with arguments whose batch sizes differ, or that lack a batch axis.

    Examples:
        >>> def estimate(key):
        ...     return jaxbc.direct(net, mu[net.observed], jaxbc.sample(key, net, mu, steps=9, walks=10**6)).mu
        >>> jaxbc.batch(estimate)(jax.random.split(jax.random.key(0), 101)).shape
        (101, 3)
    """
    return Batched(function, in_axes, progress)
