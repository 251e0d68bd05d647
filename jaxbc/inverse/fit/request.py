"""What a caller may leave uncertain, and how that becomes a ``Problem``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.forward.graph import Layout
from jaxbc.inverse import sizes
from jaxbc.inverse.control import direct
from jaxbc.inverse.fit import budget
from jaxbc.inverse.fit.curvature import windows
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.curvature.dense import Dense
from jaxbc.inverse.fit.curvature.sketched import Sketched
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.restarts.base import Restarts
from jaxbc.inverse.fit.restarts.regions import RegionalRestarts
from jaxbc.inverse.fit.restarts.whole import WholeRestarts
from jaxbc.inverse.inputs import problem_status
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Cost
from jaxbc.inverse.prior import Hypotheses, Prior, weight_hypotheses
from jaxbc.inverse.scoring import OFF_BOUND
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model import limits
from jaxbc.model.estimate import Status
from jaxbc.model.network import Network
from jaxbc.numerics.arrays import concrete, frozen, is_eager, namespace, padded
from jaxbc.numerics.sharding import block_mesh

CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""
MOST_JACOBIAN_ENTRIES = 1e8
"""A likelihood that holds its whole Jacobian is sketched beyond this size."""


class Request(NamedTuple):
    """The checked arguments of a fit that may be traced."""

    net: Network
    known: Float[Array, "b"] | None
    data: Any
    prior: Prior = Prior()
    start: Float[Array, "n"] | None = None
    known_spread: Float[Array, "#b"] | None = None
    weight_spread: Float[Array, "#edges"] | None = None
    """None where the values are exact, or for weights whose spread is learnt."""


class Options(NamedTuple):
    """The arguments that shape the program."""

    stays: str = "markov"
    """Which of the data's likelihoods is fitted."""
    learns_weights: bool = False
    matrix_free: bool | None = None
    restarts: int | None = None
    iterations: int = 300


class Setup(NamedTuple):
    """A problem in slots, and how it is to be searched."""

    layout: Layout
    problem: Problem
    curvature: Curvature
    restarts: Restarts


def fits_weights(request: Request, options: Options) -> bool:
    """Whether the weights are among the unknowns."""
    return options.learns_weights or request.weight_spread is not None


def _cost(request: Request, options: Options) -> Cost:
    return kind_of(request.data).LIKELIHOODS[options.stays].cost(request.data)


def _unknown_count(request: Request, options: Options) -> int:
    structure = request.net.structure
    weights = fits_weights(request, options)
    sensors = weights or request.known is None or request.known_spread is not None
    return len(structure.unknown) + sensors * len(structure.observed) + weights * len(structure.edges)


def is_large(request: Request, options: Options) -> bool:
    """Whether the curvature is sketched."""
    if options.matrix_free is not None:
        return options.matrix_free
    cost = _cost(request, options)
    p = _unknown_count(request, options)
    return sizes.is_large(request.net.structure, cost.steps, p) or cost.cells_held * p > MOST_JACOBIAN_ENTRIES


def _require_memory(request: Request, options: Options) -> None:
    n = request.net.structure.size
    b = len(request.net.observed)
    p = _unknown_count(request, options)
    cost = _cost(request, options)
    limits.require_memory("this kind of fit", cost.matrices * n * n, cost.advice)
    if is_large(request, options):
        numbers = cost.steps * (3 * b * b + 16 * n) + 2 * windows.FEWEST_ROWS * p
        limits.require_memory("reconstruct", numbers, "Use fewer steps.")
    else:
        numbers = 12 * p * p + 12 * cost.steps * b * max(p, n) + 4 * cost.cells_held * p
        limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")


def _unknowns(request: Request, options: Options, layout: Layout) -> tuple[Unknowns, Any]:
    """The unknowns, and the greatest given spread of a weight."""
    net = request.net
    xp = namespace(request)
    zero = np.zeros((), net.weights.dtype)
    graph = layout.graph(net.weights)
    known = None if request.known is None else xp.asarray(padded(request.known, (layout.sensors,), 1))
    known_variance = edge_scale = spread = None
    if known is not None and (fits_weights(request, options) or request.known_spread is not None):
        known_spread = zero if request.known_spread is None else xp.asarray(request.known_spread)
        known_variance = padded(xp.broadcast_to(known_spread**2, net.observed.shape), (layout.sensors,))
    if fits_weights(request, options):
        spreads = zero + 1 if request.weight_spread is None else xp.asarray(request.weight_spread)
        spread = xp.where(spreads.max() > 0, spreads.max(), 1)
        edge_scale = padded(xp.broadcast_to(spreads / spread, net.weights.shape), (layout.edges,)) * (graph.weights > 0)
    is_bounded = kind_of(request.data).MOTION.is_bounded
    return Unknowns(graph, known, known_variance, zero, edge_scale, is_bounded), spread


def _start_mu(request: Request, may_solve: bool) -> Float[Any, "n"]:
    """mu to start from, or NaN. On exact data the direct formula often gives the answer itself."""
    net = request.net
    if request.start is not None:
        return request.start
    may_solve = may_solve and kind_of(request.data).is_exact
    if (
        may_solve
        and request.known is not None
        and direct.working_numbers(net.structure, request.data.steps) < CHEAP_FORMULA
    ):
        estimate = direct.estimate(frozen(net), frozen(request.known), frozen(request.data), None)
        return namespace(estimate).where(estimate.resolved, estimate.mu, np.nan)
    return np.full(net.structure.size, np.nan, net.weights.dtype)


def _start(request: Request, options: Options, layout: Layout, unknowns: Unknowns) -> tuple[Float[Any, "p"], Any]:
    """x to start from, and the log of the weights' common factor if the known mu show it."""
    xp = namespace(request)
    dtype = request.net.weights.dtype
    b = layout.sensors
    is_linked = unknowns.graph.degree > 0
    degree = xp.where(is_linked, unknowns.graph.degree, 1)
    sensor_theta = xp.log(padded(kind_of(request.data).sensor_stays(), (b,), 1))
    mu = _start_mu(request, may_solve=bool(unknowns.first) and not is_large(request, options))
    ratio = layout.pack(mu, np.nan)[b:] / degree[b:]
    log_factor = None
    if options.learns_weights and unknowns.known is not None:
        gaps = is_linked[:b] * (xp.log(unknowns.known / degree[:b]) - sensor_theta)
        log_factor = gaps.sum() / xp.maximum(is_linked[:b].sum(), 1).astype(dtype)
        ratio = ratio / xp.exp(log_factor)
    theta = xp.log(xp.maximum(ratio, 1 if unknowns.bounded else np.finfo(dtype).tiny))
    if unknowns.bounded:
        sensor_theta = xp.maximum(sensor_theta, OFF_BOUND)
    return unknowns.join(sensor_theta, theta, np.array(np.nan, dtype)), log_factor


def _status(request: Request, learns_weights: bool) -> Int[Any, ""]:
    xp = namespace(request)
    is_all_exact = not learns_weights and request.weight_spread is None and request.known_spread is None
    status = problem_status(request.net, request.known, kind_of(request.data), feasible=is_all_exact)
    for spread, code in ((request.known_spread, Status.BAD_MU), (request.weight_spread, Status.BAD_WEIGHTS)):
        if spread is not None and not concrete(spread):
            status = xp.where(xp.all(xp.isfinite(spread) & (spread >= 0)), status, np.int32(code))
    return status


def is_request(request: Request, *, options: Options, **_: Any) -> Bool[Any, ""]:
    """Whether the arguments of a fit are valid."""
    return _status(request, options.learns_weights) == np.int32(Status.OK)


def pose(request: Request, options: Options) -> Setup:
    """Put a request into slots, and choose between a whole and a sketched curvature."""
    _require_memory(request, options)
    net = request.net
    dtype = net.weights.dtype
    kind = kind_of(request.data)
    large = is_large(request, options)
    layout = Layout.of(net, pad=not large, fitted_edges=fits_weights(request, options))
    unknowns, weight_spread = _unknowns(request, options, layout)
    likelihood = kind.LIKELIHOODS[options.stays].of(request.data, layout, large)
    start, log_factor = _start(request, options, layout, unknowns)
    edge_hypotheses: Hypotheses | None = None
    if fits_weights(request, options):
        edge_hypotheses = weight_hypotheses(None if options.learns_weights else weight_spread, log_factor, dtype)

    steps = _cost(request, options).steps
    curvature: Any
    restarts: Any
    if large:
        allowed, whole_starts = budget.sketched_budget(net.structure, steps, options.restarts, options.iterations)
        curvature = Sketched.blank(layout, unknowns, dtype)
        restarts = RegionalRestarts(np.int32(whole_starts))  # type: ignore[arg-type]
        if likelihood.blocks > 1 and concrete(request) and is_eager():
            likelihood = replace(likelihood, mesh=block_mesh(likelihood.blocks))  # type: ignore[type-var]
    else:
        p = _unknown_count(request, options)
        allowed = budget.dense_budget(net.structure, steps, p, options.restarts, options.iterations)
        curvature = Dense(np.zeros((unknowns.size,) * 2, dtype))  # type: ignore[arg-type]
        restarts = WholeRestarts.blank(layout.hidden, dtype)

    problem = Problem(
        unknowns=replace(unknowns, least_variance=1 / likelihood.events),
        likelihood=likelihood,
        noise=likelihood.noise,
        motion=kind.motion(unknowns.graph),
        prior=request.prior,
        edge_hypotheses=edge_hypotheses,
        start=start,
        lookalikes=Lookalikes.of(layout, dtype),
        budget=allowed,
        status=_status(request, options.learns_weights),
    )
    return Setup(layout, problem, curvature, restarts)
