"""The walk at one point of a fit, and the directions in which it may change."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxbc.forward.graph import Graph


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chain:
    """Likelihoods differentiate in log mu from slot ``first`` on, and then, if ``edges``, in the log of each weight."""

    graph: Graph
    mu: Float[Array, "n"]
    first: int = field(metadata={"static": True})
    edges: bool = field(metadata={"static": True})

    @property
    def directions(self) -> int:
        """How many there are."""
        return len(self.mu) - self.first + self.edges * len(self.graph.weights)

    def moved(self, change: Float[Array, "p"]) -> "Chain":
        """The chain after a step in these directions, to first order."""
        count = len(self.mu) - self.first
        graph = self.graph.with_weights(self.graph.weights * (1 + change[count:])) if self.edges else self.graph
        return replace(self, graph=graph, mu=self.mu * (1 + jnp.pad(change[:count], (self.first, 0))))
