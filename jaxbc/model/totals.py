"""A log reduced to what holds for any law of the stays: how many excursions there were, and how long they took."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.model.display import displayed
from jaxbc.numerics.arrays import Numbers, namespace, padded
from jaxbc.timelines.records import PairTotals

POOLED = 10
"""A pair's own scatter is blended with that of all pairs, as if with this many more excursions."""


@displayed
class Totals(NamedTuple):
    """Row i is for what starts at sensor i: a column for the excursions to each sensor, and then one for its stays.

    One that was cut short is shared out among those that lasted longer, as Kaplan and Meier have it.
    """

    number: Float[Array, "b b+1"]
    lasting: Float[Array, "b b+1"]
    """Of those, how many took any time. A move between neighbouring sensors takes none."""
    time: Float[Array, "b b+1"]
    squares: Float[Array, "b b+1"]
    """The sums of the durations, and of their squares."""
    unfinished: Float[Array, "b 2"]
    """The time in excursions, and in stays, that were cut short after longer than any took to end."""

    @staticmethod
    def of(pairs: PairTotals) -> "Totals":
        """As tables of all pairs."""
        b = len(pairs.unfinished)
        tables = np.zeros((4, b, b + 1))
        tables[:, pairs.source, pairs.target] = pairs.sums
        return Totals._make([*tables, pairs.unfinished])

    def padded(self, sensors: int) -> "Totals":
        """With more sensors, at which nothing happened."""
        xp = namespace(self)

        def widen(table: Numbers) -> Numbers:
            pairs = xp.asarray(table)[:, :-1]
            stays = xp.asarray(table)[:, -1:]
            return xp.concatenate([padded(pairs, (sensors, sensors)), padded(stays, (sensors, 1))], 1)

        *tables, unfinished = self
        return Totals._make([*map(widen, tables), padded(unfinished, (sensors, 2))])

    def means(self) -> tuple[Float[Array, "b b+1"], Float[Array, "b b+1"]]:
        """The mean durations, and one over their relative variances; both 0 where nothing took any time.

        Unfinished time goes to its source's excursions in proportion. For exponential durations that undoes
        the bias of leaving it out, and for others most of it.
        """
        xp = namespace(self)
        number, lasting, time, squares, unfinished = (xp.asarray(x) for x in self)

        def over(top: Array, bottom: Array) -> Array:
            return top / xp.where(bottom > 0, bottom, 1)

        def by_kind(values: Array) -> Array:
            return xp.stack([values[:, :-1].sum(1), values[:, -1]], 1)

        kind = (xp.arange(len(number) + 1) == len(number)).astype(int)
        excess = lasting * xp.maximum(over(lasting * squares, time**2) - 1, 0)
        freedom = xp.maximum(lasting - 1, 0)
        typical = (by_kind(excess).sum(0) + POOLED) / (by_kind(freedom).sum(0) + POOLED)  # 1 is an exponential's
        scatter = (excess + POOLED * typical[kind]) / (freedom + POOLED)
        mean = over(time, number) * (1 + over(unfinished, by_kind(time)))[:, kind]
        return mean, lasting / (scatter + 1 - over(lasting, number))
