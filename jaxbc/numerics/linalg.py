"""Factorisations that are safe under ``vmap``, and forms of products that XLA turns into faster kernels for a CPU.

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
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Bool, Float

from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Result, Scalar, epsilon, tangent_of
from jaxbc.numerics.rules import differentiated_as, implicit_root, opened, unbatched_on_cpu, with_rules, with_slope

dot = partial(jnp.matmul, precision="highest")
"""A product that a GPU does not round to TF32."""
BATCHED_SVD = 32
"""cuSOLVER's Jacobi SVD takes a whole batch at once, of matrices up to this size."""
GMRES_LIMITS = {"restart": 30, "maxiter": 4}
"""An operator near the identity needs about ten products, so these leave a wide margin."""
Operator = Callable[[Float[Array, "k"]], Float[Array, "k"]]

INLINED = 4096
"""Up to this many multiplications, a call to a CPU's matrix library costs more than it saves."""
HALVED = 96
"""From this many rows on, three products of their halves take a tenth to a fifth less time than the whole."""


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
        return jnp.linalg.qr(a, mode="reduced")
    k = a.shape[1]
    transposed, scales = jnp.linalg.qr(a, mode="raw")
    vectors = (jnp.tril(transposed.T, -1) + jnp.eye(len(a), k)) * (scales != 0)  # a scale of 0 is no reflection
    inverse_t = jnp.triu(dot(vectors.T, vectors), 1) + jnp.diag(1 / jnp.where(scales != 0, scales, 1))
    q = jnp.eye(len(a), k) - dot(vectors, solve_triangular(inverse_t, vectors[:k].T))
    return q, jnp.triu(transposed.T[:k])


def _svd_by_eigh(a: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, "k"], Float[Array, "k k"]]:
    """The matrix [[0, a], [a', 0]] has the eigenvalues s and -s, with the vectors (u, v) and (u, -v).

    Unlike a' a it keeps the small values. Where s is near 0 the two kinds mix, so the u and v are made orthonormal.
    """

    def orthonormal(columns: Float[Array, "k k"]) -> Float[Array, "k k"]:
        q, r = _qr(columns)
        return jnp.where(jnp.diagonal(r) < 0, -q, q)

    k = len(a)
    values, vectors = eigh(jnp.block([[jnp.zeros_like(a), a], [a.T, jnp.zeros_like(a)]]))
    return orthonormal(vectors[:k, :k]), jnp.maximum(values[:k], 0), orthonormal(vectors[k:, :k])


@unbatched_on_cpu
def _svd(a: Float[Array, "rows k"]) -> tuple[Float[Array, "rows k"], Float[Array, "k"], Float[Array, "k k"]]:
    """A GPU batches the SVD only up to ``BATCHED_SVD`` rows. So there a taller matrix is reduced to its R."""
    rows, k = a.shape
    if devices.is_cpu() or rows <= BATCHED_SVD:
        left, values, right = jnp.linalg.svd(a, full_matrices=False)
        return left, values, right.T
    if rows == k:
        return _svd_by_eigh(a)
    q, r = _qr(a)
    left, values, right = _svd(r)
    return dot(q, left), values, right


@unbatched_on_cpu
def _cholesky_solve(a: Float[Array, "k k"], b: Float[Array, "k j"]) -> Float[Array, "k j"]:
    return cho_solve((lax.linalg.cholesky(a, symmetrize_input=False), True), b)


def solve_positive(a: Float[Array, "k k"], b: Float[Array, "k *j"]) -> Float[Array, "k *j"]:
    """Solve with a positive definite matrix; any other gives NaN."""
    fixed = lax.stop_gradient(a)
    columns = b.reshape(len(b), -1)
    x = lax.custom_linear_solve(lambda x: dot(a, x), columns, lambda _, y: _cholesky_solve(fixed, y), symmetric=True)
    return x.reshape(b.shape)


def _gmres(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    product, given = opened(operator, rhs)

    @unbatched_on_cpu
    def solve(given: list[Array], rhs: Float[Array, "k"]) -> Float[Array, "k"]:
        size = jnp.linalg.norm(rhs)
        unit = rhs * reciprocal_above(size, 0)
        times = partial(product, given)
        x, _ = gmres(times, unit, tol=epsilon() ** (2 / 3), solve_method="incremental", **GMRES_LIMITS)
        return jnp.where(jnp.linalg.norm(times(x) - unit) <= epsilon() ** (1 / 3), size * x, jnp.nan)

    return solve(given, rhs)


def solve_near_identity(operator: Operator, rhs: Float[Array, "k"]) -> Float[Array, "k"]:
    """By GMRES, with derivatives of every order. NaN if it does not converge, as a wrong derivative would look right.

    That of lineax cannot stop within a cycle, and makes the gradient of a fit two to ten times as slow.
    """
    return lax.custom_linear_solve(operator, rhs, _gmres, _gmres)


def with_ridge(matrix: Float[Array, "k k"], ridge: Float[Array, "#k"]) -> Float[Array, "k k"]:
    """Add to the diagonal, and a little more so that rounding cannot make the matrix indefinite."""
    return matrix + jnp.eye(len(matrix)) * (ridge + 4 * epsilon() * matrix)


def _inverse_root_slope(root: Float[Array, "k k"], _: tuple[Any, ...], moved: tuple[Any, ...]) -> Float[Array, "k k"]:
    """R a R^T stays the identity, so dR is -(the lower half of R da R^T) R."""
    lower_half = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return -dot(lower_half * dot(root, dot(moved[0], root.T)), root)


@with_slope(_inverse_root_slope)
@unbatched_on_cpu
def inverse_root(a: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower triangular R with R^T R = inverse of the positive definite ``a``."""
    return solve_triangular(lax.linalg.cholesky(a, symmetrize_input=False), jnp.eye(len(a)), lower=True)


@unbatched_on_cpu
def solve_transposed(lower: Float[Array, "k k"], b: Float[Array, "k j"]) -> Float[Array, "k j"]:
    """x with lower^T x = b, for a lower triangular matrix."""
    return solve_triangular(lower, b, trans=1, lower=True)


@unbatched_on_cpu
def _upper_inverse(r: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return solve_triangular(r, jnp.eye(len(r)))


def _smooth_span(fixed: Float[Array, "rows k"], a: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    basis = fixed + dot(tangent_of(a), _upper_inverse(dot(fixed.T, lax.stop_gradient(a))))
    for _ in range(2):  # each Newton-Schulz step doubles the order to which the basis stays orthonormal
        basis -= dot(basis, tangent_of(dot(basis.T, basis))) / 2
    return basis


@with_slope(lambda basis, _, moved: _smooth_span(lax.stop_gradient(basis), *moved))
@unbatched_on_cpu
def span(a: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    """An orthonormal basis of the columns. Three derivatives are right, for whatever depends on the span alone."""
    return _qr(a)[0]


class Factors(NamedTuple):
    """a = left @ diag(values) @ right.T, values descending."""

    left: Float[Array, "rows k"]
    values: Float[Array, "k"]
    right: Float[Array, "k k"]


Solved = tuple[Float[Array, "k j"], Factors]


def factorise(a: Float[Array, "rows k"], symmetric: bool = False) -> Factors:
    """The SVD of a tall matrix that carries no derivative, or the eigenvalues, signs kept, of a symmetric one."""
    finite = jnp.all(jnp.isfinite(a))
    a = jnp.where(finite, a, 0)  # LAPACK's SVD may never return from a matrix that holds an infinity
    if symmetric:
        values, left = eigh(a)
        right = left
    else:
        left, values, right = _svd(a)
    return Factors(left, jnp.where(finite, values, jnp.nan), right)


def reciprocal_above(values: Float[Array, "*shape"], tol: Scalar | float) -> Float[Array, "*shape"]:
    """1 / value above ``tol`` and 0 otherwise; NaN stays NaN."""
    return jnp.where(values <= tol, 0, 1 / jnp.where(values <= tol, 1, values))


def _divide(apply: Callable[[Array], Array], b: Array, diagonal: Array) -> Array:
    """Solve with an operator that is diagonal in value, though not in its derivatives."""
    return lax.custom_linear_solve(apply, b, lambda _, y: y / diagonal, lambda _, y: y / diagonal)


class _Split(NamedTuple):
    """A matrix that is diagonal in value, and the entries that lead from a kept direction to a dropped one."""

    matrix: Float[Array, "k k"]
    across: Bool[Array, "k k"]

    def leak(self, turn: Float[Array, "k k"]) -> Float[Array, "k k"]:
        """Zero if the kept directions, turned by so much towards the dropped ones, span an eigenspace."""
        identity = jnp.eye(len(turn))
        turned = dot(identity - self.across * turn, dot(self.matrix, identity + self.across * turn))
        return jnp.where(self.across, turned, turn)

    def solve(self, operator: Callable[[Array], Array], leak: Float[Array, "k k"]) -> Float[Array, "k k"]:
        """The turn that makes a leak, to first order: the leak over the gap between the two values."""
        values = jnp.diagonal(self.matrix)
        return _divide(operator, leak, jnp.where(self.across, values[:, None] - values, 1))


def _solve_on_retained(
    change: Float[Array, "k k"], values: Float[Array, "k"], is_retained: Bool[Array, "k"], b: Float[Array, "k j"]
) -> Float[Array, "k j"]:
    """Solve with diag(values) + change within its kept eigenspace, which turns towards the dropped one alone."""
    split = _Split(jnp.diag(values) + change, ~is_retained[:, None] & is_retained)
    turn = implicit_root(_Split.leak, _Split.solve, split, jnp.zeros_like(change))
    basis = (jnp.eye(len(values)) + split.across * turn) * is_retained
    reduced = dot(basis.T, dot(split.matrix, basis)) + jnp.diag(~is_retained)
    return dot(basis, _divide(partial(dot, reduced), dot(basis.T, b), jnp.where(is_retained, values, 1)[:, None]))


def _smooth_values(values: Float[Array, "k"], inside: Float[Array, "k k"], moved: Array, symmetric: bool) -> Array:
    """To second order, where they are distinct. With S and K the symmetric and skew parts of U^T da V, s_i gains

    S_ii + sum over j of S_ij^2 / (s_i - s_j) + K_ij^2 / (s_i + s_j),   and   |da v_i outside U|^2 / 2 s_i
    """
    rounding = len(values) * epsilon() * jnp.abs(values).max()

    def over(squares: Array, gap: Array) -> Array:
        return squares * jnp.sign(gap) * reciprocal_above(jnp.abs(gap), rounding)

    smooth = values + jnp.diagonal(inside) + over((inside + inside.T) ** 2 / 4, values[:, None] - values).sum(1)
    if symmetric:
        return smooth
    outside = jnp.sum(moved**2, 0) - jnp.sum(inside**2, 0)
    return smooth + over((inside - inside.T) ** 2 / 4, values[:, None] + values).sum(1) + over(outside, 2 * values)


def _smooth_solve(symmetric: bool, fixed: Factors, a: Array, b: Array, tol: Array) -> Solved:
    left, values, right = fixed
    moved = dot(tangent_of(a), right)
    is_retained = ~(values <= tol)
    inside = dot(left.T, moved)
    factors = Factors(left, _smooth_values(values, inside, moved, symmetric), right)
    if symmetric:
        return dot(right, _solve_on_retained((inside + inside.T) / 2, values, is_retained, dot(left.T, b))), factors
    change = values[:, None] * inside + inside.T * values + dot(moved.T, moved)  # that of the normal equations
    rhs = values[:, None] * dot(left.T, b) + dot(moved.T, b)
    return dot(right, _solve_on_retained(change, values**2, is_retained, rhs)), factors


def truncated_solve(
    a: Float[Array, "rows k"], b: Float[Array, "rows j"], tol: Scalar, symmetric: bool = False
) -> Solved:
    """``jnp.linalg.lstsq(a, b, rcond=tol / s[0])`` for a tall ``a``, and its factors. Their vectors have no slope."""

    def slope(value: Solved, _: tuple[Any, ...], moved: tuple[Any, ...]) -> Solved:
        return _smooth_solve(symmetric, lax.stop_gradient(value[1]), *moved)

    @with_slope(slope)
    def solve(a: Array, b: Array, tol: Array) -> Solved:
        factors = factorise(a, symmetric)
        return dot(factors.right, reciprocal_above(factors.values, tol)[:, None] * dot(factors.left.T, b)), factors

    return solve(a, b, tol)


@unbatched_on_cpu
def _lstsq(a: Float[Array, "rows k"], b: Float[Array, "rows j"], rcond: Scalar) -> Float[Array, "k j"]:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.lstsq(a, b, rcond)[0]  # type: ignore[arg-type]


def _from_one_svd(_: tuple[Any, ...], moved: tuple[Any, ...]) -> tuple[Solved, Solved]:
    """A derivative needs the factors, which give the value too. A second SVD would make it half as dear again."""
    solved = truncated_solve(*moved)
    return solved, solved


@partial(with_rules, stand_in=_from_one_svd)
def least_norm(a: Float[Array, "rows k"], b: Float[Array, "rows j"], tol: Scalar) -> Solved:
    """``truncated_solve``, with values from ``jnp.linalg.lstsq`` itself, unless a GPU could not batch that."""
    if not devices.is_cpu() and max(a.shape) > BATCHED_SVD:
        return truncated_solve(a, b, tol)
    factors = factorise(a)
    largest = factors.values[0]  # NaN unless ``a`` is finite; and waiting for it keeps the two SVDs apart
    rcond = tol / jnp.where(largest > 0, largest, 1)
    return _lstsq(jnp.where(jnp.isnan(largest), 0, a), b + 0 * largest, rcond), factors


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


def stored(function: Callable[[], Result]) -> Result:
    """``function()``, which reads its operands from memory and writes its results there in their own shapes.

    XLA would fuse it with its neighbours, and a kernel that holds a reshape or a concatenation gets no vector
    instructions. Nothing is fused across a branch, and the barrier hides that this one is always taken.
    """
    if not devices.is_cpu():
        return function()
    taken = jax.jit(function)

    def never_taken() -> Result:
        return jax.tree.map(jnp.zeros_like, taken.eval_shape())

    return lax.cond(lax.optimization_barrier(jnp.array(True)), taken, never_taken)


def small_dot(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """``dot``, in a loop over matrices that may be tiny."""
    return jnp.sum(a[..., None] * b, 1) if len(a) * b.size <= INLINED and devices.is_cpu() else dot(a, b)


def gram(rows: Float[Array, "p k"]) -> Float[Array, "p p"]:
    """rows @ rows.T. XLA does not know that it is symmetric."""
    inner = partial(jnp.inner, precision="highest")
    p, k = rows.shape
    if not (devices.is_cpu() and HALVED <= p <= 2 * k):  # with short rows, joining the blocks costs what they save
        return inner(rows, rows)
    upper, lower = jnp.split(rows, [p // 2])
    across = inner(upper, lower)
    return jnp.block([[inner(upper, upper), across], [across.T, inner(lower, lower)]])
