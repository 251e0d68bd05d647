"""Input checks in two forms: errors for concrete values, and status codes for traced ones."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.structure import by_label
from jaxbc.errors import InputError
from jaxbc.model.arrays import real_array, slack
from jaxbc.model.network import Network, host_degree, require_weights
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.status import Status
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import Flag, Numbers, concrete, on_host

Data: TypeAlias = Passages | Sightings | Visits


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


def mu_array(net: Network, mu: object, name: str = "mu", vertices: np.ndarray | None = None) -> Float[Array, "_"]:
    """Return mu at ``vertices`` (by default all) as an array, whatever its values, or refuse its shape."""
    where = np.arange(net.structure.size) if vertices is None else vertices
    values = real_array(name, by_label(name, mu, net.labels, where))
    if values.shape != where.shape:
        kind = "vertex" if vertices is None else "observed vertex"
        raise InputError(f"{name} must have shape {where.shape}, one value per {kind}, not {values.shape}")
    return values


def require_mu(
    net: Network, mu: object, name: str = "mu", vertices: np.ndarray | None = None, feasible: bool = True
) -> Float[Array, "_"]:
    """``mu_array``, which refuses values that are not positive too. If ``feasible``, mu >= deg."""
    values = mu_array(net, mu, name, vertices)
    if concrete(net, values):
        where = np.arange(net.structure.size) if vertices is None else vertices
        given = np.asarray(values)
        degree = host_degree(net)[where]
        bad = np.flatnonzero(~_feasible(given, degree * feasible))
        if bad.size:
            least = f", positive and at least the degree (the sum of the weights there), {degree[bad[0]]:.12g}"
            raise InputError(
                f"{name} at vertex {net.labels[where[bad[0]]]!r} is {given[bad[0]]:.12g}, but it must be finite"
                + (least if feasible else " and positive")
            )
    return values


def require_spread(name: str, spread: object, size: int) -> Float[Array, "#k"] | None:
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


def require_detection(net: Network, detection: object) -> Float[Array, "b"]:
    """The chance that each sensor records a stay."""
    b = len(net.observed)
    values = on_host(real_array("detection", by_label("detection", detection, net.labels, net.observed)))
    if values.shape not in ((), (b,)) or concrete(values) and not np.all((values > 0) & (values <= 1)):
        raise InputError(f"detection must be a chance above 0 and at most 1, or {b} of them, not {detection}")
    return values + np.zeros(b, values.dtype)


def _feasible(mu: Shaped[Numbers, "k"], degree: Shaped[Numbers, "k"]) -> Shaped[Numbers, "k"]:
    return (mu > 0) & (mu < np.inf) & (mu >= degree * (1 - slack()))


def model_status(
    net: Network, mu: Float[Array, "k"], vertices: np.ndarray | slice = slice(None), feasible: bool = True
) -> Int[Array, ""]:
    """The traceable form of ``require_network`` and ``require_mu``."""
    degree = net.degree
    return walk_status(net.weights, degree, net.structure.neighbours > 0, mu, degree[vertices] * feasible)


def walk_status(
    weights: Float[Array, "edges"],
    degree: Float[Array, "n"],
    has_edges: Bool[Numbers, "n"],
    mu: Float[Array, "#k"],
    least_mu: Float[Array, "k"],
) -> Int[Array, ""]:
    """``model_status`` on arrays, with the vertices in any order."""
    is_weighted = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.all((degree > 0) | ~has_edges)
    return first_status((~is_weighted, Status.BAD_WEIGHTS), (~jnp.all(_feasible(mu, least_mu)), Status.BAD_MU))


def check_walk(net: Network, mu: Float[Array, "n"], *_: object) -> Int[Array, ""]:
    """The ``check`` of a function whose first two arguments make a walk in steps."""
    return model_status(net, mu)


def nan_unless_ok(status: Int[Numbers, ""], values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """NaN if traced input is bad, so that all that follows from it is NaN."""
    return jnp.where(status == Status.OK, values, jnp.nan)


def first_status(*cases: tuple[Flag | np.bool_ | bool, Status | Int[Array, ""]]) -> Int[Array, ""]:
    """The code of the first case that holds, or OK."""
    status = jnp.asarray(int(Status.OK), jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, Status) else code, status)
    return status
