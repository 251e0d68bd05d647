"""The visits table: ``walk,vertex`` with ``enter,leave``, ``enter,duration`` or the ``time`` of each read."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbc.errors import InputError
from jaxbc.files.headers import read_pieces
from jaxbc.files.numbers import is_number
from jaxbc.files.output import write_table
from jaxbc.files.sightings import WALK
from jaxbc.files.table import ABSENT, Table, plain_name
from jaxbc.files.text import Path, Source
from jaxbc.files.values import VERTEX
from jaxbc.logs import clock
from jaxbc.logs.events import require_gap
from jaxbc.logs.excursions import STOP
from jaxbc.logs.tally import tally
from jaxbc.model.network import Network
from jaxbc.model.records import Records, Rows
from jaxbc.model.structure import label_key
from jaxbc.model.validation import require_network
from jaxbc.model.visits import Visits


def _timed(*words: str) -> set[str]:
    forms = ("{}", "{}time", "{}date", "{}datetime", "{}timestamp", "{}at", "time{}", "t{}", "{}s", "{}ms")
    return {form.format(word) for word in words for form in forms}


ROLES = {
    "enter": _timed("enter", "entry", "entered", "start", "begin", "arrival", "arrive", "in", "first", "onset")
    | {"time", "t", "timestamp", "datetime", "times", "timems", "unixtime", "epoch"},
    "vertex": VERTEX - {"id"} | {"antenna", "reader", "receiver", "station", "location", "place", "position", "room"},
    "leave": _timed("leave", "left", "exit", "end", "stop", "departure", "depart", "out", "last", "offset"),
    "duration": {
        f"{x}{unit}"
        for x in ("duration", "dur", "dwell", "dwelltime", "stay")
        for unit in ("", "s", "sec", "seconds", "ms", "min", "minutes", "h", "hours")
    },
    "walk": WALK | {"id"},
    "date": {"day"},
}
SECONDS = {
    "ms": 1e-3,
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "min": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
    "days": 86400,
}
_EMPTY = ("", ABSENT, "NA", "NaN", "nan", "NaT")


def read_visits(
    path: Path,
    net: Network,
    *,
    gap: float | None = None,
    day_first: bool | None = None,
    columns: Mapping[str, Any] | None = None,
    **dialect: str | None,
) -> Visits:
    """Read a log in clock time. Dates count in seconds, and numbers in their own unit.

    ``gap`` and ``day_first`` are as for ``Visits.from_events``; ``columns`` and ``dialect`` as for ``read_known``.
    """
    return load_visits(Source(path, **dialect), net, gap, day_first, columns or {})[0]  # type: ignore[arg-type]


def _columns(table: Table, net: Network, chosen: Mapping[str, Any]) -> dict[str, int]:
    """By name or, where names do not say, by the only column whose values could have the role."""
    width = table.codes.shape[1]
    if table.header is None and not chosen and width in (3, 4):
        return dict(zip(("walk", "vertex", "enter", "leave"), range(width), strict=False))
    named = {
        role: table.column(role, names, chosen.get(role)) for role, names in ROLES.items() if chosen.get(role) != "none"
    }
    found = {role: column for role, column in named.items() if column is not None}
    if "enter" not in found and "date" in found:
        found["enter"] = found.pop("date")
    if "leave" in found and "duration" in found:
        del found["leave" if "duration" in chosen else "duration"]
    found = {role: k for role, k in found.items() if role in chosen or k not in (found.get(x) for x in chosen)}
    spare = {k: table.distinct(k)[0] for k in range(width) if k not in found.values() and not table.counts_rows(k)}
    spare = {k: texts for k, texts in spare.items() if set(texts) - set(_EMPTY)}
    if "vertex" not in found:
        labels = {*_EMPTY, *map(label_key, net.labels)}
        fitting = [k for k, texts in spare.items() if labels.issuperset(map(label_key, texts))]
        found |= {"vertex": fitting[0]} if len(fitting) == 1 else {}
    for role in ("vertex", "enter"):
        if role not in found:
            raise table.unclear(
                f"cannot tell which column holds the {role} (of single reads, the time)"
                if role == "enter"
                else "cannot tell which column holds the vertex",
                role,
            )
    spare.pop(found["vertex"], None)
    if "walk" in found and "walk" not in chosen and table.counts_rows(found["walk"]) and len(table) > 2:
        del found["walk"]
    if "walk" not in found and "walk" not in chosen:
        varying = [k for k, texts in spare.items() if len(texts) > 1]
        if len(varying) > 1 or any(clock.is_date(spare[k][-1]) or is_number(spare[k][-1]) for k in varying):
            raise table.unclear("cannot tell which column holds the walk (walk=none says that there is one)", "walk")
        if varying:
            found["walk"] = varying[0]
            table.source.note(f"took the {table.describe({'walk': varying[0]})}; --column walk=none says there is one")
    if len(set(found.values())) < len(found):
        raise table.unclear("one column is named for two things")
    return found


class _Times:
    """Reads the columns of times, a piece of the file at a time."""

    def __init__(self, found: dict[str, int], day_first: bool | None) -> None:
        self.found, self.calendar = found, clock.Calendar(day_first)
        self.kinds: dict[str, str] = {}
        self.pieces: dict[str, list[Any]] = {
            role: [] for role in ("enter", "leave", "duration", "date") if role in found
        }

    def add(self, table: Table, is_mark: Any) -> None:
        for role, pieces in self.pieces.items():
            texts, which = table.distinct(self.found[role])
            empty = np.array([text in _EMPTY for text in texts])
            if (missing := empty[which] & ~(is_mark & (role in ("leave", "duration")))).any():
                raise table.error(
                    missing, f"the {role} is empty; if the stay had not ended, give the end of the recording"
                )
            filler = texts[int(empty.argmin())]
            texts = [filler if blank else text for text, blank in zip(texts, empty, strict=True)]
            kind = self.kinds.setdefault(
                role, "dates" if clock.is_date(filler) else "h:mm:ss" if clock.is_span(filler) else "numbers"
            )

            def complain(
                index: int, cause: str, texts: Any = texts, which: Any = which, role: str = role
            ) -> InputError:
                return table.error(which == index, f"the {role} {texts[index][:40]!r} {cause}")

            if empty.all():
                pieces.append(np.full(len(table), np.nan))
            elif kind == "dates":
                readings = self.calendar.read(texts, complain)
                shared = {id(x): np.where(empty, np.nan, x)[which] for x in readings.values()}
                pieces.append({order: shared[id(x)] for order, x in readings.items()})
            else:
                values = table.parse(texts, which, role) if kind == "numbers" else clock.spans(texts, complain)[which]
                pieces.append(np.where(empty[which], np.nan, values))

    def _column(self, role: str) -> Float[np.ndarray, "rows"]:
        pieces = self.pieces.pop(role)
        if self.kinds[role] != "dates":
            return np.concatenate(pieces)
        parts = {order: [x[order] if isinstance(x, dict) else x for x in pieces] for order in self.calendar.orders}
        first = next(iter(parts.values()))
        joined = np.concatenate(first)
        return self.calendar.settle(
            {
                order: joined if all(x is y for x, y in zip(first, own, strict=True)) else np.concatenate(own)
                for order, own in parts.items()
            }
        )

    def stays(self, table: Table) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
        """The enter and the leave of each row."""
        source, kinds = table.source, self.kinds
        if kinds.get("leave", kinds["enter"]) != kinds["enter"] or kinds.get("duration") == "dates":
            raise source.error(
                f"the times are of different kinds: {', '.join(f'{x} in {y}' for x, y in kinds.items())}"
            )
        enter = self._column("enter")
        leave = self._column("leave") if "leave" in kinds else enter
        if kinds["enter"] == "h:mm:ss" and kinds.get("date") == "dates":
            midnight = self._column("date")
            enter, leave = midnight + enter, midnight + leave + clock.DAY * (leave < enter - clock.DAY / 2)
        elif kinds["enter"] == "h:mm:ss":
            source.note("the times have no date, so they are taken to run on from one midnight")
        if "duration" in kinds:
            leave = enter + self._column("duration") * self._duration_unit(table, float(enter[0]))
        return enter, np.where(np.isnan(leave), enter, leave)

    def _duration_unit(self, table: Table, first: float) -> float:
        """In the unit of the enter times."""
        name = table.header[self.found["duration"]] if table.header else ""
        word = re.sub(r"^(duration|dur|dwelltime|dwell|stay)", "", plain_name(re.sub(r"[(\[]", " ", name)))
        stated = 1 if self.kinds["duration"] == "h:mm:ss" else SECONDS.get(word)
        unit = 1 if self.kinds["enter"] != "numbers" else clock.unix_unit(first)
        if stated is None and (self.kinds["enter"] != "numbers" or unit == 1e-3):
            taken = "seconds" if unit == 1 else "milliseconds"
            table.source.note(f"the durations are taken as {taken}; a header such as duration (min) states their unit")
        return 1 if stated is None or unit is None else stated / unit


def load_visits(
    source: Source, net: Network, gap: float | None, day_first: bool | None, chosen: Mapping[str, Any]
) -> tuple[Visits, str]:
    """The log, and a line that says what was read. A large file is read in pieces, of which only numbers are kept."""
    require_network(net)
    chosen = {"enter" if role == "time" else role: name for role, name in chosen.items()}
    names: dict[str, int] = {}
    walks, vertices, lines, times = [], [], [], None
    for table in read_pieces(source, ROLES, 1, chosen):
        table = table.without_comments(net.labels)
        if table.header is None and not any(is_number(x) or clock.is_date(x) or clock.is_span(x) for x in table.row(0)):
            table = table.with_header()
        if times is None:
            first, found = table.take(slice(1)), _columns(table, net, chosen)
            times, gap = _Times(found, day_first), require_gap(gap, not found.keys() & {"leave", "duration"})
        vertices.append(table.vertices(found["vertex"], "vertex", net.labels, blank=("",)))
        times.add(table, vertices[-1] == STOP)
        walks.append(table.walks(found.get("walk"), names))
        lines.append(table.lines + table.source.skipped)
    assert times is not None
    del table
    line, where = np.concatenate(lines), first.describe(found)
    rows = Rows(np.concatenate(walks), np.concatenate(vertices), *times.stays(first))
    del walks, vertices, lines
    try:
        visits = tally(net, Records(rows, gap), lambda row: source.place(line[row]))
    except InputError as error:
        raise (error if str(error).startswith(source.place()) else source.error(str(error))) from None
    unit = "in their own unit" if times.kinds["enter"] == "numbers" else "in seconds"
    amount = f"{len(line):,} rows, {max(len(names), 1):,} walks, {np.asarray(visits.counts).sum():,.0f} excursions"
    return visits, f"{source.place()}: {amount}; {where}; times {unit}"


def write_visits(path: Path | None, net: Network, stays: Any) -> None:
    """Write what the sensors see of ``simulate_visits``. A row with no vertex marks the end of each walk."""
    walk, vertex, enter, leave = map(np.asarray, stays)
    labels = {x: str(net.labels[x]) for x in net.observed.tolist()}

    def rows() -> Iterator[tuple[Any, ...]]:
        for part in np.split(np.arange(len(walk)), 1 + np.flatnonzero(walk[1:] != walk[:-1])):
            seen, name, end = part[np.isin(vertex[part], net.observed)], walk[part[0]].item(), leave[part].max().item()
            yield from ((name, labels[int(vertex[k])], enter[k].item(), leave[k].item()) for k in seen)
            yield name, None, end, end

    write_table(path, ("walk", "vertex", "enter", "leave"), rows())
