"""Factorisations that are safe under ``vmap``, with derivatives that hold at repeated singular values.

The derivatives of JAX's ``eigh``, ``svd`` and ``lstsq`` divide by the gaps between all values, and grids have equal
ones. Here a factorisation is never differentiated: each result has a smooth twin, written around the fixed factors.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float

from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Scalar, epsilon
from jaxbc.numerics.batching import unbatched_on_cpu

dot = partial(jnp.matmul, precision="highest")
"""A product that a GPU does not round to TF32."""
BATCHED_SVD = 32
"""cuSOLVER's Jacobi SVD takes a whole batch at once, of matrices up to this size."""


def differentiated_as(twin: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a function the derivatives of ``twin``, which has the same values but is slower."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(partial(jax.jvp, twin))
        return wrapped

    return decorate


def _change(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of ``a``."""
    return a - lax.stop_gradient(a)


@unbatched_on_cpu
def eigh(a: Float[Array, "k k"]) -> tuple[Float[Array, "k"], Float[Array, "k k"]]:
    """Eigenvalues, descending, and eigenvectors of a symmetric matrix that carries no derivative."""
    values, vectors = jnp.linalg.eigh(-a, symmetrize_input=False)
    return -values, vectors


def _qr(a: Float[Array, "rows k"]) -> tuple[Float[Array, "rows k"], Float[Array, "k k"]]:
    """The thin QR decomposition.

    A GPU would form Q one matrix of a batch at a time. So there it comes from the Householder vectors V in the compact
    form Q = I - V T V', where T^-1 is the upper triangle of V' V with half its diagonal.
    """
    if devices.is_cpu():
        return tuple(jnp.linalg.qr(a))  # type: ignore[return-value]
    k = a.shape[1]
    transposed, scales = jnp.linalg.qr(a, mode="raw")
    vectors = (jnp.tril(transposed.T, -1) + jnp.eye(len(a), k)) * (scales != 0)  # a scale of 0 is no reflection
    inverse_t = jnp.triu(dot(vectors.T, vectors), 1) + jnp.diag(1 / jnp.where(scales != 0, scales, 1))
    q = jnp.eye(len(a), k) - dot(vectors, solve_triangular(inverse_t, vectors[:k].T))
    return q, jnp.triu(transposed.T[:k])


@unbatched_on_cpu
def _svd(a: Float[Array, "rows k"]) -> tuple[Float[Array, "rows k"], Float[Array, "k"], Float[Array, "k k"]]:
    """A GPU batches the SVD only up to ``BATCHED_SVD`` rows, so there a tall matrix is first reduced to its R."""
    if devices.is_cpu() or not a.shape[1] <= BATCHED_SVD < len(a):
        left, values, right = jnp.linalg.svd(a, full_matrices=False)
        return left, values, right.T
    q, r = _qr(a)
    left, values, right = jnp.linalg.svd(r)
    return dot(q, left), values, right.T


@unbatched_on_cpu
def _cholesky_solve(a: Float[Array, "k k"], b: Float[Array, "k j"]) -> Float[Array, "k j"]:
    return cho_solve((lax.linalg.cholesky(a, symmetrize_input=False), True), b)


def solve_positive(a: Float[Array, "k k"], b: Float[Array, "k *j"]) -> Float[Array, "k *j"]:
    """Solve with a positive definite matrix; any other gives NaN."""
    fixed = lax.stop_gradient(a)
    columns = b.reshape(len(b), -1)
    x = lax.custom_linear_solve(lambda x: dot(a, x), columns, lambda _, y: _cholesky_solve(fixed, y), symmetric=True)
    return x.reshape(b.shape)


def with_ridge(matrix: Float[Array, "k k"], ridge: Float[Array, "#k"]) -> Float[Array, "k k"]:
    """Add to the diagonal, and a little more so that rounding cannot make the matrix indefinite."""
    return matrix + jnp.eye(len(matrix)) * (ridge + 4 * epsilon() * matrix)


def _inverse_root(a: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return solve_triangular(lax.linalg.cholesky(a, symmetrize_input=False), jnp.eye(len(a)), lower=True)


@jax.custom_jvp
def inverse_root(a: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower triangular R with R^T R = inverse of the positive definite ``a``."""
    return unbatched_on_cpu(_inverse_root)(a)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    lower_half = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return root, -dot(lower_half * dot(root, dot(tangents[0], root.T)), root)


@unbatched_on_cpu
def _qr_with_inverse(a: Float[Array, "rows k"]) -> tuple[Float[Array, "rows k"], Float[Array, "k k"]]:
    q, r = _qr(a)
    return q, solve_triangular(r, jnp.eye(len(r)))


def _smooth_span(a: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    basis, inverse = _qr_with_inverse(lax.stop_gradient(a))
    basis += dot(_change(a), inverse)
    for _ in range(2):  # each Newton-Schulz step doubles the order to which the basis stays orthonormal
        basis -= dot(basis, _change(dot(basis.T, basis))) / 2
    return basis


@differentiated_as(_smooth_span)
def span(a: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    """An orthonormal basis of the columns. Three derivatives are right, for whatever depends on the span alone."""
    return unbatched_on_cpu(_qr)(a)[0]


class Factors(NamedTuple):
    """a = left @ diag(values) @ right.T, values descending."""

    left: Float[Array, "rows k"]
    values: Float[Array, "k"]
    right: Float[Array, "k k"]


def factorise(a: Float[Array, "rows k"], symmetric: bool = False) -> Factors:
    """The SVD of a tall matrix, or the eigenvalues, signs kept, of a symmetric one. Only values have a slope."""
    fixed = lax.stop_gradient(a)
    finite = jnp.all(jnp.isfinite(a))
    fixed = jnp.where(finite, fixed, 0)  # LAPACK's SVD may never return from a matrix that holds an infinity
    if symmetric:
        values, left = eigh(fixed)
        right = left
    else:
        left, values, right = _svd(fixed)
    sloped = differentiated_as(lambda a, s, u, v: s + jnp.sum(u * dot(_change(a), v), 0))(lambda a, s, u, v: s)
    return Factors(left, sloped(a, jnp.where(finite, values, jnp.nan), left, right), right)


def reciprocal_above(values: Float[Array, "*shape"], tol: Any) -> Float[Array, "*shape"]:
    """1 / value above ``tol`` and 0 otherwise; NaN stays NaN."""
    return jnp.where(values <= tol, 0, 1 / jnp.where(values <= tol, 1, values))


def _divide(apply: Callable[[Array], Array], b: Array, diagonal: Array) -> Array:
    """Solve with an operator that is diagonal in value, though not in its derivatives."""
    return lax.custom_linear_solve(apply, b, lambda _, y: y / diagonal, lambda _, y: y / diagonal)


def _solve_on_retained(
    change: Float[Array, "k k"], values: Float[Array, "k"], is_retained: Bool[Array, "k"], b: Float[Array, "k j"]
) -> Float[Array, "k j"]:
    """Solve with diag(values) + change within its kept eigenspace, which turns towards the dropped one alone."""
    matrix = jnp.diag(values) + change
    identity = jnp.eye(len(values))
    across = ~is_retained[:, None] & is_retained
    gap = jnp.where(across, values[:, None] - values, 1)

    def leak(turn: Float[Array, "k k"]) -> Float[Array, "k k"]:
        return jnp.where(across, dot(identity - across * turn, dot(matrix, identity + across * turn)), turn)

    turn = lax.custom_root(leak, jnp.zeros_like(matrix), lambda _, zero: zero, partial(_divide, diagonal=gap))
    basis = (identity + across * turn) * is_retained
    reduced = dot(basis.T, dot(matrix, basis)) + jnp.diag(~is_retained)
    return dot(basis, _divide(partial(dot, reduced), dot(basis.T, b), jnp.where(is_retained, values, 1)[:, None]))


def _smooth_solve(symmetric: bool, a: Array, b: Array, factors: Factors, tol: Array) -> Array:
    left, values, right = lax.stop_gradient(factors)
    moved = dot(_change(a), right)
    is_retained = ~(values <= tol)
    inside = dot(left.T, moved)
    if symmetric:
        return dot(right, _solve_on_retained((inside + inside.T) / 2, values, is_retained, dot(left.T, b)))
    change = values[:, None] * inside + inside.T * values + dot(moved.T, moved)  # that of the normal equations
    return dot(
        right, _solve_on_retained(change, values**2, is_retained, values[:, None] * dot(left.T, b) + dot(moved.T, b))
    )


def truncated_solve(
    a: Float[Array, "rows k"], b: Float[Array, "rows j"], tol: Scalar, symmetric: bool = False
) -> tuple[Float[Array, "k j"], Factors]:
    """``jnp.linalg.lstsq(a, b, rcond=tol / s[0])`` for a tall ``a``, and its factors."""

    @differentiated_as(partial(_smooth_solve, symmetric))
    def solve(_: Array, b: Array, factors: Factors, tol: Array) -> Array:
        return dot(factors.right, reciprocal_above(factors.values, tol)[:, None] * dot(factors.left.T, b))

    factors = factorise(a, symmetric)
    return solve(a, b, factors, tol), factors


@unbatched_on_cpu
def _lstsq(a: Float[Array, "rows k"], b: Float[Array, "rows j"], rcond: Scalar) -> Float[Array, "k j"]:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.lstsq(a, b, rcond)[0]  # type: ignore[arg-type]


def least_norm(
    a: Float[Array, "rows k"], b: Float[Array, "rows j"], tol: Scalar
) -> tuple[Float[Array, "k j"], Factors]:
    """``truncated_solve``, with values from ``jnp.linalg.lstsq`` itself. Only the derivatives are our own."""

    @differentiated_as(partial(_smooth_solve, False))
    def solve(a: Array, b: Array, factors: Factors, tol: Array) -> Array:
        largest = factors.values[0]  # NaN unless ``a`` is finite; and waiting for it keeps the two SVDs apart
        return _lstsq(jnp.where(jnp.isnan(largest), 0, a), b + 0 * largest, tol / jnp.where(largest > 0, largest, 1))

    factors = factorise(a)
    return solve(a, b, factors, tol), factors


def _smooth_pencil(a: Array, slopes: Array, vectors: Array) -> tuple[Array, Array]:
    def one(slope: Scalar) -> tuple[Scalar, Array]:
        root = inverse_root(jnp.eye(len(a)) + slope * a)
        white = dot(root, vectors)
        return -2 * jnp.log(jnp.diagonal(root)).sum(), dot(white.T, white)

    return lax.map(one, slopes)


def diagonal_pencil(
    values: Float[Array, "k"], slopes: Float[Array, "h"], vectors: Float[Array, "k j"]
) -> tuple[Float[Array, "h"], Float[Array, "h j j"]]:
    """``pencil`` for a diagonal matrix."""
    spectrum = jnp.maximum(1 + slopes[:, None] * values, epsilon())
    pairs = (vectors[:, :, None] * vectors[:, None]).reshape(len(values), -1)
    return jnp.log(spectrum).sum(1), dot(1 / spectrum, pairs).reshape(len(slopes), -1, vectors.shape[1])


@differentiated_as(_smooth_pencil)
def pencil(
    a: Float[Array, "k k"], slopes: Float[Array, "h"], vectors: Float[Array, "k j"]
) -> tuple[Float[Array, "h"], Float[Array, "h j j"]]:
    """For each positive definite M = I + slope a: log det M, and vectors^T M^-1 vectors."""
    values, basis = eigh(a)
    return diagonal_pencil(jnp.maximum(values, 0), slopes, dot(basis.T, vectors))
