"""Gradients of the arrival chances by a backward recursion, for fits that cannot hold a Jacobian.

Raising log mu at x changes P v by v - P v at x and nowhere else. Raising the log of a weight changes it at the two
ends, by the drop of v along the edge. As diag(mu) P is symmetric, the adjoint follows the same recursion backwards.
Automatic differentiation would transpose each gather from the neighbour tables into a scatter, which is far slower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.forward.recursion import Recursion
from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.numerics.arrays import take_rows
from jaxbc.numerics.host import padded


class _Backward(NamedTuple):
    adjoint: Float[Array, "n k"]
    by_vertex: Float[Array, "n k"]
    by_edge: Float[Array, "edges k"]


def table_and_pullback(
    chain: Chain, recursion: Recursion, steps: int
) -> tuple[Float[Array, "steps b k"], Callable[[Float[Array, "steps b k"]], Float[Array, "k p"]]]:
    """The table, and a function from a weight on each entry to the gradient of each column's weighted sum.

    With ``recursion.to_set``, the gradient includes that of the factor mu_i / mu_j which reverses the table.
    """
    walk = recursion.walk
    tail, head = walk.row[chain.graph.ends].T

    def drops(values: Float[Array, "n k"]) -> Float[Array, "edges k"]:
        return take_rows(values, tail) - take_rows(values, head)

    def forwards(values: Float[Array, "n k"], _: None) -> tuple[Array, tuple[Array, Array]]:
        going_on, seen = recursion.advance(values)
        return going_on, (seen, values)

    def at_step(t: Int[Array, ""]) -> Float[Array, "n k"]:
        """Read in place. As an input of the scan, the history would be copied."""
        return lax.dynamic_index_in_dim(history, t, keepdims=False, allow_negative_indices=False)

    def backwards(state: _Backward, inputs: tuple[Array, Array]) -> tuple[_Backward, None]:
        source, t = inputs
        earlier = at_step(t)
        adjoint = recursion.advance(state.adjoint)[0]
        if walk.matrix is None:
            adjoint = adjoint.at[recursion.sources].add(source, mode="promise_in_bounds")
        else:  # the sensors come first, and this fuses with the rest of the step
            adjoint += padded(source, adjoint.shape)
        by_vertex = state.by_vertex + adjoint * (earlier - at_step(t + 1))
        by_edge = state.by_edge + drops(adjoint) * drops(earlier) if chain.edges else state.by_edge
        return _Backward(adjoint, by_vertex, by_edge), None

    table, history = lax.scan(forwards, recursion.start(), length=steps + 1)[1]
    table = table[:-1]

    def pull(weights: Float[Array, "steps b k"]) -> Float[Array, "k p"]:
        zero = jnp.zeros_like(history[0])
        edges = chain.edges * len(chain.graph.weights)
        start = _Backward(zero, zero, jnp.zeros((edges, zero.shape[1])))
        sources = weights / chain.mu[: recursion.sensors, None]
        last = lax.scan(backwards, start, (sources, jnp.arange(steps)), reverse=True)[0]
        gradient = chain.mu[chain.first :, None] * walk.at(last.by_vertex, slice(chain.first, None))
        if not chain.first:  # the history lacks the walks that stopped
            columns = jnp.arange(len(recursion.targets))
            stopped = jnp.sum(weights * table, 0)
            stopped = stopped.sum(0) if recursion.to_set else stopped[recursion.targets, columns]
            gradient = gradient.at[recursion.targets, columns].subtract(stopped)
        return jnp.concatenate([gradient, -chain.graph.weights[:edges, None] * last.by_edge]).T

    return table, pull
