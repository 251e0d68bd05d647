"""Input checks in two forms: errors for concrete values, and status codes for traced ones."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.model.arrays import concrete, real_array, slack
from jaxbc.model.errors import InputError
from jaxbc.model.estimate import Status
from jaxbc.model.network import Network, require_weights
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings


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


def host_degree(net: Network) -> Annotated[np.ndarray, "n"]:
    """The degrees of a concrete network, without compiling anything."""
    return np.bincount(net.edges.ravel(), np.repeat(np.asarray(net.weights), 2), net.structure.size)


def require_mu(net: Network, mu: Any, name: str = "mu", vertices: np.ndarray | None = None) -> Annotated[Array, "_"]:
    """Return mu at ``vertices`` (by default all) as an array, or refuse it."""
    where = np.arange(net.structure.size) if vertices is None else vertices
    values = real_array(name, mu)
    if values.shape != where.shape:
        kind = "vertex" if vertices is None else "observed vertex"
        raise InputError(f"{name} must have shape {where.shape}, one value per {kind}, not {values.shape}")
    if concrete(net, values):
        given, degree = np.asarray(values), host_degree(net)[where]
        bad = np.flatnonzero(~_feasible(given, degree))
        if bad.size:
            raise InputError(
                f"{name} at vertex {net.labels[where[bad[0]]]!r} is {given[bad[0]]:.12g}, but it must be finite, "
                f"positive and at least the degree (the sum of the weights there), {degree[bad[0]]:.12g}"
            )
    return values


def require_problem(net: Network, mu_observed: Any, data: Passages | Sightings) -> Annotated[Array, "b"]:
    """Check the three arguments of every method, and return ``mu_observed`` as an array."""
    require_network(net)
    known = require_mu(net, mu_observed, "mu_observed", net.observed)
    if not isinstance(data, Passages | Sightings):
        raise InputError(
            f"data must be Passages or Sightings, not {type(data).__name__}; "
            "wrap an array with Passages.exact or Passages.from_counts"
        )
    if data.counts.shape[1:] != (len(known),) * 2:
        raise InputError(
            f"the data have shape {data.counts.shape}, but {len(known)} observed vertices "
            f"need (steps, {len(known)}, {len(known)})"
        )
    if isinstance(data, Sightings) and data.observed != tuple(net.observed.tolist()):
        raise InputError("the sightings were made for another observed set, or for the same set in another order")
    if isinstance(data, Passages) and concrete(data):
        data.require_valid()
        if not np.any(np.asarray(data.walks) > 0):
            raise InputError("no pair was measured: all walks are 0")
    return known


def _feasible(mu: Annotated[Any, "k"], degree: Annotated[Any, "k"]) -> Annotated[Any, "k"]:
    return (mu > 0) & (mu < np.inf) & (mu >= degree * (1 - slack()))


def model_status(net: Network, mu: Annotated[Array, "k"], vertices: Any = slice(None)) -> Annotated[Array, ""]:
    """The traceable form of ``require_network`` and ``require_mu``."""
    degree = net.degree
    weighted = jnp.all(jnp.isfinite(net.weights) & (net.weights >= 0))
    weighted &= jnp.all((degree > 0) | (net.structure.neighbours == 0))
    return first_status((~weighted, Status.BAD_WEIGHTS), (~jnp.all(_feasible(mu, degree[vertices])), Status.BAD_MU))


def problem_status(net: Network, known: Annotated[Array, "b"], data: Passages | Sightings) -> Annotated[Array, ""]:
    """The traceable form of ``require_problem``."""
    status = model_status(net, known, net.observed)
    usable = data.is_valid() & jnp.any((data.walks if isinstance(data, Passages) else data.at_risk) > 0)
    return first_status((status != Status.OK, status), (~usable, Status.BAD_DATA))


def first_status(*cases: tuple[Any, Any]) -> Annotated[Array, ""]:
    """The code of the first case that holds, or OK."""
    status = jnp.asarray(int(Status.OK), jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, Status) else code, status)
    return status
