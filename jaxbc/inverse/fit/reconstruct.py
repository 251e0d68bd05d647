"""The best estimate that the data allow, with error bars."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from jaxbc.inverse.fit import driver
from jaxbc.inverse.fit.objectives.durations import Durations, may_be_exponential
from jaxbc.inverse.fit.prior import Prior, require_prior
from jaxbc.inverse.fit.request import Options, Request, is_large, pose
from jaxbc.inverse.fit.uncertainty import conclude
from jaxbc.inverse.outcome import require_start, restore
from jaxbc.inverse.symmetry import EQUAL, Classes, alike_gap
from jaxbc.model.arrays import PerEdge, PerSensor, PerVertex
from jaxbc.model.data import Data, sensor_stays
from jaxbc.model.errors import InputError, MisfitWarning, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.validation import require_network, require_problem, require_spread
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import concrete, frozen, is_eager, namespace, padded
from jaxbc.numerics.batching import run
from jaxbc.numerics.programs import branch
from jaxbc.numerics.sharding import replicated


def reconstruct(
    net: Network,
    mu_observed: PerSensor | None,
    data: Data,
    *,
    prior: Prior | bool | None = True,
    start: PerVertex | None = None,
    restarts: int | None = None,
    max_iterations: int = 300,
    error_bars: bool = True,
    matrix_free: bool | None = None,
    progress: driver.Progress | None = None,
    weight_spread: PerEdge | float | Literal["fit"] | None = None,
    known_spread: PerSensor | float = 0,
    stays: Literal["auto", "markov", "any"] | None = None,
) -> Estimate:
    """Maximise the likelihood of the data, under mu >= deg and a weak prior on mu / deg.

    Args:
        mu_observed: mu at the sensors, or None to fit it too.
        prior: True learns it, a ``Prior`` sets it, and False or None turns it off.
        start: mu to start from, in place of the degrees and the direct formula.
        restarts: the most further starts to try. By default a poor or loose fit gets as many as its size allows.
        max_iterations: for each start.
        error_bars: False skips them, which saves time on a large network; no vertex is then called resolved there.
        matrix_free: whether to fit by gradients alone, with approximate error bars. By default the size decides.
        progress: called with the iterations and the deviance after each round. Not for use under ``jit``.
        weight_spread: the standard deviation of the log of each weight, or "fit" to learn it. By default the weights
            are exact, except for ``Visits``, where it is learnt.
        known_spread: the standard deviation of the log of each value in ``mu_observed``.
        stays: for a log. "markov" takes the full likelihood, and "any" only the counts and mean durations of the
            excursions. "auto" takes the first if it passes its check. By default "auto" for ``Visits``, else "markov".

    Outside ``jit``, data that no mu explains give a ``MisfitWarning``. Derivatives are those of the minimum, by the
    implicit function theorem.

    >>> import jax, jaxbc
    >>> path = jaxbc.Network.from_edges([(0, 1), (1, 2)], observed=[0])
    >>> data = jaxbc.sample(jax.random.key(0), path, [2.0, 3.0, 1.5], steps=9, walks=10**6)
    >>> jaxbc.reconstruct(path, [2.0], data).mu.round(1).tolist()
    [2.0, 3.0, 1.5]
    """
    require_network(net)
    clocked = isinstance(data, Visits)
    stays = ("auto" if clocked else "markov") if stays is None else stays
    if stays not in ("auto", "markov", "any"):
        raise InputError(f"stays must be 'auto', 'markov' or 'any', not {stays!r}")
    if isinstance(data, Passages) and stays == "any":
        raise InputError("stays='any' needs a log; first-passage histograms always take the likelihood")
    if isinstance(data, Passages) and not data.independent:
        raise InputError("these histograms share their walks, so error bars would not hold; pass the Sightings")
    learns = clocked if weight_spread is None else isinstance(weight_spread, str) and weight_spread == "fit"
    weights = None if learns else require_spread("weight_spread", weight_spread, len(net.edges))
    sensors = require_spread("known_spread", known_spread, len(net.observed))
    if mu_observed is None and sensors is not None:
        raise InputError("known_spread is the error of mu_observed, and there is none")
    known = require_problem(
        net, mu_observed, data, feasible=not (clocked or learns) and weights is None and sensors is None
    )
    request = Request(net, known, data, require_prior(prior, not clocked), require_start(net, start), sensors, weights)
    if progress is not None and not (concrete(request) and is_eager()):
        raise InputError("progress cannot be shown under jit or vmap")
    options = Options(
        markov=stays != "any",
        learns_weights=learns,
        matrix_free=None if matrix_free is None else bool(matrix_free),
        restarts=None if restarts is None else whole_number("restarts", restarts, least=0),
        iterations=whole_number("max_iterations", max_iterations),
    )
    solve = _either if stays == "auto" and not isinstance(data, Passages) else _fit
    estimate = run(solve, request, options=options, error_bars=bool(error_bars), progress=progress)
    if concrete(estimate) and int(estimate.status) == Status.MISFIT:
        warnings.warn(estimate.message, MisfitWarning, stacklevel=2)
    return estimate


def fit_slots(
    request: Request, options: Options, error_bars: bool, progress: driver.Progress | None = None, hopeful: Any = True
) -> tuple[Layout, Estimate]:
    """The estimate by slot, with one objective. A fit that is not ``hopeful`` ends at once, as a misfit."""
    layout, problem = pose(request, options)
    status = namespace(request).where(hopeful | (problem.status != Status.OK), problem.status, np.int32(Status.MISFIT))
    problem = replace(problem, status=status)
    problem = replicated(problem, problem.objective.mesh) if concrete(problem) else problem
    search = driver.search(problem, progress)
    edges = frozen(search.best.beliefs.edges)
    classes = Classes.of(request.net, layout, EQUAL if edges is None else alike_gap(edges.spread))
    return layout, conclude(problem, search, classes, error_bars)


def _fit(request: Request, options: Options, *how: Any, **more: Any) -> Estimate:
    estimate = restore(*fit_slots(request, options, *how, **more))
    return replace(estimate, _markov=None if isinstance(request.data, Passages) else np.bool_(options.markov))


def _either(request: Request, options: Options, error_bars: bool, progress: driver.Progress | None) -> Estimate:
    """The likelihood if it passes its check, and otherwise the moments."""
    data, moments = request.data, options._replace(markov=False)
    hopeful: Any = True
    if isinstance(data, Visits):
        if options.matrix_free is None and is_large(request, options):
            return _fit(request, moments, error_bars, progress)  # in clock time, a sketch saves nothing
        layout = Layout.of(request.net)
        hopeful = may_be_exponential(
            *frozen((Durations.of(data, layout), padded(sensor_stays(data), (layout.sensors,), 1)))
        )
    if concrete(hopeful) and not hopeful:
        return _fit(request, moments, error_bars, progress)
    shared = options._replace(matrix_free=is_large(request, options))  # so that both results have the same fields
    first = _fit(request, shared, error_bars, progress, True if concrete(hopeful) else hopeful)
    passes = namespace(first).asarray(first.status) <= Status.PARTIAL
    second = partial(_fit, request, shared._replace(markov=False), error_bars, progress, ~passes)
    return branch(passes, lambda: first, second)  # a batch takes both sides, but a fit without hope costs nothing
