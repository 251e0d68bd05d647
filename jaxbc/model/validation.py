"""Input checks in two forms: errors for concrete values, and status codes for traced ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxbc.model.arrays import real_array, slack
from jaxbc.model.data import Data, sensor_stays
from jaxbc.model.errors import InputError
from jaxbc.model.estimate import Status
from jaxbc.model.labelled import by_label
from jaxbc.model.network import Network, host_degree, require_weights
from jaxbc.model.passages import Passages
from jaxbc.numerics.arrays import concrete, namespace


def require_network(net: Network, *, observed: bool = True) -> None:
    """Refuse anything but one network with usable weights and, by default, an observed set."""
    if not isinstance(net, Network):
        raise InputError(f"net must be a jaxbc.Network, not {type(net).__name__}")
    if net.weights.shape != (len(net.edges),):
        raise InputError(f"the weights have shape {net.weights.shape}; map over a batch of networks with jax.vmap")
    if observed and not len(net.observed):
        raise InputError("the network has no observed vertex; pass observed= or call with_observed")
    if concrete(net):
        require_weights(np.asarray(net.weights), net.edges, net.labels)
        cut = np.flatnonzero((host_degree(net) == 0) & (net.structure.neighbours > 0))
        if cut.size:
            raise InputError(f"all weights at {net.structure.names(cut)} are 0; leave those edges out")


def require_mu(
    net: Network, mu: Any, name: str = "mu", vertices: np.ndarray | None = None, feasible: bool = True
) -> Float[Array, "_"]:
    """Return mu at ``vertices`` (by default all) as an array, or refuse it. If ``feasible``, mu >= deg."""
    where = np.arange(net.structure.size) if vertices is None else vertices
    values = real_array(name, by_label(name, mu, net.labels, where))
    if values.shape != where.shape:
        kind = "vertex" if vertices is None else "observed vertex"
        raise InputError(f"{name} must have shape {where.shape}, one value per {kind}, not {values.shape}")
    if concrete(net, values):
        given, degree = np.asarray(values), host_degree(net)[where]
        bad = np.flatnonzero(~_feasible(given, degree * feasible))
        if bad.size:
            least = f", positive and at least the degree (the sum of the weights there), {degree[bad[0]]:.12g}"
            raise InputError(
                f"{name} at vertex {net.labels[where[bad[0]]]!r} is {given[bad[0]]:.12g}, but it must be finite"
                + (least if feasible else " and positive")
            )
    return values


def require_spread(name: str, spread: Any, size: int) -> Float[Array, "#k"] | None:
    """Standard deviations of logs: one, or ``size`` of them. None if they are absent or all 0."""
    if spread is None:
        return None
    if isinstance(spread, str):
        raise InputError(f"{name} must be a number or an array{', or fit' * name.startswith('weight')}, not {spread!r}")
    values = real_array(name, spread)
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or have shape ({size},), not {values.shape}")
    if concrete(values) and not np.all(np.isfinite(values) & (np.asarray(values) >= 0)):
        raise InputError(f"{name} is a standard deviation of logs, so it must be finite and not negative")
    return None if concrete(values) and not np.any(np.asarray(values)) else values


def require_problem(net: Network, mu_observed: Any, data: Data, feasible: bool = True) -> Float[Array, "b"] | None:
    """Check the three arguments of every method, and return ``mu_observed`` as an array if it is given."""
    require_network(net)
    known = None if mu_observed is None else require_mu(net, mu_observed, "mu_observed", net.observed, feasible)
    require_data(net, data)
    return known


def known_or_measured(net: Network, known: Float[Array, "b"] | None, data: Data) -> Float[Array, "b"]:
    """mu at the sensors, for a method that does not fit it: as given, or from their mean stays."""
    if known is not None:
        return known
    if isinstance(data, Passages) and concrete(data) and not np.diagonal(data.walks).all():
        raise InputError("without mu_observed, each sensor's pair with itself must be measured; or use reconstruct")
    degree = namespace(net).asarray(net.degree)[net.observed]
    return real_array("mu_observed", (degree + (degree == 0)) * sensor_stays(data))


def require_data(net: Network, data: Data) -> None:
    """Refuse data that do not belong to this network, or that no experiment could give."""
    b = len(net.observed)
    if not isinstance(data, Data):
        raise InputError(
            f"data must be Passages, Sightings or Visits, not {type(data).__name__}; "
            "wrap an array with Passages.exact or Passages.from_counts"
        )
    if data.counts.shape[1:] != (b, b):
        raise InputError(f"the data have shape {data.counts.shape}, but {b} observed vertices need (steps, {b}, {b})")
    if not isinstance(data, Passages) and data.observed != tuple(net.observed.tolist()):
        raise InputError("the log was made for another observed set, or for the same set in another order")
    if (
        not isinstance(data, Passages)
        and concrete(data)
        and not (data.is_valid() and np.any(np.asarray(data.at_risk) > 0))
    ):
        raise InputError(Status.BAD_DATA.message)
    if isinstance(data, Passages) and concrete(data):
        data.require_valid()
        if not np.any(np.asarray(data.walks) > 0):
            raise InputError("no pair was measured: all walks are 0")


def _feasible(mu: Shaped[Any, "k"], degree: Shaped[Any, "k"]) -> Shaped[Any, "k"]:
    return (mu > 0) & (mu < np.inf) & (mu >= degree * (1 - slack()))


def model_status(
    net: Network, mu: Float[Array, "k"], vertices: Any = slice(None), feasible: bool = True
) -> Int[Any, ""]:
    """The traceable form of ``require_network`` and ``require_mu``. Concrete input has passed those."""
    if concrete(net, mu):
        return np.int32(Status.OK)
    degree = net.degree
    weighted = jnp.all(jnp.isfinite(net.weights) & (net.weights >= 0))
    weighted &= jnp.all((degree > 0) | (net.structure.neighbours == 0))
    return first_status(
        (~weighted, Status.BAD_WEIGHTS), (~jnp.all(_feasible(mu, degree[vertices] * feasible)), Status.BAD_MU)
    )


def nan_unless_valid(net: Network, mu: Float[Array, "n"], feasible: bool = True) -> Float[Array, "n"]:
    """mu, or NaN if traced input is bad, so that all that follows from it is NaN."""
    return mu if concrete(net, mu) else jnp.where(model_status(net, mu, feasible=feasible) == Status.OK, mu, jnp.nan)


def problem_status(net: Network, known: Float[Array, "b"] | None, data: Data, feasible: bool = True) -> Int[Any, ""]:
    """The traceable form of ``require_problem``."""
    if concrete(net, known, data):
        return np.int32(Status.OK)
    status = model_status(net, jnp.ones(1) if known is None else known, net.observed, feasible and known is not None)
    usable = data.is_valid() & jnp.any((data.walks if isinstance(data, Passages) else data.at_risk) > 0)
    return first_status((status != Status.OK, status), (~usable, Status.BAD_DATA))


def first_status(*cases: tuple[Any, Any]) -> Int[Array, ""]:
    """The code of the first case that holds, or OK."""
    status = jnp.asarray(int(Status.OK), jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, Status) else code, status)
    return status
