"""The methods as a sweep runs them: by slot, on the same code as a plain call, and scored against the truth.

A solver is a pytree. It holds what its method works out on the host from the structure of one network.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.graph import Graph, Layout
from jaxbc.inverse import information
from jaxbc.inverse.baseline import least_squares
from jaxbc.inverse.baseline.squares import Squares
from jaxbc.inverse.control import around, direct, formula
from jaxbc.inverse.fit import reconstruct
from jaxbc.inverse.fit.request import Packed, formula_start, problem_of
from jaxbc.inverse.fit.strategy import Extent, Options, Strategy
from jaxbc.inverse.likelihoods.base import Cost
from jaxbc.inverse.likelihoods.passages import PassageLikelihood
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.verdicts import tolerance
from jaxbc.model.estimate import Estimate
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar
from jaxbc.studies import methods
from jaxbc.studies.sweeps.draws import Case, Frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Direct:
    """``direct``."""

    subspace: Float[Array, "Tb n"] | None
    prior: bool = field(default=False, metadata={"static": True})
    refine: int = field(default=0, metadata={"static": True})

    def solve(self, graph: Graph, lookalikes: Lookalikes, case: Case) -> Estimate:
        inputs = formula.Inputs(graph, case.known, case.data, self.subspace, case.status)
        if not self.prior:
            return direct.plain(inputs, None)
        likelihood = PassageLikelihood.of(case.data, graph.slots, False) if self.refine else None
        return around.estimate(inputs, likelihood, lookalikes, Prior(), None, False, self.refine)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LeastSquares:
    """``least_squares``."""

    is_large: bool = field(metadata={"static": True})

    def solve(self, graph: Graph, lookalikes: Lookalikes, case: Case) -> Estimate:
        squares = Squares.of(graph, case.known, case.data, self.is_large)
        return least_squares.solve(squares, None, lookalikes, case.status, least_squares.ITERATIONS, None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Reconstruct:
    """``reconstruct``."""

    strategy: Strategy
    first: Direct | None
    """The formula, if the fit starts from it."""
    learns_weights: bool = field(metadata={"static": True})

    def solve(self, graph: Graph, lookalikes: Lookalikes, case: Case) -> Estimate:
        curvature, restarts, budget = self.strategy
        known = case.mu[: graph.sensors] if self.learns_weights else case.known
        likelihood = PassageLikelihood.of(case.data, graph.slots, not hasattr(curvature, "fisher"))
        start = None if self.first is None else formula_start(self.first.solve(graph, lookalikes, case))
        packed = Packed(graph, lookalikes, known, case.data, likelihood, case.status, start)
        return reconstruct.solve(problem_of(packed, self.learns_weights, budget), curvature, restarts, error_bars=True)


Solver = Direct | LeastSquares | Reconstruct


def fits_weights(method: str) -> bool:
    """Whether the weights are among the method's unknowns."""
    return "weight_spread" in methods.resolve(method)[1]  # type: ignore[index]


def _extent(method: str, structure: Structure, steps: int) -> Extent:
    learns_weights = fits_weights(method)
    return Extent(structure, Cost(steps), Options(learns_weights=learns_weights), learns_weights, learns_weights)


def is_large(method: str, structure: Structure, steps: int) -> bool:
    """Whether the method goes by gradients alone."""
    return not method.startswith("direct") and _extent(method, structure, steps).is_large


def require_memory(method: str, structure: Structure, steps: int) -> None:
    """Refuse what the plain call would refuse."""
    if method.startswith("direct"):
        limits.require_memory("direct", direct.working_numbers(structure, steps), "Leave it out of the methods.")
    elif method.startswith("reconstruct"):
        _extent(method, structure, steps).require_memory()


def solver(method: str, layout: Layout, steps: int, is_exact: bool, dtype: np.dtype) -> Solver:
    """On the host."""
    name, options = methods.resolve(method)  # type: ignore[misc]
    if name == "direct":
        needs_subspace = is_exact or not options
        return Direct(formula.first_subspace(layout, steps, dtype) if needs_subspace else None, **options)
    extent = _extent(method, layout.structure, steps)
    if name == "least_squares":
        return LeastSquares(extent.is_large)
    first = Direct(formula.first_subspace(layout, steps, dtype)) if is_exact and extent.affords_formula else None
    return Reconstruct(extent.strategy(layout, dtype), first, extent.fits_weights)


def score(solver: Solver, frame: Frame, case: Case) -> dict[str, Array]:
    """The columns of a row that depend on the method."""
    graph = frame.graph.with_weights(case.weights)
    estimate = solver.solve(graph, frame.lookalikes, case)
    b = graph.sensors
    low, high = (jnp.nan, jnp.nan) if estimate.stderr is None else estimate.interval()
    covered = jnp.where(jnp.isnan(low + estimate.mu), jnp.nan, (low <= case.mu) & (case.mu <= high))
    is_off = jnp.abs(estimate.mu / case.mu - 1) > tolerance(case.data.is_exact)
    resolved = estimate.resolved[b:] & graph.unknown
    is_whole = jnp.all(graph.reached | (frame.vertex < 0))  # a vertex without edges looks like padding to a method
    least_status = first_status((~graph.unknown.any(), Status.FAILED), (~is_whole, Status.PARTIAL))
    return {
        "error": frame.error(estimate.mu, case.mu),
        "status": jnp.maximum(estimate.status, least_status),
        "condition": estimate.condition,
        "resolved": jnp.mean(resolved.astype(float), where=graph.unknown),
        "coverage": jnp.mean(covered[b:], where=graph.unknown),
        "wrong": jnp.mean(is_off[b:].astype(float), where=resolved),
    }


def bound(frame: Frame, case: Case) -> Scalar:
    """The Cramér-Rao bound on the root mean square error. It is infinite if the data leave a mu open."""
    graph = frame.graph.with_weights(case.true_weights)
    fisher = information.slot_information(graph, case.mu, case.data.walks, case.data.steps)
    least = frame.error(case.mu + information.least_errors(fisher, case.mu), case.mu)
    least = jnp.where(case.data.is_exact & jnp.isfinite(least), 0, least)
    return jnp.where(case.status == Status.OK, least, jnp.nan)
