"""The transition operator P = I - diag(mu)^-1 L, and the recursion behind every table of arrival chances.

With v(0) the indicator of a target, v(t) = P v(t - 1) is the chance of standing on it after t steps, from each vertex.
Setting v to zero where the walks stop, after each step, leaves the chance of arriving there for the first time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph
from jaxbc.numerics import devices
from jaxbc.numerics.arrays import take_rows
from jaxbc.numerics.linalg import INLINED, small_dot

UNROLLED = 8
"""Tables up to this wide are summed column by column, which fuses into one pass over memory."""
SIDE_BY_SIDE = 4, 16
"""Fewer walks than the first gain less from vector registers than batching costs, and the second fill them."""
CACHED_COLUMNS = 40
"""With neighbour tables, so many targets advance together within a CPU's cache."""
MOST_COLUMNS = 256
"""Elsewhere only the memory limits their number."""


def walks_side_by_side(structure: Structure) -> int:
    """How many of a batch a CPU should step at once. XLA hands a sum of ``INLINED`` terms or more to the library."""
    count = (INLINED - 1) // (structure.size**2 * len(structure.observed))
    return min(count, SIDE_BY_SIDE[1]) if count >= SIDE_BY_SIDE[0] else 1


class Transition(NamedTuple):
    """P, acting on arrays that hold slot x in row ``row[x]``."""

    row: Int[Array, "n"]
    matrix: Float[Array, "n n"] | None
    stay: Float[Array, "n"] | None = None
    tables: tuple[tuple[Int[Array, "_ _"], Float[Array, "_ _"]], ...] = ()

    def apply(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """P @ values."""
        if self.matrix is not None:
            return small_dot(self.matrix, values)
        assert self.stay is not None
        parts = []
        first = 0
        for neighbour, chance in self.tables:
            rows, width = neighbour.shape
            part = self.stay[first : first + rows, None] * values[first : first + rows]
            if width <= UNROLLED:
                for k in range(width):
                    part += chance[:, k, None] * take_rows(values, neighbour[:, k])
            else:
                part += jnp.einsum("rw,rwk->rk", chance, take_rows(values, neighbour), precision="highest")
            parts.append(part)
            first += rows
        return jnp.concatenate(parts)

    def at(self, values: Float[Array, "n k"], slots: slice) -> Float[Array, "_ k"]:
        """The rows of some slots."""
        return values[slots] if self.matrix is not None else take_rows(values, self.row[slots])


def transition(graph: Graph, mu: Float[Array, "n"]) -> Transition:
    """The walk on ``graph``."""
    stay = 1 - graph.degree / mu
    stay -= lax.stop_gradient(jnp.minimum(stay, 0))  # removes rounding below zero, and keeps the slope at the bound
    if graph.row is None:
        matrix = graph.couplings[0] / mu[:, None] + stay[:, None] * np.eye(len(mu), dtype=bool)
        return Transition(jnp.arange(len(mu)), matrix)
    stay, mu = (jnp.zeros_like(mu).at[graph.row].set(x, unique_indices=True) for x in (stay, mu))
    groups = jnp.split(mu, np.cumsum([len(coupling) for coupling in graph.couplings[:-1]], dtype=int))
    parts = zip(graph.tables, graph.couplings, groups, strict=True)
    tables = tuple((jnp.asarray(table.neighbour), coupling / own[:, None]) for table, coupling, own in parts)
    return Transition(jnp.asarray(graph.row), None, stay, tables)


def block_width(sparse: bool) -> int:
    """How many targets to advance together."""
    return CACHED_COLUMNS if sparse and devices.is_cpu() else MOST_COLUMNS


class Recursion(NamedTuple):
    """Walks towards a block of targets, a column each. They stop on their target or, ``to_set``, on any sensor."""

    walk: Transition
    sensors: int
    targets: Int[Array, "k"]
    to_set: bool

    @property
    def sources(self) -> Int[Array, "b"]:
        """The rows of the sensors."""
        return self.walk.row[: self.sensors]

    def start(self) -> Float[Array, "n k"]:
        """The indicator of each target."""
        return (jnp.arange(len(self.walk.row))[:, None] == self.sources[self.targets]).astype(float)

    def stops(self) -> Bool[Array, "n #k"]:
        """Where the walks of each column stop."""
        if self.to_set:
            return jnp.any(jnp.arange(len(self.walk.row))[:, None] == self.sources, 1, keepdims=True)
        return self.start() > 0

    def advance(self, values: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Float[Array, "b k"]]:
        """One step: the values of the walks that go on, and what the sensors see."""
        moved = self.walk.apply(values)
        seen = self.walk.at(moved, slice(self.sensors))
        if self.walk.matrix is not None:
            return jnp.where(self.stops(), 0, moved), seen
        # An update that depends on what was read happens after the read, and so in place.
        columns = jnp.arange(len(self.targets))
        where = self.sources if self.to_set else (self.sources[self.targets], columns)
        arrived = seen if self.to_set else seen[self.targets, columns]
        return moved.at[where].subtract(arrived, mode="promise_in_bounds", wrap_negative_indices=False), seen

    def arrivals(self, steps: int) -> Float[Array, "steps b k"]:
        """The chance that a walk from each sensor stops on each target at each step."""
        # With few neighbour tables, two steps a turn let two buffers alternate, which saves a copy.
        unroll = 2 if 0 < len(self.walk.tables) <= 2 else 1
        return lax.scan(lambda values, _: self.advance(values), self.start(), length=steps, unroll=unroll)[1]

    def arrivals_from_everywhere(self, steps: int) -> Float[Array, "n k steps"]:
        """``arrivals`` for a walk from each slot, with time last."""

        def advance(values: Float[Array, "n k"], _: None) -> tuple[Array, Array]:
            moved = self.walk.apply(values)
            return jnp.where(self.stops(), 0, moved), self.walk.at(moved, slice(None))

        return jnp.moveaxis(lax.scan(advance, self.start(), length=steps)[1], 0, -1)


def arrival_table(graph: Graph, mu: Float[Array, "n"], steps: int, to_set: bool) -> Float[Array, "steps b b"]:
    """First passages between all pairs of sensors or, with ``to_set``, first arrivals at the set of them."""
    walk = transition(graph, mu)
    b = graph.sensors
    width = min(block_width(graph.row is not None), b)

    def block(first: Int[Array, ""] | int) -> Float[Array, "steps b k"]:
        return Recursion(walk, b, first + jnp.arange(width), to_set).arrivals(steps)

    def fill(table: Float[Array, "steps b b"], first: Int[Any, ""]) -> tuple[Array, None]:
        return lax.dynamic_update_slice_in_dim(table, jax.checkpoint(block)(first), first, 2), None

    if width == b:
        return block(0)
    return lax.scan(fill, jnp.zeros((steps, b, b)), np.minimum(np.arange(0, b, width), b - width))[0]
