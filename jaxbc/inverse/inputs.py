"""Checks of the arguments that the methods share: errors for concrete values, and a status for traced ones."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.basics.labelled import by_label
from jaxbc.errors import InputError, InputWarning
from jaxbc.inverse.likelihoods.base import most_trials
from jaxbc.inverse.likelihoods.kind import Kind, kind_of
from jaxbc.model.arrays import real_array
from jaxbc.model.network import Network
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status, model_status, require_mu, require_network
from jaxbc.numerics.arrays import concrete, gated, is_float32, namespace


def require_problem(net: Network, mu_observed: Any, kind: Kind, feasible: bool = True) -> Float[Array, "b"] | None:
    """Check the three arguments of every method, and return ``mu_observed`` as an array if it is given.

    If ``feasible``, and the walk moves in steps, the known mu must be at least the degrees.
    """
    require_network(net)
    feasible = feasible and kind.MOTION.is_bounded
    known = None if mu_observed is None else require_mu(net, mu_observed, "mu_observed", net.observed, feasible)
    kind.require_matching(net)
    if is_float32() and concrete(kind.data) and kind.most_walks() > most_trials():
        warnings.warn(
            f"float32 serves up to {most_trials():,.0f} walks a pair, and these data have {kind.most_walks():,.0f}. "
            "Intervals and verdicts allow for the rounding; switch on jax_enable_x64 to use all that the data hold",
            InputWarning,
            stacklevel=4,
        )
    return known


def problem_status(net: Network, known: Float[Array, "b"] | None, kind: Kind, feasible: bool = True) -> Int[Any, ""]:
    """The traceable form of ``require_problem``."""
    if concrete(net, known, kind.data):
        return np.int32(Status.OK)
    feasible = feasible and kind.MOTION.is_bounded and known is not None
    status = model_status(net, jnp.ones(1) if known is None else known, net.observed, feasible)
    return first_status((status != Status.OK, status), (~kind.is_usable(), Status.BAD_DATA))


def is_problem(net: Network, known: Float[Array, "b"] | None, data: Any, *_: Any, **__: Any) -> Bool[Any, ""]:
    """Whether the first three arguments of a method are valid."""
    return problem_status(net, known, kind_of(data)) == np.int32(Status.OK)


def known_or_measured(net: Network, known: Float[Array, "b"] | None, kind: Kind) -> Float[Array, "b"]:
    """mu at the sensors, for a method that does not fit it: as given, or from their mean stays."""
    if known is not None:
        return known
    kind.require_stays()
    degree = namespace(net).asarray(net.degree)[net.observed]
    stays = kind.sensor_stays()
    if not concrete(degree):  # bad data must put no NaN into the gradient of the weights
        degree = gated(jnp.isfinite(stays), degree)
    return real_array("mu_observed", (degree + (degree == 0)) * stays)


def require_start(net: Network, start: Any) -> Float[Array, "n"] | None:
    """Check the ``start`` argument of a fit."""
    if start is None:
        return None
    values = real_array("start", by_label("start", start, net.labels, range(net.structure.size)))
    if values.shape != (net.structure.size,):
        raise InputError(f"start must have shape ({net.structure.size},), one mu per vertex, not {values.shape}")
    if concrete(values) and not np.all(np.isfinite(np.asarray(values)[net.structure.unknown])):
        raise InputError("start must be finite at the hidden vertices")
    return values
