"""How many problems a device solves in a minute, and whether it finds what the CPU finds."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jax.sharding import make_single_device_sharding
from jaxtyping import Float

import jaxbc
from jaxbc.inverse.calls import reference
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.numerics import chunks, devices, memory, placement
from jaxbc.numerics.flattened import Batch
from jaxbc.numerics.parallel import Batched
from jaxbc.studies import methods

Tree = TypeVar("Tree")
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

    with jax.enable_x64(True), placement.working_at(make_single_device_sharding(device)):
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
            placement.working_at(make_single_device_sharding(self._device)),
            devices.AS_GPU(self._as_gpu),
            devices.ROOM(room),
            reference.IS_WANTED(False),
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
