"""All that the methods may ask of a kind of data. Nothing else tests which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout, Slots
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.prior import Motion, Steps
from jaxbc.model import Network, Passages, Status
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Flag
from jaxbc.timelines.records import Doubts


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """A view of some data, which are a pytree. A subclass is registered with ``kind_of.register(DataClass)``."""

    data: Any

    LIKELIHOODS: ClassVar[Mapping[str, type[Likelihood]]]
    """By the ``stays`` that each assumes: "markov", and for a log also "any"."""
    MOTION: ClassVar[type[Motion]] = Steps
    DEFAULT_STAYS: ClassVar[str] = "markov"
    LEARNS_WEIGHTS: ClassVar[bool] = False
    """Whether the weights are taken as rough unless the caller says otherwise. Such data are ``Visits``, or like
    them, and outside ``jit`` they are averaged over the weights."""

    @property
    def is_log(self) -> bool:
        """Whether the data follow walks from one sensor to the next, and so have ``totals``."""
        return "any" in self.LIKELIHOODS

    @property
    def is_exact(self) -> bool:
        """Whether the data are probabilities, without noise."""
        return False

    @abstractmethod
    def in_slots(self, layout: Layout) -> Any:
        """The same data with padded sensors, at which nothing happened. Programs call the other methods on those."""

    @abstractmethod
    def sensor_stays(self) -> Float[Array, "b"]:
        """The mean stay at each sensor, which is its mu / deg, as far as the data show it without a fit."""

    def motion(self, graph: Graph) -> Motion:
        """How the walk moves."""
        return Steps()

    def totals(self) -> Totals:
        """The number of excursions and stays, and their durations."""
        return self.data.totals()

    def may_be_markov(self, slots: Slots) -> Bool[Array, ""] | bool:
        """False if it is plain without a fit that the stays have a memory."""
        return True

    def is_usable(self) -> Flag | np.bool_:
        """Whether an experiment could give these values."""
        return np.True_

    def require_matching(self, net: Network) -> None:
        """Refuse data that do not belong to this network."""
        return

    def require_usable(self) -> None:
        """Refuse concrete data that are not usable."""
        if not self.is_usable():
            raise InputError(Status.BAD_DATA.message)

    def require_likelihood(self) -> None:
        """Refuse data whose likelihood does not hold."""
        return

    def require_stays(self) -> None:
        """Refuse concrete data from which ``sensor_stays`` could only guess."""
        return

    def doubts(self) -> Doubts | None:
        """What was seen against the network or the data when they were read."""
        return None

    def most_walks(self) -> float:
        """The most trials of any one multinomial."""
        return 0

    def passages(self, method: str) -> Passages:
        """The data as first-passage histograms, for a method that needs them."""
        raise InputError(f"{method} needs first-passage histograms, which these data have not; use reconstruct")


@singledispatch
def kind_of(data: object) -> Kind:
    """The view of ``data`` for the methods."""
    raise InputError(
        f"data must be Passages, Sightings or Visits, not {type(data).__name__}; "
        "wrap an array with Passages.exact or Passages.from_counts"
    )


def require_pairs(net: Network, counts: Float[Array, "..."]) -> None:
    """Refuse a table that has not a row and a column for each sensor."""
    b = len(net.observed)
    if counts.shape[1:] != (b, b):
        raise InputError(f"the data have shape {counts.shape}, but {b} observed vertices need (steps, {b}, {b})")


class LogKind(Kind):
    """Data with ``counts`` of excursions, the numbers ``at_risk``, and the ``observed`` set that they were cut at."""

    def is_usable(self) -> Bool[Array, ""]:
        return self.data.is_valid() & (self.data.at_risk > 0).any()

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.at_risk))

    def require_observed(self, net: Network) -> None:
        """Refuse a log that was cut at other sensors."""
        if self.data.observed != tuple(net.observed.tolist()):
            raise InputError("the log was made for another observed set, or for the same set in another order")

    def require_matching(self, net: Network) -> None:
        require_pairs(net, self.data.counts)
        self.require_observed(net)
