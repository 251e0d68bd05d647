"""From values at the unknown vertices to an ``Estimate`` for all of them."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.model.arrays import concrete, real_array
from jaxbc.model.errors import InputError
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.validation import first_status, problem_status


def on_vertices(net: Network, observed: Any, unknown: Annotated[Array, "m"], unreachable: Any) -> Annotated[Array, "n"]:
    """Put values for the three kinds of vertex in the network's order. A scalar stands for all of its kind."""
    kinds = net.observed, net.structure.unknown, net.structure.unreachable
    parts = zip((observed, unknown, unreachable), kinds, strict=True)
    values = jnp.concatenate([jnp.broadcast_to(jnp.asarray(part, unknown.dtype), kind.shape) for part, kind in parts])
    return values[np.argsort(np.concatenate(kinds))]


def log_ratios(net: Network, known: Annotated[Array, "b"]) -> Annotated[Array, "_"]:
    """log(mu / deg) at the observed vertices that have an edge; a single zero if none has."""
    linked = np.flatnonzero(net.structure.neighbours[net.observed])
    if not linked.size:
        return jnp.zeros(1)
    return jnp.maximum(jnp.log(known[linked] / net.degree[net.observed[linked]]), 0)


def from_degree(net: Network, theta: Annotated[Array, "..."], vertices: np.ndarray) -> Annotated[Array, "_"]:
    """deg exp(theta) at ``vertices``; NaN at one without edges, of which nothing can be said."""
    return jnp.where(net.structure.neighbours[vertices] > 0, net.degree[vertices] * jnp.exp(theta), jnp.nan)


def assemble(
    method: str,
    net: Network,
    known: Annotated[Array, "b"],
    hidden: Annotated[Array, "m"],
    resolved: Annotated[Array, "m"],
    status: Annotated[Array, ""],
    condition: Annotated[Array, ""],
    centre: Annotated[Array, ""] | None = None,
    **fields: Any,
) -> Estimate:
    """Complete the status, and blank the values if it says that there is no estimate.

    Vertices that no walk reaches get deg exp(centre), by default the guess from the observed vertices.
    """
    structure = net.structure
    status = first_status(
        (status >= Status.FAILED, status),
        (~jnp.all(jnp.isfinite(hidden)), Status.FAILED),
        (status != Status.OK, status),
        (~jnp.all(resolved) | bool(len(structure.unreachable)), Status.PARTIAL),
    )
    guess = from_degree(net, log_ratios(net, known).mean() if centre is None else centre, structure.unreachable)
    hidden, guess = (jnp.where(status < Status.FAILED, values, jnp.nan) for values in (hidden, guess))
    resolved = on_vertices(net, True, resolved & (status <= Status.PARTIAL), False)
    return Estimate(on_vertices(net, known, hidden, guess), resolved, status, condition, structure, method, **fields)


def nothing_hidden(method: str, net: Network, known: Annotated[Array, "b"], data: Any, **fields: Any) -> Estimate:
    """The estimate when there is no unknown."""
    status = problem_status(net, known, data)
    return assemble(method, net, known, jnp.zeros(0), jnp.zeros(0, bool), status, jnp.ones(()), **fields)


def require_start(net: Network, start: Any) -> Annotated[Array, "m"] | None:
    """The ``start`` argument of a fit, as theta. Values below the degree start on the bound."""
    if start is None:
        return None
    values, unknown = real_array("start", start), net.structure.unknown
    if values.shape != (net.structure.size,):
        raise InputError(f"start must have shape ({net.structure.size},), one mu per vertex, not {values.shape}")
    if concrete(values) and not np.all(np.isfinite(np.asarray(values)[unknown])):
        raise InputError("start must be finite at the hidden vertices")
    return jnp.log(jnp.maximum(values[unknown] / net.degree[unknown], 1))
