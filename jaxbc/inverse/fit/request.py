"""What a caller may leave uncertain, and how that becomes a ``Problem``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.forward.graph import Graph, Layout
from jaxbc.inverse.control import direct, formula
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.problem import Budget, Problem
from jaxbc.inverse.fit.restarts.base import Restarts
from jaxbc.inverse.fit.strategy import Extent, Options
from jaxbc.inverse.inputs import problem_status
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.prior import Hypotheses, Prior, weight_hypotheses
from jaxbc.inverse.scoring import OFF_BOUND
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import concrete, frozen, is_eager, namespace, padded
from jaxbc.numerics.sharding import block_mesh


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


class Packed(NamedTuple):
    """A request in slots."""

    graph: Graph
    lookalikes: Lookalikes
    known: Float[Array, "b"] | None
    data: Any
    likelihood: Likelihood
    status: Int[Array, ""]
    start: Float[Array, "n"] | None = None
    """NaN where the prior is to decide."""
    prior: Prior = Prior()
    known_spread: Float[Array, "b"] | None = None
    weight_spread: Float[Array, "edges"] | None = None


class Setup(NamedTuple):
    """A problem in slots, and how it is to be searched."""

    layout: Layout
    problem: Problem
    curvature: Curvature
    restarts: Restarts


def extent_of(request: Request, options: Options) -> Extent:
    """What the size of the fit follows from."""
    cost = kind_of(request.data).LIKELIHOODS[options.stays].cost(request.data)
    fits_weights = options.learns_weights or request.weight_spread is not None
    fits_sensors = fits_weights or request.known is None or request.known_spread is not None
    return Extent(request.net.structure, cost, options, fits_sensors, fits_weights)


def _unknowns(packed: Packed, learns_weights: bool) -> tuple[Unknowns, Any]:
    """The unknowns, and the greatest given spread of a weight."""
    graph = packed.graph
    xp = namespace(packed)
    zero = np.zeros((), graph.weights.dtype)
    fits_weights = learns_weights or packed.weight_spread is not None
    known_variance = edge_scale = spread = None
    if packed.known is not None and (fits_weights or packed.known_spread is not None):
        known_spread = zero if packed.known_spread is None else packed.known_spread
        known_variance = xp.broadcast_to(known_spread**2, (graph.sensors,))
    if fits_weights:
        spreads = zero + 1 if packed.weight_spread is None else packed.weight_spread
        spread = xp.where(spreads.max() > 0, spreads.max(), 1)
        edge_scale = spreads / spread * (graph.weights > 0)
    is_bounded = kind_of(packed.data).MOTION.is_bounded
    return Unknowns(graph, packed.known, known_variance, zero, edge_scale, is_bounded), spread


def formula_start(estimate: Estimate) -> Float[Any, "n"]:
    """mu where the direct formula resolves it, and NaN elsewhere."""
    return namespace(estimate).where(estimate.resolved, estimate.mu, np.nan)


def _start(packed: Packed, learns_weights: bool, unknowns: Unknowns) -> tuple[Float[Any, "p"], Any]:
    """x to start from, and the log of the weights' common factor if the known mu show it."""
    xp = namespace(packed)
    dtype = packed.graph.weights.dtype
    b = packed.graph.sensors
    is_linked = packed.graph.degree > 0
    degree = xp.where(is_linked, packed.graph.degree, 1)
    sensor_theta = xp.log(padded(kind_of(packed.data).sensor_stays(), (b,), 1))
    mu = np.full(len(degree), np.nan, dtype) if packed.start is None else packed.start
    ratio = mu[b:] / degree[b:]
    log_factor = None
    if learns_weights and unknowns.known is not None:
        gaps = is_linked[:b] * (xp.log(unknowns.known / degree[:b]) - sensor_theta)
        log_factor = gaps.sum() / xp.maximum(is_linked[:b].sum(), 1).astype(dtype)
        ratio = ratio / xp.exp(log_factor)
    theta = xp.log(xp.maximum(ratio, 1 if unknowns.bounded else np.finfo(dtype).tiny))
    if unknowns.bounded:
        sensor_theta = xp.maximum(sensor_theta, OFF_BOUND)
    return unknowns.join(sensor_theta, theta, np.array(np.nan, dtype)), log_factor


def problem_of(packed: Packed, learns_weights: bool, budget: Budget) -> Problem:
    """What is to be minimised, and from where."""
    unknowns, weight_spread = _unknowns(packed, learns_weights)
    start, log_factor = _start(packed, learns_weights, unknowns)
    edge_hypotheses: Hypotheses | None = None
    if unknowns.edge_scale is not None:
        edge_hypotheses = weight_hypotheses(None if learns_weights else weight_spread, log_factor, start.dtype)
    return Problem(
        unknowns=replace(unknowns, least_variance=1 / packed.likelihood.events),
        likelihood=packed.likelihood,
        noise=packed.likelihood.noise,
        motion=kind_of(packed.data).motion(packed.graph),
        prior=packed.prior,
        edge_hypotheses=edge_hypotheses,
        start=start,
        lookalikes=packed.lookalikes,
        budget=budget,
        status=packed.status,
    )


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


def _pack(request: Request, extent: Extent, layout: Layout) -> Packed:
    net = request.net
    xp = namespace(request)
    kind = kind_of(request.data)

    def in_slots(values: Array | None, count: int, slots: int, fill: int = 0) -> Any:
        return None if values is None else padded(xp.broadcast_to(values, (count,)), (slots,), fill)

    likelihood: Any = kind.LIKELIHOODS[extent.options.stays].of(request.data, layout, extent.is_large)
    if extent.is_large and likelihood.blocks > 1 and concrete(request) and is_eager():
        likelihood = replace(likelihood, mesh=block_mesh(likelihood.blocks))
    status = _status(request, extent.options.learns_weights)
    start = None if request.start is None else layout.pack(request.start, np.nan)
    if start is None and request.known is not None and kind.is_exact and extent.affords_formula:
        inputs = formula.pack(layout, *frozen((net.weights, request.known, request.data)), status)
        start = formula_start(direct.plain(inputs, None))
    return Packed(
        graph=layout.graph(net.weights),
        lookalikes=Lookalikes.of(layout, net.weights.dtype),
        known=in_slots(request.known, len(net.observed), layout.sensors, 1),
        data=request.data,
        likelihood=likelihood,
        status=status,
        start=start,
        prior=request.prior,
        known_spread=in_slots(request.known_spread, len(net.observed), layout.sensors),
        weight_spread=in_slots(request.weight_spread, len(net.edges), layout.edges),
    )


def pose(request: Request, options: Options) -> Setup:
    """Put a request into slots, and choose how it is searched."""
    extent = extent_of(request, options)
    extent.require_memory()
    layout = Layout.of(request.net, pad=not extent.is_large, fitted_edges=extent.fits_weights)
    curvature, restarts, budget = extent.strategy(layout, request.net.weights.dtype)
    problem = problem_of(_pack(request, extent, layout), options.learns_weights, budget)
    return Setup(layout, problem, curvature, restarts)
