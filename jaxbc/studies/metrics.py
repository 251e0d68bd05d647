"""The paper's error measures, as fractions, and the guess that any method has to beat."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxbc.basics.structure import ArrayInput
from jaxbc.errors import InputError
from jaxbc.forward.layout import Layout
from jaxbc.inverse.unknowns import guess
from jaxbc.model import Network
from jaxbc.model.arrays import PerSensor
from jaxbc.model.validation import require_mu, require_network
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program, run


@entry_point
def absolute_error(
    estimate: Shaped[ArrayInput, "..."] | float, truth: Shaped[ArrayInput, "..."] | float
) -> Float[Array, "..."]:
    """|estimate - truth|, entry by entry.

    Args:
        estimate: Estimated values, of any shape.
        truth: The true values, of the same shape.

    Returns:
        The errors, in the unit of the values.

    Examples:
        >>> jaxbc.absolute_error([1.0, 2.5], [1.0, 2.0]).tolist()
        [0.0, 0.5]
    """
    estimate = jnp.asarray(estimate)
    truth = jnp.asarray(truth)
    if estimate.shape[estimate.ndim - truth.ndim :] != truth.shape:
        raise InputError(f"the estimate has shape {estimate.shape}, and the truth {truth.shape}")
    return jnp.abs(estimate - truth)


@entry_point
def frne(
    measured: Shaped[ArrayInput, "... steps b b"], exact: Shaped[ArrayInput, "... steps b b"]
) -> Float[Array, "..."]:
    """The Frobenius relative norm error of first-passage frequencies: |measured - exact| / |exact|.

    Args:
        measured: Frequencies, (steps, b, b), after any batch axes.
        exact: The probabilities, of the same shape.

    Returns:
        The error, as a fraction.

    Examples:
        >>> bool(jaxbc.frne(data.frequencies, jaxbc.first_passage(net, mu, steps=9)) < 0.01)
        True
    """
    axes = (-3, -2, -1)
    return jnp.sqrt(jnp.sum(absolute_error(measured, exact) ** 2, axes) / jnp.sum(jnp.asarray(exact) ** 2, axes))


@entry_point
def l2rne(
    estimate: Shaped[ArrayInput, "... n"],
    truth: Shaped[ArrayInput, "... n"],
    vertices: Int[ArrayInput, "k"] | None = None,
) -> Float[Array, "..."]:
    """The relative L2 error: |estimate - truth| / |truth|.

    Args:
        estimate: Estimated values, (n,), after any batch axes.
        truth: The true values, of the same shape.
        vertices: The indices that count, by default all. The figures in the manual use `net.hidden`.

    Returns:
        The error, as a fraction.

    Examples:
        >>> float(jaxbc.l2rne([9.0, 3.0], [1.0, 2.0], vertices=[1]))
        0.5
    """
    where = slice(None) if vertices is None else vertices if isinstance(vertices, Array) else np.asarray(vertices)
    error = absolute_error(estimate, truth)[..., where]
    size = jnp.asarray(truth)[..., where]
    return jnp.linalg.norm(error, axis=-1) / jnp.linalg.norm(size, axis=-1)


@entry_point
def no_data_guess(net: Network, mu_observed: PerSensor) -> Float[Array, "n"]:
    """The guess that any method has to beat: the degree, times the sensors' geometric mean of mu / deg.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,). They keep it.

    Returns:
        mu, (n,).

    Examples:
        >>> jaxbc.no_data_guess(net, [2.0]).round(6).tolist()
        [2.0, 4.0, 2.0]
    """
    require_network(net)
    known = require_mu(net, mu_observed, "mu_observed", net.observed)
    return run(_no_data_guess, net, known, chunk=None)


def _no_data_guess(net: Network, known: Float[Array, "b"]) -> Float[Array, "n"]:
    layout = Layout.of(net)
    return layout.unpack(_guess(layout.graph(net.weights), layout.by_sensor(known, 1)))


_guess = program(bookkeeping=True)(guess)
