"""The network that a user's method gets in a sweep of many networks or sets of sensors.

It is the draw's own, with its vertices and edges in their order. But its sensors, and perhaps its edges, are traced
arrays, so that one program serves many draws. What a program cannot hold is withheld: to use it raises, and the sweep
then traces the method again with more of the network at hand. So no method sees anything that a plain call would not.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout, Table, layout_of
from jaxbc.inverse.symmetry import Lookalikes, lookalikes_of
from jaxbc.model import Network
from jaxbc.numerics.arrays import Numbers, pytree, take_rows
from jaxbc.numerics.programs import Closure
from jaxbc.studies.sweeps.solvers import Frame


def _refuse(*_: object, **__: object) -> NoReturn:
    raise TypeError("the weights, edges or labels differ between the networks of one program")


class _Withheld:
    """What Python and NumPy would do with any object is refused too."""

    __array__ = __bool__ = __eq__ = __hash__ = __iter__ = __repr__ = _refuse


class _Unnamed(_Withheld):
    """Labels that can only be counted."""

    def __init__(self, count: int) -> None:
        self._count = count

    def __len__(self) -> int:
        return self._count


WITHHELD: Any = _Withheld()


class Outline(NamedTuple):
    """What the draws of one program share."""

    vertices: int
    unknowns: int
    """The hidden vertices that walks reach."""
    edges: int | None
    """None if their number differs. The edges and their weights are then withheld."""
    network: Structure | None
    """None if the edges differ. They are then traced, and the labels are withheld."""


@pytree
class TracedStructure:
    """It stands in for a ``Structure``, as far as the methods need one."""

    graph: Graph
    """With its weights, but not yet with their tables."""
    lookalikes: Lookalikes
    vertex: Int[Numbers, "n"]
    """The vertex in each slot."""
    slot: Int[Numbers, "n"]
    outline: Outline = field(metadata={"static": True})

    @staticmethod
    def of(frames: Frame, weights: Float[np.ndarray, "draws _"], outline: Outline) -> "TracedStructure":
        """On the host, with a row for each draw. Padding comes last, and is cut off."""
        graph = frames.graph
        n = outline.vertices
        edges = outline.edges or min(weights.shape[1], n * (n - 1) // 2)
        if graph.row is None:
            graph = replace(graph, tables=(Table(np.minimum(graph.tables[0].edge[:, :n, :n], edges), None),))
        parts: dict[str, Any] = {"ends": graph.ends[:, :edges], "weights": weights[:, :edges]}
        graph = replace(graph, reached=graph.reached[:, :n], **parts)
        lookalikes = Lookalikes._make(x[:, : n - graph.sensors] for x in frames.lookalikes)
        vertex = frames.vertex[:, :n]
        return TracedStructure(graph, lookalikes, vertex, np.argsort(vertex).astype(np.int32), outline)

    def network(self) -> Network:
        """For one draw."""
        structure: Any = self
        return TracedNetwork(WITHHELD if self.outline.edges is None else self.graph.weights, structure)

    @property
    def size(self) -> int:
        return self.outline.vertices

    @property
    def labels(self) -> Any:
        return _Unnamed(self.size) if self.outline.network is None else self.outline.network.labels

    @property
    def edges(self) -> Int[Any, "edges 2"]:
        if self.outline.network is not None:
            return self.outline.network.edges.view()
        return _refuse() if self.outline.edges is None else self._vertices(self.graph.ends)

    @property
    def neighbours(self) -> Int[Any, "n"]:
        if self.outline.network is not None:
            return self.outline.network.neighbours.view()
        return jnp.bincount(self.edges.ravel(), length=self.size)

    def _vertices(self, slots: Int[Numbers, "*shape"] | slice) -> Int[Array, "..."]:
        return jnp.asarray(self.vertex, int)[slots]

    @property
    def observed(self) -> Int[Array, "b"]:
        return self._vertices(slice(self.graph.sensors))

    @property
    def unknown(self) -> Int[Array, "m"]:
        return self._vertices(slice(self.graph.sensors, self.graph.sensors + self.outline.unknowns))

    @property
    def unreachable(self) -> Int[Array, "_"]:
        return self._vertices(slice(self.graph.sensors + self.outline.unknowns, None))

    @property
    def hidden(self) -> Int[Array, "hidden"]:
        return jnp.sort(jnp.append(self.unknown, self.unreachable)) if self.unreachable.size else self.unknown

    @property
    def is_hidden(self) -> Bool[Numbers, "n"]:
        return self.slot >= self.graph.sensors


class _TracedLayout(Layout):
    """The slots that the sweep has prepared."""

    structure: Any

    @property
    def slot(self) -> Int[Any, "n"]:
        return self.structure.slot

    def pack(self, values: Shaped[Numbers, "n"], fill: float = 0) -> Shaped[Array, "n"]:
        return take_rows(jnp.asarray(values), self.structure.vertex)

    def unpack(self, values: Shaped[Array, "n ..."]) -> Shaped[Array, "n ..."]:
        return take_rows(values, self.slot)

    def graph(self, weights: Float[Any, "edges"]) -> Graph:
        return self.structure.graph.with_weights(weights)


@layout_of.register
def _(structure: TracedStructure, *_: bool) -> Layout:
    slots = structure.graph.slots
    return _TracedLayout(slots.sensors, slots.hidden, slots.edges, slots.sparse, structure)  # type: ignore[arg-type]


@lookalikes_of.register
def _(layout: _TracedLayout, _: object) -> Lookalikes:
    return layout.structure.lookalikes


@pytree
class TracedNetwork(Network, Closure):
    """As in any network, the weights are its only leaf. So ``jax.tree.map`` cannot touch the traced indices."""

    structure: Any = field(metadata={"static": True})

    def opened(self) -> "TracedNetwork":
        return _OpenNetwork(self.structure.graph.weights if self.weights is WITHHELD else self.weights, self.structure)

    @property
    def edges(self) -> Int[Any, "edges 2"]:
        return self.structure.edges

    @property
    def observed(self) -> Int[Any, "b"]:
        return self.structure.observed

    @property
    def hidden(self) -> Int[Any, "hidden"]:
        return self.structure.hidden

    @property
    def degree(self) -> Float[Array, "n"]:
        layout = Layout.of(self)
        return layout.unpack(layout.graph(self.opened().weights).degree)

    def to_dense(self) -> Float[Array, "n n"]:
        layout = Layout.of(self)
        graph = layout.graph(self.opened().weights)
        return layout.unpack(layout.unpack(jnp.diag(graph.degree) - graph.laplacian()).T)


@pytree
class _OpenNetwork(TracedNetwork):
    """Behind the door, the structure is an argument too."""

    structure: Any = field()
