"""Excursions in clock time, where a walk moves from x to y at the rate w_xy / mu_x.

Their chances are forms v^T A^-1 exp(-t A) v of a positive definite matrix, whose cost does not depend on t.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.forward.layout import Graph
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.linalg import dot, eigh, solve_positive
from jaxbc.numerics.rules import with_slope

SQUARINGS = 60
"""So many halvings make t A small enough for a series of two terms, over any range of rates that a float can hold."""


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


def _modes(a: Float[Array, "m m"]) -> tuple[Float[Array, "m"], Float[Array, "m m"]]:
    rates, modes = eigh(jnp.nan_to_num(lax.stop_gradient(a)))
    return jnp.where(jnp.isfinite(a).all(), jnp.maximum(rates, epsilon() * rates[0]), jnp.nan), modes


def _by_modes_slope(_: Array, args: tuple[Any, ...], moved: tuple[Any, ...]) -> Float[Array, "k b b"]:
    """The formula of Daleckii and Krein, with divided differences that hold at equal rates."""
    _, v, times, rates, modes = args
    da, dv = moved[:2]  # the formula is linear in them
    amplitude = dot(modes.T, v)
    decay = jnp.exp(-times[:, None] * rates) / rates
    slow = jnp.minimum(rates[:, None], rates)
    fast = jnp.maximum(rates[:, None], rates)
    t = times[:, None, None]
    rise = jnp.where(fast > slow, -jnp.expm1(-t * (fast - slow)) / jnp.where(fast > slow, fast - slow, 1), t)
    divided = -jnp.exp(-t * slow) * (1 / slow + rise) / fast
    half = dot(divided * dot(modes.T, dot(da, modes)), amplitude) / 2 + decay[..., None] * dot(modes.T, dv)
    half = dot(amplitude.T, half)
    return half + half.mT


@with_slope(_by_modes_slope)
def _by_modes(
    a: Float[Array, "m m"],
    v: Float[Array, "m b"],
    times: Float[Array, "k"],
    rates: Float[Array, "m"],
    modes: Float[Array, "m m"],
) -> Float[Array, "k b b"]:
    amplitude = dot(modes.T, v)
    return dot(amplitude.T * (jnp.exp(-times[:, None] * rates) / rates)[:, None], amplitude)


def _by_squaring(a: Float[Array, "m m"], v: Float[Array, "m b"], times: Float[Array, "k"]) -> Float[Array, "k b b"]:
    step = -times[:, None, None] * a / 2.0**SQUARINGS
    change = lax.fori_loop(0, SQUARINGS, lambda _, x: 2 * x + dot(x, x), step + dot(step, step) / 2)  # exp(-t A) - I
    return dot(solve_positive(a, v).T, v + dot(change, v))


def decayed_forms(
    a: Float[Array, "m m"], v: Float[Array, "m b"], times: Float[Array, "k"], smooth: bool = False
) -> Float[Array, "k b b"]:
    """From one eigendecomposition, with a first derivative alone; or, if ``smooth``, slowly and with all."""
    return _by_squaring(a, v, times) if smooth else _by_modes(a, v, times, *_modes(a))
