"""The transition operator P = I - diag(mu)^-1 L, dense for small networks and by neighbour tables otherwise."""

from functools import lru_cache
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.model.network import Network
from jaxbc.model.structure import Structure

UNROLLED = 8
"""Tables up to this wide are summed column by column, which fuses into one pass over memory."""


class Transition(NamedTuple):
    """P, acting on arrays whose first axis holds vertex x at ``row[x]``."""

    row: Annotated[Array, "n"]
    matrix: Annotated[Array, "n n"] | None
    stay: Annotated[Array, "n"] | None = None
    tables: tuple[tuple[Annotated[Array, "rows width"], Annotated[Array, "rows width"]], ...] = ()

    def apply(self, values: Annotated[Array, "n ..."]) -> Annotated[Array, "n ..."]:
        """P @ values."""

        def wide(chances: Array) -> Array:
            return chances.reshape(chances.shape + (1,) * (values.ndim - 1))

        if self.matrix is not None and len(self.matrix) * values.size <= 4096:  # a library call would cost more
            return jnp.sum(wide(self.matrix) * values, 1)
        if self.matrix is not None:
            return jnp.matmul(self.matrix, values.reshape(len(values), -1), precision="highest").reshape(values.shape)
        assert self.stay is not None
        parts, first = [], 0
        for neighbour, chance in self.tables:
            rows, width = neighbour.shape
            part = wide(self.stay[first : first + rows]) * values[first : first + rows]
            if width <= UNROLLED:
                for k in range(width):
                    part += wide(chance[:, k]) * take_rows(values, neighbour[:, k])
            else:
                part += jnp.einsum("rw,rw...->r...", chance, take_rows(values, neighbour), precision="highest")
            parts.append(part)
            first += rows
        return jnp.concatenate(parts)


def take_rows(values: Annotated[Array, "n ..."], rows: Annotated[Array, "*shape"]) -> Annotated[Array, "*shape ..."]:
    """``values[rows]`` for indices known to be in range."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def is_sparse(structure: Structure) -> bool:
    """Whether tables beat a matrix product, which does about twelve times as many entries a second."""
    return structure.size**2 > 12 * (2 * len(structure.edges) + structure.size)


@lru_cache(maxsize=16)
def _layout(structure: Structure) -> tuple[np.ndarray, tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]]:
    """Group vertices by their number of neighbours, so that padding at most doubles the work, hubs or not.

    Returns the row of each vertex, and per group its vertices, their neighbours' rows and the edges to them.
    """
    _, head, edge = structure.arcs
    count = structure.neighbours
    group = np.ceil(np.log2(np.maximum(count, 4)))
    order = np.argsort(group, kind="stable")
    row = np.argsort(order).astype(np.int32)
    first = np.cumsum(count) - count
    groups = []
    for level in np.unique(group):
        members = np.flatnonzero(group == level)
        slot = np.arange(count[members].max())
        real = slot < count[members, None]
        arc = np.where(real, first[members, None] + slot, 0)
        neighbour = row[np.where(real, head[arc], members[:, None])]
        groups.append((members, neighbour, np.where(real, edge[arc], len(structure.edges))))
    return row, tuple(groups)


def transition(net: Network, mu: Annotated[Array, "n"]) -> Transition:
    """The walk on ``net``, in whichever form is faster."""
    stay = 1 - net.degree / mu
    stay -= lax.stop_gradient(jnp.minimum(stay, 0))  # removes rounding below zero, and keeps the slope at the bound
    if not is_sparse(net.structure):
        return Transition(
            jnp.arange(len(mu)), net.to_dense() / mu[:, None] + stay[:, None] * np.eye(len(mu), dtype=bool)
        )
    row, groups = _layout(net.structure)
    weights = jnp.append(net.weights, 0)
    tables = tuple((jnp.asarray(neighbour), weights[edge] / mu[members, None]) for members, neighbour, edge in groups)
    return Transition(jnp.asarray(row), None, stay[np.argsort(row)], tables)
