"""Logs: event tables, files with a state on each line, and NumPy arrays."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxbc.errors import InputError
from jaxbc.files.arrays import numpy_arrays
from jaxbc.files.output import write_table
from jaxbc.files.table import Table, plain_name
from jaxbc.files.text import Path, Source
from jaxbc.files.values import VERTEX, vertex_table
from jaxbc.logs import clock
from jaxbc.logs.excursions import (
    CLOCK_ADVICE,
    as_walks,
    from_positions,
    has_time_column,
    logged_events,
    trajectory_events,
)
from jaxbc.model.network import Network
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import require_network

WALK = {"walker", "trajectory", "traj", "track", "run", "trial", "session", "particle", "individual", "subject"}
WALK |= {"animal", "mouse", "rat", "bird", "bat", "fish", "tag", "user", "device", "person"}
WALK |= {f"{name}id" for name in (*WALK, "walk")}
GAPS = ("nan", "na", "n/a", "null", "none")
"""What stands for a step that was not recorded, in any case, unless it is a label."""
ROLES = {"time": {"t", "step", "frame", "tick", "timestep", "timestamp"}, "vertex": VERTEX - {"id"}, "walk": WALK}


def read_sightings(
    paths: Path | Iterable[Path],
    net: Network,
    *,
    end: int | None = None,
    horizon: int | None = None,
    columns: Mapping[str, Any] | None = None,
    **dialect: str | None,
) -> Sightings:
    """Read one event log, or any number of trajectories as ``.npy``, ``.npz`` or a state on each line.

    ``end`` and ``horizon`` are as for ``Sightings.from_events``; ``columns`` and ``dialect`` as for ``read_known``.
    """
    require_network(net)
    sources = [Source(path, **dialect) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]  # type: ignore[arg-type]
    walks: list[np.ndarray] = []
    origins: list[tuple[Source, Any]] = []
    for source in sources:
        raw = source.read()
        arrays = _arrays(source, raw)
        if arrays is not None:
            walks += [_by_number(source, net, array) for array in arrays]
            origins += [(source, k) for k in range(len(arrays))]
            continue
        table = vertex_table(source, net, ROLES, 2, columns, raw)
        if table.codes.shape[1] > 1:
            if len(sources) > 1:
                raise source.error("an event log must come alone; join several into one table, with distinct walks")
            return _event_log(table, net, columns, end, horizon)
        walks.append(_state_lines(table, net))
        origins.append((source, table.lines))

    def place(walk: int, step: int) -> str:
        source, where = origins[walk]
        return (
            f"{source.place()}, trajectory {where!r}, step {step}"
            if np.isscalar(where)
            else source.place(where[0] + step)
        )

    return from_positions(net, trajectory_events(net, walks, place), horizon)


def _arrays(source: Source, raw: bytes) -> list[np.ndarray] | None:
    """The trajectories of a NumPy file, or None for any other kind."""
    named = numpy_arrays(source, raw)
    if named is None:
        return None
    stored = list(named.values())
    if not stored or any(
        array.ndim not in (1, 2) or array.dtype.kind not in "iuf" or not array.size for array in stored
    ):
        raise source.error("expected integer arrays, flat or with a row for each trajectory")
    for k, array in enumerate(stored):
        if has_time_column(array) and np.ptp(np.diff(array[:, 0])) == 0:
            source.note(
                "took the first of the two columns as the time and the second as the state, a row for each step"
            )
            stored[k] = array[:, 1]
    return [row for array in stored for row in (array if array.ndim == 2 and array.shape[1] > 1 else [array.ravel()])]


def _by_number(source: Source, net: Network, states: Shaped[np.ndarray, "steps"]) -> Shaped[np.ndarray, "steps"]:
    """States are labels if the network's labels are all numbers, and positions in the network otherwise."""
    if not all(re.fullmatch(r"[0-9]{1,15}", str(label)) for label in net.labels):
        source.note("the network's labels are not numbers, so states are taken as positions in it, from 0")
        return states
    numbers = np.array([-1, *(int(str(label)) for label in net.labels)])
    order, gap = np.argsort(numbers), np.isnan(states)
    if len(np.unique(numbers)) < len(numbers):
        raise source.error("two of the network's labels spell the same number, so states cannot be matched to them")
    found = order[np.minimum(np.searchsorted(numbers[order], states), len(order) - 1)]
    unknown = (numbers[found] != states) & ~gap
    if unknown.any():
        raise source.error(f"unknown vertex {states[unknown][0]} at step {unknown.argmax()}")
    return np.where(gap, np.nan, found - 1) if gap.any() else (found - 1).astype(np.int32)


def _state_lines(table: Table, net: Network) -> Shaped[np.ndarray, "steps"]:
    """A line without a state, or with NaN, is a gap: no excursion is counted across it."""
    labels, texts = set(map(str, net.labels)), table.texts.copy()
    for k, text in enumerate(texts):  # numpy.savetxt writes integers as floats
        if text not in labels and re.fullmatch(r"-?\d+\.\d*(e[+-]\d\d)?", text) and float(text).is_integer():
            texts[k] = str(int(float(text)))
    table = table.with_texts(texts)
    recorded = table.take(~np.array([text.lower() in GAPS and text not in labels for text in texts])[table.codes[:, 0]])
    states = np.full(table.lines[-1] - table.lines[0] + 1, np.nan, np.float32)
    states[recorded.lines - table.lines[0]] = recorded.vertices(0, "state", net.labels, blank=("-1",))
    if len(recorded) < len(states):
        gap = table.lines[0] + np.isnan(states).argmax()
        table.source.note(
            f"{len(states) - len(recorded):,} line(s) without a state were read as gaps in the recording", gap
        )
    return states


def _event_log(
    table: Table, net: Network, chosen: Mapping[str, Any] | None, end: int | None, horizon: int | None
) -> Sightings:
    if table.header is None and not chosen and table.codes.shape[1] == 3:
        chosen = {"walk": 1, "time": 2, "vertex": 3}
    if {"enter", "leave"} <= set(map(plain_name, table.header or [])):
        raise table.source.error(f"this log has enter and leave times. {CLOCK_ADVICE}")
    try:
        time, vertex, walk = table.columns(ROLES, 2, chosen)
        walk = table.column("walk", {"id"}) if walk is None else walk
        times = table.numbers(time, "time", whole=True)
    except InputError as error:
        if any(clock.is_date(x) or clock.is_span(x) for x in table.row(0)) or "not a whole number" in str(error):
            raise InputError(f"{error}. {CLOCK_ADVICE}") from None
        raise
    if (
        walk is not None
        and "walk" not in (chosen or {})
        and table.header
        and plain_name(table.header[walk]) == "id"
        and table.counts_rows(walk)
    ):
        walk = None
    table.record(time=time, vertex=vertex, walk=walk)
    walks = table.walks(walk, {})
    if walk is None and table.codes.shape[1] > 2:
        table.source.note("no column names the walk, so all rows are taken as one; --column walk=NAME names it")
    vertices = table.vertices(vertex, "vertex", net.labels, blank=("", "NA", "NaN", "nan"))
    try:
        events = logged_events(net, walks, times, vertices, end, lambda row: table.source.place(table.lines[row]))
        return from_positions(net, events, horizon)
    except InputError as error:
        raise (error if str(error).startswith(table.source.place()) else table.source.error(str(error))) from None


def write_sightings(path: Path | None, net: Network, trajectories: Any) -> None:
    """Write the visits to observed vertices as ``walk,time,vertex``. A row with no vertex marks an end or a gap."""
    labels = [*(str(net.labels[x]) for x in net.observed.tolist()), None]
    events = trajectory_events(net, trajectories, "trajectory {}, step {}".format)
    starts = np.cumsum([0, *map(len, as_walks(trajectories))])
    walk = np.searchsorted(starts, events.time, side="right") - 1
    rows = zip(walk, events.time - starts[walk], events.sensor, strict=True)
    write_table(path, ("walk", "time", "vertex"), ((int(k), int(t), labels[x]) for k, t, x in rows))
