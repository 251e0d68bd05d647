"""Least squares by slot: one descent, and what its minimum shows."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int
from optax import GradientTransformation

from jaxbc.inverse.baseline.evidence import weigh
from jaxbc.inverse.baseline.minimum import minimum
from jaxbc.inverse.baseline.squares import Squares
from jaxbc.inverse.outcome import theta_from_degrees, with_sensors
from jaxbc.inverse.packed import Packed
from jaxbc.inverse.unknowns import typical_theta
from jaxbc.model.estimate import Estimate
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.programs import program


@program("is_large", "optimizer")
def solve(
    packed: Packed, most: Int[Array, ""] | int, is_large: bool, optimizer: GradientTransformation | None
) -> Estimate:
    """``most`` limits the iterations. A start below the degree begins on the bound."""
    graph = packed.graph
    known = packed.sensor_mu()
    squares = Squares.of(graph, known, packed.data, is_large)
    if packed.start is None:
        start = theta_from_degrees(typical_theta(graph, known), packed.lookalikes)
    else:
        ratio = jnp.where(graph.degree > 0, packed.start, 1) / graph.divisor
        start = jnp.log(jnp.maximum(ratio, 1))[graph.sensors :]
    found = minimum(optimizer, squares, start, jnp.asarray(most))
    evidence = weigh(*lax.stop_gradient((squares, found)), packed.lookalikes)
    status = first_status((packed.status != Status.OK, packed.status), (True, evidence.status))
    hidden = squares.unknowns.chain(found.theta).mu[graph.sensors :]
    return with_sensors(
        "least_squares",
        graph,
        known,
        hidden,
        evidence.resolved,
        status,
        evidence.condition,
        iterations=found.iterations,
    )
