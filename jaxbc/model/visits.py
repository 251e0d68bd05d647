"""A log in clock time, reduced to histograms and totals of its stays and excursions. Neither grows with the log."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.errors import InputError
from jaxbc.model import limits
from jaxbc.model.arrays import real_array
from jaxbc.model.excursions import STOP
from jaxbc.model.network import Network
from jaxbc.model.stays import Rows, Spells, spells
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import namespace

BINS = 24
"""Spaced evenly in log time. Even from milliseconds to hours they keep nearly all the information."""
SHORTEST = 0.02
"""The share of durations that the first bin holds."""
FIRST_TICKS = 3.5
"""The first bin is at least this many ticks of the clock wide, so that rounding moves few durations out of it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Visits:
    """``counts[k, i, j]`` excursions from observed vertex i to j lasted between ``edges[k]`` and ``edges[k + 1]``.

    ``at_risk[k, i]`` excursions from i reached that bin; one that was cut short counts for the part that it covers.
    ``stay_counts`` and ``stay_at_risk`` are the same for the stays at i. Times are in the log's unit, or in seconds
    if it has dates. In clock time a walk moves from x to y at the rate w_xy / mu_x.
    """

    edges: Float[Array, "bins+1"]
    counts: Float[Array, "bins b b"]
    at_risk: Float[Array, "bins b"]
    stay_counts: Float[Array, "bins b"]
    stay_at_risk: Float[Array, "bins b"]
    _totals: Totals
    observed: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def from_events(
        cls,
        net: Network,
        walk: Any,
        vertex: Any,
        enter: Any,
        leave: Any = None,
        *,
        duration: Any = None,
        gap: Any = None,
        day_first: bool | None = None,
        place: Callable[[int], str] = "row {}".format,
    ) -> "Visits":
        """Read a row for each stay at a sensor, in any order. Times are numbers, datetimes or dates as text.

        Args:
            walk: a name or number for each row's walk; None if there is one walk.
            vertex: indices, or labels if they are text. A hidden vertex shows only that recording went on, and -1
                marks the last recorded time before an end or a gap.
            leave, duration: one of them, or neither for single reads.
            gap: reads of one sensor that are at most this far apart make one visit. Single reads need it.
            day_first: the order in dates such as 01/02/2024, where the log does not show it.
            place: names a row in messages.
        """
        from jaxbc.model.events import as_rows

        rows, seconds = as_rows(net, walk, vertex, enter, leave, duration, gap, day_first, place)
        return tally(net, rows, seconds, place)

    def totals(self) -> Totals:
        """The number of excursions and stays, and their durations."""
        return self._totals

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the values could come from a log."""
        xp = namespace(self)
        return xp.all(xp.array([xp.all(xp.isfinite(x) & (xp.asarray(x) >= 0)) for x in jax.tree.leaves(self)]))


def _edges(found: Spells) -> Float[np.ndarray, "bins+1"]:
    """From the data alone, so that the unit of time changes nothing. Edges fall between the ticks of the clock."""
    durations = np.concatenate([x[x > 0] for x in (found.stay, found.away)])
    if not durations.size:
        raise InputError("no stay or excursion in the log takes any time")
    longest, shortest = durations.max(), np.quantile(durations, SHORTEST, overwrite_input=True)
    shortest = max(0.999 * shortest, FIRST_TICKS * found.tick)  # just off the values themselves
    ticks = np.floor(np.geomspace(shortest, max(1.001 * longest + found.tick, 2 * shortest), BINS) / found.tick + 0.25)
    return np.append(0, (np.maximum.accumulate(ticks - np.arange(BINS)) + np.arange(BINS) + 0.5) * found.tick)


def _standing_for(
    source: Int[np.ndarray, "k"], duration: Float[np.ndarray, "k"], ended: Bool[np.ndarray, "k"]
) -> Float[np.ndarray, "k"]:
    """How many each stands for, as Kaplan and Meier have it: one that was cut short passes its weight to the longer.

    The longest of a source keep theirs if they were cut short.
    """
    weight = ended.astype(float)
    for sensor in np.unique(source[~ended & (duration > 0)]):
        own = np.flatnonzero((source == sensor) & (ended | (duration > 0)))
        own = own[np.lexsort((~ended[own], duration[own]))]
        kept = ended[own] | ~np.logical_or.accumulate(ended[own][::-1])[::-1]
        longer = np.maximum(np.arange(len(own))[::-1], 1)
        weight[own] = kept * np.cumprod(np.where(kept, 1, 1 + 1 / longer))
    return weight


def _histograms(
    edges: Float[np.ndarray, "bins+1"],
    source: Int[np.ndarray, "k"],
    target: Int[np.ndarray, "k"],
    duration: Float[np.ndarray, "k"],
    shape: tuple[int, int],
) -> tuple[Any, Any, list[Any], Any]:
    """Counts, numbers at risk, the four tables of ``Totals`` and the unfinished time."""
    (b, targets), ended = shape, target != STOP
    place = np.searchsorted(edges, duration, side="right").astype(np.int32) - 1
    pair, lasted = (source * targets + target)[ended], duration[ended]
    counts = np.bincount(place[ended] * b * targets + pair, minlength=BINS * b * targets).reshape(BINS, *shape)
    weight = _standing_for(source, duration, ended)
    unfinished, weight = np.bincount(source[~ended], weight[~ended] * duration[~ended], b), weight[ended]
    totals = [np.bincount(pair, weight * x, b * targets).reshape(shape) for x in (1, lasted > 0, lasted, lasted**2)]
    place, source, duration = place[~ended], source[~ended], duration[~ended]
    covered = (duration - edges[place]) / np.diff(edges)[place]
    cut, part = (np.bincount(place * b + source, x, BINS * b).reshape(BINS, b) for x in (None, covered))
    at_risk = np.cumsum((counts.sum(2) + cut)[::-1], 0)[::-1] - cut + part
    return counts, at_risk, totals, unfinished


def tally(net: Network, rows: Rows, gap: float | None, place: Callable[[int], str]) -> Visits:
    """The ``Visits`` of a log whose times are numbers."""
    b = len(net.observed)
    limits.require_cells(BINS, b)
    found = spells(net, rows, gap, place)
    edges, ending = _edges(found), np.where(found.stay_ended, 0, STOP).astype(np.int32)
    counts, at_risk, moves, away = _histograms(edges, found.sensor, found.target, found.away, (b, b))
    stay = np.maximum(found.stay, min(found.tick / 2, edges[1] / 2))  # a single read is a stay of less than a tick
    stay_counts, stay_at_risk, stays, still = _histograms(edges, found.sensor, ending, stay, (b, 1))
    totals = Totals._make([*map(np.hstack, zip(moves, stays, strict=True)), np.column_stack([away, still])])
    values = edges, counts, at_risk, stay_counts[..., 0], stay_at_risk, totals
    return Visits(*jax.tree.map(lambda x: real_array("times", x), values), observed=tuple(net.observed.tolist()))  # type: ignore[misc]
