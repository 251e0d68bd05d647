"""What ``jaxbc benchmark`` measures.

On a device, that is how many problems it solves in a minute, and whether it finds what the CPU finds. Without a GPU,
the programs are compiled for one, and their optimised text shows what it would wait on.
"""

import math
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jax.sharding import make_single_device_sharding
from jaxtyping import Float

import jaxbc
from jaxbc.errors import InputError
from jaxbc.inverse.calls import checked
from jaxbc.model import Estimate, Network, Passages
from jaxbc.numerics import chunks, devices, guest, memory
from jaxbc.numerics.arrays import Tree
from jaxbc.numerics.chunks import Batch
from jaxbc.numerics.linalg import BATCHED_SVD
from jaxbc.numerics.parallel import Batched
from jaxbc.studies import methods

A100_BYTES = 85_100_068_864
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": A100_BYTES,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
"""The figures of an A100-SXM4-80GB, under the names that XLA gives them."""
POOL = 0.75
"""The share of a card's memory that JAX takes by default."""
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_LAUNCH = re.compile(r" (?:fusion|custom-call)\(")
_CALLED = re.compile(
    r"(?:body|condition|to_apply|true_computation|false_computation)=%?([\w.-]+)|branch_computations=\{(.*?)\}"
)
_CONTROL = re.compile(r" (while|conditional|call)\(")
Problems = tuple[Network, Float[Array, "draws b"], Passages]

NETWORKS = {
    "grid": (partial(nx.grid_2d_graph, 3, 3), range(3), 17),
    "florentine": (nx.florentine_families_graph, range(0, 15, 3), 29),
    "karate": (nx.karate_club_graph, range(0, 30, 3), 31),
    "miserables": (nx.les_miserables_graph, range(0, 69, 3), 31),
}
"""With the observed vertices and the steps."""
WALKS = 10**6
ALIKE = {"float64": 1e-4, "float32": 1e-2}
"""Two resolved values agree within this fraction."""
DISTINCT = {"gpu": 2**13, "cpu": 2**9}
"""Problems that a device draws. A larger batch repeats them, which changes no rate."""
FEWEST = 64
"""Problems in a first batch, so that the share that agrees means something."""
LEVEL = 1.1
"""The rate has levelled off when twice the batch raises it by less than this factor."""
DATA_SHARE = 1 / 8
"""Of a chunk's memory, the most that the data of a GPU's batch may take. Its results and copies need room too."""


class Counts(NamedTuple):
    """Of one optimised program."""

    kernels: int
    """Fused kernels in the whole program."""
    launches_an_iteration: int
    """Kernels and library calls in one turn of the busiest innermost loop that waits for the host; 0 without one."""
    host_loops: int
    """Loops of unknown length, which send a flag to the host in every turn."""
    turns: int
    """Of the loops of known length outside those. The host launches each, but does not wait for it."""
    unbatched_calls: int
    """Library calls that run once for each member of the batch."""
    callbacks: int


class Profile(NamedTuple):
    """Of the program for a batch."""

    compile_seconds: float
    counts: Counts
    megabytes: float
    """For each problem of a chunk: arguments, results and scratch."""
    estimate: float
    """The memory that chunks are sized by, over that."""
    lanes: int
    """The most problems in a chunk on an A100."""


def a100() -> jax.Device:
    """A device to compile for. It needs JAX's CUDA plugin, but no driver and no card."""
    from jax.experimental import topologies  # the only way to a device that is not there

    jax.devices()
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        packages = " ".join(f"jax-cuda13-{name}=={jax.__version__}" for name in ("plugin", "pjrt"))
        raise InputError(f"compiling for a GPU needs JAX's CUDA plugin: pip install {packages} ({error})") from None


def profile(function: Callable[..., object], arguments: tuple[object, ...], size: int, device: jax.Device) -> Profile:
    """Compile ``jit(vmap(function))`` with XLA's default flags, for one chunk of problems like ``arguments``.

    It has ``size`` of them, or as many as an A100 holds.
    """
    sharding = jax.sharding.make_single_device_sharding(device)
    with devices.AS_GPU(True), devices.ROOM(sys.maxsize):
        began = time.perf_counter()
        estimated = memory.working_bytes(jax.make_jaxpr(function)(*arguments).jaxpr)
        lanes = int(devices.SHARE * POOL * A100_BYTES / estimated)
        size = min(size, lanes)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype, sharding=sharding), arguments)
        compiled = jax.jit(jax.vmap(function)).lower(*shapes).compile()
        seconds = time.perf_counter() - began
    each = memory.compiled_bytes(compiled) / size
    return Profile(seconds, count(compiled.as_text() or ""), each / 2**20, estimated / each, lanes)


def count(program: str) -> Counts:
    """From the text of a program."""
    found = _COMPUTATION.findall(program)
    bodies = {name: body.splitlines() for _, name, body in found}

    def called(line: str) -> list[str]:
        names = ",".join(one or several for one, several in _CALLED.findall(line)) if _CONTROL.search(line) else ""
        return [name.strip(" %") for name in names.split(",") if name]

    def reached(names: list[str]) -> Iterator[str]:
        for line in (line for name in names for line in bodies[name]):
            yield line
            yield from reached(called(line))

    def trips(line: str) -> int | None:
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        return int(known[1]) if known else None if " while(" in line else 1

    def launches(names: list[str]) -> int:
        own = (line for name in names for line in bodies[name])
        return sum(bool(_LAUNCH.search(line)) + (trips(line) or 1) * launches(called(line)) for line in own)

    def turns(names: list[str]) -> int:
        own = (line for name in names for line in bodies[name] if called(line))
        return sum((trips(line) or 0) * ((" while(" in line) + turns(called(line))) for line in own)

    entry = [name for is_entry, name, _ in found if is_entry]
    lines = list(reached(entry))
    host_loops = [line for line in lines if trips(line) is None]
    innermost = [line for line in host_loops if all(trips(x) is not None for x in reached(called(line)))]
    return Counts(
        sum(" fusion(" in line for line in lines),
        max((launches(called(line)) for line in innermost), default=0),
        len(host_loops),
        turns(entry),
        sum(map(_is_unbatched, lines)),
        sum("callback" in line.partition("custom_call_target=")[2].partition(",")[0] for line in lines),
    )


def _is_unbatched(line: str) -> bool:
    """jaxlib loops over the batch to form the Q of a QR, and for an SVD that is too large for the batched one."""
    target = re.search(r'custom_call_target="cusolver_(\w+)_ffi"', line)
    if target is None or not re.match("orgqr|ormqr|gesvd", target[1]):
        return False
    shape = re.search(r"\[([\d,]+)\]", line)
    assert shape is not None
    return target[1] != "gesvdj" or max(map(int, shape[1].split(",")[-2:])) > BATCHED_SVD


class Case(NamedTuple):
    """What one row measures."""

    network: str
    method: str
    precision: str


class Rate(NamedTuple):
    """Of one method on one device."""

    draws: int
    per_minute: float
    compile_seconds: float
    peak_bytes: int
    """The program's memory for a chunk, and the data and results of the batch."""
    estimate: Estimate
    """Of the first problems, on the host."""


def network(name: str) -> tuple[Network, int]:
    """With its number of steps."""
    graph, observed, steps = NETWORKS[name]
    return Network.from_networkx(graph()).with_observed(observed, by="position"), steps


def problems(name: str, device: jax.Device) -> Problems:
    """Random ones in float64, which are made on the device and stay there."""
    net, steps = network(name)

    def drawn(key: Array) -> Problems:
        weight_key, mu_key, data_key = jax.random.split(key, 3)
        own = net.with_weights(net.weights * jax.random.uniform(weight_key, net.weights.shape, float, 0.5, 1.5))
        mu = own.degree * jax.random.uniform(mu_key, (len(net.labels),), float, 1.1, 2)
        return own, mu[net.observed], jaxbc.sample(data_key, own, mu, steps, WALKS)

    with jax.enable_x64(True), guest.working_at(make_single_device_sharding(device)):
        count = DISTINCT["cpu" if device.platform == "cpu" else "gpu"]
        return jaxbc.batch(drawn)(jax.random.split(jax.random.key(0), count))


def _bytes(tree: object) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(tree))


@jax.jit(static_argnums=1)
def _repeated(distinct: Tree, size: int) -> Tree:
    """A batch of this size, with the given rows in turn."""
    return jax.tree.map(lambda x: x[jnp.arange(size) % len(x)], distinct)


class Trial:
    """One method on one device. A CPU that takes the GPU's path keeps its own small chunks."""

    def __init__(self, case: Case, distinct: Problems, device: jax.Device, as_gpu: bool, draws: int | None) -> None:
        name, options = methods.resolve(case.method)  # type: ignore[misc]
        self._solve = Batched(partial(getattr(jaxbc, name), **options))
        self._precision = case.precision
        self._device = device
        self._as_gpu = as_gpu
        self._draws = draws
        self._distinct = jax.device_put(jax.tree.map(lambda x: x.astype(case.precision), distinct), device)

    @contextmanager
    def _settings(self) -> Iterator[None]:
        room = chunks.CPU_CHUNK_BYTES if self._as_gpu and self._device.platform == "cpu" else None
        with (
            jax.enable_x64(self._precision == "float64"),
            guest.working_at(make_single_device_sharding(self._device)),
            devices.AS_GPU(self._as_gpu),
            devices.ROOM(room),
            checked.IS_WANTED(False),
        ):
            yield

    def compile(self) -> None:
        """For the first batch. Its chunks are full, so that larger ones need no other program."""
        began = time.perf_counter()
        with self._settings():
            distinct = Batch.of(0, self._distinct, {})
            full = self._solve.full_size(distinct)
            self._first_size = self._draws or full * math.ceil(FEWEST / full)
            program = self._solve.program(distinct, self._first_size)
        self._program_bytes = memory.compiled_bytes(program.compiled)
        self._compile_seconds = time.perf_counter() - began

    def _timed(self, size: int, seconds: float) -> Rate:
        """The first run of a size is slower, so a second counts, unless the first took over ``seconds``."""
        batch = jax.block_until_ready(_repeated(self._distinct, size))
        for _ in range(2):
            began = time.perf_counter()
            estimate = jax.block_until_ready(self._solve(*batch))
            spent = time.perf_counter() - began
            if spent > seconds:
                break
        held = self._program_bytes + _bytes((batch, estimate))
        first = jax.device_get(_repeated(estimate, min(size, len(self._distinct[1]))))
        return Rate(size, 60 * size / spent, self._compile_seconds, held, first)

    def _most_draws(self) -> float:
        if self._draws is not None:
            return self._draws
        if self._device.platform == "cpu":
            return np.inf
        return DATA_SHARE * devices.chunk_bytes() / _bytes(self._distinct) * len(self._distinct[1])

    def rate(self, seconds: float) -> Rate:
        """The batch doubles until the rate levels off, the memory is full, or a run would take over ``seconds``."""
        with self._settings():
            best = self._timed(self._first_size, seconds)
            while 2 * best.draws <= min(self._most_draws(), seconds * best.per_minute / 60):
                before, best = best, self._timed(2 * best.draws, seconds)
                if best.per_minute < LEVEL * before.per_minute:
                    return max(before, best, key=lambda rate: rate.per_minute)
        return best


def compile_all(trials: Sequence[Trial]) -> None:
    """Side by side."""
    threads = ThreadPoolExecutor(len(trials))
    try:
        list(threads.map(Trial.compile, trials))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def agreement(one: Estimate, other: Estimate, precision: str) -> float:
    """The share of their common problems in which both have the same status, verdicts and resolved values.

    Rounding alone moves the values that the data leave open, in float32 by up to a sixth.
    """
    count = min(len(one.mu), len(other.mu))
    one, other = jax.tree.map(lambda x: x[:count], (one, other))
    is_close = np.isclose(one.mu, other.mu, rtol=ALIKE[precision], atol=0)
    is_same = (one.resolved == other.resolved) & (is_close | ~one.resolved)
    return float(np.mean(is_same.all(1) & (one.status == other.status)))
