"""Excursions in clock time, where a walk moves from x to y at the rate w_xy / mu_x."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.forward.graph import Graph
from jaxbc.numerics.decay import decayed_forms


def still_away(
    graph: Graph, mu: Float[Array, "n"], times: Float[Array, "k"], smooth: bool = False
) -> Float[Array, "k b b"]:
    """The chance that an excursion from sensor j lasts longer than each time and then ends on sensor i, at [k, i, j].

    ``times`` starts at 0, where direct moves between neighbouring sensors count too. The flow through the hidden
    vertices is a^T A^-1 exp(-t A) a, with A = mu^-1/2 L mu^-1/2 between them and a = mu^-1/2 w from the sensors.
    """
    b = graph.sensors
    laplacian = graph.laplacian()
    scale = lax.rsqrt(mu[b:])[:, None]
    rates = scale * graph.grounded() * scale.T
    idle = lax.stop_gradient(jnp.max(jnp.diagonal(rates) * graph.unknown))  # padding must not set the scale of rounding
    rates = jnp.where(jnp.diag(~graph.unknown), jnp.where(idle > 0, idle, 1), rates)
    flow = decayed_forms(rates, -scale * laplacian[b:, :b], times, smooth)
    flow += jax.nn.one_hot(0, len(times))[:, None, None] * (jnp.diag(graph.degree[:b]) - laplacian[:b, :b])
    return flow / graph.divisor[:b]
