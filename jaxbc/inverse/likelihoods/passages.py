"""First-passage histograms: each ordered pair of sensors is one multinomial over time."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.errors import InputError
from jaxbc.forward.graph import Slots
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.arrivals import Arrivals, sum_along
from jaxbc.inverse.likelihoods.base import Cells
from jaxbc.inverse.likelihoods.circle import Circle
from jaxbc.inverse.likelihoods.jacobian import Whitening
from jaxbc.inverse.likelihoods.kind import Kind, kind_of, require_pairs
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.numerics.arrays import epsilon, root

USUAL_STAY = 1.5
"""In steps, for a sensor whose own stays were not measured."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PassageLikelihood(Arrivals):
    """The cells of a pair are its steps, and then the walks that never arrived."""

    TO_SET = False

    @classmethod
    def of(cls, data: Passages, slots: Slots, matrix_free: bool) -> Self:
        return cls.from_counts(data.counts, data.walks[None], data.is_exact, slots, matrix_free)

    def sharing(self, data: Passages) -> Self:
        return replace(self, counts=jnp.asarray(data.counts))

    def cells(self, table: Float[Array, "steps b k"]) -> Cells:
        return jnp.concatenate([table, 1 - sum_along(table, 0)])

    def whitening(self, points: Circle, table: Float[Array, "bins b b"]) -> Whitening:
        weight = self.weight(points, self.cells(table), self.trials * self.scale)
        return Whitening(jnp.moveaxis(root(weight), 0, -1))


def mean_stays(trials: Float[Array, "b"], stayed: Float[Array, "b"], fewest_left: float = 0.5) -> Float[Array, "b"]:
    """In steps a stay is geometric, with the mean trials / walks that left. If none left, half a walk counts."""
    left = jnp.maximum(trials - stayed, fewest_left)
    return jnp.where(trials > 0, jnp.maximum(trials / left, 1), USUAL_STAY)


@kind_of.register(Passages)
class PassageKind(Kind):
    """Histograms have one likelihood, and no totals."""

    LIKELIHOODS = {"markov": PassageLikelihood}

    @property
    def is_exact(self) -> bool:
        return self.data.is_exact

    def in_slots(self, layout: Layout) -> Passages:
        return replace(self.data, counts=layout.pairs(self.data.counts), walks=layout.pairs(self.data.walks))

    def sensor_stays(self) -> Float[Array, "b"]:
        stayed = jnp.diagonal(self.data.counts[0])
        return mean_stays(jnp.diagonal(self.data.walks), stayed, epsilon() if self.is_exact else 0.5)

    def is_usable(self) -> Bool[Array, ""]:
        return self.data.is_valid() & jnp.any(self.data.walks > 0)

    def require_matching(self, net: Network) -> None:
        require_pairs(net, self.data.counts)

    def require_usable(self) -> None:
        self.data.require_valid()
        if not np.any(np.asarray(self.data.walks) > 0):
            raise InputError("no pair was measured: all walks are 0")

    def require_likelihood(self) -> None:
        if not self.data.independent:
            raise InputError(
                "these histograms share their walks, so they have no likelihood and error bars would not hold; "
                "pass the Sightings"
            )

    def require_stays(self) -> None:
        if not np.diagonal(self.data.walks).all():
            raise InputError("without mu_observed, each sensor's pair with itself must be measured; or use reconstruct")

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.walks))

    def passages(self, method: str) -> Passages:
        return self.data
