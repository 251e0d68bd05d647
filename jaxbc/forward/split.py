"""Missed reads, as a larger network.

A sensor that records each stay with the chance q is split into a seen copy with the part q of its mu, and a hidden
copy with the rest. An edge between two copies has its weight times both their parts. In clock time that is the same
walk, and the log is a complete log of the seen copies.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.numerics.arrays import epsilon


def copies(
    size: int, sensors: Int[np.ndarray, "b"], detection: Float[Any, "b"], xp: Any = jnp
) -> tuple[Int[np.ndarray, "n+b"], Float[Any, "n+b"]]:
    """The vertex that each copy stands for, and its part. The hidden copies come last, and none is quite empty."""
    missed = 1 - detection * (1 - epsilon() ** 0.5)
    seen = 1 - ((np.arange(size)[:, None] == sensors) * missed).sum(1)
    return np.append(np.arange(size), sensors), xp.concatenate([seen, missed])


@lru_cache(maxsize=4)
def _split_structure(structure: Structure) -> tuple[Structure, Int[np.ndarray, "split_edges"]]:
    """Also the edge that each new one stands for."""
    n = structure.size
    hidden = np.arange(n)
    hidden[structure.observed] = n + np.arange(len(structure.observed))
    tail, head = structure.edges.T
    ends = np.concatenate([np.column_stack([x, y]) for x in (tail, hidden[tail]) for y in (head, hidden[head])])
    ends, first = np.unique(ends, axis=0, return_index=True)
    return Structure(tuple(range(n + len(structure.observed))), ends, structure.observed, True), first % len(tail)


def split(
    structure: Structure, weights: Float[np.ndarray, "edges"], mu: Float[np.ndarray, "n"], detection: Any
) -> tuple[Structure, Float[np.ndarray, "_"], Float[np.ndarray, "_"]]:
    """A walk on the host as its sensors record it. Without a ``detection`` it stays as it is."""
    if detection is None:
        return structure, weights, mu
    larger, edge = _split_structure(structure)
    origin, part = copies(structure.size, structure.observed, np.asarray(detection, float), np)
    return larger, weights[edge] * part[larger.edges].prod(1), mu[origin] * part
