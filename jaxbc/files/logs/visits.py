"""Logs in clock time, from files, folders and data frames; and writing them."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxbc.basics.structure import By, ColumnChoices, Length, Zone, label_key
from jaxbc.errors import InputError
from jaxbc.files.logs.sheets import LogSource, log_parts, naming, sheets_of
from jaxbc.files.tables.by_vertex import label_index, vertex_table
from jaxbc.files.text.source import Path, Source, write_table
from jaxbc.model import Network
from jaxbc.model.validation import require_network
from jaxbc.model.visits import Visits, visits_of
from jaxbc.timelines.cells import FrameSheet, Sheet
from jaxbc.timelines.columns import PLACE, Columns
from jaxbc.timelines.description import Options
from jaxbc.timelines.excursions import vertices_in
from jaxbc.timelines.reading import read_log

PLACE_ROLES = {
    "sensor": {"antenna", "reader", "receiver", "device", "channel"},
    "vertex": PLACE - {"sensor", "antenna", "reader", "receiver"} | {"cage", "box", "zone", "area"},
}


def read_visits(
    path: LogSource,
    net: Network,
    *,
    gap: Length | None = None,
    day_first: bool | None = None,
    columns: ColumnChoices | None = None,
    rows: Literal["stays", "reads", "changes", "events"] | None = None,
    places: Mapping[Any, Any] | Path | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    timezone: Zone | None = None,
    by: By = None,
    **dialect: str | None,
) -> Visits:
    """Read a log in clock time. Dates count in seconds, and numbers in their own unit.

    Args:
        path: A text, xlsx or Parquet file, a folder of them, a data frame or an Arrow table, or a list of these. All
            make one log. Folders named `column=value` within a folder give their rows that column.
        net: The network, with its observed vertices.
        gap: Reads of one sensor that are at most this far apart make one stay: a number in the log's unit, or a
            duration such as "2s". Single reads need it.
        day_first: The order in dates such as 01/02/2024, where the log does not show it.
        columns: The name or number, from 1, of the column for a role, as in `{"walk": "case"}`; "none" for no column.
        rows: What a row is: a stay, a single read, a change of place, or the start or the end of a stay. By default it
            is a stay if it has a leave or a duration, and otherwise a read.
        places: The vertex that each sensor stands for, as a mapping or a table `sensor,vertex`.
        time_format: How the times are written, as for `strptime`. A date and a time in two columns are joined by a
            blank first.
        time_unit: The unit of times that are numbers: "ns", "us", "ms", "s", "min", "h" or "d".
        duration_unit: The unit of the durations.
        timezone: The zone of dates that have no offset, such as "Europe/Berlin" or "+01:00". Periods follow it too.
        by: "position" if the vertices are positions in the network, and not its labels.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        The log, cut at the observed vertices.

    Raises:
        InputError: If the log cannot be read or is ambiguous. The message names the line, and the option that
            settles it.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"vertex": [0, 1, 0, 1, 0], "time (s)": [0, 10, 15, 35, 60]})
        >>> jaxbc.read_visits(frame, net, rows="changes").totals().time.tolist()
        [[30.0, 30.0]]
    """
    options = Options.checked(
        columns=columns,
        rows=rows,
        gap=gap,
        day_first=day_first,
        time_format=time_format,
        time_unit=time_unit,
        duration_unit=duration_unit,
        timezone=timezone,
    )
    return load_visits(path, net, options, places, by, dialect)[0]


def load_visits(
    path: LogSource, net: Network, options: Options, places: Any, by: By, dialect: Mapping[str, Any]
) -> tuple[Visits, str]:
    """The log, and a line that says how it was read."""
    require_network(net)
    parts, title = log_parts(path, dialect)
    index = label_index(net, by)
    if places is not None:
        sensors = _sensors(places, net, index, dialect)
        # A label may stand for itself, unless sensors and vertices are named alike.
        index = sensors if any(index.get(name, x) != x for name, x in sensors.items()) else sensors | index
        options = options._replace(has_places=True)
    sheets = sheets_of(parts, index, options.columns)
    with naming(title, parts):
        tallies, summary = read_log(sheets, net.structure, options, title, index)
    return visits_of(net, tallies), summary


def _sensors(places: Any, net: Network, index: Mapping[str, int], dialect: Mapping[str, Any]) -> dict[str, int]:
    """The vertex of each sensor."""
    if isinstance(places, str | os.PathLike):
        source = Source(places, dialect.get("encoding"), delimiter=dialect.get("delimiter"))
        sheet: Sheet = vertex_table(source, source.read(), index, PLACE_ROLES, 2, None)
    else:
        frame = places if isinstance(places, pd.DataFrame) else pd.DataFrame(list(places.items()), dtype=object)
        is_named = {"sensor", "vertex"} <= set(frame.columns)
        sheet = FrameSheet.of(frame if is_named else pd.DataFrame(frame.to_numpy(object)), "places")
    roles = Columns.by_names(sheet, PLACE_ROLES, 2, {}, "a header sensor,vertex").roles
    names, which = sheet.texts(roles["sensor"], "sensor")
    found: dict[str, int] = {}
    for k, x in zip(which, sheet.vertices(roles["vertex"], "vertex", index).tolist(), strict=True):
        earlier = found.setdefault(label_key(names[k]), x)
        if earlier != x:
            raise InputError(f"places puts the sensor {names[k]!r} at {net.labels[earlier]!r} and at {net.labels[x]!r}")
    return found


def write_visits(path: Path | None, net: Network, stays: Any, *, by: By = None) -> None:
    """Write what the sensors see of some walks, as `walk,vertex,enter,leave`. A row with no vertex ends each walk.

    Args:
        path: A .csv, .tsv or .xlsx file, or None for standard output. It is written whole or not at all.
        net: The network, with its observed vertices.
        stays: As `simulate_visits` gives them.
        by: As for `Visits.from_events`.

    Examples:
        >>> jaxbc.write_visits("visits.csv", net, stays)
    """
    walk, named, enter, leave = stays
    vertex = vertices_in(net.structure, named, by, "row {}".format)
    walk, enter, leave = map(np.asarray, (walk, enter, leave))
    labels = {x: str(net.labels[x]) for x in net.observed.tolist()}

    def rows() -> Iterator[tuple[object, ...]]:
        for part in np.split(np.arange(len(walk)), 1 + np.flatnonzero(walk[1:] != walk[:-1])):
            name = walk[part[0]].item()
            end = leave[part].max().item()
            for k in part[np.isin(vertex[part], net.observed)]:
                yield name, labels[int(vertex[k])], enter[k].item(), leave[k].item()
            yield name, None, end, end

    write_table(path, ("walk", "vertex", "enter", "leave"), rows())
