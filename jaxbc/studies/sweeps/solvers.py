"""One random problem of a sweep, in slots, the built-in methods, and the bound.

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
from jaxbc.inverse.calls import checked, door, information
from jaxbc.inverse.calls.reconstruct import fit_options
from jaxbc.inverse.control import formula
from jaxbc.inverse.likelihoods.base import Cost
from jaxbc.inverse.methods import Direct, Extent, LeastSquares, LikelihoodFit, Method, Options
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.problem import Packed
from jaxbc.inverse.symmetry import Lookalikes, lookalikes_of
from jaxbc.inverse.unknowns import guess
from jaxbc.model import Estimate, Passages
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status, walk_status
from jaxbc.numerics.arrays import Numbers, Scalar, pytree
from jaxbc.studies.metrics import frne, l2rne
from jaxbc.studies.sweeps.entries import Entry, entries

(REFERENCE,) = entries("reconstruct")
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
        return Frame(layout.unweighted, vertex, has_edges, lookalikes_of(layout, dtype))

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


def keys(seed: UInt32[Numbers, ""] | int, index: UInt32[Numbers, ""]) -> Array:
    """Those of a draw's weights, its mu and its data."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), index), 3)


def draw(recipe: Recipe, frame: Frame) -> tuple[Case, dict[str, Array]]:
    """A problem, and the columns that no method changes. Weights and mu are the same in every version.

    Edges and vertices draw in the network's order. The k-th number of a random vector does not depend on its length,
    so padding changes none. A histogram does depend on the pairs that are drawn with it, so sensors are never padded.
    """
    b = frame.graph.sensors
    weight_key, mu_key, data_key = keys(recipe.seed, recipe.index)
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


class Solver(NamedTuple):
    """A built-in method, with those of its options that are data."""

    method: Method
    prior: Prior = Prior()
    tol: Float[Any, "2"] | None = None

    @property
    def is_checked(self) -> bool:
        """Whether its verdicts need those of the ``REFERENCE``. On a large network, least squares has none."""
        return isinstance(self.method, Direct) or isinstance(self.method, LeastSquares) and not self.method.is_large


def fits_weights(entry: Entry) -> bool:
    """Whether the weights are among a built-in method's unknowns."""
    return "weight_spread" in entry.options


def _extent(entry: Entry, structure: Structure, steps: int) -> Extent:
    given = {name: value for name, value in entry.options.items() if name not in ("prior", "weight_spread")}
    options = fit_options(**given) if entry.built_in == "reconstruct" else Options()
    learns_weights = fits_weights(entry)
    return Extent(structure, Cost(steps), options, learns_weights, learns_weights, learns_weights)


def is_large(entry: Entry, structure: Structure, steps: int) -> bool:
    """Whether a built-in method goes by gradients alone, or the fit that checks it does."""
    return _extent(entry, structure, steps).is_large


def require_memory(entry: Entry, structure: Structure, steps: int) -> None:
    """Refuse what the plain call would refuse."""
    if entry.built_in == "direct":
        limits.require_memory("direct", formula.working_numbers(structure, steps), "Leave it out of the methods.")
    elif entry.built_in == "reconstruct":
        _extent(entry, structure, steps).require_memory()


def solver(entry: Entry, layout: Layout, steps: int, is_exact: bool, dtype: np.dtype) -> Solver:
    """On the host. It refuses the options that the plain call would."""
    options = entry.options
    if entry.built_in == "direct":
        tol, prior, has_prior, refine = checked.formula_options(**options)
        return Solver(Direct.of(layout, steps, is_exact, dtype, has_prior, refine), *jax.device_get((prior, tol)))
    extent = _extent(entry, layout.structure, steps)
    if entry.built_in == "least_squares":
        return Solver(LeastSquares(extent.is_large, checked.most_iterations(**options), options.get("optimizer")))
    prior = door.require_prior(options.get("prior", True))
    return Solver(LikelihoodFit.of(extent, layout, dtype, wants_formula=is_exact), jax.device_get(prior))


def reference_among(methods: tuple[Entry, ...]) -> int:
    """The position of the ``REFERENCE``, under any name. If it is not among them, it follows them."""
    is_reference = (entry._replace(name=REFERENCE.name).is_shorthand for entry in methods)
    return [*is_reference, True].index(True)


def solvers(
    methods: tuple[Entry, ...], layout: Layout, steps: int, is_exact: bool, dtype: np.dtype
) -> dict[int, Solver]:
    """Those of the built-in methods by position, and that of the ``REFERENCE`` if one of them needs it."""
    chosen = {k: solver(entry, layout, steps, is_exact, dtype) for k, entry in enumerate(methods) if entry.built_in}
    if reference_among(methods) == len(methods) and any(x.is_checked for x in chosen.values()):
        chosen[len(methods)] = solver(REFERENCE, layout, steps, is_exact, dtype)
    return chosen


class Outcome(NamedTuple):
    """What a sweep keeps of a result. What a method does not give is None."""

    mu: Float[Any, "*draws n"]
    resolved: Bool[Any, "*draws n"] = None
    status: Int[Any, "*draws"] = None
    condition: Float[Any, "*draws"] = None
    low: Float[Any, "*draws n"] = None
    high: Float[Any, "*draws n"] = None

    @staticmethod
    def of(estimate: Estimate) -> "Outcome":
        """With its 95% intervals."""
        interval = () if estimate.stderr is None else estimate.interval()
        return Outcome(estimate.mu, estimate.resolved, estimate.status, estimate.condition, *interval)


def solve(solver: Solver, frame: Frame, case: Case) -> Outcome:
    """By slot."""
    method, prior, tol = solver
    graph = frame.graph.with_weights(case.weights)
    may_be_below_degree = isinstance(method, LikelihoodFit) and method.learns_weights
    known = case.mu[: graph.sensors] if may_be_below_degree else case.known
    return Outcome.of(method.solve(Packed(graph, frame.lookalikes, known, case.data, case.status, prior, tol)))


def bound(frame: Frame, case: Case) -> Scalar:
    """The Cramér-Rao bound on the root mean square error. It is infinite if the data leave a mu open."""
    graph = frame.graph.with_weights(case.true_weights)
    fisher = information.fisher_matrix(graph, case.mu, case.data.walks, case.status, case.data.steps)
    least = frame.error(case.mu + information.least_errors(fisher, case.mu), case.mu)
    least = jnp.where(case.data.is_exact & jnp.isfinite(least), 0, least)
    return jnp.where(case.status == Status.OK, least, jnp.nan)
