"""Many problems on every core or device: ``jaxbc.batch``."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, get_opaque_trace_state, subjaxprs
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef

from jaxbc.errors import InputError
from jaxbc.numerics import chunks, devices
from jaxbc.numerics.arrays import Numbers

MOST_CPU_CHUNK = 512
"""With so many of the smallest problems in a chunk, the cost of a call no longer counts."""
CHUNKS_PER_THREAD = 8
"""A batch is cut at least this finely, so that no core waits long for the last slow problem."""


class _Kind(NamedTuple):
    """What a value loses as a NumPy array."""

    key: Hashable
    """For a random key its implementation, and otherwise None."""
    is_weak: bool
    """Whether it takes on the precision of what it meets, as a Python number does."""

    @staticmethod
    def of(value: Array) -> "_Kind":
        is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return _Kind(jax.random.key_impl(value) if is_key else None, jax.typeof(value).weak_type)

    def restored(self, array: Array) -> Array:
        if self.key is not None:
            return jax.random.wrap_key_data(array, impl=self.key)
        if self.is_weak:
            return lax.convert_element_type_p.bind(array, new_dtype=array.dtype, weak_type=True, sharding=None)
        return array


class _Arguments(NamedTuple):
    """How plain arrays make the arguments of the function."""

    tree: PyTreeDef
    is_mapped: tuple[bool, ...]
    kinds: tuple[_Kind, ...]

    def rebuilt(self, arrays: tuple[Array, ...]) -> tuple[tuple[object, ...], dict[str, object]]:
        return jax.tree.unflatten(self.tree, map(_Kind.restored, self.kinds, arrays))


class _Program(NamedTuple):
    """For a chunk of ``width`` problems."""

    jitted: Wrapped
    compiled: Compiled
    shardings: list[jax.sharding.Sharding]
    width: int


def _on_host(value: Array) -> np.ndarray:
    return np.asarray(value if _Kind.of(value).key is None else jax.random.key_data(value))


def _is_transformed() -> bool:
    """Whether any transformation is under way. Its tracers may be in a function's closure, and in no argument."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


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
        self._programs: dict[Hashable, _Program | None] = {}

        def one(arguments: _Arguments, *arrays: Array) -> object:
            args, kwargs = arguments.rebuilt(arrays)
            return function(*args, **kwargs)

        self._one = jax.jit(one, static_argnums=0)

    def __call__(self, *args: object, **kwargs: object) -> object:
        if _is_transformed() or jax.config.values["jax_disable_jit"]:
            return self._vmapped(*args, **kwargs)
        arguments, arrays = self._flattened(args, kwargs)
        sizes = {len(x) for x, is_mapped in zip(arrays, arguments.is_mapped, strict=True) if is_mapped}
        if len(sizes) != 1:
            raise InputError(f"the mapped arguments need one common batch size, but have the sizes {sorted(sizes)}")
        size = sizes.pop()
        if not size:
            return self._vmapped(*args, **kwargs)
        program = self._program(arguments, arrays, size)
        if program is None:
            return jax.jit(self._vmapped)(*args, **kwargs)
        width = program.width

        from tqdm import tqdm

        results: list[np.ndarray] = []
        with tqdm(total=size, unit="problem", disable=not self._progress) as bar:
            for first, result in _chunks(program, arguments, arrays, size):
                leaves, tree = jax.tree.flatten(result)
                parts = [_on_host(x)[: size - first] for x in leaves]
                results = results or [np.empty((size, *x.shape[1:]), x.dtype) for x in parts]
                for whole, part in zip(results, parts, strict=True):
                    whole[first : first + width] = part
                bar.update(min(width, size - first))
        # Each array leaves the list as it is placed, so that the results are never held twice.
        return jax.tree.unflatten(tree, [_Kind.of(x).restored(jax.device_put(results.pop(0))) for x in leaves])

    def _flattened(self, args: tuple[object, ...], kwargs: dict[str, object]) -> tuple[_Arguments, list[np.ndarray]]:
        """The arguments as arrays on the host, with the batch first."""
        leaves, tree = jax.tree.flatten((args, kwargs))
        numbered = jax.tree.map(
            lambda axis: np.inf if axis is None else axis, self._in_axes, is_leaf=lambda x: x is None
        )
        try:
            axes = jax.tree.leaves(jax.tree.broadcast((numbered, 0), (args, kwargs)))
            arrays = [
                _on_host(x) if k == np.inf else np.moveaxis(_on_host(x), range(np.ndim(x))[k], 0)
                for x, k in zip(leaves, axes, strict=True)
            ]
        except (ValueError, IndexError):
            raise InputError(
                f"each mapped argument needs a batch axis, but their shapes are {[np.shape(x) for x in leaves]} and "
                f"in_axes is {self._in_axes}; give None there for an argument that all problems share"
            ) from None
        return _Arguments(tree, tuple(k != np.inf for k in axes), tuple(map(_Kind.of, leaves))), arrays

    def _program(self, arguments: _Arguments, arrays: list[np.ndarray], size: int) -> _Program | None:
        """None for a function with a mesh of its own, which leaves no device free."""
        singles = tuple(
            jax.ShapeDtypeStruct(x.shape[is_mapped:], jax.dtypes.canonicalize_dtype(x.dtype))
            for x, is_mapped in zip(arrays, arguments.is_mapped, strict=True)
        )
        # JAX caches the trace, and makes a new one whenever a setting such as the precision has changed.
        jaxpr = self._one.trace(arguments, *singles).jaxpr
        width = _chunk_width(size, devices.working_bytes(jaxpr.jaxpr))
        name = jaxpr, width, devices.current()
        if name not in self._programs:
            self._programs[name] = None if _has_mesh(jaxpr.jaxpr) else _compile(self._one, arguments, singles, width)
        return self._programs[name]


def _chunk_width(size: int, problem_bytes: int) -> int:
    """As many as the memory allows, evened out so that little of the last chunk is padding."""
    sharers = chunks.sharers()
    turns = chunks.threads()
    most = chunks.most_problems(problem_bytes)
    if devices.is_cpu():
        most = min(most, MOST_CPU_CHUNK, -(-size // (CHUNKS_PER_THREAD * turns)))
    shares = sharers * turns * -(-size // (most * sharers * turns))
    return sharers * -(-size // shares)


def _compile(one: Wrapped, arguments: _Arguments, singles: tuple[jax.ShapeDtypeStruct, ...], width: int) -> _Program:
    mapped = jax.vmap(lambda *arrays: one(arguments, *arrays), [0 if x else None for x in arguments.is_mapped])
    jitted, shapes = chunks.on_devices(mapped, singles, arguments.is_mapped, width)
    compiled = jitted.lower(*shapes).compile(chunks.compiler_options())
    return _Program(jitted, compiled, [x.sharding for x in shapes], width)


def _chunks(
    program: _Program, arguments: _Arguments, arrays: list[np.ndarray], size: int
) -> Iterator[tuple[int, object]]:
    """The first problem and the result of each chunk, as they finish. The last is filled up with its last problem."""
    pairs = zip(arrays, program.shardings, strict=True)
    shared = [None if x else jax.device_put(*pair) for x, pair in zip(arguments.is_mapped, pairs, strict=True)]

    def given(first: int) -> list[Numbers]:
        rows = np.minimum(np.arange(first, first + program.width), size - 1)
        return [x[rows] if same is None else same for x, same in zip(arrays, shared, strict=True)]

    firsts = range(0, size, program.width)
    if jax.debug_nans.value or jax.debug_infs.value:  # JAX finds the cause by tracing again, under all those contexts
        return ((first, program.jitted(*given(first))) for first in firsts)
    return ((chunk.first, chunk.result) for chunk in chunks.finished_chunks(program.compiled, given, firsts))


def batch(function: Callable[..., Any], *, in_axes: Any = 0, progress: bool = False) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, on all the cores or devices that this process may use.

    The batch may have any size. It runs in chunks that fit in memory, through one compiled program, and Ctrl-C stops
    it after the chunks that are under way. Inside any transformation, such as `jit` or `grad`, it is `jax.vmap`, and so
    it is around a function that uses `shard_map` itself.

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
