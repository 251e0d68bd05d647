"""One random problem of a sweep, in slots. All that tells one draw from another is data, so they share a program."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxbc.forward.graph import Graph, Table
from jaxbc.forward.layout import Layout
from jaxbc.forward.multinomial import draw_counts
from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import guess
from jaxbc.model.passages import Passages
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status, walk_status
from jaxbc.numerics.arrays import Numbers, Scalar
from jaxbc.studies.metrics import frne, l2rne


class Frame(NamedTuple):
    """A network with one set of sensors, and without its weights."""

    graph: Graph
    vertex: Int[Array, "n"]
    """The vertex in each slot, or -1 for padding."""
    has_edges: Bool[Array, "n"]
    lookalikes: Lookalikes

    @staticmethod
    def of(layout: Layout, dtype: np.dtype) -> "Frame":
        """On the host."""
        vertex = layout.pack(np.arange(layout.structure.size, dtype=np.int32), -1)
        has_edges = (vertex >= 0) & (layout.structure.neighbours[vertex] > 0)
        return Frame(layout.unweighted, vertex, has_edges, Lookalikes.of(layout, dtype))

    def permuted(self, source: Int[np.ndarray, "draws n"]) -> "Frame":
        """Of frames on the host with a row for each draw and a square table, those whose slot x was ``source[x]``.

        As many sensors must reach as many vertices as before.
        """
        row = np.arange(len(source))[:, None]
        ends = np.asarray(self.graph.ends)
        is_idle = ends[..., :1] == ends[..., 1:]
        ends = np.where(is_idle, ends, np.argsort(source).astype(ends.dtype)[row[..., None], ends])
        square = self.graph.tables[0].edge[row[..., None], source[:, :, None], source[:, None]]
        graph = replace(self.graph, ends=ends, tables=(Table(square, None),))
        lookalikes = Lookalikes.of_each(graph, self.lookalikes.offset.dtype)
        return Frame(graph, self.vertex[row, source], self.has_edges[row, source], lookalikes)

    def error(self, mu: Float[Array, "n"], truth: Float[Array, "n"]) -> Scalar:
        """The relative L2 error over the hidden vertices that walks reach."""
        b = self.graph.sensors
        return l2rne(*(jnp.where(self.graph.unknown, x[b:], 0) for x in (mu, truth)))


class Case(NamedTuple):
    """One problem, as the methods are given it, and its truth."""

    weights: Float[Array, "edges"]
    known: Float[Array, "b"]
    """The true mu, but at least the degree, or weights that are too high would give no estimate."""
    data: Passages
    status: Int[Array, ""]
    true_weights: Float[Array, "edges"]
    mu: Float[Array, "n"]

    @staticmethod
    def of(drawn: dict[str, Array], is_exact: bool) -> "Case":
        """From what ``draw`` gives."""
        data = Passages(drawn["counts"], drawn["walks"], is_exact)
        return Case(drawn["weights"], drawn["known"], data, drawn["status"], drawn["true_weights"], drawn["mu"])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Recipe:
    """How a draw is made. Each weight is the given one times a uniform factor, and mu / deg is uniform too."""

    seed: UInt32[Numbers, ""]
    index: UInt32[Numbers, ""]
    weights: Float[Any, "edges"]
    weight_range: Float[Numbers, "2"]
    weight_error: Float[Numbers, ""]
    """The spread of the logs of the errors in the weights that the methods are given."""
    has_mu: Bool[Numbers, ""]
    mu: Float[Numbers, "n"]
    """In the network's order."""
    ratio_range: Float[Numbers, "2"]
    walks: Float[Any, ""]
    salt: UInt32[Numbers, ""]
    """It gives each number of walks histograms of its own."""
    steps: int = field(metadata={"static": True})
    is_exact: bool = field(metadata={"static": True})


def draw(recipe: Recipe, frame: Frame) -> dict[str, Array]:
    """The arrays of a ``Case``, and the columns that no method changes. Weights and mu are the same in every version.

    Edges and vertices draw in the network's order. The k-th number of a random vector does not depend on its length,
    so padding changes none. A histogram does depend on the pairs that are drawn with it, so sensors are never padded.
    """
    b = frame.graph.sensors
    weight_key, mu_key, data_key = jax.random.split(jax.random.fold_in(jax.random.key(recipe.seed), recipe.index), 3)
    factors = jax.random.uniform(weight_key, recipe.weights.shape, float, *recipe.weight_range)
    graph = frame.graph.with_weights(recipe.weights * factors)
    ratios = jax.random.uniform(mu_key, recipe.mu.shape, float, *recipe.ratio_range)
    drawn = graph.divisor * ratios[frame.vertex]
    mu = jnp.where(recipe.has_mu & (frame.vertex >= 0), recipe.mu[frame.vertex], drawn)
    is_walk = walk_status(graph.weights, graph.degree, frame.has_edges, mu, graph.degree) == Status.OK
    r = arrival_table(graph, jnp.where(is_walk, mu, jnp.nan), recipe.steps, False)
    if recipe.is_exact:
        data = Passages.exact(r)
    else:
        data_key = jax.random.fold_in(jax.random.fold_in(data_key, recipe.steps), recipe.salt)
        data = draw_counts(data_key, r, recipe.walks)

    errors = recipe.weight_error * jax.random.normal(jax.random.fold_in(weight_key, 1), recipe.weights.shape)
    given = graph.with_weights(graph.weights * jnp.exp(errors))
    known = jnp.maximum(mu[:b], given.degree[:b])
    status = walk_status(given.weights, given.degree, frame.has_edges, known, given.degree[:b])
    return {
        "weights": given.weights,
        "known": known,
        "counts": data.counts,
        "walks": data.walks,
        "status": first_status((status != Status.OK, status), (~data.is_valid(), Status.BAD_DATA)),
        "true_weights": graph.weights,
        "mu": mu,
        "frne": frne(data.frequencies, r),
        "guess_error": frame.error(guess(given, known), mu),
    }
