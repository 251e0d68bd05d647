"""Checks of the arguments that the methods share. They refuse wrong shapes, and bad values that are concrete."""

import warnings

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.basics.labelled import by_label
from jaxbc.errors import InputError, InputWarning
from jaxbc.inverse.likelihoods.base import most_trials
from jaxbc.inverse.likelihoods.kind import Kind, kind_of
from jaxbc.inverse.prior import FLAT_SPREAD, Prior
from jaxbc.model.arrays import PerSensor, PerVertex, real_array
from jaxbc.model.network import Network
from jaxbc.model.validation import require_mu, require_network
from jaxbc.numerics.arrays import is_float32
from jaxbc.numerics.host import concrete, on_host


def require_problem(
    net: Network, mu_observed: PerSensor | None, kind: Kind, feasible: bool = True
) -> Float[Array, "b"] | None:
    """Check the three arguments of every method, and return ``mu_observed`` as an array if it is given.

    If ``feasible``, and the walk moves in steps, the known mu must be at least the degrees.
    """
    require_network(net)
    feasible = feasible and kind.MOTION.is_bounded
    known = None if mu_observed is None else require_mu(net, mu_observed, "mu_observed", net.observed, feasible)
    require_data(net, kind)
    if is_float32() and concrete(kind.data) and kind.most_walks() > most_trials():
        warnings.warn(
            f"float32 serves up to {most_trials():,.0f} walks a pair, and these data have {kind.most_walks():,.0f}. "
            "Intervals and verdicts allow for the rounding; switch on jax_enable_x64 to use all that the data hold",
            InputWarning,
            stacklevel=4,
        )
    return known


def require_data(net: Network, kind: Kind) -> None:
    """Refuse data that do not belong to this network, or that no experiment could give."""
    kind.require_matching(net)
    if concrete(kind.data):
        kind_of(on_host(kind.data)).require_usable()


def require_stays(known: Float[Array, "b"] | None, kind: Kind) -> None:
    """For a method that takes mu at the sensors from their stays, if it is not given."""
    if known is None and concrete(kind.data):
        kind.require_stays()


def require_start(net: Network, start: PerVertex | None) -> Float[Array, "n"] | None:
    """Check the ``start`` argument of a fit."""
    if start is None:
        return None
    values = real_array("start", by_label("start", start, net.labels, range(net.structure.size)))
    if values.shape != (net.structure.size,):
        raise InputError(f"start must have shape ({net.structure.size},), one mu per vertex, not {values.shape}")
    if concrete(values) and not np.all(np.isfinite(np.asarray(values)[net.structure.unknown])):
        raise InputError("start must be finite at the hidden vertices")
    return values


def require_prior(prior: Prior | bool | None, is_bounded: bool = True) -> Prior:
    """The ``prior`` argument as a ``Prior`` of arrays. If ``is_bounded``, mu / deg is at least 1."""
    if prior is None or isinstance(prior, bool):
        prior = Prior() if prior else Prior(spread=FLAT_SPREAD)
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a jaxbc.Prior, True to learn it or False for none, not {prior!r}")
    ratio, spread = (None if value is None else real_array("prior", value) for value in prior)
    if ratio is not None and not _is_positive_number(ratio, least=int(is_bounded)):
        least = "of at least 1" if is_bounded else "above 0"
        raise InputError(f"the prior's ratio is a typical mu / deg, so it must be one number {least}, not {ratio}")
    if spread is not None and not _is_positive_number(spread):
        raise InputError(f"the prior's spread must be one positive number, not {spread}")
    return Prior(ratio, spread)


def _is_positive_number(value: Array, least: int = 0) -> bool:
    return not value.shape and (not concrete(value) or 0 < float(value) < np.inf and float(value) >= least)
