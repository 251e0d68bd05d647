"""The paper's error measures, as fractions, and the guess that any method has to beat."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.inverse.outcome import from_degree, log_ratios
from jaxbc.model.errors import InputError
from jaxbc.model.network import Network
from jaxbc.model.validation import require_mu, require_network


def absolute_error(estimate: Annotated[Any, "..."], truth: Annotated[Any, "..."]) -> Annotated[Array, "..."]:
    """|estimate - truth|, entry by entry."""
    estimate, truth = jnp.asarray(estimate), jnp.asarray(truth)
    if estimate.shape[estimate.ndim - truth.ndim :] != truth.shape:
        raise InputError(f"the estimate has shape {estimate.shape}, and the truth {truth.shape}")
    return jnp.abs(estimate - truth)


def frne(measured: Annotated[Any, "... steps b b"], exact: Annotated[Any, "... steps b b"]) -> Annotated[Array, "..."]:
    """The Frobenius relative norm error of first-passage frequencies."""
    axes = (-3, -2, -1)
    return jnp.sqrt(jnp.sum(absolute_error(measured, exact) ** 2, axes) / jnp.sum(jnp.asarray(exact) ** 2, axes))


def l2rne(
    estimate: Annotated[Any, "... n"], truth: Annotated[Any, "... n"], vertices: Any = None
) -> Annotated[Array, "..."]:
    """The relative L2 error over ``vertices``, by default all. The figures in the docs use ``net.hidden``."""
    where = slice(None) if vertices is None else np.asarray(vertices)
    error, size = absolute_error(estimate, truth)[..., where], jnp.asarray(truth)[..., where]
    return jnp.linalg.norm(error, axis=-1) / jnp.linalg.norm(size, axis=-1)


def no_data_guess(net: Network, mu_observed: Annotated[Any, "b"]) -> Annotated[Array, "n"]:
    """The degree times the geometric mean of mu / deg over the observed vertices, which keep their mu."""
    require_network(net)
    known = require_mu(net, mu_observed, "mu_observed", net.observed)
    return from_degree(net, log_ratios(net, known).mean(), np.arange(net.structure.size)).at[net.observed].set(known)
