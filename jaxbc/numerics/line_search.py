"""Backtracking for optax's L-BFGS, with one evaluation a step.

In a batch, a line search inside a step would make all wait for the longest.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from jaxbc.numerics.arrays import Scalar, select
from jaxbc.numerics.linalg import dot

BACKTRACKING = 0.25
"""A step that raises the value is tried again at this share of its length."""


class _State(NamedTuple):
    memory: optax.OptState
    origin: Float[Array, "m"]
    level: Scalar
    """The last point that was accepted, and its value."""
    step: Float[Array, "m"]


@cache
def backtracking_lbfgs(memory_size: int) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser, whose ``update`` needs the ``value``."""
    inverse = optax.scale_by_lbfgs(memory_size)

    def init(x: Float[Array, "m"]) -> _State:
        return _State(inverse.init(x), x, jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x))

    def update(gradient: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        newton, memory = inverse.update(gradient, state.memory, params)
        uphill = ~(dot(newton, gradient) > 0)  # after a pair of negative curvature, the memory starts anew
        memory, step = select(uphill, (inverse.init(params), -gradient), (memory, -newton))
        accepted = _State(memory, params, given["value"], step)
        state = select(accepted.level <= state.level, accepted, state._replace(step=BACKTRACKING * state.step))
        return state.origin + state.step - params, state

    return optax.GradientTransformationExtraArgs(init, update)
