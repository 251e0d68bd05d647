"""What the three methods share on the way in and out: a start, and an ``Estimate`` from values in slots."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.graph import Graph
from jaxbc.inverse.scoring import OFF_BOUND
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import typical_theta
from jaxbc.model.estimate import Estimate
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar

MOST_UNEVEN = 0.3
"""The range of theta over which lookalikes start apart."""


def theta_from_degrees(centre: Scalar, lookalikes: Lookalikes, is_bounded: bool = True) -> Float[Array, "m"]:
    """A start at the hidden slots: the prior's centre, a little off the bound and off any symmetry."""
    if not is_bounded:
        return centre + MOST_UNEVEN * lookalikes.offset
    level = jnp.maximum(centre, OFF_BOUND)
    return level + jnp.minimum(level, MOST_UNEVEN) * lookalikes.offset


def guess(graph: Graph, known: Float[Array, "b"]) -> Float[Array, "n"]:
    """mu without data: deg times the sensors' geometric mean of mu / deg, and NaN at a hidden vertex without edges."""
    degree = graph.degree[graph.sensors :]
    return jnp.concatenate([known, jnp.where(degree > 0, degree * jnp.exp(typical_theta(graph, known)), np.nan)])


def condition_number(values: Float[Array, "k"], count: Int[Array, ""]) -> Scalar:
    """The ratio of the extremes among the first ``count`` of some descending values; 1 if there are none."""
    return lax.stop_gradient(jnp.where(count > 0, values[0] / jnp.maximum(values[count - 1], 0), 1))


def assemble(
    method: str,
    graph: Graph,
    mu: Float[Array, "n"],
    given: Bool[Array, "n"],
    resolved: Bool[Array, "n"],
    status: Int[Array, ""],
    condition: Scalar,
    **fields: Any,
) -> Estimate:
    """Complete the status, and blank all but the ``given`` values if it says that there is no estimate."""
    resolved &= graph.reached
    present = graph.reached | (graph.degree > 0)
    status = first_status(
        (status >= Status.FAILED, status),
        (~jnp.all(jnp.isfinite(mu) | ~graph.reached | given), Status.FAILED),
        (status != Status.OK, status),
        (jnp.any((present & ~resolved)[graph.sensors :]), Status.PARTIAL),
    )
    mu = jnp.where(given | (status < Status.FAILED), mu, jnp.nan)
    no_structure: Any = None
    fields |= {"weights": graph.weights, "stay": mu / jnp.where(graph.degree > 0, graph.degree, jnp.nan)}
    return Estimate(
        mu, given | resolved & (status <= Status.PARTIAL), status, condition, no_structure, method, **fields
    )


def with_sensors(
    method: str,
    graph: Graph,
    known: Float[Array, "b"],
    hidden: Float[Array, "m"],
    resolved: Bool[Array, "m"],
    status: Int[Array, ""],
    condition: Scalar,
    **fields: Any,
) -> Estimate:
    """``assemble`` for a method that solves for the hidden vertices alone. Those out of reach get the guess."""
    mu = jnp.concatenate([known, jnp.where(graph.unknown, hidden, guess(graph, known)[graph.sensors :])])
    given = jnp.arange(len(mu)) < graph.sensors
    return assemble(method, graph, mu, given, jnp.pad(resolved, (graph.sensors, 0)), status, condition, **fields)
