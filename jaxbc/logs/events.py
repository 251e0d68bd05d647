"""The columns of a log as Python holds them: arrays, lists or pandas series of numbers, datetimes or text."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxbc.errors import InputError
from jaxbc.logs import clock
from jaxbc.logs.excursions import STOP, walk_numbers
from jaxbc.model.labelled import note_positions
from jaxbc.model.network import Network
from jaxbc.model.records import Rows
from jaxbc.model.structure import label_indices


def require_gap(gap: Any, needed: bool) -> float | None:
    """The ``gap`` argument as a number."""
    if gap is None and needed:
        raise InputError(
            "these are single reads, so say how far apart reads of one sensor may be within one visit: --gap (gap= in "
            "Python), in seconds if the times are dates and otherwise in their unit"
        )
    gap = pd.Timedelta(gap).total_seconds() if isinstance(gap, datetime.timedelta | np.timedelta64) else gap
    if gap is not None and not (isinstance(gap, int | float | np.number) and 0 <= gap < np.inf):
        raise InputError(f"gap must be a length of time that is not negative, not {gap!r}")
    return None if gap is None else float(gap)


def _vertices(net: Network, vertex: Any) -> Any:
    values = np.asarray(vertex)
    if values.dtype.kind in "iuf":
        note_positions(net.labels, vertex, "vertex")
        return values
    which, labels = pd.factorize(values)
    found = [STOP if x in ("", STOP) else label_indices(net.labels, [x], "vertex")[0] for x in labels.tolist()]
    return np.array([*found, STOP], np.int32)[which]


def as_rows(
    net: Network,
    walk: Any,
    vertex: Any,
    enter: Any,
    leave: Any,
    duration: Any,
    gap: Any,
    day_first: bool | None,
    place: Callable[[int], str],
) -> tuple[Rows, float | None]:
    """The arguments of ``Visits.from_events`` as numbers."""
    if leave is not None and duration is not None:
        raise InputError("give leave or duration, not both")
    given = {"walk": walk, "vertex": vertex, "enter": enter, "leave": leave, "duration": duration}
    shapes = {name: np.shape(column) for name, column in given.items() if column is not None}
    if len(set(shapes.values())) > 1 or len(np.shape(enter)) != 1 or not len(enter):
        raise InputError(f"the columns must be flat, of one length and not empty, but their shapes are {shapes}")
    calendar = clock.Calendar(day_first)
    read = {name: clock.times(name, given[name], calendar, place) for name in shapes.keys() - {"walk", "vertex"}}
    times = {name: calendar.settle(x) if isinstance(x, dict) else x for name, (x, _) in read.items()}
    for name in ("leave", "duration"):
        if name in read and read[name][1] != read["enter"][1] and (name == "leave" or read[name][1]):
            raise InputError(f"one of enter and {name} holds plain numbers, whose unit is not known, and one does not")
    ends = times["leave"] if "leave" in times else times["enter"] + times.get("duration", 0)
    vertices = _vertices(net, vertex)
    walks = np.zeros(len(vertices), np.int32) if walk is None else walk_numbers(walk, place)
    ends = np.where((vertices == STOP) & np.isnan(ends), times["enter"], ends)
    return Rows(walks, vertices, times["enter"], ends), require_gap(gap, len(times) == 1)
