"""The forms v^T A^-1 exp(-t A) v of a positive definite matrix, at a cost that does not depend on t."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.linalg import dot, eigh, solve_positive
from jaxbc.numerics.rules import with_slope

SQUARINGS = 60
"""So many halvings make t A small enough for a series of two terms, over any range of rates that a float can hold."""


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
