"""Comparing two fits of a large network region by region.

Each start ends in a poor minimum somewhere, so the better fit overall is seldom better everywhere. Two minima differ
in a few clusters of vertices, and the sensors nearest to a cluster tell which is right there.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbc.inverse.outcome import on_vertices
from jaxbc.model.network import Network


def _around(net: Network, values: Annotated[Array, "n"]) -> Annotated[Array, "n"]:
    """The greatest value at each vertex and its neighbours."""
    tail, head, _ = net.structure.arcs
    return jnp.maximum(values, jax.ops.segment_max(values[head], tail, len(values), indices_are_sorted=True))


def beside(net: Network, sensors: Annotated[Array, "b"]) -> Annotated[Array, "m"]:
    """Which unknowns are neighbours of the marked sensors."""
    marked = on_vertices(net, sensors, jnp.zeros(len(net.structure.unknown), jnp.int32), 0)
    return _around(net, marked)[net.structure.unknown] > 0


def regions(net: Network, marked: Annotated[Array, "m"]) -> Annotated[Array, "n"]:
    """Number the clusters of marked unknowns from 1, and give every vertex the number of the nearest."""
    member = _around(net, on_vertices(net, 0, marked.astype(jnp.int32), 0)) > 0

    def flood(labels: Annotated[Array, "n"], joining: bool) -> Annotated[Array, "n"]:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = jnp.where(member if joining else state[0] == 0, _around(net, state[0]), state[0])
            return new, jnp.any(new != state[0])

        return lax.while_loop(lambda state: state[1], step, (labels, jnp.array(True)))[0]

    return flood(flood(member * jnp.arange(1, len(member) + 1), True), False)


def regional_sum(
    net: Network, marked: Annotated[Array, "m"], on_pairs: Annotated[Array, "b b"], on_unknown: Annotated[Array, "m"]
) -> Annotated[Array, "m"]:
    """At each unknown vertex, the sum over its region. A pair counts half at each of its ends."""
    labels = regions(net, marked)
    values = on_vertices(net, (on_pairs.sum(0) + on_pairs.sum(1)) / 2, on_unknown, 0)
    return jax.ops.segment_sum(values, labels, len(labels) + 1)[labels[net.structure.unknown]]
