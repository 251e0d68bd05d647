"""Comparing two fits of a large network region by region.

Each start ends in a poor minimum somewhere, so the better fit overall is seldom better everywhere. Two minima differ
in a few clusters of vertices, and the sensors nearest to a cluster tell which is right there.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.model.graph import Graph


def around(graph: Graph, values: Int[Array, "n"]) -> Int[Array, "n"]:
    """The greatest value at each vertex and its neighbours."""
    return values.at[graph.ends.ravel()].max(values[graph.ends[:, ::-1].ravel()])


def regions(graph: Graph, marked: Bool[Array, "n"]) -> Int[Array, "n"]:
    """Number the clusters of marked vertices from 1, and give every vertex the number of the nearest."""
    member = around(graph, marked.astype(jnp.int32)) > 0

    def flood(labels: Int[Array, "n"], joining: bool) -> Int[Array, "n"]:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = jnp.where(member if joining else state[0] == 0, around(graph, state[0]), state[0])
            return new, jnp.any(new != state[0])

        return lax.while_loop(lambda state: state[1], step, (labels, jnp.array(True)))[0]

    return flood(flood(member * jnp.arange(1, len(member) + 1), True), False)


def regional_sum(
    graph: Graph, marked: Bool[Array, "n"], on_pairs: Float[Array, "b b"], on_vertices: Float[Array, "n"]
) -> Float[Array, "n"]:
    """At each vertex, the sum over its region. A pair counts half at each of its ends."""
    labels = regions(graph, marked)
    values = on_vertices.at[: graph.sensors].add((on_pairs.sum(0) + on_pairs.sum(1)) / 2)
    return jax.ops.segment_sum(values, labels, len(labels) + 1)[labels]
