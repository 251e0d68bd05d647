"""A problem behind the door: in slots, as every method takes it from a public call or from a sweep."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.forward.graph import Graph
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.programs import program


class Packed(NamedTuple):
    """What the caller has not given is None."""

    graph: Graph
    lookalikes: Lookalikes
    known: Float[Array, "b"] | None
    data: Any
    status: Int[Array, ""]
    """The verdict on the input."""
    prior: Prior = Prior()
    tol: Scalar | None = None
    start: Float[Array, "n"] | None = None
    """NaN where the prior is to decide."""
    known_spread: Float[Array, "b"] | None = None
    weight_spread: Float[Array, "edges"] | None = None

    def sensor_mu(self) -> Float[Array, "b"]:
        """For a method that does not fit it: as given, or from the mean stays."""
        return _measured_mu(self.graph, self.data) if self.known is None else self.known


@program(bookkeeping=True)
def _measured_mu(graph: Graph, data: object) -> Float[Array, "b"]:
    b = graph.sensors
    return jnp.where(graph.reached[:b], graph.divisor[:b] * kind_of(data).sensor_stays(), 1)
