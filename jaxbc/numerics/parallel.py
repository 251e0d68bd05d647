"""Many problems on every core or device: ``jaxbc.batch``."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, subjaxprs
from jax.stages import Compiled, Wrapped

from jaxbc.numerics import chunks, devices, memory, placement
from jaxbc.numerics.arrays import Numbers
from jaxbc.numerics.flattened import Batch, Kind, Signature, cut, joined, numbers
from jaxbc.numerics.rules import pruned

MOST_CPU_CHUNK = 512
"""With so many of the smallest problems in a chunk, the cost of a call no longer counts."""
CHUNKS_PER_THREAD = 8
"""A batch is cut at least this finely, so that no core waits long for the last slow problem."""
WELL_FILLED = 0.5, 1.35
"""Of its share of a GPU's memory, a chunk may take so much. The most is nine tenths of the whole."""
SHRINKING = 4
"""A chunk for which a GPU has no memory left becomes so many times smaller."""


class Program(NamedTuple):
    """For a chunk of ``width`` problems."""

    jitted: Wrapped
    compiled: Compiled
    width: int


def _has_mesh(jaxpr: Jaxpr) -> bool:
    """Whether a function spreads its own work over devices."""
    is_spread = any(equation.primitive.name in ("shard_map", "sharding_constraint") for equation in jaxpr.eqns)
    return is_spread or any(map(_has_mesh, subjaxprs(jaxpr)))


class Batched:
    """What ``batch`` returns."""

    def __init__(self, function: Callable[..., object], in_axes: Any = 0, progress: bool = False) -> None:
        self._vmapped = jax.vmap(function, in_axes)
        self._in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        self._progress = progress
        self._programs: dict[Hashable, Program | None] = {}
        self._bytes: dict[ClosedJaxpr, int] = {}

        def one(signature: Signature, *arrays: Array) -> object:
            args, kwargs = signature.rebuilt(arrays)
            return function(*args, **kwargs)

        self._one = jax.jit(one, static_argnums=0)

    def __call__(self, *args: object, **kwargs: object) -> object:
        if placement.is_transformed() or jax.config.values["jax_disable_jit"]:
            return self._vmapped(*args, **kwargs)
        problems = Batch.of(self._in_axes, args, kwargs)
        if not problems.size:
            return self._vmapped(*args, **kwargs)
        mesh = jax.sharding.get_mesh()
        with placement.working_at(problems.home), jax.set_mesh(None if mesh.empty else mesh):
            if (mesh.empty or not mesh.is_multi_process) and self.program(problems):
                return self._within_memory(problems)
        return jax.jit(self._vmapped)(*args, **kwargs)

    def _traced(self, problems: Batch) -> tuple[ClosedJaxpr, int]:
        """The function of one problem, and about how many bytes that takes.

        JAX caches the trace, and makes a new one whenever a setting such as the precision has changed.
        """
        traced = self._one.trace(problems.signature, *problems.singles).jaxpr
        if traced not in self._bytes:
            self._bytes[traced] = memory.working_bytes(traced.jaxpr) - problems.shared_bytes
        return traced, self._bytes[traced]

    def full_size(self, problems: Batch) -> int:
        """The least batch of such problems whose chunks are as wide as any. Its multiples have the same program."""
        return _most_each(self._traced(problems)[1]) * chunks.sharers() * _fewest_chunks()

    def _name(self, problems: Batch) -> tuple[ClosedJaxpr, int, Hashable]:
        """The trace, the estimated width of a chunk, and the devices."""
        traced, problem_bytes = self._traced(problems)
        return traced, _chunk_width(problems.size, problem_bytes), (devices.current(), chunks.mesh())

    def program(self, problems: Batch) -> Program | None:
        """None for a function with a mesh of its own, which leaves no device free."""
        traced, width, _ = name = self._name(problems)
        if name not in self._programs:
            self._programs[name] = None if _has_mesh(traced.jaxpr) else _well_filled(self._one, problems, width)
        return self._programs[name]

    def _within_memory(self, problems: Batch) -> object:
        """No compiler knows what the caller holds on a GPU, or how much scratch its libraries will ask for."""
        name = self._name(problems)
        while True:
            program = self._programs[name]
            assert program is not None
            lanes = program.width // chunks.sharers()
            try:
                return self._results(program, problems)
            except jax.errors.JaxRuntimeError as error:
                if devices.is_cpu() or lanes == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            self._programs[name] = _compile(self._one, problems, chunks.sharers() * -(-lanes // SHRINKING))

    def _results(self, program: Program, problems: Batch) -> object:
        from tqdm import tqdm

        size = problems.size
        by_chunk = {}
        with tqdm(total=size, unit="problem", disable=not self._progress) as bar:
            for first, result in _chunks(program, problems):
                leaves, tree = jax.tree.flatten(result)
                by_chunk[first] = [numbers(x) for x in leaves]
                bar.update(min(program.width, size - first))
        wholes = map(jax.device_put, joined([by_chunk[first] for first in sorted(by_chunk)], size))
        results = map(Kind.restored, map(Kind.of, leaves), wholes)
        return jax.tree.unflatten(tree, [placement.brought(result, problems.home) for result in results])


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


def _compile(one: Wrapped, problems: Batch, width: int) -> Program:
    signature = problems.signature

    def needed(*arrays: Array) -> object:
        """JAX prunes nothing from a program that keeps its unused arguments, as that of a chunk does."""
        if jax.debug_nans.value or jax.debug_infs.value:  # JAX then seeks the cause in the function itself
            return one(signature, *arrays)
        traced, shapes = jax.make_jaxpr(partial(one, signature), return_shape=True)(*arrays)
        results = jax.core.eval_jaxpr(pruned(traced.jaxpr), traced.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    mapped = jax.vmap(needed, [0 if x else None for x in signature.is_mapped])
    jitted, shapes = chunks.on_devices(mapped, problems.singles, signature.is_mapped, width)
    return Program(jitted, jitted.lower(*shapes).compile(chunks.compiler_options()), width)


def _well_filled(one: Wrapped, problems: Batch, width: int) -> Program:
    """For the estimated ``width``, unless the compiler finds that a GPU would be overfull, or could take far more."""
    program = _compile(one, problems, width)
    if devices.is_cpu():
        return program
    least, most = WELL_FILLED
    taken = memory.compiled_bytes(program.compiled) - problems.shared_bytes
    fitting = _chunk_width(problems.size, taken * chunks.sharers() // width)
    is_overfull = taken > most * devices.chunk_bytes() and fitting < width
    return _compile(one, problems, fitting) if is_overfull or width < least * fitting else program


def _chunks(program: Program, problems: Batch) -> Iterator[tuple[int, object]]:
    """The first problem and the result of each chunk, as they finish. The last is filled up with its last problem."""
    signature, arrays, size, _ = problems
    pairs = zip(arrays, program.compiled.input_shardings[0], strict=True)
    shared = [None if x else jax.device_put(*pair) for x, pair in zip(signature.is_mapped, pairs, strict=True)]
    mapped = [x for x, is_mapped in zip(arrays, signature.is_mapped, strict=True) if is_mapped]

    def given(first: int) -> list[Numbers]:
        rows = np.minimum(np.arange(first, first + program.width), size - 1)
        own = iter(mapped if program.width == size else cut(mapped, rows))
        return [next(own) if same is None else same for same in shared]

    firsts = range(0, size, program.width)
    if jax.debug_nans.value or jax.debug_infs.value:  # JAX finds the cause by tracing again, under all those contexts
        return ((first, program.jitted(*given(first))) for first in firsts)
    return ((chunk.first, chunk.result) for chunk in chunks.finished_chunks(program.compiled, given, firsts))


def batch(function: Callable[..., Any], *, in_axes: Any = 0, progress: bool = False) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, on all the cores or devices that this process may use.

    The batch may have any size. It runs in chunks that fit in memory, through one compiled program, and Ctrl-C stops
    it after the chunks that are under way. Inside any transformation, such as `jit` or `grad`, it is `jax.vmap`, and so
    it is around a function that uses `shard_map` itself.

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
