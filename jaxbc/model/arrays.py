"""Users' numbers as JAX arrays."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from jaxbc.errors import InputError
from jaxbc.numerics.arrays import concrete, epsilon

PerVertex: TypeAlias = Real[Array | np.ndarray, "n"] | Sequence[float]
PerSensor: TypeAlias = Real[Array | np.ndarray, "b"] | Sequence[float]
PerEdge: TypeAlias = Real[Array | np.ndarray, "edges"] | Sequence[float]
Tolerance: TypeAlias = Real[Array | np.ndarray, "*pair"] | Sequence[float] | float | None
WeightSpread: TypeAlias = PerEdge | float | Literal["fit"] | None


def real_array(name: str, values: Any) -> Float[Array, "..."]:
    """Convert to JAX's default float type. Concrete values stay concrete inside ``jit``."""
    if not concrete(values):
        return jnp.asarray(values, dtype=float)
    try:
        if np.iscomplexobj(values):
            raise TypeError("got complex values")
        dtype = jax.dtypes.canonicalize_dtype(float)
        if isinstance(values, Array) and values.dtype == dtype and not values.weak_type:
            return values
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.array(values, dtype=dtype))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def slack() -> float:
    """By what fraction an input may miss a bound through rounding alone."""
    return max(16 * epsilon(), 1e-10)
