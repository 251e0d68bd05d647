"""The transition operator P = I - diag(mu)^-1 L, as a matrix or by neighbour tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.forward.graph import Graph
from jaxbc.numerics.arrays import take_rows
from jaxbc.numerics.kernels import INLINED, small_dot

UNROLLED = 8
"""Tables up to this wide are summed column by column, which fuses into one pass over memory."""
SIDE_BY_SIDE = 4, 16
"""Fewer walks than the first gain less from vector registers than batching costs, and the second fill them."""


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
