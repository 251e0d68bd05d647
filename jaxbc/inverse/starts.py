"""Where local fits begin. No start depends on the units of the weights or on the order of the vertices."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxbc.inverse import direct
from jaxbc.inverse.outcome import on_vertices
from jaxbc.inverse.prior import Belief
from jaxbc.inverse.symmetry import lookalikes, rotated, uneven
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings


def from_degrees(net: Network, belief: Belief, classes: Any) -> Annotated[Array, "m"]:
    """The prior's centre, a little off the bound and off any symmetry."""
    level = jnp.maximum(belief.centre, 0.05)
    return jnp.full(len(net.structure.unknown), level) + jnp.minimum(level, 0.3) * uneven(classes)


def formula_data(net: Network, data: Passages | Sightings) -> Passages | None:
    """The data, if the direct formula takes them and costs no more than a fit."""
    return data if isinstance(data, Passages) and direct.working_numbers(net.structure, data.steps) < 3e7 else None


def from_formula(
    net: Network, known: Annotated[Array, "b"], data: Passages, guess: Annotated[Array, "m"]
) -> Annotated[Array, "m"]:
    """The direct formula where it resolves a vertex, and halfway to ``guess`` elsewhere."""
    estimate, unknown = direct.solve(net, known, data, None).estimate, net.structure.unknown
    theta = jnp.log(jnp.maximum(estimate.mu[unknown] / net.degree[unknown], 1))
    return jnp.where(estimate.resolved[unknown], theta, jnp.where(jnp.isfinite(theta), (theta + guess) / 2, guess))


def _fingerprint(net: Network, known: Annotated[Array, "b"]) -> Annotated[Array, "m"]:
    """A number of order 1 for each unknown vertex, from its surroundings."""
    tail, head, edge = net.structure.arcs
    degree, unknown = net.degree, net.structure.unknown
    own = on_vertices(net, 1 + degree[net.observed] / known, jnp.zeros(len(unknown)), 0) + degree / degree.mean()
    share = net.weights[edge] / degree[tail]

    def spread(_: Array, x: Annotated[Array, "n"]) -> Array:
        return jnp.sin(own + jax.ops.segment_sum(share * x[head], tail, len(x), indices_are_sorted=True))

    return lax.fori_loop(0, 6, spread, own)[unknown]


def drawn(
    net: Network, known: Annotated[Array, "b"], belief: Belief, attempt: Annotated[Array, ""]
) -> tuple[Annotated[Array, "m"], Annotated[Array, "m"]]:
    """A draw from the prior, and a uniform number for each vertex."""
    mark = _fingerprint(net, known)
    level, coin = ((mark + 2) * (scale + 37.1 * attempt) % 1 for scale in (211.3, 389.7))
    return jnp.abs(belief.centre + jnp.clip(belief.spread, 0.2, 1) * ndtri(0.02 + 0.96 * level)) + 0.01, coin


def scattered(
    net: Network,
    known: Annotated[Array, "b"],
    belief: Belief,
    best: Annotated[Array, "m"],
    loose: Annotated[Array, "m"],
    attempt: Annotated[Array, ""],
) -> Annotated[Array, "m"]:
    """In turns: a draw from the prior, ``best`` with ``loose`` vertices drawn anew, and with lookalikes swapped."""
    (fresh, coin), classes = drawn(net, known, belief, attempt), lookalikes(net.structure)
    turn = attempt % (2 if classes is None else 4)
    start = jnp.where((turn == 0) | loose & (coin < 0.4), fresh, best)
    return start if classes is None else jnp.where(turn < 2, start, rotated(best, classes, coin < 0.75, fresh))
