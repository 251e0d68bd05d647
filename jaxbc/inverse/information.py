"""How much an experiment can tell: the Fisher information and the Cramér-Rao bound."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.forward.passage import require_walk
from jaxbc.inverse.derivatives import column_width, evaluate
from jaxbc.inverse.likelihood import Likelihood, Terms, likelihood
from jaxbc.inverse.linalg import dot, eigh, reciprocal_above
from jaxbc.inverse.outcome import on_vertices
from jaxbc.model import limits
from jaxbc.model.arrays import concrete, epsilon, real_array
from jaxbc.model.errors import InputError
from jaxbc.model.estimate import Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.validation import model_status


def information_terms(chance: Annotated[Array, "..."], counts: Array, trials: Array) -> Terms:
    """The multinomial weight trials / chance. A cell that cannot happen is left out."""
    weight = trials * reciprocal_above(chance, jnp.asarray(8 * epsilon()))
    return Terms(jnp.zeros_like(weight), jnp.zeros_like(weight), weight)


def theta_of(net: Network, mu: Annotated[Array, "n"]) -> Annotated[Array, "m"]:
    """log(mu / deg) at the unknown vertices."""
    unknown = net.structure.unknown
    return jnp.maximum(jnp.log(mu[unknown] / net.degree[unknown]), 0)


def planned_passages(net: Network, mu: Annotated[Array, "n"], steps: int, walks: Array, large: bool) -> Likelihood:
    """An experiment that has its walks and no counts yet."""
    b = len(net.observed)
    data = Passages(jnp.zeros((steps, b, b)), jnp.broadcast_to(walks, (b, b)))
    return likelihood(net, mu[net.observed], data, column_width(net.structure, steps, large))


def fisher_information(
    net: Network, mu: Annotated[Any, "n"], steps: int, walks: Annotated[Any, "#b #b"]
) -> Annotated[Array, "n-b n-b"]:
    """The information about mu at ``net.hidden`` in ``walks`` walks for each ordered pair.

    Its inverse is the Cramér-Rao bound on the covariance of an unbiased estimate.
    """
    mu, logarithmic = _require(net, mu, steps, walks)
    place = np.full(net.structure.size, len(logarithmic))
    place[net.structure.unknown] = np.arange(len(logarithmic))
    place = place[net.hidden]
    return jnp.pad(logarithmic, (0, 1))[place][:, place] / jnp.outer(mu[net.hidden], mu[net.hidden])


def cramer_rao(
    net: Network, mu: Annotated[Any, "n"], steps: int, walks: Annotated[Any, "#b #b"]
) -> Annotated[Array, "n"]:
    """The least standard error of an unbiased estimate: 0 if observed, infinite if the data cannot determine mu.

    The bound is local, so it does not see that a symmetry may swap two vertices; ``check`` does.
    """
    mu, logarithmic = _require(net, mu, steps, walks)
    if not len(logarithmic):
        return on_vertices(net, 0, jnp.zeros(0), jnp.inf)
    values, vectors = eigh(logarithmic)
    floor = 8 * epsilon() * values[0]
    variance = dot(vectors**2, reciprocal_above(values, floor))
    flat = dot(vectors**2, (values <= floor).astype(float)) > epsilon() ** 0.5
    return mu * on_vertices(net, 0, jnp.where(flat, jnp.inf, jnp.sqrt(variance)), jnp.inf)


def _require(net: Network, mu: Any, steps: int, walks: Any) -> tuple[Annotated[Array, "n"], Annotated[Array, "m m"]]:
    mu, steps = require_walk(net, mu, steps)
    walks, b, m = real_array("walks", walks), len(net.observed), len(net.structure.unknown)
    if walks.shape not in ((), (b, b)) or concrete(walks) and not np.all(np.isfinite(walks) & (np.asarray(walks) >= 0)):
        raise InputError(f"walks must be a number or have shape {(b, b)}, and be finite and not negative")
    limits.require_memory("the Fisher matrix", 6 * m * m + 4 * steps * b * m, "Use predict, which approximates it.")
    return mu, _information(net, mu, steps, walks) if m else jnp.zeros((0, 0))


@jax.jit(static_argnums=2)
def _information(net: Network, mu: Annotated[Array, "n"], steps: int, walks: Array) -> Annotated[Array, "m m"]:
    most = jnp.maximum(walks.max(), 1)
    model = planned_passages(net, mu, steps, walks / most, False)
    fisher = most * evaluate(model, theta_of(net, mu), information_terms).fisher
    return jnp.where(model_status(net, mu) == Status.OK, fisher, jnp.nan)
