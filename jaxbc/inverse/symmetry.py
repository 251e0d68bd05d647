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

from jaxbc.basics.structure import Structure
from jaxbc.forward.graph import Graph, Layout
from jaxbc.model.network import Network
from jaxbc.numerics.arrays import concrete, frozen, namespace, scramble, sums_at
from jaxbc.numerics.pool import Stage, work_through
from jaxbc.numerics.programs import branch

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
    major = xp.asarray(major)[order]
    minor = xp.asarray(minor)[order]
    apart = (major[1:] != major[:-1]) | (minor[1:] > (minor[:-1] if gap is None else minor[:-1] * (1 + gap)))
    return xp.cumsum(xp.append(False, apart), dtype=np.int32)[xp.argsort(order)]


class _Colouring(NamedTuple):
    colour: Int[Any, "n"]
    classes: Int[Any, ""]
    may_split: Bool[Any, ""]
    rounds: Int[Any, ""]


def _refined(ends: Int[Any, "edges 2"], colour: Int[Any, "n"], shade: Int[Any, "edges"]) -> Int[Any, "n"]:
    """Split the colours until vertices of one colour see the same colours across the same shades of edge."""
    xp = namespace(ends, colour, shade)
    across = scramble(shade.astype(np.uint32) + 1)[:, None]

    def split(last: _Colouring) -> _Colouring:
        seen = scramble(scramble(~last.colour.astype(np.uint32))[ends[:, ::-1]] + across)
        finer = _groups(last.colour, sums_at(ends.ravel(), seen.ravel(), len(colour)))
        classes = finer.max() + 1
        return _Colouring(finer, classes, (last.classes < classes) & (classes < len(colour)), last.rounds + 1)

    start = _Colouring(xp.asarray(colour) + 0 * shade[0], np.int32(0), np.True_, np.int32(0))
    return work_through([Stage(lambda now: now.may_split & (now.rounds < MOST_ROUNDS), split)], start).colour


def _by_weight(ends: Int[Any, "edges 2"], plain: Int[Any, "n"], weights: Float[Any, "edges"], gap: Any) -> Any:
    """Split the ``plain`` colours by the weights."""
    kind = scramble(plain.astype(np.uint32))[ends].sum(1, np.uint32)  # only edges of one kind can change places
    return _refined(ends, plain, _groups(kind, *frozen((weights, gap))))


@lru_cache(maxsize=16)
def _plain_colours(structure: Structure) -> Int[np.ndarray, "n"]:
    """Classes by the edges alone, which weights can only split. Vertices that no walk reaches stand alone."""
    alone = np.append(structure.observed, structure.unreachable)
    colour = np.zeros(structure.size, np.int32)
    colour[alone] = np.arange(len(alone)) + 1
    return _refined(structure.edges, colour, np.zeros(len(structure.edges), np.int32))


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
    return _by_weight(net.edges, plain, net.weights, gap) if has_lookalikes(net.structure) else plain


def _by_slot(layout: Layout, colour: Int[Any, "vertices"]) -> Int[Any, "n"]:
    """Each slot of padding gets a class of its own."""
    size = layout.structure.size
    number = layout.pack(colour, -1)
    spare = size + np.cumsum(layout.pack(np.zeros(size, int), 1)) - 1
    return namespace(number).where(number < 0, spare.astype(np.int32), number)


class Lookalikes(NamedTuple):
    """The hidden vertices that a symmetry would swap if all weights were equal."""

    number: Int[Any, "m"]
    """The class of each hidden slot."""
    size: Int[Any, "m"]
    offset: Float[Any, "m"]
    """Within (-1/2, 1/2), and different inside each class. An even start would sit on a saddle."""

    @staticmethod
    def of(layout: Layout, dtype: Any) -> "Lookalikes":
        """They follow from the structure alone."""
        number = _by_slot(layout, _plain_colours(layout.structure))[layout.sensors :]
        order = np.argsort(number, kind="stable")
        rank = np.argsort(order) - np.searchsorted(number[order], number)
        size = np.bincount(number)[number].astype(np.int32)
        return Lookalikes(number, size, ((rank + 0.5) / size - 0.5).astype(dtype))

    def pairs(self) -> Bool[Any, "m m"]:
        """Which two slots are of one class."""
        return self.number[:, None] == self.number


class Classes(NamedTuple):
    """The slots that a symmetry swaps: the class of each, or None if it is known while tracing that there are none."""

    number: Int[Any, "n"] | None

    @staticmethod
    def of(graph: Graph, lookalikes: Lookalikes, gap: Any = EQUAL) -> "Classes":
        """Weights within the fraction ``gap`` count as equal. Idle edges lie at a sensor, which stands alone anyway."""
        xp = namespace(lookalikes)
        has_any = xp.any(lookalikes.size > 1)
        if not concrete(graph) and concrete(has_any) and not has_any:
            return Classes(None)
        apart = np.arange(len(graph.reached), dtype=np.int32)
        plain = xp.concatenate([~apart[: graph.sensors], lookalikes.number])
        return Classes(branch(has_any, lambda: _by_weight(graph.ends, plain, graph.weights, gap), lambda: apart))

    def size(self) -> Any:
        """At each slot, the size of its class."""
        return 1 if self.number is None else jnp.bincount(self.number, length=len(self.number))[self.number]

    def mean(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """At each slot, the mean over its class."""
        if self.number is None:
            return values
        return jax.ops.segment_sum(values, self.number, len(values))[self.number] / self.size()[:, None]

    def max(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """At each slot, the greatest value in its class."""
        return values if self.number is None else jax.ops.segment_max(values, self.number, len(values))[self.number]
