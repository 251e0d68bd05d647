"""Forms of some operations that XLA turns into faster kernels for a CPU. Other devices get the plain ones."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.numerics import devices
from jaxbc.numerics.linalg import dot

Result = TypeVar("Result")

INLINED = 4096
"""Up to this many multiplications, a call to a CPU's matrix library costs more than it saves."""
HALVED = 96
"""From this many rows on, three products of their halves take a tenth to a fifth less time than the whole."""


def stored(function: Callable[[], Result]) -> Result:
    """``function()``, which reads its operands from memory and writes its results there in their own shapes.

    XLA would fuse it with its neighbours, and a kernel that holds a reshape or a concatenation gets no vector
    instructions. Nothing is fused across a branch, and the barrier hides that this one is always taken.
    """
    if not devices.is_cpu():
        return function()
    taken = jax.jit(function)

    def never_taken() -> Result:
        return jax.tree.map(jnp.zeros_like, taken.eval_shape())

    return lax.cond(lax.optimization_barrier(jnp.array(True)), taken, never_taken)


def small_dot(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """``dot``, in a loop over matrices that may be tiny."""
    return jnp.sum(a[..., None] * b, 1) if len(a) * b.size <= INLINED and devices.is_cpu() else dot(a, b)


def gram(rows: Float[Array, "p k"]) -> Float[Array, "p p"]:
    """rows @ rows.T. XLA does not know that it is symmetric."""
    inner = partial(jnp.inner, precision="highest")
    p, k = rows.shape
    if not (devices.is_cpu() and HALVED <= p <= 2 * k):  # with short rows, joining the blocks costs what they save
        return inner(rows, rows)
    upper, lower = jnp.split(rows, [p // 2])
    across = inner(upper, lower)
    return jnp.block([[inner(upper, upper), across], [across.T, inner(lower, lower)]])
