"""From the rows of a log in clock time to its stays and excursions. This runs on the host, before any tracing."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.errors import InputError, InputWarning
from jaxbc.model.excursions import STOP, require_vertices, sensor_numbers, shortest_excursions
from jaxbc.model.network import Network

MOST_FORBIDDEN = 0.1
"""With a greater share of forbidden moves, missed reads are not the likely cause; the graph is."""
FINE_CLOCK = 0.01
"""A clock whose tick is below this share of the usual duration does not round a real excursion to nothing."""
SAMPLE = 2**17
"""Durations that are looked at to find the clock's tick."""


class Rows(NamedTuple):
    """A log. Vertex -1 marks the last recorded time before an end or a gap."""

    walk: Int[np.ndarray, "rows"]
    vertex: Int[np.ndarray, "rows"]
    enter: Float[np.ndarray, "rows"]
    leave: Float[np.ndarray, "rows"]

    def take(self, rows: Any) -> "Rows":
        """Some of the rows."""
        return Rows._make(column[rows] for column in self)


class Spells(NamedTuple):
    """For each stay at a sensor, that stay and the excursion after it."""

    sensor: Int[np.ndarray, "stays"]
    stay: Float[np.ndarray, "stays"]
    stay_ended: Bool[np.ndarray, "stays"]
    target: Int[np.ndarray, "stays"]
    """``STOP`` if the excursion was cut short."""
    away: Float[np.ndarray, "stays"]
    tick: float
    """The resolution of the clock."""


def _tick(durations: Float[np.ndarray, "k"], rounding: float) -> float:
    steps = np.diff(np.unique(np.append(durations[:SAMPLE], 0)))
    steps = steps[steps > rounding]
    return float(steps.min()) if len(steps) < min(len(durations), SAMPLE) / 2 and steps.size else rounding


def _in_order(net: Network, rows: Rows, place: Callable[[int], str]) -> tuple[Rows, Int[np.ndarray, "rows"]]:
    """Checked, sorted by walk and time, and without repeats; and where each row stood."""
    require_vertices(net, rows.vertex, place)
    rows = rows._replace(vertex=rows.vertex.astype(np.int32, copy=False))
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
        first = place(int(order[1:][repeats].min()))
        warnings.warn(f"{first}: dropped {repeats.sum():,} row(s) that repeat another", InputWarning, stacklevel=2)
    order = order[np.append(True, ~repeats)]
    walk, vertex, enter, leave = rows = rows.take(order)
    # Two reads at one instant have no order of their own, so they take the one that adds no move.
    tied = np.flatnonzero((walk[1:] == walk[:-1]) & (enter[:-1] == leave[1:]) & (vertex[1:] != STOP))
    tied = tied[np.diff(tied, prepend=-2) > 1]
    tied = tied[(vertex[tied + 1] == vertex[tied - 1]) | (vertex[tied] == vertex[(tied + 2) % len(order)])]
    for column in (vertex, order):
        column[tied], column[tied + 1] = column[tied + 1], column[tied]
    return rows, order


def _require_apart(net: Network, rows: Rows, slack: float, joined: bool, place: Callable[[int], str]) -> None:
    """A walk is in one place at a time. Rows at one vertex may overlap if they are to be ``joined``."""
    real = np.flatnonzero(rows.vertex != STOP).astype(np.int32)
    earlier, later = real[:-1], real[1:]
    clash = (rows.walk[earlier] == rows.walk[later]) & (rows.enter[later] < rows.leave[earlier] - slack)
    clash &= (rows.vertex[earlier] != rows.vertex[later]) | (not joined)
    if clash.any():
        one, other = earlier[clash.argmax()], later[clash.argmax()]
        x, y = (net.labels[rows.vertex[k]] for k in (one, other))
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


def spells(net: Network, rows: Rows, gap: float | None, place: Callable[[int], str]) -> Spells:
    """Cut a log at its sensors. Neither an end nor a gap gives a move."""
    rows, order = _in_order(net, rows, place)
    rounding = 4 * float(np.spacing(max(np.abs(rows.enter).max(), np.abs(rows.leave).max())))
    lengths = np.append((rows.leave - rows.enter)[:SAMPLE], np.diff(rows.enter[:SAMPLE]))
    lengths = lengths[lengths > rounding]
    tick, fine = _tick(lengths, rounding), FINE_CLOCK * float(np.median(lengths)) if lengths.size else 0
    slack = rounding + min(1.5 * tick, fine)  # an enter and a duration are rounded apart
    _require_apart(net, rows, slack, gap is not None, lambda k: place(int(order[k])))

    firsts = np.flatnonzero(np.append(True, rows.walk[1:] != rows.walk[:-1]))
    ends, sensor = np.maximum.reduceat(rows.leave, firsts), sensor_numbers(net)[rows.vertex]
    clocked, shows_ends = _cut_at_end(rows, ends, firsts), bool((sensor == STOP).any())
    kept = np.flatnonzero((sensor != STOP) | (rows.vertex == STOP)).astype(np.int32)
    walk = (np.searchsorted(firsts, kept, side="right") - 1).astype(np.int32)
    order, sensor, enter, leave = order[kept], sensor[kept], rows.enter[kept], rows.leave[kept]
    del rows, kept
    silent = np.flatnonzero(np.bincount(sensor[sensor != STOP], minlength=len(net.observed)) == 0)
    if silent.size:
        raise InputError(
            f"the sensor at {net.structure.names(net.observed[silent])} never fires in this log. A broken sensor would "
            "make its vertex look unvisited, so leave it out of the observed set."
        )

    same = (walk[1:] == walk[:-1]) & (sensor[1:] == sensor[:-1]) & (enter[1:] - leave[:-1] <= (gap or 0) + rounding)
    starts = np.flatnonzero(np.append(True, ~same))
    order, walk, sensor, enter, leave = (
        *(x[starts] for x in (order, walk, sensor, enter)),
        np.maximum.reduceat(leave, starts),
    )
    goes_on = np.append(walk[1:] == walk[:-1], False)
    target = np.where(goes_on, np.roll(sensor, -1), STOP)
    away = np.maximum(np.where(goes_on, np.roll(enter, -1), ends[walk]) - leave, 0)
    away[away <= rounding] = 0
    stay_ended = (target != STOP) | (away > 0) | (leave >= ends[walk]) & ~clocked[walk]
    real = sensor != STOP
    found = Spells(sensor[real], (leave - enter)[real], stay_ended[real], target[real], away[real], tick)
    if not (found.target != STOP).any():
        raise InputError("no walk in the log is seen twice at the sensors, so it holds no excursion")
    if not shows_ends and len(firsts) ** 2 > len(real):  # the bias, in units of the noise, is their ratio's root
        message = "the log has many short walks and does not say when their recording ends, so long excursions are"
        advice = "missed and mu comes out low; mark each end with a row whose vertex is empty (-1 in Python)"
        warnings.warn(f"{message} {advice}", InputWarning, stacklevel=2)
    arrival = np.roll(order, -1)[real]
    return _without_forbidden(net, found, tick < fine, lambda k: place(int(arrival[k])))


def _without_forbidden(net: Network, found: Spells, is_fine: bool, place: Callable[[int], str]) -> Spells:
    """Make a gap of each move that needs a sensor which did not fire, or a hidden vertex and no time."""
    adjacent, shortest = shortest_excursions(net)
    np.fill_diagonal(adjacent, False)
    pair, ended = (found.sensor, found.target), found.target != STOP
    roundabout = np.isfinite(shortest)[pair]
    forbidden = ended & ~adjacent[pair] & (~roundabout | is_fine & (found.away == 0))
    if forbidden.any():
        k, count, moves = int(forbidden.argmax()), forbidden.sum(), ended.sum()
        x, y = (net.labels[net.observed[end[k]]] for end in pair)
        how = "in no time" if roundabout[k] else "without passing another sensor"
        cause = (
            f"{place(k)}: the network forbids going from {x!r} to {y!r} {how}; {count:,} of {moves:,} moves are such"
        )
        if count > max(MOST_FORBIDDEN * moves, 1):
            raise InputError(f"{cause}. Look for a missing edge or a broken sensor, or join repeated reads with --gap.")
        warnings.warn(f"{cause}, and count as gaps in the recording", InputWarning, stacklevel=2)
    # Between neighbours with no other way, any time is that of passing the door.
    away = np.where(forbidden | ended & ~roundabout, 0, found.away)
    return found._replace(target=np.where(forbidden, STOP, found.target), away=away)
