"""Small helpers for arguments that may be traced or concrete."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.model.errors import InputError


def concrete(*trees: Any) -> bool:
    """Whether all values are at hand, so that NumPy may check them."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether JAX computes at once. Inside ``jit`` it does not, even on values that are at hand."""
    return concrete(jnp.zeros(()))


def real_array(name: str, values: Any) -> Annotated[Array, "..."]:
    """Convert to JAX's default float type. Concrete values stay concrete inside ``jit``."""
    if not concrete(values):
        return jnp.asarray(values, dtype=float)
    try:
        if np.iscomplexobj(values):
            raise TypeError("got complex values")
        with jax.ensure_compile_time_eval():
            if isinstance(values, Array):
                return jnp.asarray(values, dtype=float)
            return jax.device_put(np.array(values, dtype=jax.dtypes.canonicalize_dtype(float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def epsilon() -> float:
    """The rounding unit of JAX's default float type."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def slack() -> float:
    """By what fraction an input may miss a bound through rounding alone."""
    return max(16 * epsilon(), 1e-10)
