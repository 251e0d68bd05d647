"""Logs: event tables, files with a state on each line, and NumPy arrays."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxbc.basics.structure import By, ColumnChoices
from jaxbc.errors import InputError
from jaxbc.files.graphs.matrices import numpy_arrays
from jaxbc.files.logs.sheets import LogSource, log_parts, naming, parquet_frame, with_partition
from jaxbc.files.tables.by_vertex import label_index, vertex_table
from jaxbc.files.text.source import Path, Source, write_table
from jaxbc.files.text.table import Table
from jaxbc.model import Network
from jaxbc.model.sightings import Sightings, sightings_of
from jaxbc.model.validation import require_network
from jaxbc.timelines import excursions
from jaxbc.timelines.cells import FrameSheet, Sheet, places_of, spelt
from jaxbc.timelines.columns import CLOCK_CONTENTS, VERTEX, Columns
from jaxbc.timelines.excursions import CLOCK_ADVICE, STOP, Events, Walks

GAP = -2
"""Stands for NaN among the positions of a file's states."""
GAPS = ("nan", "na", "n/a", "null", "none")
"""What stands for a step that was not recorded, in any case, unless it is a label."""
ROLES = {"time": {"t", "step", "frame", "tick", "timestep", "timestamp"}, "vertex": VERTEX - {"id"}, "walk": ()}


def read_sightings(
    paths: LogSource,
    net: Network,
    *,
    end: int | None = None,
    horizon: int | None = None,
    columns: ColumnChoices | None = None,
    by: By = None,
    strict: bool = True,
    **dialect: str | None,
) -> Sightings:
    """Read a log in steps: tables `walk,time,vertex`, or trajectories as `.npy`, `.npz` or a state on each line.

    Args:
        paths: A file, a folder of them, a data frame, or a list of these. Tables may be text, xlsx or Parquet.
        net: The network, with its observed vertices.
        end: The last recorded step of the walks that have no row with an empty vertex.
        horizon: For how many steps an excursion is followed; by default as long as the longest.
        columns: The name or number, from 1, of the column for the role "walk", "time" or "vertex".
        by: "label" or "position", for integers in NumPy's arrays that could be either. Tables hold labels, unless
            this says otherwise.
        strict: False keeps the excursions that the network forbids, for `mend`.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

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
    index = label_index(net, by)
    sheets: list[Sheet] = []
    arrays: list[np.ndarray] = []
    titles: list[str] = []
    listings: list[Table] = []
    for source in parts:
        if isinstance(source, pd.DataFrame):
            sheets.append(FrameSheet.of(source))
        elif (frame := parquet_frame(source, raw := source.read())) is not None:
            sheets.append(FrameSheet.of(frame, source.place()))
        elif (stored := numpy_arrays(source, raw)) is not None:
            own = [walk for array in stored.values() for walk in _walks(source, array)]
            arrays += own
            titles += [f"{source.place()}, trajectory {k}" for k in range(len(own))]
        elif (table := vertex_table(source, raw, index, ROLES, 2, columns)).width > 1:
            sheets.append(with_partition(table))
        else:
            listings.append(table)
    if sheets and (arrays or listings):
        raise InputError(f"{title}: some of these are tables and some trajectories; give one kind")

    def name(walk: int, step: int) -> str:
        if walk < len(arrays):
            return f"{titles[walk]}, step {step}"
        table = listings[walk - len(arrays)]
        return table.source.place(table.lines[0] + step)

    with naming(title, parts):
        if sheets:
            events = _table_events(sheets, net, index, columns or {}, end, dialect.get("taken"))
        else:
            listed = [_state_lines(table, index) for table in listings]
            states = excursions.positions_along(net.structure, arrays, by, name)[0] if arrays else np.zeros(0, int)
            lengths = list(map(len, arrays + listed))
            events = excursions.trajectory_events(net.structure, np.concatenate([states, *listed]), lengths, name)
        return sightings_of(net, *excursions.tally(net.structure, events, horizon, strict))


def _walks(source: Source, array: np.ndarray) -> list[np.ndarray]:
    if array.ndim not in (1, 2) or array.dtype.kind not in "iuf" or not array.size:
        raise source.error("expected integer arrays, flat or with a row for each trajectory")
    if excursions.has_time_column(array) and np.ptp(np.diff(array[:, 0])) == 0:
        source.note("took the first of the two columns as the time and the second as the state")
        return [array[:, 1]]
    return excursions.as_walks(array)


def _state_lines(table: Table, index: Mapping[str, int]) -> Shaped[np.ndarray, "steps"]:
    """A line without a state, or with NaN, is a gap: no excursion is counted across it."""
    index = {"-1": STOP, **index}
    for text in set(table.texts(0)[0]) - index.keys():
        is_float = re.fullmatch(r"-?\d+\.\d*(e[+-]\d\d)?", text)  # as numpy.savetxt writes integers
        if text.lower() in GAPS or is_float and spelt(float(text)) in index:
            index[text] = index[spelt(float(text))] if is_float else GAP
    states = np.full(table.lines[-1] - table.lines[0] + 1, GAP, np.float32)
    states[table.lines - table.lines[0]] = table.vertices(0, "state", index)
    if (is_gap := states == GAP).any():
        remark = f"{is_gap.sum():,} line(s) without a state were read as gaps in the recording"
        table.source.note(remark, table.lines[0] + is_gap.argmax())
    return np.where(is_gap, np.nan, states)


def _event_columns(sheet: Sheet, chosen: ColumnChoices) -> Columns:
    chosen = {role: name for role, name in chosen.items() if role in ROLES}
    if sheet.names is None and not chosen and sheet.width in (2, 3):
        chosen = {"walk": 1, "time": 2, "vertex": 3} if sheet.width == 3 else {"time": 1, "vertex": 2}
    columns = Columns([sheet], chosen)
    for role in ("time", "vertex"):
        columns.give(role, columns.called(role, ROLES[role]))
    times = [columns.roles["time"]] if "time" in columns.roles else range(sheet.width)
    has_stays = columns.called("enter", ()) and columns.called("leave", ())
    if has_stays or any(columns.contents[k] in CLOCK_CONTENTS for k in times):
        raise InputError(f"{sheet.heading()}: the times of this log are no steps. {CLOCK_ADVICE}")
    columns.require("time", "vertex")
    columns.find_walk()
    columns.require_walk()
    columns.note_unused_times()
    return columns


def _table_events(
    sheets: list[Sheet], net: Network, index: Mapping[str, int], chosen: ColumnChoices, end: int | None, taken: Any
) -> Events:
    """The rows of all sheets are one log, so a walk may go on in the next."""
    index = dict.fromkeys(("", "NA", "NaN", "nan"), STOP) | dict(index)
    names = Walks()
    parts = []
    for sheet in sheets:
        columns = _event_columns(sheet, chosen)
        roles = columns.roles
        try:
            steps = sheet.numbers(roles["time"], "time", whole=True)
        except InputError as error:
            raise InputError(f"{error}. {CLOCK_ADVICE}") from None
        parts.append((names.read(sheet, roles.get("walk")), steps, sheet.vertices(roles["vertex"], "vertex", index)))
    if taken is not None:
        taken.append(columns.describe())
    place = places_of(lambda k, row: sheets[k].places()(row), list(map(len, sheets)))
    walks, times, vertices = map(np.concatenate, zip(*parts, strict=True))
    return excursions.logged_events(net.structure, walks, times, vertices, end, place)


def write_sightings(path: Path | None, net: Network, trajectories: Iterable[object], *, by: By = None) -> None:
    """Write the visits to observed vertices as `walk,time,vertex`. A row with no vertex marks an end or a gap.

    Args:
        path: A .csv, .tsv or .xlsx file, or None for standard output. It is written whole or not at all.
        net: The network, with its n vertices, of which b are observed.
        trajectories: As for `Sightings.from_trajectories`.
        by: As for `Sightings.from_trajectories`.

    Raises:
        InputError: If a vertex does not exist, or the file cannot be written.

    Examples:
        >>> jaxbc.write_sightings("log.csv", net, [[0, 0, 1, 0]])
    """
    labels = [*(str(net.labels[x]) for x in net.observed.tolist()), None]
    name = "trajectory {}, step {}".format
    states, lengths = excursions.positions_along(net.structure, trajectories, by, name)
    events = excursions.trajectory_events(net.structure, states, lengths, name)
    starts = np.cumsum([0, *lengths])
    walk = np.searchsorted(starts, events.time, side="right") - 1
    rows = zip(walk, events.time - starts[walk], events.sensor, strict=True)
    write_table(path, ("walk", "time", "vertex"), ((int(k), int(t), labels[x]) for k, t, x in rows))
