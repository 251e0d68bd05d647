"""The best estimate that the data allow, with error bars."""

import warnings
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.control import direct
from jaxbc.inverse.fit import budget, driver
from jaxbc.inverse.fit.curvature import sketched
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.prior import Prior, require_prior
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.uncertainty import conclude
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.inverse.outcome import require_start, restore, start_theta
from jaxbc.inverse.symmetry import Classes
from jaxbc.model import limits
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.errors import InputError, MisfitWarning, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import problem_status, require_problem
from jaxbc.numerics.arrays import concrete, frozen, is_eager, namespace, padded
from jaxbc.numerics.batching import run

CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""


def reconstruct(
    net: Network,
    mu_observed: PerSensor,
    data: Passages | Sightings,
    *,
    prior: Prior | bool | None = True,
    start: PerVertex | None = None,
    restarts: int | None = None,
    max_iterations: int = 300,
    error_bars: bool = True,
    matrix_free: bool | None = None,
    progress: driver.Progress | None = None,
) -> Estimate:
    """Maximise the likelihood of the data, under mu >= deg and a weak prior on mu / deg.

    Args:
        prior: True learns it, a ``Prior`` sets it, and False or None turns it off.
        start: mu to start from, in place of the degrees and the direct formula.
        restarts: the most further starts to try. By default a poor or loose fit gets as many as its size allows.
        max_iterations: for each start.
        error_bars: False skips them, which saves time on a large network; no vertex is then called resolved there.
        matrix_free: whether to fit by gradients alone, with approximate error bars. By default the size decides.
        progress: called with the iterations and the deviance after each round. Not for use under ``jit``.

    Outside ``jit``, data that no mu explains give a ``MisfitWarning``. Derivatives are those of the minimum, by the
    implicit function theorem.

    >>> import jax, jaxbc
    >>> path = jaxbc.Network.from_edges([(0, 1), (1, 2)], observed=[0])
    >>> data = jaxbc.sample(jax.random.key(0), path, [2.0, 3.0, 1.5], steps=9, walks=10**6)
    >>> jaxbc.reconstruct(path, [2.0], data).mu.round(1).tolist()
    [2.0, 3.0, 1.5]
    """
    known = require_problem(net, mu_observed, data)
    if isinstance(data, Passages) and not data.independent:
        raise InputError("these histograms share their walks, so error bars would not hold; pass the Sightings")
    structure, b, m = net.structure, len(known), len(net.structure.unknown)
    large = budget.is_large(structure, data.steps, m) if matrix_free is None else bool(matrix_free)
    if large:
        numbers = data.steps * (3 * b * b + 16 * structure.size) + 1600 * m
        limits.require_memory("reconstruct", numbers, "Use fewer steps.")
    else:
        numbers = 12 * m * m + 12 * data.steps * b * structure.size
        limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")
    inputs = net, known, data, require_prior(prior), require_start(net, start)
    if progress is not None and not (concrete(inputs) and is_eager()):
        raise InputError("progress cannot be shown under jit or vmap")
    estimate = run(
        _reconstruct,
        *inputs,
        large=large,
        restarts=None if restarts is None else whole_number("restarts", restarts, least=0),
        iterations=whole_number("max_iterations", max_iterations),
        error_bars=bool(error_bars),
        progress=progress,
    )
    if concrete(estimate) and int(estimate.status) == Status.MISFIT:
        warnings.warn(estimate.message, MisfitWarning, stacklevel=2)
    return estimate


def _formula_start(net: Network, known: Float[Array, "b"], data: Passages | Sightings) -> Any:
    """On exact data the direct formula often gives the answer itself. NaN where it does not."""
    if not (
        isinstance(data, Passages)
        and data.is_exact
        and direct.working_numbers(net.structure, data.steps) < CHEAP_FORMULA
    ):
        return np.full(net.structure.size, np.nan, known.dtype)
    estimate = direct.estimate(*frozen((net, known, data)), None)
    return namespace(estimate).where(estimate.resolved, estimate.mu, np.nan)


def pose(
    net: Network,
    known: Float[Array, "b"],
    data: Passages | Sightings,
    prior: Prior,
    start: Any,
    large: bool,
    restarts: int | None,
    iterations: int,
) -> tuple[Layout, Problem]:
    """Put checked arguments into slots."""
    layout = Layout.of(net, pad=not large)
    unknowns = Unknowns(layout.graph(net.weights), padded(known, (layout.sensors,), 1))
    if start is None:
        start = _formula_start(net, known, data) if not large else np.full(net.structure.size, np.nan, known.dtype)
    return layout, Problem(
        unknowns=unknowns,
        objective=Arrivals.of(data, layout, None if large else unknowns.size),
        prior=prior,
        edge_hypotheses=None,
        start=start_theta(layout, unknowns.graph, start),
        lookalikes=Classes.of(net, layout, None),
        budget=budget.budget(net.structure, data.steps, len(net.structure.unknown), large, restarts, iterations),
        patches=sketched.patches(layout, unknowns.first, False) if large else None,
        status=problem_status(net, known, data),
    )


def _reconstruct(
    net: Network, *given: Any, error_bars: bool, progress: driver.Progress | None, **options: Any
) -> Estimate:
    layout, problem = pose(net, *given, **options)
    return restore(layout, conclude(problem, driver.search(problem, progress), Classes.of(net, layout), error_bars))
