"""From the rows of a log in clock time to its stays and excursions, and on to their histograms and totals.

This runs on the host, before any tracing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxbc.basics import limits
from jaxbc.basics.structure import Place, Structure
from jaxbc.errors import InputError, some
from jaxbc.timelines.cells import note
from jaxbc.timelines.excursions import STOP, sensor_numbers, ways_between
from jaxbc.timelines.records import Doubts, PairTotals, Records, Rows, Tallies

MOST_FORBIDDEN = 1 / 3
"""A greater share of forbidden moves needs as many missed reads, and the graph is then the likelier cause."""
FINE_CLOCK = 0.01
"""A clock whose tick is below this share of the usual duration does not round a real excursion to nothing."""
SAMPLE = 2**17
"""Durations that are looked at to find the clock's tick."""
GROSS_BIAS = 5
"""In units of the noise. A lesser bias leaves a rough picture, which is given with nothing resolved."""
COMPLETE = 0.9
"""If this share of the rows begin as the one before ends, the log records every position."""
BINS = 24
"""Spaced evenly in log time. Even from milliseconds to hours they keep nearly all the information."""
SHORTEST = 0.02
"""The share of durations that the first bin holds."""
FIRST_TICKS = 3.5
"""The first bin is at least this many ticks of the clock wide, so that rounding moves few durations out of it."""
STRAY_MOVES = 1e-3
"""Up to this share of the moves may be forbidden ones, as stray rows make them. More are a misfit."""


class Stays(NamedTuple):
    """For each stay at a sensor, that stay and the excursion after it."""

    sensor: Int[np.ndarray, "stays"]
    stay: Float[np.ndarray, "stays"]
    stay_ended: Bool[np.ndarray, "stays"]
    target: Int[np.ndarray, "stays"]
    """``STOP`` if the excursion was cut short."""
    away: Float[np.ndarray, "stays"]
    tick: float
    """The resolution of the clock."""
    lacks_ends: bool
    """Whether so many walks end unmarked that long excursions are missed."""
    forbidden_share: float = 0
    """Of the moves between sensors."""
    longest_door: float = np.inf  # as in ``Records``


class Clock(NamedTuple):
    """How finely a log tells the time."""

    rounding: float
    """That of its floats."""
    tick: float
    is_fine: bool
    slack: float
    """By how much an enter may precede the last leave, since an enter and a duration are rounded apart."""

    @staticmethod
    def of(rows: Rows) -> "Clock":
        """From the first rows of a sorted log."""
        extremes = [f(column) for f in (np.min, np.max) for column in (rows.enter, rows.leave)]
        rounding = 4 * float(np.spacing(np.abs(extremes).max()))
        lengths = np.append(rows.leave[:SAMPLE] - rows.enter[:SAMPLE], np.diff(rows.enter[:SAMPLE]))
        lengths = lengths[lengths > rounding]
        tick = _tick(lengths, rounding)
        fine = FINE_CLOCK * float(np.median(lengths)) if lengths.size else 0
        return Clock(rounding, tick, tick < fine, rounding + min(1.5 * tick, fine))


def _tick(durations: Float[np.ndarray, "k"], rounding: float) -> float:
    steps = np.diff(np.unique(np.append(durations[:SAMPLE], 0)))
    steps = steps[steps > rounding]
    return float(steps.min()) if len(steps) < min(len(durations), SAMPLE) / 2 and steps.size else rounding


def _in_order(rows: Rows, place: Place) -> tuple[Rows, Int[np.ndarray, "rows"]]:
    """Checked, sorted by walk and time, and without repeats; and where each row stood."""
    for name, values in (("enter", rows.enter), ("leave", rows.leave)):
        if not np.isfinite(values).all():
            raise InputError(f"{place(int(np.argmin(np.isfinite(values))))}: the {name} time is missing or not finite")
    if (backwards := rows.leave < rows.enter).any():
        k = int(backwards.argmax())
        early = f"{rows.enter[k] - rows.leave[k]:.6g}"
        raise InputError(f"{place(k)}: the leave is before its enter, by {early}; look for swapped columns or dates")
    order = np.lexsort((rows.vertex.view(np.uint32), rows.leave, rows.enter, rows.walk)).astype(np.int32)
    repeats = np.ones(len(order) - 1, bool)
    for column in rows:
        column = column[order]
        repeats &= column[1:] == column[:-1]
    if repeats.any():
        note(place(int(order[1:][repeats].min())), f"dropped {repeats.sum():,} row(s) that repeat another")
    order = order[np.append(True, ~repeats)]
    walk, vertex, enter, leave = rows = rows.take(order)
    # Two reads at one instant have no order of their own, so they take the one that adds no move.
    tied = np.flatnonzero((walk[1:] == walk[:-1]) & (enter[:-1] == leave[1:]) & (vertex[1:] != STOP))
    tied = tied[np.diff(tied, prepend=-2) > 1]
    tied = tied[(vertex[tied + 1] == vertex[tied - 1]) | (vertex[tied] == vertex[(tied + 2) % len(order)])]
    for column in (vertex, order):
        column[tied], column[tied + 1] = column[tied + 1], column[tied]
    return rows, order


def _require_apart(structure: Structure, rows: Rows, slack: float, joined: bool, place: Place) -> None:
    """A walk is in one place at a time. Rows at one vertex may overlap if they are to be ``joined``."""
    real = np.flatnonzero(rows.vertex != STOP).astype(np.int32)
    earlier = real[:-1]
    later = real[1:]
    clash = (rows.walk[earlier] == rows.walk[later]) & (rows.enter[later] < rows.leave[earlier] - slack)
    clash &= (rows.vertex[earlier] != rows.vertex[later]) | (not joined)
    if clash.any():
        one = earlier[clash.argmax()]
        other = later[clash.argmax()]
        x, y = (structure.labels[rows.vertex[k]] for k in (one, other))
        raise InputError(
            f"{place(other)}: this stay at {y!r} overlaps the same walk's stay at {x!r} ({place(one)}) by "
            f"{rows.leave[one] - rows.enter[other]:.6g}; {clash.sum():,} such overlap(s) in all. "
            "Look for two walks under one name, or a change of the clocks."
        )


def _cut_at_end(
    rows: Rows, ends: Float[np.ndarray, "walks"], firsts: Int[np.ndarray, "walks"]
) -> Bool[np.ndarray, "walks"]:
    """Which walks were stopped by the clock, and not by leaving: those that share their end or their length."""
    shared = np.zeros(len(ends), bool)
    for values in (ends, ends - rows.enter[firsts]):
        _, which, times = np.unique(values, return_inverse=True, return_counts=True)
        shared |= times[which] > max(len(ends) / 4, 1)
    return shared


def checked(structure: Structure, rows: Rows, gap: float | None, place: Place) -> tuple[Rows, Place]:
    """The rows sorted by walk and time, without repeats or overlaps; and how to name one of them in a message."""
    rows, order = _in_order(rows, place)

    def sorted_place(row: int) -> str:
        return place(int(order[row]))

    _require_apart(structure, rows, Clock.of(rows).slack, gap is not None, sorted_place)
    return rows, sorted_place


def joined(structure: Structure, rows: Rows, gap: float | None) -> tuple[Rows, Int[np.ndarray, "stays"]]:
    """The stays at sensors and the end marks, with reads within ``gap`` joined; and the row at which each begins.

    In place of its vertex, each has the number of its sensor, or ``STOP``.
    """
    reach = (gap or 0) + Clock.of(rows).rounding
    sensor = sensor_numbers(structure)[rows.vertex]
    relevant = np.flatnonzero((sensor != STOP) | (rows.vertex == STOP)).astype(np.int32)
    rows = rows._replace(vertex=sensor)
    rows = rows.take(relevant) if len(relevant) < len(sensor) else rows
    goes_on = (rows.walk[1:] == rows.walk[:-1]) & (rows.vertex[1:] == rows.vertex[:-1])
    goes_on &= rows.enter[1:] - rows.leave[:-1] <= reach
    if not goes_on.any():
        return rows, relevant
    starts = np.flatnonzero(np.append(True, ~goes_on))
    return rows.take(starts)._replace(leave=np.maximum.reduceat(rows.leave, starts)), relevant[starts]


def walk_firsts(rows: Rows) -> Int[np.ndarray, "walks"]:
    """The first row of each walk."""
    return np.flatnonzero(np.append(True, rows.walk[1:] != rows.walk[:-1]))


def _lacks_ends(structure: Structure, rows: Rows, firsts: Int[np.ndarray, "walks"], count: int) -> bool:
    """Each walk without an end loses its last excursion, which favours short ones. Refuse a bias that is gross.

    In units of the noise, it is about the number of such walks over the root of the ``count`` of stays.
    """
    if np.isin(rows.vertex, structure.hidden).any():  # every position is recorded
        return False
    unmarked = np.sum(rows.vertex[np.append(firsts[1:], 0) - 1] != STOP)
    bias = unmarked / np.sqrt(count)
    cause = f"{unmarked:,} short walks do not say when their recording ends, so long excursions are missed"
    advice = "mark each end with a row whose vertex is empty (-1 in Python)"
    if bias > GROSS_BIAS:
        raise InputError(f"{cause}; {advice}")
    if bias > 1:
        note("the log", f"{cause} and nothing is resolved; {advice}")
    return bool(bias > 1)


def cut_at_sensors(structure: Structure, rows: Rows, gap: float | None, ends_unseen: bool, place: Place) -> list[Stays]:
    """The stays and excursions of a checked log, in its ``_readings``. Neither an end nor a gap gives a move."""
    clock = Clock.of(rows)
    firsts = walk_firsts(rows)
    ends = np.maximum.reduceat(rows.leave, firsts)
    is_clocked = _cut_at_end(rows, ends, firsts) | ends_unseen
    (_, sensor, enter, leave), row = joined(structure, rows, gap)
    walk = (np.searchsorted(firsts, row, side="right") - 1).astype(np.int32)
    is_real = sensor != STOP
    silent = np.flatnonzero(np.bincount(sensor[is_real], minlength=len(structure.observed)) == 0)
    if silent.size:
        raise InputError(
            f"the sensor at {structure.names(structure.observed[silent])} never fires in this log. A broken sensor "
            "would make its vertex look unvisited, so leave it out of the observed set."
        )

    goes_on = np.append(walk[1:] == walk[:-1], False)
    target = np.where(goes_on, np.roll(sensor, -1), STOP)
    away = np.where(goes_on, np.roll(enter, -1), ends[walk]) - leave
    away[away <= clock.rounding] = 0
    stay_ended = (target != STOP) | (away > 0) | (leave >= ends[walk]) & ~is_clocked[walk]
    real = slice(None) if is_real.all() else is_real
    lacks_ends = bool(away.any()) and _lacks_ends(structure, rows, firsts, len(sensor))
    found = Stays(
        sensor[real], (leave - enter)[real], stay_ended[real], target[real], away[real], clock.tick, lacks_ends
    )
    if not (found.target != STOP).any():
        raise InputError("no walk in the log is seen twice at the sensors, so it holds no excursion")
    arrival = np.roll(row, -1)[real]
    return _readings(structure, found, clock.is_fine, lambda k: place(int(arrival[k])))


def near_forbidden_moves(structure: Structure, rows: Rows, place: Place) -> tuple[Bool[np.ndarray, "n"], float]:
    """Warn of moves to or from a hidden vertex that the graph lacks. Give the vertices near them, and their share."""
    n = structure.size
    is_hidden = np.append(sensor_numbers(structure)[:-1] == STOP, False)[rows.vertex]
    if not is_hidden.any():
        return np.zeros(n, bool), 0
    clock = Clock.of(rows)
    one = rows.vertex[:-1]
    other = rows.vertex[1:]
    is_move = (rows.walk[1:] == rows.walk[:-1]) & (one != other) & (one != STOP) & (other != STOP)
    is_direct = is_move & (rows.enter[1:] - rows.leave[:-1] <= clock.rounding)
    if not clock.is_fine and is_direct.sum() < COMPLETE * is_move.sum():  # a tick could hide a stay without a row
        return np.zeros(n, bool), 0
    # Rows with the same times could stand in either order, so no move to or from them counts.
    is_tied = np.pad((np.diff(rows.enter) == 0) & (np.diff(rows.leave) == 0), 1)
    is_tied = is_tied[:-1] | is_tied[1:]
    moves = np.flatnonzero(is_direct & (is_hidden[:-1] | is_hidden[1:]) & ~is_tied[:-1] & ~is_tied[1:])
    codes = np.minimum(one[moves], other[moves]).astype(np.int64) * n + np.maximum(one[moves], other[moves])
    is_forbidden = ~np.isin(codes, structure.edges.min(1) * n + structure.edges.max(1))
    lacking, times = np.unique(codes[is_forbidden], return_counts=True)
    is_end = np.isin(np.arange(n), np.divmod(lacking, n))
    if lacking.size:
        named = (
            f"{structure.labels[lacking[k] // n]!r} and {structure.labels[lacking[k] % n]!r} ({times[k]:,} times)"
            for k in np.argsort(-times, kind="stable")
        )
        remark = f"the log moves between {some(named)}, where the network has no edge. Add it, or try mend (--mend)"
        note(place(int(moves[is_forbidden][0]) + 1), remark)
    return is_end | (structure.adjacency() @ is_end > 0), is_forbidden.sum() / max(is_move.sum(), 1)


def _readings(structure: Structure, found: Stays, is_fine: bool, place: Place) -> list[Stays]:
    """The log if no read was missed and, where that differs, if some were.

    A move is forbidden if it needs a sensor which did not fire, or a hidden vertex and no time. The first reading makes
    it a gap. The second keeps it, and holds it against the network only if no missed stay could explain it.
    """
    pair = found.sensor, found.target
    ended = found.target != STOP
    adjacent, roundabout = ways_between(structure, *pair)
    forbidden = ended & ~adjacent & (~roundabout | is_fine & (found.away == 0))
    if forbidden.any():
        k = int(forbidden.argmax())
        count = forbidden.sum()
        moves = ended.sum()
        x, y = (structure.labels[structure.observed[end[k]]] for end in pair)
        how = "in no time" if roundabout[k] else "without passing another sensor"
        cause = f"the network forbids going from {x!r} to {y!r} {how}; {count:,} of {moves:,} moves are such"
        if count > max(MOST_FORBIDDEN * moves, 1):
            advice = "Look for a missing edge or a broken sensor, or join repeated reads with --gap."
            raise InputError(f"{place(k)}: {cause}. {advice}")
        note(place(k), f"{cause}. Unless missed reads explain them, jaxbc.mend (--mend) may find a missing edge")
    # Between neighbours with no other way, any time is that of passing the door.
    is_door = ended & adjacent & ~roundabout
    away = np.where(forbidden | is_door, 0, found.away)
    target = np.where(forbidden, STOP, found.target)
    complete = found._replace(target=target, away=away, forbidden_share=forbidden.sum() / ended.sum())
    # But where doors mostly take none, more than a tick is a missed stay.
    longest_door = np.inf if np.count_nonzero(found.away[is_door]) > is_door.sum() / 2 else 1.5 * found.tick
    is_door &= found.away <= longest_door
    if not forbidden.any() and not (found.away[~is_door] != away[~is_door]).any():
        return [complete]
    is_instant = found.away[forbidden] == 0
    is_instant &= is_fine or is_instant.sum() > len(is_instant) / 2
    one, other = (structure.components[structure.observed[end[forbidden]]] for end in pair)
    share = np.sum(is_instant | (one != other)) / ended.sum()
    away = np.where(is_door, 0, found.away)
    return [complete, found._replace(away=away, forbidden_share=share, longest_door=longest_door)]


class Spans(NamedTuple):
    """Stretches of time, each of one walk."""

    walk: Int[np.ndarray, "k"]
    start: Float[np.ndarray, "k"]
    stop: Float[np.ndarray, "k"]
    ends: Int[np.ndarray, "k 2"]
    """The sensors before and after, the lesser first, with -1 for one that was not seen. A stay has its own twice."""

    def take(self, rows: np.ndarray) -> "Spans":
        """Some of them."""
        return Spans._make(column[rows] for column in self)


def spans_of(structure: Structure, records: Records) -> tuple[Spans, Spans]:
    """The stays at sensors, and the hidden spans.

    A recording runs from a walk's first row to its last, but not from an end mark to the row after it. Time between two
    neighbouring sensors with no hidden way between them is that of passing a door, and belongs to no vertex.
    """
    rows = records.rows
    begins = np.append(True, (rows.walk[1:] != rows.walk[:-1]) | (rows.vertex[:-1] == STOP))
    firsts = np.flatnonzero(begins)
    seen, row = joined(structure, rows, records.gap)
    is_stay = seen.vertex != STOP
    seen = seen.take(is_stay)
    recording = np.searchsorted(firsts, row[is_stay], side="right") - 1

    # A recording with k stays has k + 1 hidden spans, of which some are empty.
    before = np.searchsorted(recording, np.arange(len(firsts)))
    after = np.searchsorted(recording, np.arange(len(firsts)), side="right")
    ends = np.column_stack([np.insert(seen.vertex, before, STOP), np.insert(seen.vertex, after, STOP)])
    hidden = Spans(
        walk=np.insert(seen.walk, before, rows.walk[firsts]),
        start=np.insert(seen.leave, before, rows.enter[firsts]),
        stop=np.insert(seen.enter, after, np.maximum.reduceat(rows.leave, firsts)),
        ends=np.sort(ends, 1),
    )
    hidden = hidden.take(hidden.stop > hidden.start)
    is_adjacent, has_hidden_way = ways_between(structure, *hidden.ends.T)
    is_door = (hidden.ends[:, 0] != STOP) & is_adjacent & ~has_hidden_way
    is_door &= hidden.stop - hidden.start <= records.longest_door
    return Spans(seen.walk, seen.enter, seen.leave, np.column_stack([seen.vertex] * 2)), hidden.take(~is_door)


def distinct_pairs(ends: Int[np.ndarray, "k 2"], b: int) -> tuple[Int[np.ndarray, "pairs 2"], Int[np.ndarray, "k"]]:
    """The distinct rows of ``ends``, and which of them each row is."""
    codes, which = np.unique((ends[:, 0].astype(np.int64) + 1) * (b + 1) + ends[:, 1] + 1, return_inverse=True)
    return np.column_stack(np.divmod(codes, b + 1)) - 1, which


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
    rows, place = checked(structure, records.rows, records.gap, place)
    records = records._replace(rows=rows)
    hidden_moves = near_forbidden_moves(structure, rows, place)
    readings = cut_at_sensors(structure, rows, records.gap, records.ends_unseen, place)
    complete, *other = (_tallied(structure, records, found, *hidden_moves) for found in readings)
    return complete._replace(with_misses=other[0]) if other else complete


def _tallied(
    structure: Structure, records: Records, found: Stays, near_forbidden: Bool[np.ndarray, "n"], forbidden_share: float
) -> Tallies:
    b = len(structure.observed)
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
    records = records._replace(pair_totals=pair_totals, labels=structure.labels, longest_door=found.longest_door)
    return Tallies(edges, counts, at_risk, stay_counts[..., 0], stay_at_risk, pair_totals, doubts, records)
