"""Logs: event tables, files with a state on each line, and NumPy arrays."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxbc.basics.structure import plain_name
from jaxbc.basics.types import ColumnChoices
from jaxbc.errors import InputError
from jaxbc.files.graphs.arrays import numpy_arrays
from jaxbc.files.logs.sheets import LogSource, TableSheet, label_index, log_parts, naming, parquet_frame
from jaxbc.files.tables.values import vertex_table
from jaxbc.files.text.output import write_table
from jaxbc.files.text.source import Path, Source
from jaxbc.files.text.table import Table
from jaxbc.model.network import Network
from jaxbc.model.sightings import Sightings, sightings_of
from jaxbc.model.validation import require_network
from jaxbc.timelines.cells import FrameSheet, Sheet, note
from jaxbc.timelines.columns import CLOCK_CONTENTS, VERTEX, WALK, Columns
from jaxbc.timelines.excursions import (
    CLOCK_ADVICE,
    as_walks,
    has_time_column,
    logged_events,
    tally,
    trajectory_events,
)
from jaxbc.timelines.reading import places_of, unknown_vertex, vertices_of
from jaxbc.timelines.walks import Walks

GAPS = ("nan", "na", "n/a", "null", "none")
"""What stands for a step that was not recorded, in any case, unless it is a label."""
ROLES = {"time": {"t", "step", "frame", "tick", "timestep", "timestamp"}, "vertex": VERTEX - {"id"}, "walk": WALK}


def read_sightings(
    paths: LogSource,
    net: Network,
    *,
    end: int | None = None,
    horizon: int | None = None,
    columns: ColumnChoices | None = None,
    **dialect: str | None,
) -> Sightings:
    """Read a log in steps: tables `walk,time,vertex`, or trajectories as `.npy`, `.npz` or a state on each line.

    Args:
        paths: A file, a folder of them, a data frame, or a list of these. Tables may be text, xlsx or Parquet.
        net: The network, with its observed vertices.
        end: The last recorded step of the walks that have no row with an empty vertex.
        horizon: For how many steps an excursion is followed; by default as long as the longest.
        columns: The name or number, from 1, of the column for the role "walk", "time" or "vertex".
        **dialect: `encoding`, `decimal` and `sheet`, as for `read_network`.

    Returns:
        The log, cut at the observed vertices.

    Raises:
        InputError: If the log cannot be read, or holds an excursion that the network forbids.

    Examples:
        >>> jaxbc.write_sightings("log.csv", net, [[0, 0, 1, 0]])
        >>> jaxbc.read_sightings("log.csv", net).counts.ravel().tolist()
        [1.0, 1.0, 0.0, 0.0]
    """
    require_network(net)
    parts, title = log_parts(paths, dialect)
    walks: list[np.ndarray] = []
    origins: list[tuple[Source, Any]] = []
    sheets: list[Sheet] = []
    for source in parts:
        if isinstance(source, pd.DataFrame):
            sheets.append(FrameSheet.of(source))
        elif (frame := parquet_frame(source, raw := source.read())) is not None:
            sheets.append(FrameSheet.of(frame, source.place()))
        elif (arrays := _arrays(source, raw)) is not None:
            walks += [_by_number(source, net, array) for array in arrays]
            origins += [(source, k) for k in range(len(arrays))]
        elif (table := vertex_table(source, net, ROLES, 2, columns, raw)).codes.shape[1] > 1:
            sheets.append(TableSheet.of(table))
        else:
            walks.append(_state_lines(table, net))
            origins.append((source, table.lines))
    if sheets and walks:
        raise InputError(f"{title}: some of these are tables and some trajectories; give one kind")
    if sheets:
        taken: Any = dialect.get("taken")
        return _event_log(sheets, net, columns or {}, end, horizon, title, [] if taken is None else taken)

    def place(walk: int, step: int) -> str:
        source, where = origins[walk]
        return (
            f"{source.place()}, trajectory {where!r}, step {step}"
            if np.isscalar(where)
            else source.place(where[0] + step)
        )

    return sightings_of(net, *tally(net.structure, trajectory_events(net.structure, walks, place), horizon))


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
    order = np.argsort(numbers)
    gap = np.isnan(states)
    if len(np.unique(numbers)) < len(numbers):
        raise source.error("two of the network's labels spell the same number, so states cannot be matched to them")
    found = order[np.minimum(np.searchsorted(numbers[order], states), len(order) - 1)]
    unknown = (numbers[found] != states) & ~gap
    if unknown.any():
        raise source.error(f"unknown vertex {states[unknown][0]} at step {unknown.argmax()}")
    return np.where(gap, np.nan, found - 1) if gap.any() else (found - 1).astype(np.int32)


def _state_lines(table: Table, net: Network) -> Shaped[np.ndarray, "steps"]:
    """A line without a state, or with NaN, is a gap: no excursion is counted across it."""
    labels = set(map(str, net.labels))
    texts = table.texts.copy()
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


def _event_columns(sheet: Sheet, chosen: ColumnChoices) -> Columns:
    chosen = {role: name for role, name in chosen.items() if role in ROLES}
    if sheet.names is None and not chosen and sheet.width in (2, 3):
        chosen = {"walk": 1, "time": 2, "vertex": 3} if sheet.width == 3 else {"time": 1, "vertex": 2}
    columns = Columns([sheet], chosen)
    if {"enter", "leave"} <= set(map(plain_name, sheet.names or [])):
        raise InputError(f"{sheet.heading()}: this log has enter and leave times. {CLOCK_ADVICE}")
    has_clock = any(columns.contents[k] in CLOCK_CONTENTS for k in range(sheet.width))
    for role, names in ROLES.items():
        columns.give(role, columns.called(role, names))
        if role != "walk" and role not in columns.roles:
            error = columns.unclear(f"cannot tell which column holds the {role}", role)
            raise InputError(f"{error}. {CLOCK_ADVICE}") if has_clock else error
    time = columns.roles["time"]
    if columns.contents[time] in CLOCK_CONTENTS:
        raise InputError(f"{sheet.places()(0)}: the time {columns.samples[time][0]!r} is no step. {CLOCK_ADVICE}")
    columns.give("walk", [k for k in columns.called("walk", {"id"}) if not columns.counts_rows(k)])
    if columns.wants("walk") and sheet.width > 2:
        note(sheet.heading(), "no column names the walk, so all rows are taken as one; --column walk=NAME names it")
    columns.note_unused_times()
    return columns


def _steps(sheet: Sheet, column: int) -> Shaped[np.ndarray, "rows"]:
    if not isinstance(sheet, TableSheet):
        return sheet.numbers(*sheet.texts(column), "time")
    try:
        return sheet.table.numbers(column, "time", whole=True)
    except InputError as error:
        raise (InputError(f"{error}. {CLOCK_ADVICE}") if "not a whole number" in str(error) else error) from None


def _event_log(
    sheets: list[Sheet],
    net: Network,
    chosen: ColumnChoices,
    end: int | None,
    horizon: int | None,
    title: str,
    taken: list[str],
) -> Sightings:
    """The rows of all sheets are one log, so a walk may go on in the next."""
    index = dict.fromkeys(("NA", "NaN", "nan"), -1) | label_index(net)
    names = Walks()
    parts = []
    for sheet in sheets:
        columns = _event_columns(sheet, chosen)
        roles = columns.roles
        vertices = vertices_of(sheet, roles["vertex"], index, unknown_vertex(net.structure))
        parts.append((names.read(sheet, roles.get("walk")), _steps(sheet, roles["time"]), vertices))
    taken.append(columns.describe())
    place = places_of([sheet.places() for sheet in sheets], np.cumsum([0, *map(len, sheets)]).tolist())
    walks, times, vertices = map(np.concatenate, zip(*parts, strict=True))
    with naming(title, [sheet.heading() for sheet in sheets]):
        events = logged_events(net.structure, walks, times, vertices, end, place)
        return sightings_of(net, *tally(net.structure, events, horizon))


def write_sightings(path: Path | None, net: Network, trajectories: Iterable[object]) -> None:
    """Write the visits to observed vertices as `walk,time,vertex`. A row with no vertex marks an end or a gap.

    Args:
        path: A .csv, .tsv or .xlsx file, or None for standard output. It is written whole or not at all.
        net: The network, with its n vertices, of which b are observed.
        trajectories: Vertex indices, as for `Sightings.from_trajectories`.

    Raises:
        InputError: If a vertex does not exist, or the file cannot be written.

    Examples:
        >>> jaxbc.write_sightings("log.csv", net, [[0, 0, 1, 0]])
    """
    labels = [*(str(net.labels[x]) for x in net.observed.tolist()), None]
    events = trajectory_events(net.structure, trajectories, "trajectory {}, step {}".format)
    starts = np.cumsum([0, *map(len, as_walks(trajectories))])
    walk = np.searchsorted(starts, events.time, side="right") - 1
    rows = zip(walk, events.time - starts[walk], events.sensor, strict=True)
    write_table(path, ("walk", "time", "vertex"), ((int(k), int(t), labels[x]) for k, t, x in rows))
