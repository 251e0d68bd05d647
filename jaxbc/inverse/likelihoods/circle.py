"""The Jacobian of the arrival chances, from their generating functions on a circle.

Write a sequence in time as f(z) = sum of f(t) z^t. Let phi_xj be that of arriving at target j from x, taken as 1 at the
target itself and as 0 wherever else walks stop, and let F be that of the table. The free walk's Green's function is

    g = ((1 - z) diag(mu) + z L)^-1,      so that      g_xj = phi_xj / (mu_j (1 - F_jj)).

Differentiating the inverse turns every convolution into a product:

    passages:      dF_ij / d log mu_x = -(1 - z) mu_x phi_xj (g_xi - F_ij g_xj) + [x = i = j] (1 - F_jj)
    excursions:    dF_ij / d log mu_x = -(1 - z) mu_x phi_xj phi_xi / mu_j      + [x = j] ([i = j] - F_ij)

For the log of a weight, z w takes the place of (1 - z) mu_x, and drops along the edge that of values at x. One matrix
product then leads from the points of the circle back to time, merging neighbouring steps into bins on the way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxbc.inverse.chain import Chain
from jaxbc.numerics.arrays import epsilon, is_float32, padded
from jaxbc.numerics.linalg import dot

LONGEST_BY_PRODUCT = 128
"""Up to this many steps, a matrix product evaluates a series faster than an FFT does."""
FEWEST_MERGED = 24
"""A shorter horizon would keep over half as many bins as it has steps, which saves too little."""
LATE_SLOPE = 0.01
"""About the size of the derivatives beyond the horizon, which alias into it."""


@dataclass(frozen=True)
class Circle:
    """N points z = r exp(2 pi i k / N), of which half are kept as the rest are their conjugates, and bins of time.

    Later steps alias in at r^N, and rounding grows by r^-steps. The radius makes the two equal.
    """

    steps: int
    oversampling: int
    """N over the steps."""
    resolution: int
    """A bin that begins at step t holds t // resolution steps, and at least one."""
    rounding: float

    @staticmethod
    def of(steps: int, is_fine: bool) -> "Circle":
        """A coarse circle changes standard errors by under 1%. A fine one is exact to 1e-12 up to 127 steps."""
        if is_fine:
            return Circle(steps, oversampling=4, resolution=64, rounding=epsilon())
        return Circle(
            steps,
            oversampling=2 if is_float32() else 1,
            resolution=4 if steps >= FEWEST_MERGED else steps,
            rounding=epsilon(),
        )

    @property
    def size(self) -> int:
        """N. It is odd, so that only the first point is real."""
        return self.oversampling * self.steps | 1

    @property
    def radius(self) -> float:
        """r."""
        return self.rounding ** (1 / (self.size + self.steps))

    @property
    def error(self) -> float:
        """About how wrong a derivative may be."""
        return LATE_SLOPE * self.radius**self.size

    @cached_property
    def points(self) -> np.ndarray:
        """The kept half."""
        return self.radius * np.exp(2j * np.pi * np.arange(self.size // 2 + 1) / self.size)

    @cached_property
    def first_steps(self) -> Int[np.ndarray, "bins"]:
        """The index of the first step of each bin."""
        firsts = [0]
        while (following := firsts[-1] + max((firsts[-1] + 1) // self.resolution, 1)) < self.steps:
            firsts.append(following)
        return np.array(firsts)

    @cached_property
    def membership(self) -> Float[np.ndarray, "bins steps"]:
        """1 where a step belongs to a bin."""
        bin_of_step = np.searchsorted(self.first_steps, np.arange(self.steps), "right") - 1
        return (bin_of_step == np.arange(len(self.first_steps))[:, None]).astype(float)

    def merged(self, series: Float[Array, "steps *rest"]) -> Float[Array, "bins *rest"]:
        """The sum over each bin."""
        return jnp.tensordot(self.membership.astype(series.dtype), series, 1, precision="highest")

    def _transform(self, series: Any, xp: Any, radius: float) -> Any:
        """The real and imaginary parts of the sum of series(t) (radius exp(2 pi i k / N))^t, for t from 1."""
        scaled = series * (radius ** np.arange(1, self.steps + 1))[:, None].astype(series.dtype)
        if xp is jnp and self.steps <= LONGEST_BY_PRODUCT:
            return dot(self._transform(np.eye(self.steps), np, radius).astype(series.dtype), series)
        wrapped = xp.roll(xp.pad(scaled, ((0, self.size - self.steps), (0, 0))), 1, 0)
        spectrum = xp.fft.rfft(wrapped, axis=0)
        return xp.stack([spectrum.real, -spectrum.imag])

    def evaluate(self, series: Float[Array, "steps k"]) -> Float[Array, "2 points k"]:
        """The generating functions of some series."""
        return self._transform(series, jnp, self.radius)

    def functional(self, weights: Float[Any, "steps k"], xp: Any = jnp) -> Float[Any, "2 points k"]:
        """The coefficients on the parts of f(z) that give the sum of weights(t) f(t), by Cauchy's formula."""
        multiplicity = np.where(np.arange(len(self.points)) > 0, 2, 1)[:, None] / self.size
        return self._transform(weights, xp, 1 / self.radius) * multiplicity.astype(weights.dtype)

    @cached_property
    def to_bins(self) -> Float[np.ndarray, "bins+1 2*points"]:
        """From the parts of f(z) to its bins, and to a last one that makes their sum zero."""
        weights = np.vstack([self.membership, -np.ones(self.steps)])
        return self.functional(weights.T, np).reshape(-1, len(weights)).T


def _complex(parts: Float[Array, "2 *shape"]) -> Complex[Array, "*shape"]:
    return lax.complex(parts[0], parts[1])


def _parts(values: Complex[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    return jnp.stack([values.real, values.imag])


class Factors(NamedTuple):
    """dF_ij = left_i right_j - F_ij own_j + at_target_ij [x = j], in each direction."""

    table: Complex[Array, "points b b"]
    left: Complex[Array, "points b p"]
    right: Complex[Array, "points b p"]
    own: Complex[Array, "points b p"] | None
    at_target: Complex[Array, "points b b"] | None

    def gradient(self, functional: Float[Array, "2 points b b"]) -> Float[Array, "p"]:
        """The Jacobian summed with the coefficients of ``Circle.functional``, without forming it."""
        weight = _complex(functional).conj()
        by_target = dot(weight.mT, self.left) * self.right
        if self.own is not None:
            by_target -= jnp.sum(weight * self.table, 1)[..., None] * self.own
        gradient = dot(jnp.ones(by_target[..., 0].size), by_target.real.reshape(-1, by_target.shape[-1]))
        if self.at_target is None:
            return gradient
        return gradient + padded(jnp.sum(weight * self.at_target, (0, 1)).real, gradient.shape)

    def products(self) -> list["Product"]:
        """The terms of the Jacobian."""
        terms = [Product(_parts(self.left[:, :, None]), _parts(self.right[:, None]), _parts(1j * self.right[:, None]))]
        if self.own is not None:
            terms.append(
                Product(_parts(-self.table[..., None]), _parts(self.own[:, None]), _parts(1j * self.own[:, None]))
            )
        if self.at_target is not None:
            is_target = jnp.eye(self.left.shape[1], self.left.shape[2], dtype=self.left.dtype)[None, None]
            terms.append(Product(_parts(self.at_target[..., None]), _parts(is_target), _parts(1j * is_target)))
        return terms


class Product(NamedTuple):
    """A complex product a b in real arithmetic, which is faster: Re(a) b + Im(a) i b. Axis 0 holds the parts."""

    one: Float[Array, "2 points b #b #p"]
    other: Float[Array, "2 #points 1 b p"]
    turned: Float[Array, "2 #points 1 b p"]
    """i times ``other``."""

    def columns(self, first: Any, width: int) -> "Product":
        """For ``width`` columns of the table, from ``first`` on."""
        return Product._make(x if x.shape[3] <= width else lax.dynamic_slice_in_dim(x, first, width, 3) for x in self)

    def value(self) -> Float[Array, "2 points b k p"]:
        """The parts of the product."""
        return self.one[:1] * self.other + self.one[1:] * self.turned


def factors(circle: Circle, chain: Chain, arrivals: Float[Array, "steps n b"], to_set: bool) -> Factors:
    """The factors of the formulas above, from the chances of arriving from each slot."""
    steps, n, b = arrivals.shape
    values = _complex(circle.evaluate(arrivals.reshape(steps, -1))).reshape(-1, n, b).mT
    identity = np.eye(b, n, dtype=bool)
    phi = jnp.where(np.arange(n) < b if to_set else identity, identity, values)

    z = circle.points.astype(values.dtype)[:, None, None]
    along = phi[..., chain.first :]
    coefficient = (z - 1) * chain.mu[chain.first :]
    if chain.edges:
        tail, head = chain.graph.ends.T
        along = jnp.concatenate([along, phi[..., tail] - phi[..., head]], -1)
        coefficient = jnp.concatenate([coefficient, -z * chain.graph.weights], -1)
    right = coefficient * along

    sensor_mu = chain.mu[:b, None]
    table = values[..., :b].mT
    if to_set:
        table *= sensor_mu / sensor_mu.T
        found = Factors(table, along, right * (1 / sensor_mu), None, -table + identity[:, :b])
    else:
        escape = 1 - jnp.diagonal(table, 0, 1, 2)[..., None]
        green = along * (1 / (sensor_mu * escape))
        found = Factors(table, green, right, green * right, escape * identity[:, :b])
    return found._replace(at_target=None) if chain.first else found
