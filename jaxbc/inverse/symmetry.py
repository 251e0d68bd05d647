"""Hidden vertices that a symmetry can swap, which the Fisher matrix does not show.

Colour refinement finds every automorphism that fixes the observed vertices and keeps the weights. On rare, very
regular graphs it also joins vertices that none swaps, which errs on the safe side. NumPy refines a structure, and JAX
the weights of a fit, so the steps take ``xp``.
"""

from collections.abc import Callable
from functools import lru_cache, partial, singledispatch
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout
from jaxbc.model import Network
from jaxbc.numerics.arrays import Numbers, Scalar, scramble
from jaxbc.numerics.programs import Stage, work_through

EQUAL = 1e-6
"""Weights that differ by less than this fraction count as equal."""
ALIKE_SPREADS = 2.5
"""Two uncertain weights that differ by fewer spreads could be each other's, at odds of 1 to 20 or better."""
MOST_ROUNDS = 256
"""Of refinement. Vertices that differ only further away than this are beyond any horizon in use."""


def _groups(
    xp: ModuleType, major: Int[Numbers, "k"], minor: Shaped[Numbers, "k"], gap: Scalar | float | None = None
) -> Int[Numbers, "k"]:
    """Number from 0 the groups with equal ``major``, and ``minor`` equal or within the fraction ``gap``."""
    order = xp.lexsort((minor, major))
    major = major[order]
    minor = minor[order]
    apart = (major[1:] != major[:-1]) | (minor[1:] > (minor[:-1] if gap is None else minor[:-1] * (1 + gap)))
    return xp.cumsum(xp.append(False, apart), dtype=np.int32)[xp.argsort(order)]


def _sums_at(
    xp: ModuleType, places: Int[Numbers, "k"], values: UInt32[Numbers, "k"], size: int
) -> UInt32[Numbers, "size"]:
    if xp is jnp:
        return jax.ops.segment_sum(values, places, size)
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, places, values)
    return sums


class _Colouring(NamedTuple):
    colour: Int[Numbers, "n"]
    classes: Int[Numbers, ""]
    may_split: Bool[Numbers, ""]
    rounds: Int[Numbers, ""]


def _refined(
    xp: ModuleType, ends: Int[Numbers, "edges 2"], colour: Int[Numbers, "n"], shade: Int[Numbers, "edges"]
) -> Int[Numbers, "n"]:
    """Split the colours until vertices of one colour see the same colours across the same shades of edge."""
    across = scramble(shade.astype(np.uint32) + 1)[:, None]

    def split(last: _Colouring) -> _Colouring:
        seen = scramble(scramble(~last.colour.astype(np.uint32))[ends[:, ::-1]] + across)
        finer = _groups(xp, last.colour, _sums_at(xp, ends.ravel(), seen.ravel(), len(colour)))
        classes = finer.max() + 1
        return _Colouring(finer, classes, (last.classes < classes) & (classes < len(colour)), last.rounds + 1)

    start = _Colouring(colour, np.zeros((), np.int32), np.ones((), bool), np.zeros((), np.int32))
    return work_through([Stage(lambda now: now.may_split & (now.rounds < MOST_ROUNDS), split)], start).colour


def _by_weight(
    xp: ModuleType,
    ends: Int[Numbers, "edges 2"],
    plain: Int[Numbers, "n"],
    weights: Float[Numbers, "edges"],
    gap: Scalar | float,
) -> Int[Numbers, "n"]:
    """Split the ``plain`` colours by the weights."""
    kind = scramble(plain.astype(np.uint32))[ends].sum(1, np.uint32)  # only edges of one kind can change places
    return _refined(xp, ends, plain, _groups(xp, kind, weights, gap))


@lru_cache(maxsize=16)
def _plain_colours(structure: Structure) -> Int[np.ndarray, "n"]:
    """Classes by the edges alone, which weights can only split. Vertices that no walk reaches stand alone."""
    alone = np.append(structure.observed, structure.unreachable)
    colour = np.zeros(structure.size, np.int32)
    colour[alone] = np.arange(len(alone)) + 1
    return np.asarray(_refined(np, structure.edges, colour, np.zeros(len(structure.edges), np.int32)))


def alike_gap(spread: Scalar | float) -> Scalar | float:
    """The fraction within which weights count as equal, if their logs are uncertain by ``spread``."""
    return np.e ** (ALIKE_SPREADS * spread) - 1 + EQUAL


def has_lookalikes(structure: Structure) -> bool:
    """Whether some weights would make two vertices symmetric."""
    return bool(_plain_colours(structure).max() + 1 < structure.size)


def colours(net: Network, gap: Scalar | float = EQUAL) -> Int[Numbers, "n"]:
    """The class of each vertex of a concrete network, taking weights within the fraction ``gap`` as equal."""
    plain = _plain_colours(net.structure)
    return _by_weight(np, net.edges, plain, np.asarray(net.weights), gap) if has_lookalikes(net.structure) else plain


class Lookalikes(NamedTuple):
    """The hidden vertices that a symmetry would swap if all weights were equal."""

    number: Int[Numbers, "m"]
    """The class of each hidden slot."""
    size: Int[Numbers, "m"]
    offset: Float[Numbers, "m"]
    """Within (-1/2, 1/2), and different inside each class. An even start would sit on a saddle."""

    @staticmethod
    def of_each(graphs: Graph, dtype: np.dtype | type) -> "Lookalikes":
        """For graphs on the host with a row each. They are refined at once, as the components of one graph."""
        count, n = graphs.reached.shape
        first = n * np.arange(count, dtype=np.int32)[:, None]
        slot = np.arange(n, dtype=np.int32)
        is_unknown = np.asarray(graphs.reached) & (slot >= graphs.sensors)
        colour = first + np.where(is_unknown, graphs.sensors, slot)  # the unknown slots come right after the sensors
        ends = np.asarray(graphs.ends)
        ends = (first[..., None] + ends)[ends[..., 0] != ends[..., 1]]
        refined = _refined(np, ends, colour.ravel(), np.zeros(len(ends), np.int32)).reshape(count, n)
        number = refined[:, graphs.sensors :].ravel()
        order = np.argsort(number, kind="stable")
        rank = np.argsort(order) - np.searchsorted(number[order], number)
        size = np.bincount(number)[number].astype(np.int32)
        offset = ((rank + 0.5) / size - 0.5).astype(dtype)
        found = Lookalikes._make(x.reshape(count, -1) for x in (number, size, offset))
        return found._replace(number=found.number - found.number.min(1, keepdims=True))

    def pairs(self) -> Bool[Numbers, "m m"]:
        """Which two slots are of one class."""
        return self.number[:, None] == self.number


@singledispatch
@lru_cache(maxsize=32)
def lookalikes_of(layout: Layout, dtype: np.dtype | type) -> Lookalikes:
    """They follow from the structure alone."""
    graphs = jax.tree.map(lambda x: x[None], layout.unweighted)
    return Lookalikes._make(x[0] for x in Lookalikes.of_each(graphs, dtype))


class Classes(NamedTuple):
    """The slots that a symmetry swaps."""

    number: Int[Array, "n"] | None
    """The class of each, or None if all stand alone."""

    @staticmethod
    def of(graph: Graph, lookalikes: Lookalikes, gap: Scalar | float = EQUAL) -> "Classes":
        """Weights within the fraction ``gap`` count as equal. Idle edges lie at a sensor, which stands alone anyway."""
        apart = jnp.arange(len(graph.reached), dtype=jnp.int32)
        plain = jnp.concatenate([~apart[: graph.sensors], lookalikes.number])
        by_weight = partial(_by_weight, jnp, graph.ends, plain, *lax.stop_gradient((graph.weights, gap)))
        return Classes(lax.cond(jnp.any(lookalikes.size > 1), by_weight, lambda: apart))

    def _over_class(self, reduce: Callable[..., Array], values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        return values if self.number is None else reduce(values.T, self.number, len(self.number))[self.number].T

    def _size(self) -> Float[Array, "#n"]:
        return self._over_class(jax.ops.segment_sum, jnp.ones(1 if self.number is None else len(self.number)))

    def is_alone(self) -> Bool[Array, "#n"]:
        """Which slots no symmetry moves."""
        return self._size() == 1

    def mean(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """At each slot, the mean over its class."""
        return self._over_class(jax.ops.segment_sum, values) / self._size()

    def max(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """At each slot, the greatest value in its class."""
        return self._over_class(jax.ops.segment_max, values)
