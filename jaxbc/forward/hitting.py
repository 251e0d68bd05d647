"""The chance that a walk from each hidden vertex meets each sensor before any other: the harmonic basis.

A solve with the Laplacian subtracts weights from degrees, and so loses all that leaves a cluster by weak edges. The
elimination of Grassmann, Taksar and Heyman, Oper. Res. 33 (1985) 1107, only adds, multiplies and divides positive
numbers, so every chance keeps its digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.forward.graph import Graph
from jaxbc.numerics.linalg import dot

BLOCK = 32
"""So many vertices are eliminated together, by a matrix product. Singly, each would pass over the whole table."""


def hitting_chances(graph: Graph) -> Float[Array, "m b"]:
    """They are 0 where no walk goes, and NaN if weights of 0 cut a vertex off."""
    b = graph.sensors
    is_off_diagonal = ~np.eye(len(graph.reached), dtype=bool)[b:]
    weights = jnp.where(is_off_diagonal, -graph.laplacian()[b:], 0)
    unknown = graph.unknown[:, None]
    return unknown * _exits(jnp.where(unknown, weights, 1), b)[:, :b]


def _exits(rows: Float[Array, "k n"], first: Int[Array, ""] | int) -> Float[Array, "k n"]:
    """From the odds of the moves out of k slots, from ``first`` on, to the chances of where a walk leaves them for.

    To eliminate x, each move into it is shared out among the moves out of it:

        odds[y, z] += odds[y, x] odds[x, z] / (sum over z' != x of odds[x, z'])
    """
    count, n = rows.shape
    if count == 1:
        onward = jnp.where(np.arange(n) == first, 0, rows)
        return onward / onward.sum()
    size = BLOCK if count > BLOCK else 1

    def eliminate(odds: Float[Array, "k n"], start: Int[Array, ""]) -> tuple[Array, None]:
        exits = _exits(lax.dynamic_slice_in_dim(odds, start, size), first + start)
        into = lax.dynamic_slice_in_dim(odds, first + start, size, 1)
        is_eliminated = (np.arange(n) >= first + start) & (np.arange(n) < first + start + size)
        odds = jnp.where(is_eliminated, 0, odds + (into * exits if size == 1 else dot(into, exits)))
        return lax.dynamic_update_slice_in_dim(odds, exits, start, 0), None

    starts = np.minimum(np.arange(0, count, size), count - size)  # to eliminate a vertex again changes nothing
    return lax.scan(eliminate, rows, jnp.asarray(starts))[0]
