"""Sequences in time as their generating functions f(z) = sum of f(t) z^t, at some points of a circle.

There a convolution is a product. One matrix product leads back to time, and merges neighbouring steps into bins.

A function's values lie along the last axis of a real array: the real parts at all points, and then the imaginary ones.
XLA gives a CPU vector instructions only for real numbers, and only along a long last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxbc.numerics.arrays import Numbers, epsilon, is_float32
from jaxbc.numerics.host import padded
from jaxbc.numerics.linalg import dot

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
