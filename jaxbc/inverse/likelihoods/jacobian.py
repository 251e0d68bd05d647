"""The Jacobian of the arrival chances, from their generating functions on a ``Circle``.

Let phi_xj be the generating function of arriving at target j from x, taken as 1 at the target itself and as 0 wherever
else walks stop, and let F be that of the table. The free walk's Green's function is

    g = ((1 - z) diag(mu) + z L)^-1,      so that      g_xj = phi_xj / (mu_j (1 - F_jj)).

Differentiating the inverse turns every convolution into a product:

    passages:      dF_ij / d log mu_x = -(1 - z) mu_x phi_xj (g_xi - F_ij g_xj) + [x = i = j] (1 - F_jj)
    excursions:    dF_ij / d log mu_x = -(1 - z) mu_x phi_xj phi_xi / mu_j      + [x = j] ([i = j] - F_ij)

For the log of a weight, z w takes the place of (1 - z) mu_x, and drops along the edge that of values at x.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxbc.inverse.chain import Chain
from jaxbc.inverse.likelihoods.circle import Circle, Doubled, Turned, as_complex, doubled, parts, times, turned
from jaxbc.numerics.arrays import diagonal, take_rows


class Jacobian(NamedTuple):
    """dF_ij in direction x is the sum of some products row_xi column_xj, and of some products pair_ij column_xj.

    All are real, so a complex product takes two. For excursions there is a last row, for those that go on.
    """

    row: tuple[Float[Array, "p rows N"], ...]
    pair: tuple[Float[Array, "rows b N"], ...]
    column: tuple[Float[Array, "p b #N"], ...]
    """One for each of the others, in their order."""

    def values(self) -> Float[Array, "p rows b N"]:
        """Multiplied out."""
        others = [x[:, :, None] for x in self.row] + [x[None] for x in self.pair]
        return reduce(jnp.add, (x * column[:, None] for x, column in zip(others, self.column, strict=True)))


def _by_direction(chain: Chain, phi: Float[Array, "n b N"]) -> Float[Array, "p b N"]:
    """phi at the vertex of each direction, or its drop along the edge."""
    if not chain.edges:
        return phi[chain.first :]
    tail, head = jnp.asarray(chain.graph.ends)[chain.free_edges].T
    return jnp.concatenate([phi[chain.first :], take_rows(phi, tail) - take_rows(phi, head)])


def _scaled(points: Circle, chain: Chain, along: Doubled, by_target: Inexact[Array, "b #points"]) -> Turned:
    """``along`` times a function for each target, and times (z - 1) mu_x or -z w."""
    z = points.points.astype(jnp.result_type(by_target, np.complex64))
    count = len(chain.mu) - chain.first

    def scaled(directions: slice, of_z: np.ndarray, size: Array) -> Turned:
        product = times((along[0][directions], along[1][directions]), turned(of_z * by_target))
        return jax.tree.map(lambda x: size[:, None, None] * x, product)

    at_vertices = scaled(slice(count), z - 1, chain.mu[chain.first :])
    if not chain.edges:
        return at_vertices
    at_edges = scaled(slice(count, None), -z, chain.graph.weights[chain.free_edges])
    return jax.tree.map(lambda *x: jnp.concatenate(x), at_vertices, at_edges)


def _with_rest(values: Float[Array, "*shape"], axis: int) -> Float[Array, "*longer"]:
    """With a last row that makes the sum zero."""
    return jnp.concatenate([values, -values.sum(axis, keepdims=True)], axis)


def on_circle(points: Circle, chain: Chain, arrivals: Float[Array, "n b steps"], to_set: bool) -> Jacobian:
    """The formulas above, from the chances of arriving from each slot."""
    n, b, _ = arrivals.shape
    values = points.evaluate(arrivals)
    one = parts(np.ones_like(points.points), np).astype(values.dtype)
    identity = np.eye(n, b, dtype=bool)[..., None]
    stops = (np.arange(n) < b)[:, None, None] if to_set else identity
    phi = values if chain.first else jnp.where(stops, identity * one, values)  # only sensors' directions read those
    along = doubled(_by_direction(chain, phi))
    sensor_mu = chain.mu[:b, None]
    table = values[:b]
    if to_set:
        rows = tuple(_with_rest(x, 1) for x in along)
        found = Jacobian(rows, (), _scaled(points, chain, along, 1 / sensor_mu))
        at_target = _with_rest(identity[:b] * one - table * (sensor_mu / sensor_mu.T)[..., None], 0)
    else:
        escape = one - diagonal(table)
        green = _scaled(points, chain, along, 1 / (sensor_mu * as_complex(escape)))
        own = times(along, green)
        found = Jacobian(green, doubled(-table), (*along, *own))
        at_target = identity[:b] * escape
    if chain.first:
        return found
    is_target = jnp.eye(chain.directions, b)[..., None]
    return Jacobian(found.row, (*found.pair, at_target), (*found.column, is_target))
