"""Derivatives of the arrival chances, from the recursion that gives them.

Raising log mu at x changes P v by v - P v at x and nowhere else. Raising the log of a weight changes it at the two
ends, by the drop of v along the edge. As diag(mu) P is symmetric, the walks from a sensor are those towards it run
backwards, so the same operator carries a change on to the sensors.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.forward.course import Course
from jaxbc.forward.transition import Transition, transition
from jaxbc.inverse.fit.chain import Chain
from jaxbc.numerics import series
from jaxbc.numerics.arrays import padded, take_rows


def drops(chain: Chain, walk: Transition, values: Float[Array, "n ..."]) -> Float[Array, "edges ..."]:
    """The difference along each edge."""
    one, other = walk.row[chain.graph.ends].T
    return take_rows(values, one) - take_rows(values, other)


def jacobian(chain: Chain, steps: int, to_set: bool) -> Callable[[Any, int], tuple[Array, Array]]:
    """A function from the first of some columns, and their number, to their table and its Jacobian.

    Each derivative is a convolution in time: of the walks from the source, with the change in those towards the
    target. Walks that met their target on the way are then taken off. With ``to_set`` the columns are the sources.
    Without it, the Jacobian has a last step for the walks that never arrived.
    """
    walk, b = transition(chain.graph, chain.mu), chain.graph.sensors
    course = Course(walk, b, jnp.arange(b), to_set)
    start, stops = course.start(), course.stops()
    if not to_set:  # further columns, which never stop
        start, stops = jnp.tile(start, 2), jnp.pad(stops, ((0, 0), (0, b)))

    def advance(values: Float[Array, "n k"], _: None) -> tuple[Array, Array]:
        moved = walk.apply(values)
        return jnp.where(stops, 0, moved), moved

    moved = jnp.moveaxis(lax.scan(advance, start, length=steps)[1], 0, -1)
    before = jnp.concatenate([start[..., None], jnp.where(stops[..., None], 0, moved[..., :-1])], -1)
    table, free = walk.at(moved[:, :b], slice(b)), slice(chain.first, None)
    leaving = walk.at(before[:, -b:], free)
    change = walk.at((before - moved)[:, :b], free) * chain.mu[free, None, None]
    if chain.edges:
        falls = drops(chain, walk, before)
        leaving = jnp.concatenate([leaving, falls[:, -b:]])
        change = jnp.concatenate([change, -chain.graph.weights[:, None, None] * falls[:, :b]])
    outward, inward = series.spectrum(leaving / chain.mu[:b, None], left=True), series.spectrum(change, left=False)
    if not to_set:
        arriving = series.spectrum(jnp.pad(table[..., :-1], ((0, 0), (0, 0), (1, 0))), left=True)
        onward = series.spectrum(series.samples(series.product(outward, inward), steps), left=False)

    def columns(first: Any, width: int) -> tuple[Float[Array, "steps b k"], Float[Array, "p _ b k"]]:
        def own(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, first, width, 1)

        def by_row(parts: series.Spectrum) -> series.Spectrum:
            return tuple(x[:, :, None] for x in parts)

        def by_column(parts: series.Spectrum) -> series.Spectrum:
            return tuple(own(x)[:, None] for x in parts)

        if to_set:
            values, slopes = own(table.swapaxes(0, 1)), series.product(by_column(outward), by_row(inward))
        else:
            met = series.product(tuple(own(x) for x in arriving), by_column(onward))
            values, slopes = own(table), series.product(by_row(outward), by_column(inward)) - met
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(series.samples(slopes, steps, not to_set), -1, 1)

    return columns


def adjoint(
    chain: Chain, course: Course, steps: int
) -> tuple[Float[Array, "steps b k"], Callable[[Float[Array, "steps b k"]], Float[Array, "k p"]]]:
    """The table, and a function from a weight on each entry to the gradient of each column's weighted sum.

    With ``course.to_set``, the gradient includes that of the factor which turns the table.
    """
    walk, b = course.walk, course.sensors

    def forwards(values: Float[Array, "n k"], _: None) -> tuple[Array, tuple[Array, Array]]:
        going_on, seen = course.advance(values)
        return going_on, (seen, values)

    table, history = lax.scan(forwards, course.start(), length=steps + 1)[1]
    table = table[:-1]

    def pull(weights: Float[Array, "steps b k"]) -> Float[Array, "k p"]:
        def backwards(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            (adjoint, later, by_vertex, by_edge), (source, earlier) = state, inputs
            adjoint = course.advance(adjoint)[0]
            if walk.matrix is None:
                adjoint = adjoint.at[course.sources].add(source, mode="promise_in_bounds")
            else:  # the sensors come first, and this fuses with the rest of the step
                adjoint += padded(source, adjoint.shape)
            if chain.edges:
                by_edge += drops(chain, walk, adjoint) * drops(chain, walk, earlier)
            return (adjoint, earlier, by_vertex + adjoint * (earlier - later), by_edge), None

        zero = jnp.zeros_like(history[0])
        start = zero, history[-1], zero, jnp.zeros((chain.edges * len(chain.graph.weights), zero.shape[1]))
        *_, by_vertex, by_edge = lax.scan(backwards, start, (weights / chain.mu[:b, None], history[:-1]), reverse=True)[
            0
        ]
        gradient = chain.mu[chain.first :, None] * walk.at(by_vertex, slice(chain.first, None))
        if not chain.first:  # the history lacks the walks that stopped
            columns, stopped = jnp.arange(len(course.targets)), jnp.sum(weights * table, 0)
            stopped = stopped.sum(0) if course.to_set else stopped[course.targets, columns]
            gradient = gradient.at[course.targets, columns].subtract(stopped)
        return jnp.concatenate([gradient, -chain.graph.weights[: len(by_edge), None] * by_edge]).T

    return table, pull
