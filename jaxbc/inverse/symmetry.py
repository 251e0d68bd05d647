"""Hidden vertices that a symmetry can swap, which the Fisher matrix does not show.

Colour refinement finds every automorphism that fixes the observed vertices and keeps the weights. On rare, very
regular graphs it also joins vertices that none swaps, which errs on the safe side.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.structure import Structure
from jaxbc.numerics.arrays import concrete, frozen, namespace, scramble
from jaxbc.numerics.pool import Stage, work_through

EQUAL = 1e-6
"""Weights that differ by less than this fraction count as equal."""
ALIKE_SPREADS = 2.5
"""Two uncertain weights that differ by fewer spreads could be each other's, at odds of 1 to 20 or better."""
MOST_ROUNDS = 256
"""Of refinement. Vertices that differ only further away than this are beyond any horizon in use."""


def _groups(major: Int[Any, "k"], minor: Any, gap: Any = None) -> Int[Any, "k"]:
    """Number from 0 the groups with equal ``major``, and ``minor`` equal or within the fraction ``gap``."""
    xp = namespace(major, minor, gap)
    order = xp.lexsort((minor, major))
    major, minor = xp.asarray(major)[order], xp.asarray(minor)[order]
    apart = (major[1:] != major[:-1]) | (minor[1:] > (minor[:-1] if gap is None else minor[:-1] * (1 + gap)))
    return xp.cumsum(xp.append(False, apart), dtype=np.int32)[xp.argsort(order)]


def _refined(structure: Structure, colour: Int[np.ndarray, "n"], shade: Int[Any, "edges"]) -> Int[Any, "n"]:
    """Split the colours until vertices of one colour see the same colours across the same shades of edge."""
    xp, (_, head, edge) = namespace(shade), structure.arcs
    across, bounds = scramble(shade.astype(np.uint32) + 1)[edge], np.append(0, np.cumsum(structure.neighbours))

    def split(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        colour, _, rounds = state
        seen = scramble(scramble(~colour.astype(np.uint32))[head] + across)
        around = xp.diff(xp.append(np.uint32(0), xp.cumsum(seen, dtype=np.uint32))[bounds])
        finer = _groups(colour, around)
        return finer, finer.max() > colour.max(), rounds + 1

    start = xp.asarray(colour) + 0 * shade[0], np.True_, np.int32(0)
    return work_through([Stage(lambda state: state[1] & (state[2] < MOST_ROUNDS), split)], start)[0]


@lru_cache(maxsize=16)
def _plain_colours(structure: Structure) -> Int[np.ndarray, "n"]:
    """Classes by the edges alone, which weights can only split. Vertices that no walk reaches stand alone."""
    alone = np.append(structure.observed, structure.unreachable)
    colour = np.zeros(structure.size, np.int32)
    colour[alone] = np.arange(len(alone)) + bool(len(structure.unknown))
    return _refined(structure, colour, np.zeros(len(structure.edges), np.int32))


def alike_gap(spread: Any) -> Any:
    """The fraction within which weights count as equal, if their logs are uncertain by ``spread``."""
    xp = namespace(spread)
    return EQUAL + xp.expm1(ALIKE_SPREADS * xp.asarray(spread))


def has_lookalikes(structure: Structure) -> bool:
    """Whether some weights would make two vertices symmetric."""
    return bool(_plain_colours(structure).max() + 1 < structure.size)


def colours(net: Network, gap: Any = EQUAL) -> Int[Any, "n"]:
    """The class of each vertex, taking weights within the fraction ``gap`` as equal."""
    plain = _plain_colours(net.structure)
    if not has_lookalikes(net.structure):
        return plain
    kind = _groups(plain[net.edges].min(1), plain[net.edges].max(1))  # only edges of one kind can change places
    return _refined(net.structure, plain, _groups(kind, *frozen((net.weights, gap))))


class Classes(NamedTuple):
    """The class of each slot; None where it is known while tracing that each stands alone."""

    number: Int[Array, "n"] | None

    @staticmethod
    def of(net: Network, layout: Layout, gap: Any = EQUAL) -> "Classes":
        """The vertices that a symmetry swaps. A ``gap`` of None takes all weights as equal."""
        if not concrete(net) and not has_lookalikes(net.structure):
            return Classes(None)
        number = layout.pack(_plain_colours(net.structure) if gap is None else colours(net, gap), -1)
        spare = net.structure.size + np.cumsum(layout.pack(np.zeros(net.structure.size, int), 1)) - 1
        return Classes(namespace(number).where(number < 0, spare.astype(np.int32), number))

    def size(self) -> Any:
        """At each slot, the size of its class."""
        return 1 if self.number is None else jnp.bincount(self.number, length=len(self.number))[self.number]

    def any(self) -> Any:
        """Whether some class has several members."""
        return jnp.any(jnp.asarray(self.size()) > 1)

    def mean(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """At each slot, the mean over its class."""
        if self.number is None:
            return values
        return jax.ops.segment_sum(values, self.number, len(values))[self.number] / self.size()[:, None]

    def max(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """At each slot, the greatest value in its class."""
        return values if self.number is None else jax.ops.segment_max(values, self.number, len(values))[self.number]

    def uneven(self) -> Any:
        """Offsets within (-1/2, 1/2) that differ inside each class. An even start would sit on a saddle."""
        if self.number is None:
            return 0.0
        xp = namespace(self)
        order = xp.argsort(self.number, stable=True)
        first, stop = (xp.searchsorted(self.number[order], self.number, side) for side in ("left", "right"))
        return (xp.argsort(order) + 0.5 - first) / (stop - first) - 0.5

    def close_pairs(self, degree: Float[Array, "n"], place: Float[Array, "n"], rank: Any) -> Any:
        """In each class, the two members that are closest in degree, or the next closest for a greater ``rank``.

        They are the likeliest rivals. ``place`` settles ties.
        """
        if self.number is None:
            return False
        index = jnp.arange(len(degree))
        group, degree, place, order = jax.lax.sort((self.number, degree, place, index), num_keys=3)
        has_next = jnp.append(group[1:] == group[:-1], False)
        gap = jnp.where(has_next, jnp.roll(degree, -1) / degree, jnp.inf)
        by_gap = jax.lax.sort((group, gap, place, index), num_keys=3)[-1]
        first = jax.ops.segment_min(index, group, len(index))[group]
        lower = has_next & (index == by_gap[first + rank % jnp.maximum(self.size()[order] - 1, 1)])
        return jnp.zeros(len(index), bool).at[order].set(lower | jnp.roll(lower, 1), unique_indices=True)

    def rotated(
        self, values: Float[Array, "n"], moving: Bool[Array, "n"], place: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """Pass values on by one among the ``moving`` slots of each class, in the order of ``place``."""
        if self.number is None:
            return values
        index = jnp.arange(len(values))
        group, _, order = jax.lax.sort((jnp.where(moving, self.number, len(values) + index), place, index), num_keys=2)
        first = jax.ops.segment_min(index, group, 2 * len(values))[group]
        following = jnp.where(jnp.append(group[1:], -1) == group, index + 1, first)
        return values.at[order].set(values[order[following]], unique_indices=True)
