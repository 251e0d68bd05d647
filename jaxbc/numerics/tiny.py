"""Factorisations of many tiny matrices at once, with the batch on the last axis.

LAPACK spends most of its time on overhead at these sizes. Here each arithmetic operation fills a CPU's vector
registers with one entry from each of several matrices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxbc.numerics.arrays import take_rows

ROWS, COLUMNS = 40, 12
"""The largest matrices for which these routines beat LAPACK."""


def _inner(x: Float[Array, "#k rows batch"], y: Float[Array, "#k rows batch"]) -> Float[Array, "k batch"]:
    """Inner products of columns, written out so that they compile to one vectorised loop."""
    return sum((x[:, row] * y[:, row] for row in range(1, x.shape[1])), x[:, 0] * y[:, 0])


def solve_positive(a: Float[Array, "k k batch"], b: Float[Array, "k j batch"]) -> Float[Array, "k j batch"]:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""

    def eliminate(k: Array, rows: Float[Array, "k k+j batch"]) -> Array:
        pivot = rows[k] / jnp.where(rows[k, k] > 0, rows[k, k], jnp.nan)
        return jnp.where((jnp.arange(len(a)) == k)[:, None, None], pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, len(a), eliminate, jnp.concatenate([a, b], 1))[:, len(a) :]


def span(a: Float[Array, "rows k batch"]) -> Float[Array, "rows k batch"]:
    """Modified Gram-Schmidt, run twice so that the result is orthogonal to rounding."""
    count = a.shape[1]

    def project(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, column, share = state  # carried, or XLA would work out the shares anew for every row
        columns, k = columns - share[:, None] * column, step % count
        column = lax.dynamic_slice_in_dim(columns, k, 1)
        overlap = _inner(columns, column)
        length = jnp.where(overlap[k] > 0, overlap[k], 1)
        return columns, column, jnp.where(jnp.arange(count)[:, None] > k, overlap, 0) / length

    columns = a.swapaxes(0, 1)
    columns = lax.fori_loop(0, 2 * count, project, (columns, columns[:1], jnp.zeros_like(columns[:, 0])))[0]
    return _unit(columns).swapaxes(0, 1)


def _unit(columns: Float[Array, "k rows batch"]) -> Float[Array, "k rows batch"]:
    length = jnp.sqrt(_inner(columns, columns))
    return columns * (1 / jnp.where(length > 0, length, 1))[:, None]


def _tournament(count: int) -> Shaped[np.ndarray, "rounds count"]:
    """Each column's partner in each round; all pairs meet once, and a column that rests is its own partner."""
    rounds = count - 1 + count % 2
    partner = (np.arange(rounds)[:, None] - np.arange(rounds)) % rounds
    if count % 2:
        return partner
    resting = partner == np.arange(rounds)
    return np.column_stack([np.where(resting, rounds, partner), resting.argmax(1)])


def _orthogonalise(columns: Float[Array, "k rows batch"], used: int) -> Float[Array, "k rows batch"]:
    """One-sided Jacobi: rotate pairs of columns until their first ``used`` rows are orthogonal."""
    count, eps = len(columns), jnp.finfo(columns.dtype).eps
    negligible = eps**3 * _inner(columns[:, :used], columns[:, :used]).sum(0)

    def turn(state: tuple[Array, Array], partner: Shaped[Any, "k"]) -> tuple[tuple[Array, Array], None]:
        x, largest = state
        y, side = take_rows(x, partner), jnp.sign(partner - jnp.arange(count))[:, None]
        xx, xy = _inner(x[:, :used], x[:, :used]), _inner(x[:, :used], y[:, :used])
        yy = take_rows(xx, partner)
        oblique = (side != 0) & (xy**2 > 4 * eps**2 * xx * yy) & (jnp.minimum(xx, yy) > negligible)
        gap = (yy - xx) / 2
        root = jnp.where(gap == 0, side, jnp.sign(gap)) * jnp.sqrt(gap**2 + xy**2)
        tangent = jnp.where(oblique, xy, 0) / jnp.where(oblique, gap + root, 1)
        turned = lax.rsqrt(1 + tangent**2)[:, None] * (x - tangent[:, None] * y)
        return (turned, jnp.maximum(largest, jnp.abs(tangent))), None

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, largest = lax.scan(turn, (state[0], jnp.zeros_like(columns[:, 0])), _tournament(count).astype(np.int32))[0]
        return x, jnp.any(largest > jnp.sqrt(eps) / 16), state[2] + 1  # smaller turns leave errors of their square

    return lax.while_loop(lambda state: state[1] & (state[2] < 30), sweep, (columns, jnp.array(True), jnp.array(0)))[0]


def _descending(
    values: Float[Array, "k batch"], columns: Float[Array, "k rows batch"]
) -> tuple[Float[Array, "k batch"], Float[Array, "rows k batch"]]:
    """Sort by counting and selecting, because a gather along the batch would not be vectorised."""
    count, index = len(values), jnp.arange(len(values))[:, None]

    def add_if_ahead(k: Array, place: Float[Array, "k batch"]) -> Array:
        return place + jnp.where(k < index, values[k] >= values, values[k] > values)

    place = lax.fori_loop(0, count, add_if_ahead, jnp.zeros_like(values))

    def move(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        here = place[k] == index
        return jnp.where(here, values[k], state[0]), jnp.where(here[:, None], columns[k], state[1])

    ordered, vectors = lax.fori_loop(0, count, move, (values, columns))
    return ordered, vectors.swapaxes(0, 1)


def svd(a: Float[Array, "rows k batch"]) -> tuple[Array, Float[Array, "k batch"], Array]:
    """Left vectors, descending singular values and right vectors."""
    rows, count, batch = a.shape
    identity = jnp.broadcast_to(jnp.eye(count)[..., None], (count, count, batch))
    columns = _orthogonalise(jnp.concatenate([a.swapaxes(0, 1), identity], 1), rows)
    values, both = _descending(jnp.sqrt(_inner(columns[:, :rows], columns[:, :rows])), columns)
    return both[:rows] / jnp.where(values > 0, values, 1), values, both[rows:]


def eigh(a: Float[Array, "k k batch"]) -> tuple[Float[Array, "k batch"], Float[Array, "k k batch"]]:
    """Descending eigenvalues and their vectors, as the singular vectors of a shifted, positive definite matrix."""
    size = jnp.sqrt(_inner(a, a).sum(0))
    columns = _unit(_orthogonalise(a / jnp.where(size > 0, size, 1) + 1.5 * jnp.eye(len(a))[..., None], len(a)))
    image: Any = sum(columns[:, k, None] * a[k] for k in range(len(a)))
    return _descending(_inner(image, columns), columns)
