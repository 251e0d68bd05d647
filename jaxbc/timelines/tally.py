"""From the stays and excursions of a log in clock time to its histograms and totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.basics.types import Place
from jaxbc.errors import InputError
from jaxbc.timelines import stays
from jaxbc.timelines.excursions import STOP
from jaxbc.timelines.records import Doubts, PairTotals, Records, Tallies
from jaxbc.timelines.stays import Stays

BINS = 24
"""Spaced evenly in log time. Even from milliseconds to hours they keep nearly all the information."""
SHORTEST = 0.02
"""The share of durations that the first bin holds."""
FIRST_TICKS = 3.5
"""The first bin is at least this many ticks of the clock wide, so that rounding moves few durations out of it."""
STRAY_MOVES = 1e-3
"""Up to this share of the moves may be forbidden ones, as stray rows make them. More are a misfit."""


class Durations(NamedTuple):
    """Excursions, or stays. A stay that ended has the target 0."""

    source: Int[np.ndarray, "k"]
    target: Int[np.ndarray, "k"]
    """``STOP`` for one that was cut short."""
    duration: Float[np.ndarray, "k"]


def _edges(found: Stays) -> Float[np.ndarray, "bins+1"]:
    """From the data alone, so that the unit of time changes nothing. Edges fall between the ticks of the clock."""
    durations = np.concatenate([x[x > 0] for x in (found.stay, found.away)])
    if not durations.size:
        raise InputError("no stay or excursion in the log takes any time")
    # The factors keep both ends just off the values themselves.
    longest = 1.001 * durations.max() + found.tick
    shortest = max(0.999 * np.quantile(durations, SHORTEST, overwrite_input=True), FIRST_TICKS * found.tick)
    ticks = np.floor(np.geomspace(shortest, max(longest, 2 * shortest), BINS) / found.tick + 0.25)
    ticks = np.maximum.accumulate(ticks - np.arange(BINS)) + np.arange(BINS)  # each bin is at least a tick wide
    return np.append(0, (ticks + 0.5) * found.tick)


def _kaplan_meier_weights(durations: Durations) -> Float[np.ndarray, "k"]:
    """How many each stands for: one that was cut short passes its weight on to the longer ones of its source.

    The longest of a source keep theirs if they were cut short.
    """
    source, target, duration = durations
    has_ended = target != STOP
    weight = has_ended.astype(float)
    for sensor in np.unique(source[~has_ended & (duration > 0)]):
        own = np.flatnonzero((source == sensor) & (has_ended | (duration > 0)))
        own = own[np.lexsort((~has_ended[own], duration[own]))]
        keeps = has_ended[own] | ~np.logical_or.accumulate(has_ended[own][::-1])[::-1]
        longer = np.maximum(np.arange(len(own))[::-1], 1)
        weight[own] = keeps * np.cumprod(np.where(keeps, 1, 1 + 1 / longer))
    return weight


def _totals(
    durations: Durations, b: int
) -> tuple[Int[np.ndarray, "pairs"], Float[np.ndarray, "4 pairs"], Float[np.ndarray, "b"]]:
    """The pairs that occur as source * b + target, their sums, and each source's unfinished time."""
    source, target, duration = durations
    has_ended = target != STOP
    weight = _kaplan_meier_weights(durations)
    unfinished = np.bincount(source[~has_ended], weight[~has_ended] * duration[~has_ended], b)
    which, pairs = pd.factorize(source[has_ended].astype(np.int64) * b + target[has_ended])
    weight = weight[has_ended]
    lasted = duration[has_ended]
    sums = [np.bincount(which, weight * f(lasted), len(pairs)) for f in (np.ones_like, np.sign, np.abs, np.square)]
    return pairs, np.array(sums), unfinished


def _histograms(
    edges: Float[np.ndarray, "bins+1"], durations: Durations, b: int, targets: int
) -> tuple[Int[np.ndarray, "bins b targets"], Float[np.ndarray, "bins b"]]:
    """The counts by bin, source and target, and the numbers at risk. One cut short counts as far as it goes."""
    source, target, duration = durations
    has_ended = target != STOP
    bin_ = np.searchsorted(edges, duration, side="right").astype(np.int32) - 1
    cell = ((bin_ * b + source) * targets + target)[has_ended]
    counts = np.bincount(cell, minlength=BINS * b * targets).reshape(BINS, b, targets)
    bin_, source, duration = (x[~has_ended] for x in (bin_, source, duration))
    covered = (duration - edges[bin_]) / np.diff(edges)[bin_]
    cut = np.bincount(bin_ * b + source, minlength=BINS * b).reshape(BINS, b)
    part = np.bincount(bin_ * b + source, covered, BINS * b).reshape(BINS, b)
    return counts, np.cumsum((counts.sum(2) + cut)[::-1], 0)[::-1] - cut + part


def tally(structure: Structure, records: Records, place: Place) -> Tallies:
    """Check a log whose times are numbers, cut it at the sensors, and count."""
    b = len(structure.observed)
    rows, place = stays.checked(structure, records.rows, records.gap, place)
    records = records._replace(rows=rows)
    near_forbidden, forbidden_share = stays.near_forbidden_moves(structure, rows, place)
    found = stays.cut_at_sensors(structure, rows, records.gap, records.ends_unseen, place)
    is_misfit = np.bool_(max(forbidden_share, found.forbidden_share) > STRAY_MOVES)
    doubts = Doubts(near_forbidden | found.lacks_ends, is_misfit)
    edges = _edges(found)
    excursions = Durations(found.sensor, found.target, found.away)
    least_stay = min(found.tick / 2, edges[1] / 2)  # a single read is a stay of less than a tick
    ending = np.where(found.stay_ended, np.int32(0), np.int32(STOP))
    at_sensors = Durations(
        found.sensor, ending, np.maximum(found.stay, least_stay * (found.stay_ended | (not records.ends_unseen)))
    )

    pairs, pair_sums, unfinished_away = _totals(excursions, b)
    sensors, stay_sums, unfinished_stay = _totals(at_sensors, b)
    pair_totals = PairTotals(
        source=np.append(pairs // b, sensors // b),
        target=np.append(pairs % b, np.full(len(sensors), b)),
        sums=np.hstack([pair_sums, stay_sums]),
        unfinished=np.column_stack([unfinished_away, unfinished_stay]),
    )
    counts = at_risk = None
    if BINS * b * b <= limits.CELLS:
        counts, at_risk = _histograms(edges, excursions, b, b)
    stay_counts, stay_at_risk = _histograms(edges, at_sensors, b, 1)
    records = records._replace(pair_totals=pair_totals, labels=structure.labels)
    return Tallies(edges, counts, at_risk, stay_counts[..., 0], stay_at_risk, pair_totals, doubts, records)
