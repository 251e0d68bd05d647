"""Alias tables (Walker 1977): a step of a walk in two lookups, however many neighbours the vertex has.

Each vertex has 2^k equally likely slots. A slot holds a move of its own below a threshold, and above it the move of
a slot that had chance to spare. Chances are whole numbers of 2^-31, so every sum here is exact.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxbc.basics.structure import Structure
from jaxbc.model.network import Network
from jaxbc.numerics.arrays import Numbers, take_rows
from jaxbc.numerics.host import namespace, padded

WHOLE = 31
"""The chances at a vertex sum to 2 to this power."""
SHIFT = 5
"""A walker's state is its vertex's first slot, shifted by this, plus the number of bits in a threshold."""
FEWEST_SLOTS = 256
"""Tables are padded to a power of two from here on, so that networks share programs."""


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
