"""From what a caller leaves uncertain to a ``Problem``."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.fit.problem import Budget, Problem
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.packed import Packed
from jaxbc.inverse.prior import weight_hypotheses
from jaxbc.inverse.scoring import OFF_BOUND
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.programs import program


def _unknowns(packed: Packed, learns_weights: bool) -> tuple[Unknowns, Scalar | None]:
    """The unknowns, and the greatest given spread of a weight."""
    graph = packed.graph
    zero = jnp.zeros(())
    fits_weights = learns_weights or packed.weight_spread is not None
    known_variance = edge_scale = spread = None
    if packed.known is not None and (fits_weights or packed.known_spread is not None):
        known_spread = zero if packed.known_spread is None else packed.known_spread
        known_variance = jnp.broadcast_to(known_spread**2, (graph.sensors,))
    if fits_weights:
        spreads = zero + 1 if packed.weight_spread is None else packed.weight_spread
        spread = jnp.where(spreads.max() > 0, spreads.max(), 1)
        edge_scale = spreads / spread * (graph.weights > 0)
    is_bounded = kind_of(packed.data).MOTION.is_bounded
    return Unknowns(graph, packed.known, known_variance, zero, edge_scale, is_bounded), spread


def _start(packed: Packed, learns_weights: bool, unknowns: Unknowns) -> tuple[Float[Array, "p"], Scalar | None]:
    """x to start from, and the log of the weights' common factor if the known mu show it."""
    b = packed.graph.sensors
    is_linked = packed.graph.degree > 0
    degree = packed.graph.divisor
    sensor_theta = jnp.log(jnp.where(packed.graph.reached[:b], kind_of(packed.data).sensor_stays(), 1))
    mu = jnp.full_like(degree, jnp.nan) if packed.start is None else packed.start
    ratio = mu[b:] / degree[b:]
    log_factor = None
    if learns_weights and unknowns.known is not None:
        gaps = is_linked[:b] * (jnp.log(unknowns.known / degree[:b]) - sensor_theta)
        log_factor = gaps.sum() / jnp.maximum(is_linked[:b].sum(), 1)
        ratio = ratio / jnp.exp(log_factor)
    theta = jnp.log(jnp.maximum(ratio, 1 if unknowns.bounded else jnp.finfo(float).tiny))
    if unknowns.bounded:
        sensor_theta = jnp.maximum(sensor_theta, OFF_BOUND)
    return unknowns.join(sensor_theta, theta, jnp.nan), log_factor


@program("stays", "learns_weights", "is_large", bookkeeping=True)
def pose(packed: Packed, budget: Budget, stays: str, learns_weights: bool, is_large: bool) -> Problem:
    """What is to be minimised, and from where."""
    kind = kind_of(packed.data)
    likelihood = kind.LIKELIHOODS[stays].of(packed.data, packed.graph.slots, is_large)
    unknowns, weight_spread = _unknowns(packed, learns_weights)
    start, log_factor = _start(packed, learns_weights, unknowns)
    edge_hypotheses = None
    if unknowns.edge_scale is not None:
        edge_hypotheses = weight_hypotheses(None if learns_weights else weight_spread, log_factor)
    return Problem(
        unknowns=replace(unknowns, least_variance=1 / likelihood.events),
        likelihood=likelihood,
        noise=likelihood.noise,
        motion=kind.motion(packed.graph),
        prior=packed.prior,
        edge_hypotheses=edge_hypotheses,
        start=start,
        lookalikes=packed.lookalikes,
        budget=budget,
        status=packed.status,
    )
