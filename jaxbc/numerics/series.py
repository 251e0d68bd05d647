"""Convolutions in time, as products of spectra. Time is the last axis, along which a CPU vectorises."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxbc.numerics.linalg import dot

SHORT = 128
"""Up to this length a transform is faster as a real matrix product than as an FFT."""

Spectrum = tuple[Inexact[Array, "... f"], ...]
"""Parts whose products, summed, multiply complex numbers: one complex part, or two real ones."""


def _waves(length: int) -> Float[np.ndarray, "2 length length"]:
    """Real and imaginary parts of the transform, with a period that is long enough for no product to wrap around."""
    angle = 2 * np.pi * (np.outer(np.arange(length), np.arange(length)) % (2 * length - 1)) / (2 * length - 1)
    return np.stack([np.cos(angle), -np.sin(angle)])


def spectrum(series: Float[Array, "... t"], *, left: bool) -> Spectrum:
    """The transform, as the left or as the right factor of a ``product``."""
    length = series.shape[-1]
    if length > SHORT:
        return (jnp.fft.rfft(series, 2 * length),)
    real, imaginary = _waves(length).astype(series.dtype)
    parts = ((real, real), (imaginary, imaginary)) if left else ((real, imaginary), (-imaginary, real))
    return tuple(dot(series, np.hstack(part)) for part in parts)


def product(left: Spectrum, right: Spectrum) -> Inexact[Array, "... f"]:
    """The transform of the convolution. The other axes broadcast."""
    first, *rest = (one * other for one, other in zip(left, right, strict=True))
    return sum(rest, first)


def samples(transform: Inexact[Array, "... f"], length: int, balanced: bool = False) -> Float[Array, "... t"]:
    """The first ``length`` terms of a convolution and, if ``balanced``, one more that makes their sum zero."""

    def extended(terms: Any, xp: Any) -> Any:
        return xp.concatenate([terms, -terms.sum(-1, keepdims=True)], -1) if balanced else terms

    if length > SHORT:
        return extended(jnp.fft.irfft(transform, 2 * length)[..., :length], jnp)
    twice = np.where(np.arange(length) > 0, 2, 1)[:, None]  # for the negative frequencies
    waves = (_waves(length) * twice / (2 * length - 1)).reshape(-1, length)
    return dot(transform, extended(waves, np).astype(transform.dtype))
