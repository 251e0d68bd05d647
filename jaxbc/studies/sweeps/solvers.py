"""The methods of a sweep by name, and how each is scored against the truth."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Layout
from jaxbc.inverse import information
from jaxbc.inverse.control import formula
from jaxbc.inverse.likelihoods.base import Cost
from jaxbc.inverse.methods import Direct, Extent, LeastSquares, LikelihoodFit, Method, Options
from jaxbc.inverse.stages.problem import Packed
from jaxbc.model.resolved import Verdicts, tolerance
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar
from jaxbc.studies import methods
from jaxbc.studies.sweeps.draws import Case, Frame

REFERENCE = "reconstruct"
"""The method that checks the verdicts of the formula and of least squares. It is run once for all of them."""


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


def score(method: Method, frame: Frame, case: Case) -> dict[str, Array]:
    """The columns of a row that the estimate alone gives, and the fields of the method's own ``Verdicts``."""
    graph = frame.graph.with_weights(case.weights)
    b = graph.sensors
    may_be_below_degree = isinstance(method, LikelihoodFit) and method.learns_weights
    known = case.mu[:b] if may_be_below_degree else case.known
    estimate = method.solve(Packed(graph, frame.lookalikes, known, case.data, case.status))
    low, high = (jnp.nan, jnp.nan) if estimate.stderr is None else estimate.interval()
    covered = jnp.where(jnp.isnan(low + estimate.mu), jnp.nan, (low <= case.mu) & (case.mu <= high))
    is_whole = jnp.all(graph.reached | (frame.vertex < 0))  # a vertex without edges looks like padding to a method
    least_status = first_status((~graph.unknown.any(), Status.FAILED), (~is_whole, Status.PARTIAL))
    return {
        "error": frame.error(estimate.mu, case.mu),
        "condition": estimate.condition,
        "coverage": jnp.mean(covered[b:], where=graph.unknown),
        "mu": estimate.mu,
        "resolved": estimate.resolved,
        "status": jnp.maximum(estimate.status, least_status),
    }


def columns(
    scored: dict[str, np.ndarray], reference: dict[str, np.ndarray] | None, frames: Frame, cases: Case
) -> dict[str, np.ndarray]:
    """All the columns that depend on the method, on the host and with a row for each draw."""

    def verdicts_of(scores: dict[str, np.ndarray]) -> Verdicts:
        return Verdicts(scores["mu"], scores["resolved"], scores["status"])

    reached = np.asarray(frames.graph.reached)
    is_hidden = np.arange(reached.shape[1]) >= frames.graph.sensors
    verdicts = verdicts_of(scored)
    if reference is not None:
        verdicts = verdicts.borne_out(verdicts_of(reference), is_hidden, cases.data.is_exact)
    resolved = verdicts.resolved & is_hidden
    with np.errstate(divide="ignore", invalid="ignore"):
        is_off = np.abs(verdicts.mu / cases.mu - 1) > tolerance(cases.data.is_exact)
        return {name: scored[name] for name in ("error", "condition", "coverage")} | {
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
