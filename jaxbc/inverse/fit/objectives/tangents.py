"""The Jacobian of the arrival chances on a small network, with every direction carried along the recursion.

This costs in proportion to the edges, where ``sensitivity.jacobian`` costs in proportion to the sensors and the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.course import Course
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives.sensitivity import drops
from jaxbc.model.graph import Layout
from jaxbc.numerics import series
from jaxbc.numerics.arrays import padded, take_rows
from jaxbc.numerics.linalg import dot

PER_STEP, PER_SENSOR_STEP = 6, 0.8
"""A convolution takes as long as a recursion over so many entries of P: for each step, and for each sensor and step."""


class Pattern(NamedTuple):
    """Where P is not zero. Its rows come in groups of about one length, so that padding at most doubles the work."""

    slots: Int[Array, "n"]
    """In the order of the rows."""
    columns: tuple[Int[Array, "_ _"], ...]
    """By their place in that order."""
    real: tuple[Bool[Array, "_ _"], ...]


def pattern(layout: Layout, steps: int) -> Pattern | None:
    """None if convolutions are faster, or if the program is to serve other networks too."""
    structure = layout.structure
    limit = min(steps, series.SHORT) * (PER_STEP + PER_SENSOR_STEP * layout.sensors)
    if layout.shared or layout.sparse or 2 * len(structure.edges) + 3 * layout.size > limit:
        return None
    linked, (tail, head, _) = np.eye(layout.size, dtype=bool), structure.arcs
    linked[layout.slot[tail], layout.slot[head]] = True
    slots = np.argsort(linked.sum(1), kind="stable").astype(np.int32)
    linked = linked[np.ix_(slots, slots)]
    level = np.ceil(np.log2(np.maximum(linked.sum(1) - 1, 2)))
    # There are always two groups: XLA would work out a single one anew for each use.
    groups = np.split(linked, np.flatnonzero(np.diff(level)) + 1 if np.ptp(level) else [len(linked) // 2])
    columns = tuple(np.argsort(~rows, 1, kind="stable")[:, : rows.sum(1).max()].astype(np.int32) for rows in groups)
    real = tuple(np.take_along_axis(rows, where, 1) for rows, where in zip(groups, columns, strict=True))
    return Pattern(slots, columns, real)  # type: ignore[arg-type]


def _product(matrix: Float[Array, "n n"], entries: Pattern) -> Callable[[Float[Array, "n k"]], Float[Array, "n k"]]:
    """The product with a matrix that has this pattern, on rows in its order."""
    ordered = matrix[entries.slots][:, entries.slots]
    groups = jnp.split(ordered, np.cumsum([len(real) for real in entries.real[:-1]]))
    parts = zip(groups, entries.columns, entries.real, strict=True)
    chances = [real * jnp.take_along_axis(rows, columns, 1) for rows, columns, real in parts]

    def group(values: Float[Array, "n k"], chance: Array, columns: Array) -> Array:
        first, *rest = (chance[:, j, None] * take_rows(values, columns[:, j]) for j in range(columns.shape[1]))
        return sum(rest, first)

    return lambda values: jnp.concatenate(list(map(partial(group, values), chances, entries.columns)))


def _sources(
    chain: Chain, course: Course, steps: int
) -> tuple[Float[Array, "steps b k"], Float[Array, "n p"], Float[Array, "steps p k"]]:
    """The table, where each direction changes P v, and by how much."""

    def advance(values: Float[Array, "n k"], _: None) -> tuple[Array, Array]:
        moved = course.walk.apply(values)
        return jnp.where(course.stops(), 0, moved), moved

    moved, identity = lax.scan(advance, course.start(), length=steps)[1], jnp.eye(len(chain.mu))
    before = jnp.concatenate([course.start()[None], jnp.where(course.stops(), 0, moved[:-1])])
    place, change = identity[:, chain.first :], (before - moved)[:, chain.first :]
    if chain.edges:
        ends = drops(chain, course.walk, identity).T
        place = jnp.concatenate([place, -ends * chain.graph.weights / chain.mu[:, None]], 1)
        change = jnp.concatenate([change, jax.vmap(partial(drops, chain, course.walk))(before)], 1)
    return moved[:, : course.sensors], place, change


def jacobian(
    chain: Chain, course: Course, entries: Pattern, steps: int
) -> tuple[Float[Array, "steps b k"], Float[Array, "p _ b k"]]:
    """The table of a course and its Jacobian, to which the walks that never arrived add a step unless ``to_set``.

    The state has a column for each direction and target, so that its rows fill a CPU's vector registers. Each loop
    stays within the eight kernels that XLA runs in plain sequence; joining the two would be slower.
    """
    assert course.walk.matrix is not None
    (table, place, change), slots = _sources(chain, course, steps), entries.slots
    (n, p), k, rows = place.shape, len(course.targets), steps + (not course.to_set)
    place, stopped = jnp.repeat(place[slots], k, 1), jnp.tile(jnp.broadcast_to(course.stops(), (n, k))[slots], p)
    times, sensors = _product(course.walk.matrix, entries), jnp.argsort(slots)[: course.sensors]

    def advance(slopes: Float[Array, "n p*k"], source: Float[Array, "p*k"]) -> tuple[Array, Array]:
        slopes = times(slopes)
        seen = take_rows(slopes, sensors)
        if chain.edges or not chain.first:  # otherwise no direction acts at a sensor
            seen += take_rows(place, sensors) * source
        return jnp.where(stopped, 0, slopes + place * source), seen

    slopes = lax.scan(advance, jnp.zeros((n, p * k)), padded(change.reshape(steps, -1), (rows, p * k)))[1]
    slopes = slopes.reshape(rows, -1)
    if not course.to_set:  # setting a spare row costs far less than joining one on
        slopes = slopes.at[-1].set(-dot((np.arange(rows) < steps).astype(slopes.dtype), slopes))
    return table, jnp.moveaxis(slopes.reshape(rows, -1, p, k), 2, 0)
