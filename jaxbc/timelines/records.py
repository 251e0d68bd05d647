"""A log in clock time as plain arrays: its rows, what their numbers mean, and their tallies."""

import datetime
from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.basics.rounding import amount, counted

if TYPE_CHECKING:
    import pandas as pd


class Rows(NamedTuple):
    """A row for each stay or read. Vertex -1 marks the last recorded time before an end or a gap."""

    walk: Int[np.ndarray, "rows"]
    vertex: Int[np.ndarray, "rows"]
    enter: Float[np.ndarray, "rows"]
    leave: Float[np.ndarray, "rows"]

    def take(self, rows: np.ndarray | slice) -> "Rows":
        """Some of the rows."""
        return Rows._make(column[rows] for column in self)


class TimeScale(NamedTuple):
    """What the numbers of a log mean."""

    seconds: float | None = None
    """In one unit, if that is known."""
    is_dated: bool = False
    """Whether 0 is the start of 1970."""
    zones: tuple[tuple[float, datetime.tzinfo], ...] = ()
    """Each time from which dates are shown in another zone, and that zone. With any, times count from 1970 in UTC."""
    is_guessed: bool = False
    """Whether the unit follows only from the size of the numbers, which is that of Unix times."""

    def as_dates(self, times: Float[np.ndarray, "k"]) -> "pd.Index":
        """The ascending times of a dated log as pandas has them, to the microsecond."""
        import pandas as pd

        dates = pd.DatetimeIndex(np.round(times * (self.seconds or 1) * 1e6).astype("datetime64[us]"))
        if not self.zones:
            return dates
        bounds = pairwise([*np.searchsorted(times, [since for since, _ in self.zones]), len(times)])
        dates = dates.tz_localize("UTC")
        first, *rest = (dates[a:b].tz_convert(zone) for (a, b), (_, zone) in zip(bounds, self.zones, strict=True))
        return pd.Index([*first, *chain(*rest)], object) if rest else first


class PairTotals(NamedTuple):
    """Sums over the excursions of the pairs of sensors that have any, so that the size follows the log and not b^2.

    The stays at a sensor count as a pair with the target b.
    """

    source: Int[np.ndarray, "pairs"]
    target: Int[np.ndarray, "pairs"]
    sums: Float[np.ndarray, "4 pairs"]
    """The number, how many took any time, the time and its squares."""
    unfinished: Float[np.ndarray, "b 2"]


class Records(NamedTuple):
    """A log as it was read."""

    rows: Rows
    gap: float | None
    """Reads of one sensor that are at most this far apart make one stay."""
    walks: Sequence[Hashable] = (0,)
    """The name of each walk."""
    scale: TimeScale = TimeScale()
    ends_unseen: bool = False
    """Whether each walk's last row shows only that a stay began, as in a log of changes of place."""
    pair_totals: PairTotals | None = None
    labels: Sequence[Hashable] = ()
    """Those of the network. Both are set once the log has been tallied."""
    longest_door: float = np.inf
    """Up to this, the time between two neighbouring sensors with no hidden way between them is that of the door."""

    def summary(self) -> str:
        """Its extent and its unit, in sentences."""
        ends = np.array([self.rows.enter.min(), self.rows.leave.max()])
        first, last = self.scale.as_dates(ends).astype(str) if self.scale.is_dated else map(amount, ends)
        seconds = self.scale.seconds
        unit = "the log's own unit" if seconds is None else "seconds" if seconds == 1 else f"units of {seconds:g} s"
        extent = f"{counted(len(self.rows.walk), 'row')} of {counted(len(self.walks), 'walk')}"
        return f"It holds {extent}, from {first} to {last}. Times are in {unit}."


class Doubts(NamedTuple):
    """What the rows of a log say against any estimate from it."""

    vertices: Bool[Any, "n"]
    """Those whose intervals cannot be trusted."""
    is_misfit: Bool[Any, ""]
    """Whether so many moves are forbidden that reads must be missed, or an edge."""


class Tallies(NamedTuple):
    """The arrays that ``Visits`` describes. With too many sensors there are no tables of all pairs."""

    edges: Float[np.ndarray, "bins+1"]
    counts: Int[np.ndarray, "bins b b"] | None
    at_risk: Float[np.ndarray, "bins b"] | None
    stay_counts: Int[np.ndarray, "bins b"]
    stay_at_risk: Float[np.ndarray, "bins b"]
    totals: PairTotals
    doubts: Doubts
    records: Records
    with_misses: "Tallies | None" = None
    """Those in which forbidden moves are data, if they differ."""
