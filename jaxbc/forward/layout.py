"""A network as the numerical core sees it, which is arrays alone, and the way there from its order of vertices.

Its vertices sit in slots, the observed ones first. For concrete input the observed and the hidden vertices are each
padded to one of a few sizes, with vertices that have no edge. So one compiled program serves many networks.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, singledispatch
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.structure import Structure
from jaxbc.model import Network
from jaxbc.numerics.arrays import Numbers, concrete, namespace, on_host, padded, pytree

SIZES = (4, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024)
"""What counts are padded to. Padding at most doubles the work of a fit, except of those that take milliseconds."""
MOST_PADDED = 256
"""With more vertices than this, running takes longer than compiling, and padding would cost more than it saves."""
TABLE_COST = 12
"""A matrix product does about this many entries in the time that a neighbour table does one."""
NARROWEST = 4
"""Vertices with up to this many neighbours share one table."""


class Table(NamedTuple):
    """The edges at some vertices. Missing ones point past the last edge."""

    edge: Int[Numbers, "rows width"]
    neighbour: Int[Numbers, "rows width"] | None
    """The row at the other end; None for a square table with a column for each slot."""


@pytree
class Graph:
    """One square table, or a table for each group of vertices with about as many neighbours."""

    sensors: int = field(metadata={"static": True})
    """How many slots are set aside for observed vertices."""
    reached: Bool[Array, "n"]
    """False for padding, and for vertices that no walk from a sensor reaches."""
    ends: Int[Numbers, "edges 2"]
    tables: tuple[Table, ...]
    row: Int[Numbers, "n"] | None
    """Where each slot stands in the tables, if not in its own place."""
    weights: Float[Array, "edges"]
    couplings: tuple[Float[Array, "_ _"], ...]
    """The weights, in the shape of each table."""
    degree: Float[Array, "n"]

    @property
    def unknown(self) -> Bool[Array, "m"]:
        """Which hidden slots the data can speak of."""
        return self.reached[self.sensors :]

    @property
    def divisor(self) -> Float[Array, "n"]:
        """The degree, or 1 at a slot without edges."""
        return jnp.where(self.degree > 0, self.degree, 1)

    @property
    def slots(self) -> "Slots":
        """Its sizes."""
        return Slots(self.sensors, len(self.reached) - self.sensors, len(self.ends), self.row is not None)

    def with_weights(self, weights: Float[Array, "edges"], xp: ModuleType = jnp) -> "Graph":
        """The same edges with other weights."""
        couplings = tuple(xp.append(weights, xp.zeros(1, weights.dtype))[table.edge] for table in self.tables)
        degree = xp.concatenate([coupling.sum(1) for coupling in couplings])
        degree = degree if self.row is None else degree[self.row]
        return replace(self, weights=weights, couplings=couplings, degree=degree)

    def laplacian(self) -> Float[Array, "n n"]:
        """L = diag(deg) - w."""
        w = self.couplings[0]
        if self.row is not None:
            w = jnp.zeros((len(self.row),) * 2).at[self.ends[:, 0], self.ends[:, 1]].set(self.weights)
            w += w.T
        return self.degree[:, None] * np.eye(len(w), dtype=bool) - w

    def grounded(self) -> Float[Array, "m m"]:
        """The Laplacian between the hidden slots, with the identity where no walk goes."""
        unknown = self.unknown
        b = self.sensors
        return jnp.where(unknown[:, None] & unknown, self.laplacian()[b:, b:], jnp.eye(len(unknown)))


@dataclass(frozen=True)
class Slots:
    """The sizes of a ``Graph``. There is always a hidden slot, so that no matrix is empty."""

    sensors: int
    hidden: int
    edges: int
    sparse: bool

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.sensors + self.hidden


def is_sparse(structure: Structure) -> bool:
    """Whether neighbour tables beat a matrix product."""
    return structure.size**2 > TABLE_COST * (2 * len(structure.edges) + structure.size)


def padded_size(count: int) -> int:
    """The least of ``SIZES`` that holds ``count``, or ``count`` itself beyond them."""
    return next((size for size in SIZES if size >= count), count)


def padded_hidden(count: int) -> int:
    """The same for hidden vertices, of which the smallest networks share one number."""
    return padded_size(max(count, 2 * SIZES[0]))


@dataclass(frozen=True)
class Layout(Slots):
    """The slots of a network's vertices."""

    structure: Structure

    @staticmethod
    def of(net: Network, *, pad: bool = True, fitted_edges: bool = False, dense: bool = False) -> "Layout":
        """Padded if the weights are concrete. Under ``jit`` the caller's program is tied to one network anyway.

        Work that is ``dense`` holds matrices of all pairs. Beside those, neighbour tables save a small network little
        time, and they take longer to compile.
        """
        is_small = net.structure.size <= MOST_PADDED
        return layout_of(net.structure, pad and is_small and concrete(net), fitted_edges, dense and is_small)

    @staticmethod
    def own(structure: Structure, dense: bool = False) -> "Layout":
        """Without padding, and so with shapes that suit this network alone."""
        hidden = max(len(structure.hidden), 1)
        return Layout(
            len(structure.observed), hidden, len(structure.edges), is_sparse(structure) and not dense, structure
        )

    @staticmethod
    def shared(structure: Structure, sensors: int, hidden: int, fitted_edges: bool) -> "Layout":
        """With shapes that suit every network which fits into so many slots."""
        every_pair = (sensors + hidden) * (sensors + hidden - 1) // 2  # idle edges cost nothing unless they are fitted
        edges = padded_size(max(len(structure.edges), 16)) if fitted_edges else every_pair
        return Layout(sensors, hidden, edges, False, structure)

    @cached_property
    def slot(self) -> Int[np.ndarray, "vertices"]:
        """The slot of each vertex. Among the hidden ones, those that walks reach come first."""
        structure = self.structure
        slot = np.empty(self.structure.size, np.int32)
        slot[structure.observed] = np.arange(len(structure.observed))
        slot[np.append(structure.unknown, structure.unreachable)] = self.sensors + np.arange(len(structure.hidden))
        return slot

    def pack(self, values: Shaped[Numbers, "vertices"], fill: float = 0) -> Shaped[Any, "n"]:
        """From the network's order to the slots."""
        vertex = np.full(self.size, len(self.slot))
        vertex[self.slot] = np.arange(len(self.slot))
        return padded(values, (len(values) + 1,), fill)[vertex]

    def pairs(self, values: Shaped[Array, "*lead b b"]) -> Shaped[Array, "*lead _ _"]:
        """Pad a table over pairs of sensors."""
        return padded(values, (*values.shape[:-2], self.sensors, self.sensors))

    def by_sensor(self, values: Shaped[Array, "*lead b"], fill: float = 0) -> Shaped[Array, "*lead _"]:
        """Pad a row over the sensors."""
        return padded(values, (*values.shape[:-1], self.sensors), fill)

    def unpack(self, values: Shaped[Array, "n ..."]) -> Shaped[Array, "vertices ..."]:
        """From the slots to the network's order."""
        return on_host(values)[self.slot]

    def graph(self, weights: Float[Any, "_"]) -> Graph:
        """The network with these weights."""
        return self.unweighted.with_weights(padded(weights, (self.edges,)), namespace(weights))

    @cached_property
    def unweighted(self) -> Graph:
        """The network with its edges alone, until ``with_weights`` completes it."""
        structure = self.structure
        (tail, head, edge) = self.structure.arcs
        reached: Any = np.zeros(self.size, bool)
        reached[self.slot[np.append(structure.observed, structure.unknown)]] = True
        ends = padded(self.slot[structure.edges], (self.edges, 2))
        tail = self.slot[tail]
        head = self.slot[head]
        row = None
        if self.sparse:
            row, tables = _neighbour_tables(self.size, tail, head, edge)
        else:
            square = np.full((self.size,) * 2, self.edges, np.int32)
            square[tail, head] = edge
            tables = (Table(square, None),)
        absent: Any = None
        return Graph(self.sensors, reached, ends, tables, row, absent, (), absent)


@singledispatch
@lru_cache(maxsize=32)
def layout_of(structure: Any, pad: bool, fitted_edges: bool, dense: bool) -> Layout:
    """That of a ``Structure``. A sweep registers its own kind, whose slots are traced."""
    if not pad:
        return Layout.own(structure, dense)
    return Layout.shared(
        structure, padded_size(len(structure.observed)), padded_hidden(len(structure.hidden)), fitted_edges
    )


def _neighbour_tables(
    size: int, tail: Int[np.ndarray, "arcs"], head: Int[np.ndarray, "arcs"], edge: Int[np.ndarray, "arcs"]
) -> tuple[Int[np.ndarray, "n"], tuple[Table, ...]]:
    """Group vertices by their number of neighbours, so that padding at most doubles the work, hubs or not."""
    order = np.lexsort((head, tail))
    count = np.bincount(tail, minlength=size)
    head = head[order]
    edge = edge[order]
    first = np.cumsum(count) - count
    group = np.ceil(np.log2(np.maximum(count, NARROWEST)))
    row = np.argsort(np.argsort(group, kind="stable")).astype(np.int32)
    tables = []
    for level in np.unique(group):
        members = np.flatnonzero(group == level)
        column = np.arange(max(count[members].max(), 1))
        real = column < count[members, None]
        arc = np.where(real, first[members, None] + column, 0)
        edges = np.where(real, edge[arc], len(edge) // 2).astype(np.int32)
        others = row[np.where(real, head[arc], members[:, None])]
        tables.append(Table(edges, others))
    return row, tuple(tables)
