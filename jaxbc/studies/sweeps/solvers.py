"""One random problem of a sweep, in slots; the methods by name; and how each is scored against the truth.

All that tells one draw from another is data, so they share their programs.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout, Table
from jaxbc.forward.passage import draw_counts
from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.calls import information
from jaxbc.inverse.control import formula
from jaxbc.inverse.likelihoods.base import Cost
from jaxbc.inverse.methods import Direct, Extent, LeastSquares, LikelihoodFit, Method, Options
from jaxbc.inverse.stages.problem import Packed
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import guess
from jaxbc.model import Passages
from jaxbc.model.status import Status, Verdicts, tolerance
from jaxbc.model.validation import first_status, walk_status
from jaxbc.numerics.arrays import Numbers, Scalar, pytree
from jaxbc.studies import methods
from jaxbc.studies.metrics import frne, l2rne

REFERENCE = "reconstruct"
"""The method that checks the verdicts of the formula and of least squares. It is run once for all of them."""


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


@pytree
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


def draw(recipe: Recipe, frame: Frame) -> tuple[Case, dict[str, Array]]:
    """A problem, and the columns that no method changes. Weights and mu are the same in every version.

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
    status = first_status((status != Status.OK, status), (~data.is_valid(), Status.BAD_DATA))
    case = Case(given.weights, known, data, status, graph.weights, mu)
    return case, {"guess_error": frame.error(guess(given, known), mu), "frne": frne(data.frequencies, r)}


def fits_weights(method: str) -> bool:
    """Whether the weights are among the method's unknowns."""
    return "weight_spread" in methods.resolve(method)[1]  # type: ignore[index]


def _extent(method: str, structure: Structure, steps: int) -> Extent:
    learns_weights = fits_weights(method)
    return Extent(structure, Cost(steps), Options(), learns_weights, learns_weights, learns_weights)


def is_large(method: str, structure: Structure, steps: int) -> bool:
    """Whether the method goes by gradients alone, or the fit that checks it does."""
    return _extent(method, structure, steps).is_large


def require_memory(method: str, structure: Structure, steps: int) -> None:
    """Refuse what the plain call would refuse."""
    if method.startswith("direct"):
        limits.require_memory("direct", formula.working_numbers(structure, steps), "Leave it out of the methods.")
    elif method.startswith("reconstruct"):
        _extent(method, structure, steps).require_memory()


def _solver(method: str, layout: Layout, steps: int, is_exact: bool, dtype: np.dtype) -> Method:
    """On the host."""
    name, options = methods.resolve(method)  # type: ignore[misc]
    if name == "direct":
        return Direct.of(layout, steps, is_exact, dtype, **options)
    extent = _extent(method, layout.structure, steps)
    if name == "least_squares":
        return LeastSquares(extent.is_large)
    return LikelihoodFit.of(extent, layout, dtype, wants_formula=is_exact)


def is_checked(method: Method) -> bool:
    """Whether its verdicts need those of the ``REFERENCE``. On a large network, least squares has none."""
    return isinstance(method, Direct) or isinstance(method, LeastSquares) and not method.is_large


def solvers(names: tuple[str, ...], layout: Layout, steps: int, is_exact: bool, dtype: np.dtype) -> list[Method]:
    """Those of a sweep, and after them the ``REFERENCE`` if it is needed and not among them."""
    chosen = [_solver(name, layout, steps, is_exact, dtype) for name in names]
    if REFERENCE not in names and any(map(is_checked, chosen)):
        chosen.append(_solver(REFERENCE, layout, steps, is_exact, dtype))
    return chosen


def score(method: Method, frame: Frame, case: Case) -> tuple[dict[str, Array], Verdicts]:
    """The columns of a row that the estimate alone gives, and the method's own verdicts."""
    graph = frame.graph.with_weights(case.weights)
    b = graph.sensors
    may_be_below_degree = isinstance(method, LikelihoodFit) and method.learns_weights
    known = case.mu[:b] if may_be_below_degree else case.known
    estimate = method.solve(Packed(graph, frame.lookalikes, known, case.data, case.status))
    low, high = (jnp.nan, jnp.nan) if estimate.stderr is None else estimate.interval()
    covered = jnp.where(jnp.isnan(low + estimate.mu), jnp.nan, (low <= case.mu) & (case.mu <= high))
    is_whole = jnp.all(graph.reached | (frame.vertex < 0))  # a vertex without edges looks like padding to a method
    least_status = first_status((~graph.unknown.any(), Status.FAILED), (~is_whole, Status.PARTIAL))
    scores = {
        "error": frame.error(estimate.mu, case.mu),
        "condition": estimate.condition,
        "coverage": jnp.mean(covered[b:], where=graph.unknown),
    }
    return scores, Verdicts(estimate.mu, estimate.resolved, jnp.maximum(estimate.status, least_status))


def columns(verdicts: Verdicts, reference: Verdicts | None, frames: Frame, cases: Case) -> dict[str, np.ndarray]:
    """The columns that the ``reference`` has a say in, on the host and with a row for each draw."""
    reached = np.asarray(frames.graph.reached)
    is_hidden = np.arange(reached.shape[1]) >= frames.graph.sensors
    if reference is not None:
        verdicts = verdicts.borne_out(reference, is_hidden, cases.data.is_exact)
    resolved = verdicts.resolved & is_hidden
    with np.errstate(divide="ignore", invalid="ignore"):
        is_off = np.abs(verdicts.mu / cases.mu - 1) > tolerance(cases.data.is_exact)
        return {
            "status": np.asarray(verdicts.status),
            "resolved": resolved.sum(1) / (reached & is_hidden).sum(1),
            "wrong": (resolved & is_off).sum(1) / resolved.sum(1),
        }


def bound(frame: Frame, case: Case) -> Scalar:
    """The Cramér-Rao bound on the root mean square error. It is infinite if the data leave a mu open."""
    graph = frame.graph.with_weights(case.true_weights)
    fisher = information.fisher_matrix(graph, case.mu, case.data.walks, case.status, case.data.steps)
    least = frame.error(case.mu + information.least_errors(fisher, case.mu), case.mu)
    least = jnp.where(case.data.is_exact & jnp.isfinite(least), 0, least)
    return jnp.where(case.status == Status.OK, least, jnp.nan)
