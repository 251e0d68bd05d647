"""A weighted, undirected network with a set of observed vertices."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxbc.basics.rounding import amount, counted
from jaxbc.basics.structure import ArrayInput, By, Structure, returned, square_frame, vertex_positions
from jaxbc.errors import InputError, InputWarning, some
from jaxbc.model.arrays import real_array, slack
from jaxbc.model.display import Display, displayed, short, shown_rows, unless_plain
from jaxbc.numerics.arrays import concrete, on_host, padded
from jaxbc.numerics.guest import follows_inputs
from jaxbc.numerics.store import jitted

if TYPE_CHECKING:
    import networkx as nx
    from scipy.sparse import sparray


@displayed
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Network:
    """A weighted, undirected graph with a set of observed vertices. It is a pytree whose only leaf is `weights`.

    Build one with a `from_*` method. These drop self-loops with a warning, since a loop does not change the walk. Under
    `jit`, new edges or a new observed set compile anew, and new weights do not.

    Attributes:
        weights: The weight of each edge, (edges,), in the order of `edges`.
        structure: The static part: vertices, edges and the observed set.

    Examples:
        >>> net.degree.tolist(), net.hidden.tolist()
        ([1.0, 2.0, 1.0], [1, 2])
    """

    weights: Float[Array, "edges"]
    structure: Structure = field(metadata={"static": True})

    @property
    def edges(self) -> Int[np.ndarray, "edges 2"]:
        """The two ends of each edge, in the order of ``weights``."""
        return self.structure.edges.view()

    @property
    def observed(self) -> Int[np.ndarray, "b"]:
        """Indices of the observed vertices, in the order given."""
        return returned(self.structure.observed.view())

    @property
    def hidden(self) -> Int[np.ndarray, "hidden"]:
        """Indices of the other vertices, ascending."""
        return returned(self.structure.hidden.view())

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The name of each vertex; its index, unless names were given."""
        return self.structure.labels

    @property
    @follows_inputs
    def degree(self) -> Float[Array, "*batch n"]:
        """The sum of the weights at each vertex: the least value that mu can take."""
        if concrete(self):
            return real_array("degree", host_degree(self))
        tail, _, edge = self.structure.arcs.astype(np.int32)
        return _degree(self.weights, tail, edge, self.structure.size)

    def with_weights(self, weights: Shaped[ArrayInput, "*batch edges"]) -> "Network":
        """The same edges with new weights. It can be traced.

        Args:
            weights: A weight for each edge, (edges,). Leading axes make a batch for `vmap`.

        Returns:
            The new network.

        Raises:
            InputError: If the shape is wrong, or a concrete weight is negative or not finite.

        Examples:
            >>> net.with_weights([2.0, 0.5]).degree.tolist()
            [2.0, 2.5, 0.5]
        """
        values = real_array("weights", weights)
        if values.shape[-1:] != (len(self.edges),):
            raise InputError(f"weights must have shape ({len(self.edges)},), one per edge, not {values.shape}")
        if values.ndim == 1 and concrete(values):
            require_weights(np.asarray(values), self.edges, self.labels)
        return replace(self, weights=values)

    def with_observed(self, observed: Iterable[Hashable], *, by: By = None) -> "Network":
        """The same network with another observed set.

        Args:
            observed: The observed vertices, by label or by position in `labels`.
            by: "label" or "position", for integers in `observed` that could be either.

        Returns:
            The new network.

        Raises:
            InputError: If a vertex does not exist or is repeated, or if the integers have two readings.

        Examples:
            >>> net.with_observed([2, 0]).hidden.tolist()
            [1]
        """
        indices = vertex_positions(self.labels, observed, "observed", by)
        return replace(self, structure=replace(self.structure, observed=indices))

    @follows_inputs
    def to_dense(self) -> Float[Array, "n n"]:
        """The symmetric weight matrix."""
        tail, head, edge = self.structure.arcs
        source = np.full((self.structure.size,) * 2, len(self.edges), dtype=np.int32)
        source[tail, head] = edge
        return real_array("w", padded(self.weights, (len(self.edges) + 1,))[source])

    def _display(self) -> Display:
        structure = self.structure
        title = f"Network: {structure.summary}, {counted(len(self.edges), 'edge')}"
        if (other := unless_plain(self, title, self.weights, 1)) is not None:
            return other
        weights = np.asarray(self.weights, float)
        ends = dict.fromkeys(map(amount, (weights.min(), weights.max()) if weights.size else ()))
        sentences = [f"The weights are {'all ' * (len(ends) == 1)}{' to '.join(ends)}."] * bool(ends)
        sentences += [f"The observed vertices are {structure.names(self.observed)}."] * bool(len(self.observed))
        rows = shown_rows(structure.size)
        cells = {
            "vertex": [short(self.labels[x]) for x in rows],
            "status": ["observed" if x in self.observed else "hidden" for x in rows],
            "edges": list(map(amount, structure.neighbours[rows])),
            "degree": list(map(amount, host_degree(self)[rows])),
        }
        return Display(title, " ".join(sentences), cells, structure.size)

    @classmethod
    def from_edges(
        cls,
        pairs: Iterable[Iterable[int]],
        weights: Shaped[ArrayInput, "edges"] | None = None,
        observed: Iterable[Hashable] = (),
        *,
        labels: Sequence[Hashable] | None = None,
        allow_unreachable: bool = False,
        by: By = None,
    ) -> "Network":
        """Build a network from a list of edges, which keep their order.

        Args:
            pairs: The positions of the two vertices of each edge, (edges, 2). Each edge stands once.
            weights: A weight for each edge, (edges,). By default it is 1.
            observed: The observed vertices, by label or by position.
            labels: A name for each vertex. By default it is the index.
            allow_unreachable: Whether to accept a component without an observed vertex, whose mu stay unresolved.
            by: "label" or "position", for integers in `observed` that could be either.

        Returns:
            The network.

        Raises:
            InputError: If an edge is repeated, a weight is not valid, or a component has no observed vertex.

        Examples:
            >>> jaxbc.Network.from_edges([(0, 1)], [3.0], observed=[0]).degree.tolist()
            [3.0, 3.0]
        """
        ends = np.asarray(pairs if hasattr(pairs, "shape") else list(pairs))
        if not ends.size:
            raise InputError("the network has no edges")
        if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind not in "iu":
            raise InputError(f"pairs must be vertex indices of shape (edges, 2), not {ends.dtype} of {ends.shape}")
        ends = ends.astype(np.int64)
        names = tuple(range(ends.max() + 1) if labels is None else labels)
        if len(set(names)) < len(names):
            raise InputError("labels has a repeated vertex")
        vertex_positions(names, np.unique([ends.min(), ends.max()]), "pairs", "position")
        values = real_array("weights", np.ones(len(ends)) if weights is None else weights)
        if values.shape != (len(ends),):
            raise InputError(f"weights must have shape ({len(ends)},), one per pair, not {values.shape}")
        keep = ends[:, 0] != ends[:, 1]
        if concrete(values):
            require_weights(np.asarray(values), ends, names)
        if not keep.all():
            looped = some(repr(names[x]) for x in ends[~keep, 0])
            warnings.warn(f"dropped the self-loops at {looped}", InputWarning, stacklevel=2)
        ends = ends[keep]
        values = real_array("weights", on_host(values)[keep])
        if not len(ends):
            raise InputError("the network has no edges other than self-loops")
        codes, times = np.unique(ends.min(1) * len(names) + ends.max(1), return_counts=True)
        if (times > 1).any():
            x, y = divmod(codes[times > 1][0], len(names))
            raise InputError(f"the edge between {names[x]!r} and {names[y]!r} is repeated; give each edge once")
        sensors = vertex_positions(names, observed, "observed", by)
        return cls(values, Structure(names, ends, sensors, allow_unreachable))

    @classmethod
    def from_dense(
        cls,
        w: Shaped[ArrayInput, "n n"],
        observed: Iterable[Hashable] = (),
        *,
        labels: Sequence[Hashable] | None = None,
        allow_unreachable: bool = False,
        by: By = None,
    ) -> "Network":
        """Build a network from a symmetric matrix. Its edges are the non-zero upper triangle, row by row.

        The zeros of a traced matrix are not known, so it gives a complete graph. Prefer `with_weights` there.

        Args:
            w: The weights, (n, n). A data frame is aligned by its labels and keeps them.
            observed: The observed vertices, by label or by position.
            labels: A name for each vertex. By default it is the index.
            allow_unreachable: Whether to accept a component without an observed vertex, whose mu stay unresolved.
            by: "label" or "position", for integers in `observed` that could be either.

        Returns:
            The network.

        Raises:
            InputError: If the matrix is not square, symmetric, finite and at least 0, or a component has no observed
                vertex.

        Examples:
            >>> jaxbc.Network.from_dense([[0, 2], [2, 0]], observed=[0]).edges.tolist()
            [[0, 1]]
        """
        w, own = square_frame(w, "weight matrix")
        matrix = real_array("w", w)
        labels = own if labels is None else labels
        _require_square(matrix.shape, labels)
        if concrete(matrix):
            return cls.from_scipy(
                np.asarray(matrix), observed, labels=labels, allow_unreachable=allow_unreachable, by=by
            )
        x, y = np.triu_indices(len(matrix), 1)
        weights = jnp.where(jnp.isclose(matrix[x, y], matrix[y, x], rtol=slack(), atol=0), matrix[x, y], jnp.nan)
        return cls.from_edges(np.stack([x, y], 1), weights, observed, labels=labels, by=by)

    @classmethod
    def from_scipy(
        cls,
        matrix: "sparray",
        observed: Iterable[Hashable] = (),
        *,
        labels: Sequence[Hashable] | None = None,
        allow_unreachable: bool = False,
        by: By = None,
    ) -> "Network":
        """Build a network from a symmetric SciPy sparse matrix.

        Args:
            matrix: The weights, (n, n).
            observed: The observed vertices, by label or by position.
            labels: A name for each vertex. By default it is the index.
            allow_unreachable: Whether to accept a component without an observed vertex, whose mu stay unresolved.
            by: "label" or "position", for integers in `observed` that could be either.

        Returns:
            The network.

        Raises:
            InputError: As `from_dense` does.

        Examples:
            >>> from scipy.sparse import csr_array
            >>> jaxbc.Network.from_scipy(csr_array([[0, 2], [2, 0]]), observed=[0]).weights.tolist()
            [2.0]
        """
        from scipy.sparse import csr_array, triu

        _require_square(matrix.shape, labels)
        names = tuple(range(matrix.shape[0]) if labels is None else labels)
        w = csr_array(matrix, dtype=float, copy=True)
        w.sum_duplicates()
        w.eliminate_zeros()
        entries = w.tocoo()
        require_weights(entries.data, np.stack(entries.coords, 1), names)
        rows, columns = (abs(w - w.T) > slack() * (w + w.T)).nonzero()
        if rows.size:
            x = rows[0]
            y = columns[0]
            raise InputError(
                f"the weights are not symmetric: {w[x, y]:g} from {names[x]!r} to {names[y]!r}, but {w[y, x]:g} back"
            )
        upper = triu(w, format="csr").tocoo()
        pairs = np.stack(upper.coords, 1)
        return cls.from_edges(pairs, upper.data, observed, labels=names, allow_unreachable=allow_unreachable, by=by)

    @classmethod
    def from_networkx(
        cls,
        graph: "nx.Graph",
        observed: Iterable[Hashable] = (),
        *,
        weight: str | None = "weight",
        allow_unreachable: bool = False,
        by: By = None,
    ) -> "Network":
        """Build a network from a networkx graph, whose nodes become the labels.

        Args:
            graph: An undirected graph, or a directed one with each edge in both directions.
            observed: The labels of the observed vertices.
            weight: The edge attribute that holds the weight. None gives every edge the weight 1.
            allow_unreachable: Whether to accept a component without an observed vertex, whose mu stay unresolved.
            by: "position" if the integers in `observed` are positions among the nodes.

        Returns:
            The network.

        Raises:
            InputError: If a label is unknown, a weight is not valid, or a component has no observed vertex.

        Examples:
            >>> import networkx as nx
            >>> jaxbc.Network.from_networkx(nx.path_graph("abc"), observed=["c"]).observed.tolist()
            [2]
        """
        labels = tuple(graph)
        index = {label: x for x, label in enumerate(labels)}
        arcs = [(index[x], index[y], data.get(weight)) for x, y, data in graph.edges(data=True)]
        missing = [arc for arc in arcs if arc[2] is None]
        if missing and (len(missing) < len(arcs) or weight not in (None, "weight")):
            x, y, _ = missing[0]
            raise InputError(f"the edge between {labels[x]!r} and {labels[y]!r} has no attribute {weight!r}")
        values = np.ones(len(arcs)) if missing else np.asarray(real_array("weights", [arc[2] for arc in arcs]))
        pairs = np.array([arc[:2] for arc in arcs], dtype=np.int64).reshape(-1, 2)
        sensors = vertex_positions(labels, observed, "observed", by, usual="label")
        options: dict[str, Any] = {"labels": labels, "allow_unreachable": allow_unreachable, "by": "position"}
        if not graph.is_directed():
            return cls.from_edges(pairs[values != 0], values[values != 0], sensors, **options)
        from scipy.sparse import coo_array

        distinct, times = np.unique(pairs, axis=0, return_counts=True)
        if (times > 1).any():
            x, y = distinct[times > 1][0]
            raise InputError(f"the edge from {labels[x]!r} to {labels[y]!r} is repeated; give each edge once")
        return cls.from_scipy(coo_array((values, tuple(pairs.T)), (len(labels),) * 2), sensors, **options)


def host_degree(net: Network) -> Float[np.ndarray, "*batch n"]:
    """The degrees of a concrete network, without compiling anything."""
    return net.structure.degrees(np.asarray(net.weights))


@jitted("size")
def _degree(
    weights: Float[Array, "*batch edges"], tail: Int[Array, "arcs"], edge: Int[Array, "arcs"], size: int
) -> Float[Array, "*batch n"]:
    """Networks of one size share it."""
    return jax.ops.segment_sum(weights.T[edge], tail, size, indices_are_sorted=True).T


def _require_square(shape: tuple[int, ...], labels: Sequence[Hashable] | None) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the weight matrix must be square, not of shape {shape}")
    if labels is not None and len(labels) != shape[0]:
        raise InputError(f"there are {len(labels)} labels for {shape[0]} vertices")


def require_weights(
    weights: Shaped[np.ndarray, "edges"], ends: Int[np.ndarray, "edges 2"], labels: Sequence[Hashable]
) -> None:
    """Refuse negative, infinite and NaN weights."""
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        (x, y) = ends[bad[0]]
        value = weights[bad[0]]
        kind = "NaN" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise InputError(
            f"the weight between {labels[x]!r} and {labels[y]!r} is {kind} ({value:g}); "
            "weights must be finite and at least 0"
        )
