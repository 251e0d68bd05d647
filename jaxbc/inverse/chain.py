"""The walk at one point of a fit, and the directions in which it may change."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.forward.graph import Graph


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chain:
    """Likelihoods differentiate in log mu from slot ``first`` on, and then, if ``edges``, in the log of each weight."""

    graph: Graph
    mu: Float[Array, "n"]
    first: int = field(metadata={"static": True})
    edges: bool = field(metadata={"static": True})
    chosen: Int[Array, "k"] | None = None
    """The edges that ``score`` takes, if not all."""

    @property
    def free_edges(self) -> Int[Array, "k"] | slice:
        """An index for those whose weights are directions."""
        return slice(None if self.edges else 0) if self.chosen is None else self.chosen

    @property
    def directions(self) -> int:
        """How many there are."""
        return len(self.mu) - self.first + len(self.graph.weights[self.free_edges])

    def moved(self, change: Float[Array, "p"]) -> "Chain":
        """The chain after a step in these directions, to first order."""
        count = len(self.mu) - self.first
        graph = self.graph
        if self.edges:
            graph = graph.with_weights(
                graph.weights * jnp.ones_like(graph.weights).at[self.free_edges].add(change[count:])
            )
        return replace(self, graph=graph, mu=self.mu * (1 + jnp.pad(change[:count], (self.first, 0))))
