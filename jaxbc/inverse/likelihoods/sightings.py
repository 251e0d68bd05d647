"""A log in steps: each source and step is one multinomial, over where the excursions still under way end."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.errors import InputError
from jaxbc.forward.graph import Slots
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.arrivals import Arrivals, sum_along
from jaxbc.inverse.likelihoods.base import Cells
from jaxbc.inverse.likelihoods.circle import Circle
from jaxbc.inverse.likelihoods.jacobian import Whitening
from jaxbc.inverse.likelihoods.kind import LogKind, kind_of
from jaxbc.inverse.likelihoods.moments import MomentLikelihood
from jaxbc.inverse.likelihoods.passages import mean_stays
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.numerics.arrays import epsilon, root
from jaxbc.numerics.host import padded


def _survival(table: Float[Array, "steps b k"]) -> Float[Array, "steps 1 k"]:
    """The chance that an excursion is still under way before each step."""
    ending = sum_along(table, 1)
    return jnp.maximum(1 - jnp.cumsum(ending, 0) + ending, 16 * epsilon())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SightingLikelihood(Arrivals):
    """A column is a source. Its cells at a step are the hazards of ending on each sensor, and then that of going on."""

    TO_SET = True

    @classmethod
    def of(cls, data: Sightings, slots: Slots, matrix_free: bool) -> Self:
        return cls.from_counts(data.counts.mT, data.at_risk[:, None], False, slots, matrix_free)

    def cells(self, table: Float[Array, "steps b k"]) -> Cells:
        """The hazard is q(t) / S(t - 1), where S is the chance of being still under way."""
        hazard = table / _survival(table)
        return jnp.concatenate([hazard, 1 - sum_along(hazard, 1)], 1)

    def _merged_trials(self, points: Circle) -> Float[Array, "bins 1 b"]:
        """An excursion that is cut short inside a bin counts for the share of the bin that it was followed."""
        cut_short = jnp.maximum(self.rest[:-1] - self.trials[1:], 0)  # between each step and the next
        steps_left = np.cumsum(points.membership[:, ::-1], 1)[:, ::-1] - 1
        unfollowed = points.membership * steps_left / points.membership.sum(1, keepdims=True)
        lost = jnp.tensordot(unfollowed[:, :-1].astype(cut_short.dtype), cut_short, 1, precision="highest")
        return (self.trials[points.first_steps] - lost) * self.scale[points.first_steps]

    def whitening(self, points: Circle, table: Float[Array, "bins b b"]) -> Whitening:
        """A hazard h = q / S changes by (dq - h dS) / S, where dS is the last row of dq summed over the earlier bins.

        That row is minus the sum of the others. So the same holds for going on, with h - 1 in place of h.
        """
        bins, b, _ = table.shape
        cells = self.cells(table)
        own = root(self.weight(points, cells, self._merged_trials(points))) / _survival(table)
        hazard = cells - (np.arange(b + 1) == b)[:, None]
        return Whitening(*(padded(jnp.moveaxis(x, 0, -1), (b + 1, b, bins + 1)) for x in (own, -own * hazard)))

    def by_pair(self, sums: Float[Array, "4 b+1 k"], targets: Int[Array, "k"]) -> Float[Array, "4 b k"]:
        """The excursions that go on are booked on their source's pair with itself, and are never impossible."""
        going_on = sums[:, -1:] * (jnp.arange(sums.shape[1] - 1)[:, None] == targets)
        return sums[:, :-1] + going_on * np.array([1, 1, 1, 0], sums.dtype)[:, None, None]


@kind_of.register(Sightings)
class SightingKind(LogKind):
    """A log in steps takes its likelihood by default."""

    LIKELIHOODS = {"markov": SightingLikelihood, "any": MomentLikelihood}

    def in_slots(self, layout: Layout) -> Sightings:
        sensors = tuple(range(layout.sensors))
        return Sightings(layout.pairs(self.data.counts), layout.by_sensor(self.data.at_risk), sensors)

    def sensor_stays(self) -> Float[Array, "b"]:
        return mean_stays(self.data.at_risk[0], jnp.diagonal(self.data.counts[0]))

    def passages(self, method: str) -> Passages:
        raise InputError(f"{method} needs first-passage histograms; pass log.to_passages(steps)")
