"""Factorisations that are safe under ``vmap``, with derivatives that hold at repeated singular values."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxbc.inverse import tiny
from jaxbc.inverse.batching import unbatched_on_cpu

dot = partial(jnp.matmul, precision="highest")
"""A product that a GPU does not round to TF32."""


@partial(unbatched_on_cpu, lanes=tiny.eigh)
def eigh(a: Annotated[Array, "k k"]) -> tuple[Annotated[Array, "k"], Annotated[Array, "k k"]]:
    """Eigenvalues, descending, and eigenvectors of a symmetric matrix."""
    values, vectors = jnp.linalg.eigh(-a, symmetrize_input=False)
    return -values, vectors


@partial(unbatched_on_cpu, lanes=tiny.svd)
def _svd(a: Annotated[Array, "rows k"]) -> tuple[Array, Annotated[Array, "k"], Array]:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return left, values, right.T


@partial(unbatched_on_cpu, lanes=tiny.solve_positive)
def _cholesky_solve(a: Annotated[Array, "k k"], b: Annotated[Array, "k j"]) -> Annotated[Array, "k j"]:
    return cho_solve((lax.linalg.cholesky(a, symmetrize_input=False), True), b)


def solve_positive(a: Annotated[Array, "k k"], b: Annotated[Array, "k ..."]) -> Annotated[Array, "k ..."]:
    """Solve with a positive definite matrix; any other gives NaN."""
    fixed = lax.stop_gradient(a)
    columns = b.reshape(len(b), -1)
    x = lax.custom_linear_solve(lambda x: dot(a, x), columns, lambda _, y: _cholesky_solve(fixed, y), symmetric=True)
    return x.reshape(b.shape)


@unbatched_on_cpu
def inverse_root(a: Annotated[Array, "k k"]) -> Annotated[Array, "k k"]:
    """R with R^T R = inverse of the positive definite ``a``."""
    return solve_triangular(lax.linalg.cholesky(a, symmetrize_input=False), jnp.eye(len(a)), lower=True)


@unbatched_on_cpu
def _qr_with_inverse(a: Annotated[Array, "rows k"]) -> tuple[Annotated[Array, "rows k"], Annotated[Array, "k k"]]:
    q, r = jnp.linalg.qr(a)
    return q, solve_triangular(r, jnp.eye(len(r)))


@jax.custom_jvp
def span(a: Annotated[Array, "rows k"]) -> Annotated[Array, "rows k"]:
    """An orthonormal basis of the columns. Its derivative is right for whatever depends on the span alone."""
    return unbatched_on_cpu(lambda x: jnp.linalg.qr(x)[0], tiny.span)(a)


@span.defjvp
def _span_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    q, inverse = _qr_with_inverse(*primals)
    moved = dot(tangents[0], inverse)
    return q, moved - dot(q, dot(q.T, moved))


class Factors(NamedTuple):
    """a = left @ diag(values) @ right.T, values descending. Only ``values`` carries a derivative."""

    left: Annotated[Array, "rows k"]
    values: Annotated[Array, "k"]
    right: Annotated[Array, "k k"]


def factorise(a: Annotated[Array, "rows k"], symmetric: bool = False) -> Factors:
    """The SVD of a tall matrix, or the eigenvalues, signs kept, of a symmetric one."""
    finite = jnp.all(jnp.isfinite(a))
    a = jnp.where(finite, a, 0)  # LAPACK's SVD may never return from a matrix that holds an infinity
    if symmetric:
        values, vectors = eigh(a)
        return Factors(vectors, jnp.where(finite, values, jnp.nan), vectors)
    left, values, right = _svd(a)
    return Factors(left, jnp.where(finite, values, jnp.nan), right)


def reciprocal_above(values: Annotated[Array, "k"], tol: Annotated[Array, ""]) -> Annotated[Array, "k"]:
    """1 / value above ``tol`` and 0 otherwise; NaN stays NaN."""
    return jnp.where(values <= tol, 0, 1 / jnp.where(values <= tol, 1, values))


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def truncated_solve(
    a: Annotated[Array, "rows k"], b: Annotated[Array, "rows j"], tol: Annotated[Array, ""], symmetric: bool = False
) -> tuple[Annotated[Array, "k j"], Factors]:
    """``jnp.linalg.lstsq(a, b, rcond=tol / s[0])`` for a tall ``a``, and its factors.

    The derivative of ``lstsq`` divides by the gaps between all singular values, and grids have equal ones.
    This one divides only by the gaps between a kept and a dropped value.
    """
    factors = left, values, right = factorise(a, symmetric)
    return dot(right, reciprocal_above(values, tol)[:, None] * dot(left.T, b)), factors


@truncated_solve.defjvp
def _truncated_solve_jvp(symmetric: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    (a, b, tol), (da, db, _) = primals, tangents
    factors = left, s, right = factorise(a, symmetric)
    inverse, kept = reciprocal_above(s, tol), s > tol
    m, inside = dot(left.T, dot(da, right)), dot(left.T, b)
    across = kept[:, None] & ~kept
    gap = jnp.where(across, inverse[:, None] / jnp.where(across, s[:, None] ** 2 - s**2, 1), 0)
    change = -inverse[:, None] * m * inverse + gap * (s * m + s[:, None] * m.T) + gap.T * (s[:, None] * m + s * m.T)
    outside = inverse[:, None] ** 2 * dot(dot(da, right).T, b - dot(left, inside))
    dx = dot(right, dot(change, inside) + outside + inverse[:, None] * dot(left.T, db))
    moved = Factors(jnp.zeros_like(left), jnp.diagonal(m), jnp.zeros_like(right))
    return (dot(right, inverse[:, None] * inside), factors), (dx, moved)
