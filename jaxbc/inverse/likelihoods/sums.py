"""The gradient and the Fisher matrix, as sums over the Jacobian on a circle."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.inverse.likelihoods.circle import Circle
from jaxbc.inverse.likelihoods.jacobian import Jacobian
from jaxbc.numerics import devices
from jaxbc.numerics.kernels import gram, stored
from jaxbc.numerics.linalg import dot

CACHED_ENTRIES = 2**17
"""A Jacobian of up to this many entries stays in a CPU's cache. A larger one is formed by columns of the table."""
DEVICE_ENTRIES = 2**18
"""Other devices form as many columns at once as have so many entries. Thousands of fits then share a card's memory."""

Sums = tuple[Float[Array, "p"], Float[Array, "p p"]]


class Whitening(NamedTuple):
    """From the derivatives of the table's bins to those of the cells, times the root of each cell's weight."""

    own: Float[Array, "rows b bins+1"]
    """The factor on the cell's own bin."""
    earlier: Float[Array, "rows b bins+1"] | None = None
    """The factor on the sum of the last row over all earlier bins, for cells that are hazards."""

    def applied(self, by_bin: Float[Array, "p rows b bins+1"]) -> Float[Array, "p cells"]:
        """With a row for each direction, so that the Fisher matrix sums along the last axis."""
        p, rows, _, bins = by_bin.shape
        if self.earlier is None:
            return by_bin.reshape(p, -1) * stored(self.own.ravel)
        own, earlier = stored(lambda: jax.tree.map(lambda x: x.reshape(rows, -1), self))
        so_far = dot(by_bin[:, -1], np.tri(bins, k=-1, dtype=by_bin.dtype).T)
        return (by_bin.reshape(p, rows, -1) * own + so_far.reshape(p, 1, -1) * earlier).reshape(p, -1)


def _sums(points: Circle, jacobian: Jacobian, slope: Float[Array, "rows k N"], whitening: Whitening) -> Sums:
    values = stored(jacobian.values)
    by_bin = dot(values, points.to_bins.astype(values.dtype))
    return dot(values.reshape(len(values), -1), slope.ravel()), gram(whitening.applied(by_bin))


def gradient_and_fisher(
    points: Circle, jacobian: Jacobian, slope: Float[Array, "rows b N"], whitening: Whitening
) -> Sums:
    """J' slope, with ``slope`` from ``Circle.functional``, and W' W for the whitened Jacobian W."""
    p, b, _ = jacobian.column[0].shape
    width = _columns_at_once(b, p * b * points.size)
    if width >= b:
        return _sums(points, jacobian, slope, whitening)

    def added(total: Sums, first: Int[Array, ""] | int, count: int) -> Sums:
        columns = partial(jax.tree.map, lambda x: lax.dynamic_slice_in_dim(x, first, count, axis=1))
        part = Jacobian(jacobian.row, columns(jacobian.pair), columns(jacobian.column))
        return jax.tree.map(jnp.add, total, _sums(points, part, columns(slope), columns(whitening)))

    blocks, rest = divmod(b, width)
    total = lax.fori_loop(0, blocks, lambda k, total: added(total, k * width, width), (jnp.zeros(p), jnp.zeros((p, p))))
    return added(total, b - rest, rest) if rest else total


def _columns_at_once(columns: int, entries_of_each: int) -> int:
    if devices.is_cpu():
        return columns if columns * entries_of_each <= CACHED_ENTRIES else 1
    return max(DEVICE_ENTRIES // max(entries_of_each, 1), 1)
