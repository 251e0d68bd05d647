"""Real random walks.

Alias tables (Walker 1977) make a step in two lookups, however many neighbours the vertex has. Each vertex has 2^k
equally likely slots. A slot holds a move of its own below a threshold, and above it the move of a slot that had chance
to spare. Chances are whole numbers of 2^-31, so every sum in the tables is exact.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxbc.basics.structure import By, Structure, returned, vertex_positions
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.passage import arrivals, require_walk, with_fixed_noise
from jaxbc.model import Network, Passages, Status
from jaxbc.model.arrays import PerVertex
from jaxbc.model.validation import check_walk, nan_unless_ok, require_mu, require_network
from jaxbc.numerics import devices, guest
from jaxbc.numerics.arrays import Numbers, even_parts, namespace, padded, scramble, take_rows
from jaxbc.numerics.guest import entry_point_for_draws
from jaxbc.numerics.programs import run
from jaxbc.numerics.rules import differentiated_as, without_derivative
from jaxbc.numerics.store import jitted

WHOLE = 31
"""The chances at a vertex sum to 2 to this power."""
SHIFT = 5
"""A walker's state is its vertex's first slot, shifted by this, plus the number of bits in a threshold."""
FEWEST_SLOTS = 256
"""Tables are padded to a power of two from here on, so that networks share programs."""
DIVISIBLE = 240
"""A large block's lanes are a multiple of this. XLA's code is three times as slow if its threads get unequal parts."""
BLOCK = 68 * DIVISIBLE
"""The most walks that share their steps' random words. A CPU advances so many together, which stay in its cache."""
GPU_LANES = 2**24
"""Other devices advance blocks with so many walks together: enough to fill a card, in a few hundred MB."""
FEW_WALKS = 2**13
"""A CPU takes a step of so many in 15 microseconds, which leaves nothing for a GPU to gain over its launches."""
NO_DERIVATIVE = (
    "the path of a walk jumps as the chances of its moves change, so it has no derivative in them; differentiate "
    "sample or simulate, or hold the walks fixed with jax.lax.stop_gradient on what they are drawn from"
)


class Slots(NamedTuple):
    """The moves before they are balanced."""

    owner: UInt32[Array, "slots"]
    """The state of the vertex that the slot belongs to."""
    destination: UInt32[Array, "slots"]
    chance: Float[Array, "slots"]


class Moves(NamedTuple):
    """The balanced tables."""

    threshold: UInt32[Array, "slots"]
    destination: UInt32[Array, "2*slots"]
    """For each slot, the state below its threshold and the state above."""

    def step(self, state: UInt32[Array, "*walks"], word: UInt32[Array, "*walks"]) -> UInt32[Array, "*walks"]:
        """Where walks go. The leading bits of the random word choose the slot, and the rest the side."""
        bits = state % 2**SHIFT
        word = word >> 32 - WHOLE
        slot = ((state >> SHIFT) + (word >> bits)).astype(jnp.int32)
        rest = word & (1 << bits) - 1
        return take_rows(self.destination, 2 * slot + (rest >= take_rows(self.threshold, slot)))


class _Plan(NamedTuple):
    states: UInt32[np.ndarray, "n"]
    owner: UInt32[np.ndarray, "slots"]
    destination: UInt32[np.ndarray, "slots"]
    source: Int[np.ndarray, "slots"]
    """Where each slot's chance stands among the stays, the arcs, a zero and a one."""


@lru_cache(maxsize=16)
def _plan(structure: Structure) -> _Plan:
    (tail, head, _) = structure.arcs
    count = structure.neighbours
    n = structure.size
    k = np.ceil(np.log2(count + 1)).astype(np.int64)
    first = np.cumsum(2**k) - 2**k
    used = int(np.sum(2**k))
    size = max(2 ** (used - 1).bit_length(), FEWEST_SLOTS)
    states = first << SHIFT | WHOLE - k
    owner = np.append(np.repeat(states, 2**k), np.arange(used, size) << SHIFT | WHOLE)
    arc_slot = first[tail] + 1 + np.arange(len(tail)) - (np.cumsum(count) - count)[tail]
    destination = owner.copy()
    source = padded(np.full(used, n + len(tail), np.int32), (size,), n + len(tail) + 1)
    destination[arc_slot] = states[head]
    source[arc_slot] = n + np.arange(len(tail))
    source[first] = np.arange(n)
    return _Plan(states.astype(np.uint32), owner.astype(np.uint32), destination.astype(np.uint32), source)


def states(structure: Structure) -> UInt32[np.ndarray, "n"]:
    """The state of a walker on each vertex, ascending."""
    return _plan(structure).states


def slots(net: Network, mu: Float[Numbers, "n"]) -> Slots:
    """Each vertex's stay and then its moves."""
    xp = namespace(net, mu)
    plan = _plan(net.structure)
    (tail, _, edge) = net.structure.arcs
    mu, degree, weights = (xp.asarray(x) for x in (mu, net.degree, net.weights))
    chances = xp.concatenate([xp.maximum(1 - degree / mu, 0), weights[edge] / mu[tail], xp.arange(2, dtype=mu.dtype)])
    return Slots(xp.asarray(plan.owner), xp.asarray(plan.destination), chances[plan.source])


def balance(table: Slots) -> Moves:
    """Build the tables of all vertices at once.

    Lay the deficits of a vertex's light slots end to end, and the surpluses of its heavy ones beside them. A light slot
    is filled by the heavy one beside its start, and a heavy one that gives too much is filled by the next.
    """
    size = len(table.owner)
    first = (table.owner >> SHIFT).astype(jnp.int32)
    index = jnp.arange(size, dtype=jnp.int32)
    capacity = 1 << table.owner % 2**SHIFT

    def by_vertex(reduce: Callable[..., Array], values: Array) -> Array:
        return take_rows(reduce(values, first, size, indices_are_sorted=True), first)

    units = (lax.stop_gradient(table.chance) * 2.0**WHOLE).astype(jnp.uint32)
    largest = by_vertex(jax.ops.segment_min, jnp.where(units == by_vertex(jax.ops.segment_max, units), index, size))
    units += jnp.where(index == largest, np.uint32(2**WHOLE) - by_vertex(jax.ops.segment_sum, units), 0)

    heavy, deficit = units > capacity, capacity - units  # unsigned sums wrap around, and differences undo that
    parts = jnp.stack([jnp.where(heavy, 0, deficit), jnp.where(heavy, -deficit, 0)], 1)
    before = jnp.cumsum(parts, 0, dtype=jnp.uint32) - parts
    before -= take_rows(before, first)
    place = jnp.where(heavy, before[:, 1] + parts[:, 1], before[:, 0])
    order = lax.sort((first, place, ~heavy, index), num_keys=3)[3]

    heavy = take_rows(heavy, order)
    deficit = take_rows(deficit, order)
    lacking = jnp.where(heavy, jnp.cumsum(deficit, dtype=jnp.uint32), deficit)
    next_heavy = lax.cummin(jnp.append(jnp.where(heavy, index, size - 1)[1:], size - 1), reverse=True)
    filler = take_rows(table.destination, take_rows(order, next_heavy))
    lacking, filler = (jnp.zeros_like(x).at[order].set(x, unique_indices=True) for x in (lacking, filler))
    return Moves(capacity - lacking, jnp.stack([table.destination, filler], 1).ravel())


def _arrival_times(
    key: Array,
    seeds: UInt32[Array, "lanes"],
    moves: Moves,
    source: UInt32[Array, ""],
    target: UInt32[Array, ""],
    steps: int,
) -> Int[Array, "lanes"]:
    """The step at which each walk of a block first stands on the target, or 0.

    Fresh random words would take most of the time. So each lane has one and each step gets one, and a walk's word at a
    step is the scrambled sum of the two. The walks of a block are independent given the words of its steps, and the
    blocks are independent given those of the lanes.
    """
    shifts = jax.random.bits(key, (steps,), jnp.uint32)

    def advance(state: Int[Array, "lanes"], step: tuple[Array, Array]) -> tuple[Array, None]:
        t, shift = step  # a walk that arrived at step t holds -t for ever
        moved = moves.step(jnp.maximum(state, 0).astype(jnp.uint32), scramble(seeds + shift)).astype(jnp.int32)
        return jnp.where(state < 0, state, jnp.where(moved == target.astype(jnp.int32), -t, moved)), None

    times = jnp.arange(1, steps + 1, dtype=jnp.int32)
    return jnp.maximum(-lax.scan(advance, jnp.full(len(seeds), source, jnp.int32), (times, shifts))[0], 0)


@entry_point_for_draws
def simulate(key: Array, net: Network, mu: PerVertex, steps: int, walks: int) -> Passages:
    """Run independent walks for each ordered pair of observed vertices, and count their first passages.

    The counts have the derivatives that `sample` gives them.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The number of walks for each ordered pair of observed vertices.

    Returns:
        The histograms.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> jaxbc.simulate(jax.random.key(0), net, mu, steps=9, walks=1000).counts.shape
        (9, 1, 1)
    """
    values, steps = require_walk(net, mu, steps)
    walks = whole_number("walks", walks, most=2**31 - 1 - BLOCK)
    with guest.on_cpu_if(len(net.observed) ** 2 * walks <= FEW_WALKS):
        return run(_simulate, net, values, key, chunk=None, check=check_walk, steps=steps, walks=walks)


def _simulate(
    net: Network, mu: Float[Array, "n"], key: Array, status: Int[Array, ""], steps: int, walks: int
) -> Passages:
    sensors = states(net.structure)[net.observed]
    data = _histograms(key, slots(net, mu), sensors, status, steps, walks)

    def as_sampled(counts: Array, net: Network, mu: Array, status: Array) -> Float[Array, "steps b b"]:
        return with_fixed_noise(counts, arrivals(net, mu, status, steps, to_set=False), walks)

    return replace(data, counts=differentiated_as(as_sampled)(lambda counts, *_: counts)(data.counts, net, mu, status))


@jitted("steps", "walks")
def _histograms(
    key: Array, slots: Slots, sensors: UInt32[Array, "b"], status: Int[Array, ""], steps: int, walks: int
) -> Passages:
    """A job is one block of one pair's walks. Its draws do not depend on which jobs run beside it."""
    moves = balance(slots)
    b = len(sensors)
    blocks, lanes = even_parts(walks, BLOCK)
    if 2 * lanes > BLOCK:
        lanes += -lanes % DIVISIBLE
    rounds, together = even_parts(b * b * blocks, (BLOCK if devices.is_cpu() else GPU_LANES) // lanes)
    seed_key, job_key = jax.random.split(key)
    seeds = jax.random.bits(seed_key, (lanes,), jnp.uint32)

    def histogram(job: Int[Array, ""]) -> Int[Array, "steps"]:
        source, target, block = jnp.unravel_index(job, (b, b, blocks))
        times = _arrival_times(jax.random.fold_in(job_key, job), seeds, moves, sensors[source], sensors[target], steps)
        wanted = jnp.arange(lanes, dtype=jnp.int32) < walks - block * lanes
        return jnp.zeros(steps + 1, jnp.int32).at[jnp.where(wanted, times, 0)].add(1, mode="promise_in_bounds")[1:]

    def add_round(number: Int[Array, ""], total: Int[Array, "pairs steps"]) -> Int[Array, "pairs steps"]:
        jobs = (number * together + jnp.arange(together)).astype(jnp.int32)
        return total.at[jobs // blocks].add(jax.vmap(histogram)(jobs), mode="drop")

    counts = lax.fori_loop(0, rounds, add_round, jnp.zeros((b * b, steps), jnp.int32)).T.reshape(steps, b, b)
    return Passages(nan_unless_ok(status, counts.astype(float)), jnp.full((b, b), walks, float))


@entry_point_for_draws
def simulate_trajectories(
    key: Array,
    net: Network,
    mu: PerVertex,
    length: int,
    walks: int = 1,
    *,
    start: Hashable | None = None,
    by: By = None,
) -> Int[Array, "walks length"]:
    """Run walks, and keep the vertex of each at each step.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        length: The steps of each walk.
        walks: The number of walks.
        start: The first vertex. By default it is drawn from the stationary distribution mu / sum(mu).
        by: "label" or "position", for an integer `start` that could be either.

    Returns:
        Positions of vertices, (walks, length). Bad traced input gives -2 throughout, which `Sightings` refuses.

    Raises:
        InputError: If concrete input is not valid, or under a derivative in the weights or in mu.

    Examples:
        >>> jaxbc.simulate_trajectories(jax.random.key(0), net, mu, length=50, walks=2).shape
        (2, 50)
    """
    require_network(net, observed=False)
    values = require_mu(net, mu)
    length = whole_number("length", length)
    walks = whole_number("walks", walks)
    if length * walks >= 2**31:
        raise InputError(
            f"{walks:,} walks of {length:,} steps need {walks * length / 2**28:,.0f} GB; draw them in parts"
        )
    if start is not None:
        (start,) = vertex_positions(net.labels, [start], "start", by)
    odds = values if start is None else (np.arange(len(values)) == start).astype(values.dtype)
    with guest.on_cpu_if(walks <= FEW_WALKS):
        paths = run(trajectories, net, values, key, odds, chunk=None, check=check_walk, length=length, walks=walks)
    return returned(paths)


def trajectories(
    net: Network,
    mu: Float[Numbers, "n"],
    key: Array,
    odds: Float[Numbers, "n"],
    status: Int[Array, ""],
    length: int,
    walks: int,
) -> Int[Array, "walks length"]:
    """Walks that start on each vertex in proportion to ``odds``."""
    net, mu, odds = without_derivative(NO_DERIVATIVE, (net, mu, odds))
    return _paths(key, slots(net, mu), states(net.structure), odds, status, length, walks)


@jitted("length", "walks")
def _paths(
    key: Array,
    slots: Slots,
    states: UInt32[Array, "n"],
    odds: Float[Array, "n"],
    status: Int[Array, ""],
    length: int,
    walks: int,
) -> Int[Array, "walks length"]:
    moves = balance(slots)
    (start_key, step_key) = jax.random.split(key)
    origin = jax.random.choice(start_key, states, (walks,), p=odds / odds.sum())
    vertex = jnp.zeros(len(slots.owner), jnp.int32).at[states >> SHIFT].set(np.arange(len(odds), dtype=np.int32))

    def advance(state: UInt32[Array, "walks"], words: UInt32[Array, "walks"]) -> tuple[Array, Array]:
        return moves.step(state, words), take_rows(vertex, state >> SHIFT)

    path = lax.scan(advance, origin, jax.random.bits(step_key, (length, walks), jnp.uint32))[1].T
    return jnp.where(status == Status.OK, path, -2)
