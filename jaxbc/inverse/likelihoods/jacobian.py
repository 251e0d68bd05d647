"""The Jacobian of the arrival chances, from their generating functions f(z) = sum of f(t) z^t on a circle.

There a convolution is a product. One matrix product leads back to time, and merges neighbouring steps into bins.

A function's values lie along the last axis of a real array: the real parts at all points, and then the imaginary ones.
XLA gives a CPU vector instructions only for real numbers, and only along a long last axis.

Let phi_xj be the generating function of arriving at target j from x, taken as 1 at the target itself and as 0 wherever
else walks stop, and let F be that of the table. The free walk's Green's function is

    g = ((1 - z) diag(mu) + z L)^-1,      so that      g_xj = phi_xj / (mu_j (1 - F_jj)).

Differentiating the inverse turns every convolution into a product:

    passages:      dF_ij / d log mu_x = -(1 - z) mu_x phi_xj (g_xi - F_ij g_xj) + [x = i = j] (1 - F_jj)
    excursions:    dF_ij / d log mu_x = -(1 - z) mu_x phi_xj phi_xi / mu_j      + [x = j] ([i = j] - F_ij)

For the log of a weight, z w takes the place of (1 - z) mu_x, and drops along the edge that of values at x. The gradient
and the Fisher matrix are then sums over the points.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact, Int

from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Numbers, diagonal, epsilon, is_float32, padded, take_rows
from jaxbc.numerics.linalg import dot, gram, stored

Doubled = tuple[Float[Array, "*rows N"], Float[Array, "*rows N"]]
"""The real parts of a function twice over, and the imaginary ones."""
Turned = tuple[Float[Array, "*rows N"], Float[Array, "*rows N"]]
"""The values of a function, and those of i times it."""

LONGEST_BY_PRODUCT = 128
"""Up to this many steps, a matrix product evaluates a series faster than an FFT does."""
LATE_SLOPE = 0.01
"""About the size of the derivatives beyond the horizon, which alias into it."""
LANES = 8
"""The numbers in a vector register. A matrix product with 15 columns takes a third longer than one with 16."""


@dataclass(frozen=True)
class Circle:
    """N points z = r exp(2 pi i (k + 1/2) / N), of which half are kept as the rest are their conjugates, and bins.

    Later steps alias in at r^N, and rounding grows by r^-steps. The radius makes the two equal.
    """

    steps: int
    oversampling: int
    """N is at least this many times the steps."""
    resolution: int
    """A bin that begins at step t holds at most t // resolution steps, or else one."""
    rounding: float

    @staticmethod
    def of(steps: int, is_fine: bool) -> "Circle":
        """A coarse circle raises standard errors by up to about 2%. A fine one is exact to 1e-12 up to 127 steps."""
        if is_fine:
            return Circle(steps, oversampling=4, resolution=64, rounding=epsilon())
        return Circle(steps, oversampling=2 if is_float32() else 1, resolution=4, rounding=epsilon())

    @property
    def size(self) -> int:
        """N, which is also the length of an axis of values."""
        return -(-self.oversampling * self.steps // LANES) * LANES

    @property
    def radius(self) -> float:
        """r."""
        return self.rounding ** (1 / (self.size + self.steps))

    @property
    def error(self) -> float:
        """About how wrong a derivative may be."""
        return LATE_SLOPE * self.radius**self.size

    @cached_property
    def points(self) -> Complex[np.ndarray, "points"]:
        """The kept half."""
        return self.radius * np.exp(2j * np.pi * (np.arange(self.size // 2) + 0.5) / self.size)

    @cached_property
    def first_steps(self) -> Int[np.ndarray, "bins"]:
        """The index of the first step of each bin. The coarsest are halved until ``to_bins`` fills its registers."""
        edges = [0]
        while edges[-1] < self.steps:
            edges.append(min(edges[-1] + max((edges[-1] + 1) // self.resolution, 1), self.steps))
        while len(edges) % LANES and len(edges) <= self.steps:
            k = np.argmax((np.diff(edges) - 1) / edges[1:])
            edges.insert(k + 1, (edges[k] + edges[k + 1]) // 2)
        return np.array(edges[:-1])

    @cached_property
    def membership(self) -> Float[np.ndarray, "bins steps"]:
        """1 where a step belongs to a bin."""
        bin_of_step = np.searchsorted(self.first_steps, np.arange(self.steps), "right") - 1
        return (bin_of_step == np.arange(len(self.first_steps))[:, None]).astype(float)

    def merged(self, series: Float[Array, "steps *rest"]) -> Float[Array, "bins *rest"]:
        """The sum over each bin."""
        return jnp.tensordot(self.membership.astype(series.dtype), series, 1, precision="highest")

    def _transform(self, series: Float[Array, "*rows steps"], radius: float) -> Float[Array, "*rows N"]:
        """The sum of series(t) z^t for t from 1, with the points moved to this radius."""
        if self.steps > LONGEST_BY_PRODUCT:
            return self._by_fft(series, radius, jnp)
        return dot(series, self._by_fft(np.eye(self.steps), radius, np).astype(series.dtype))

    def _by_fft(self, series: Float[Numbers, "*rows steps"], radius: float, xp: ModuleType) -> Float[Any, "*rows N"]:
        t = np.arange(1, self.steps + 1)
        first_point = radius**t * np.exp(1j * np.pi * t / self.size)
        terms = series * first_point.astype(np.result_type(series.dtype, np.complex64))
        by_remainder = xp.roll(padded(terms, (*terms.shape[:-1], self.size)), 1, -1)  # of t over N
        return parts(self.size * xp.fft.ifft(by_remainder)[..., : self.size // 2], xp)

    def evaluate(self, series: Float[Array, "*rows steps"]) -> Float[Array, "*rows N"]:
        """The generating functions of some series."""
        return self._transform(series, self.radius)

    def functional(self, weights: Float[Array, "*rows steps"]) -> Float[Array, "*rows N"]:
        """The coefficients on the values of f that give the sum of weights(t) f(t), by Cauchy's formula."""
        return self._transform(weights, 1 / self.radius) * (2 / self.size)

    @cached_property
    def to_bins(self) -> Float[np.ndarray, "N bins+1"]:
        """From the values of f to its bins, and to a last one that makes their sum zero."""
        return self._by_fft(np.vstack([self.membership, -np.ones(self.steps)]), 1 / self.radius, np).T * (2 / self.size)


def parts(numbers: Complex[Numbers, "*rows points"], xp: ModuleType = jnp) -> Float[Any, "*rows N"]:
    """Complex numbers as values."""
    return xp.concatenate([numbers.real, numbers.imag], -1)


def as_complex(values: Float[Array, "*rows N"]) -> Complex[Array, "*rows points"]:
    """The inverse of ``parts``."""
    real, imaginary = jnp.split(values, 2, -1)
    return real + 1j * imaginary


def doubled(values: Float[Array, "*rows N"]) -> Doubled:
    """As the first factor of ``times``."""
    real, imaginary = jnp.split(values, 2, -1)
    return jnp.concatenate([real, real], -1), jnp.concatenate([imaginary, imaginary], -1)


def turned(numbers: Complex[Array, "*rows points"]) -> Turned:
    """As the second factor of ``times``."""
    return parts(numbers), parts(1j * numbers)


def times(a: Doubled, b: Turned) -> Turned:
    """The complex product a b = Re(a) b + Im(a) i b, and i times it."""
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] - a[1] * b[0]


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
    at_edges = scaled(slice(count, None), -z, chain.edge_units)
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
