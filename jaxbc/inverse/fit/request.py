"""What a caller may leave uncertain, and how that becomes a ``Problem``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.control import direct
from jaxbc.inverse.fit import budget
from jaxbc.inverse.fit.curvature import sketched, windows
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.objectives.base import Objective
from jaxbc.inverse.fit.objectives.durations import Durations
from jaxbc.inverse.fit.objectives.moments import Moments
from jaxbc.inverse.fit.prior import Prior, weight_hypotheses
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.starts import OFF_BOUND
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.inverse.symmetry import Classes
from jaxbc.model import limits
from jaxbc.model.data import Data, hidden_stay, sensor_stays
from jaxbc.model.estimate import Status
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.validation import problem_status
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import concrete, frozen, is_eager, namespace, padded
from jaxbc.numerics.sharding import block_mesh

CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""
MOMENT_STEPS = 4
"""The Jacobian of the moments costs about as much as that of passages with this many steps."""
MOST_CELL_SLOPES = 1e8
"""An objective without blocks holds its whole Jacobian, which may have this many entries."""


class Request(NamedTuple):
    """The checked arguments of a fit that may be traced."""

    net: Network
    known: Float[Array, "b"] | None
    data: Data
    prior: Prior = Prior()
    start: Float[Array, "n"] | None = None
    known_spread: Float[Array, "#b"] | None = None
    weight_spread: Float[Array, "#edges"] | None = None
    """None where the values are exact, or for weights whose spread is learnt."""


class Options(NamedTuple):
    """The arguments that shape the program."""

    markov: bool = True
    """Whether the objective is the likelihood, and not the moments."""
    learns_weights: bool = False
    matrix_free: bool | None = None
    restarts: int | None = None
    iterations: int = 300


def fits_weights(request: Request, options: Options) -> bool:
    """Whether the weights are among the unknowns."""
    return options.learns_weights or request.weight_spread is not None


def _size(request: Request, options: Options) -> tuple[int, int]:
    """The steps, or what stands for them in the cost, and the number of unknowns."""
    structure, weights = request.net.structure, fits_weights(request, options)
    sensors = weights or request.known is None or request.known_spread is not None
    count = len(structure.unknown) + sensors * len(structure.observed) + weights * len(structure.edges)
    return len(request.data.counts) if options.markov else MOMENT_STEPS, count


def is_large(request: Request, options: Options) -> bool:
    """Whether the curvature is sketched."""
    if options.matrix_free is not None:
        return options.matrix_free
    return (
        budget.is_large(request.net.structure, *_size(request, options)) or _slopes(request, options) > MOST_CELL_SLOPES
    )


def _slopes(request: Request, options: Options) -> int:
    """The entries of a Jacobian that is held whole; 0 for one that comes in blocks."""
    (steps, p), b = _size(request, options), len(request.net.observed)
    return b * b * p * (steps * isinstance(request.data, Visits) if options.markov else 2)


def _require_memory(request: Request, options: Options) -> None:
    n, b, (steps, p) = request.net.structure.size, len(request.net.observed), _size(request, options)
    if slopes := _slopes(request, options):
        advice = "Use stays='any'." if options.markov else "Use a part of the network."
        limits.require_memory("this kind of fit", (8 + 3 * steps * options.markov) * n * n, advice)
    if is_large(request, options):
        limits.require_memory(
            "reconstruct", steps * (3 * b * b + 16 * n) + 2 * windows.FEWEST_ROWS * p, "Use fewer steps."
        )
    else:
        numbers = 12 * p * p + 12 * steps * b * max(p, n) + 4 * slopes
        limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")


def _objective(data: Data, layout: Layout, markov: bool, directions: int | None) -> Objective:
    if not markov:
        assert not isinstance(data, Passages)
        return Moments.of(data.totals().padded(layout.sensors))
    return Durations.of(data, layout) if isinstance(data, Visits) else Arrivals.of(data, layout, directions)


def _start(request: Request, may_solve: bool) -> Float[Any, "n"]:
    """mu to start from, or NaN. On exact data the direct formula often gives the answer itself."""
    net, known, data = request.net, request.known, request.data
    if request.start is not None:
        return request.start
    if may_solve and known is not None and isinstance(data, Passages) and data.is_exact:
        estimate = direct.estimate(*frozen((net, known, data)), None)
        return namespace(estimate).where(estimate.resolved, estimate.mu, np.nan)
    return np.full(net.structure.size, np.nan, net.weights.dtype)


def pose(request: Request, options: Options) -> tuple[Layout, Problem]:
    """Put a request into slots."""
    _require_memory(request, options)
    net, data, xp, weights = request.net, request.data, namespace(request), fits_weights(request, options)
    large, (steps, count), bounded = is_large(request, options), _size(request, options), not isinstance(data, Visits)
    layout = Layout.of(net, pad=not large, fitted_edges=weights)
    graph, b, zero = layout.graph(net.weights), layout.sensors, np.zeros((), net.weights.dtype)
    degree = xp.where(graph.degree > 0, graph.degree, 1)
    known = None if request.known is None else xp.asarray(padded(request.known, (b,), 1))
    variance = scale = spread = None
    if known is not None and (weights or request.known_spread is not None):
        given = zero if request.known_spread is None else xp.asarray(request.known_spread)
        variance = padded(xp.broadcast_to(given**2, net.observed.shape), (b,))
    if weights:
        spreads = zero + 1 if request.weight_spread is None else xp.asarray(request.weight_spread)
        spread = xp.where(spreads.max() > 0, spreads.max(), 1)
        scale = padded(xp.broadcast_to(spreads / spread, net.weights.shape), (layout.edges,)) * (graph.weights > 0)
    unknowns = Unknowns(graph, known, variance, zero, scale, bounded)
    objective = _objective(data, layout, options.markov, None if large else unknowns.size)
    patches = sketched.patches(layout, unknowns.first, weights) if large else None
    if large and objective.blocks > 1 and concrete(request) and is_eager():
        objective = replace(objective, mesh=block_mesh(objective.blocks))  # type: ignore[type-var]

    seen = xp.log(padded(sensor_stays(data), (b,), 1))
    level = None  # with nothing but the weights to fix the common factor of mu and w, it is not learnt
    if options.learns_weights and known is not None:
        linked = graph.degree[:b] > 0
        level = xp.sum(linked * (xp.log(known / degree[:b]) - seen)) / xp.maximum(linked.sum(), 1).astype(seen.dtype)
    may_solve = not large and unknowns.first and direct.working_numbers(net.structure, steps) < CHEAP_FORMULA
    ratio = (
        layout.pack(_start(request, bool(may_solve)), np.nan)[b:] / degree[b:] / (1 if level is None else xp.exp(level))
    )
    theta = xp.log(xp.maximum(ratio, 1 if bounded else np.finfo(zero.dtype).tiny))
    status = problem_status(net, request.known, data, feasible=bounded and variance is None)
    for values, code in ((request.known_spread, Status.BAD_MU), (request.weight_spread, Status.BAD_WEIGHTS)):
        if values is not None and not concrete(values):
            status = xp.where(xp.all(xp.isfinite(values) & (values >= 0)), status, np.int32(code))
    return layout, Problem(
        unknowns=replace(unknowns, least_variance=1 / objective.events),
        objective=objective,
        noise=objective.noise,
        prior=request.prior,
        typical=xp.log(hidden_stay(graph, data.totals())) if isinstance(data, Visits) else None,
        edge_hypotheses=weight_hypotheses(None if options.learns_weights else spread, level, zero) if weights else None,
        start=unknowns.join(xp.maximum(seen, OFF_BOUND) if bounded else seen, theta, zero + np.nan),
        lookalikes=Classes.of(net, layout, None),
        budget=budget.budget(net.structure, steps, count, large, options.restarts, options.iterations),
        patches=patches,
        windows=windows.windows(layout, unknowns.first, weights) if patches is not None and len(patches) > 1 else None,
        status=status,
    )
