"""A network as the numerical core sees it: arrays alone. Its vertices sit in slots, the observed ones first."""

from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.numerics.arrays import Numbers


class Table(NamedTuple):
    """The edges at some vertices. Missing ones point past the last edge."""

    edge: Int[Numbers, "rows width"]
    neighbour: Int[Numbers, "rows width"] | None
    """The row at the other end; None for a square table with a column for each slot."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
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
