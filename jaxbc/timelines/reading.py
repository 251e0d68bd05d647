"""The one way from the sheets of a log in clock time to its tallies: describe them, read them, check them and tally.

Rows for changes of place, or for starts and ends, become a row for each stay. Times that no log means are refused:
codes for what is missing, clocks that were reset, and what is left open.
"""

import logging
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxbc.basics.structure import ArrayInput, By, Place, Structure
from jaxbc.errors import InputError, some
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import EMPTY, FrameSheet, Sheet, in_pandas, note, places_of
from jaxbc.timelines.description import ENDS, STARTS, SWITCH, Description, Options, describe
from jaxbc.timelines.excursions import STOP, Walks, vertices_in
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import Records, Rows, Tallies, TimeScale
from jaxbc.timelines.stays import tally
from jaxbc.timelines.times import Times

YEAR = 365.25 * spellings.DAY
USUAL_YEARS = 1971, 2100
"""Clocks that were reset show 1970, and stays that never ended 9999. Times within these years may be real."""
FAR_IN_DATES, FAR = 20, 1000
"""A time stands out if it lies so many times further from the median than the quartiles do, and with dates a year.
A first or last stay does if it lasts ``FAR`` times as long as a walk takes from row to row."""
TELLING_ROWS = 5
"""So few reads may well be at another vertex each."""
FILLED = 0.5, 1.5
"""In the right unit, some stay fills this much of the time until the next. A wrong one is off by 24 times or more."""
DESCRIBED_ROWS = 100_000
"""The first sheets are described together up to so many rows, since one hour's file may show a single walk."""

logger = logging.getLogger("jaxbc")


def _year(unix_seconds: float) -> int:
    return 1970 + int(np.datetime64(int(np.clip(unix_seconds, -1e18, 1e18)), "s").astype("M8[Y]").astype(np.int64))


def require_near(rows: Rows, scale: TimeScale, place: Place) -> None:
    """Refuse a time that lies far from the others of its walk, unless a gap is marked; and one of an absurd year."""
    sample = rows.enter[:: max(len(rows.enter) // 10_001, 1)]
    low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], method="nearest")
    is_dated = scale.is_dated or scale.seconds is not None and spellings.unix_unit(middle) == scale.seconds
    seconds = scale.seconds or 1
    reach = max(YEAR / seconds, FAR_IN_DATES * (high - low)) if is_dated else FAR * (high - low)
    advice = "look for a clock that was reset, or a code for 'missing'. A row with an empty vertex marks a real gap"
    for role, column in (("enter", rows.enter), ("leave", rows.leave)):
        for row in (int(column.argmin()), int(column.argmax())):
            years = [_year(time * seconds) for time in (column[row], middle)]
            is_absurd = is_dated and len({USUAL_YEARS[0] <= year < USUAL_YEARS[1] for year in years}) > 1
            is_far = abs(column[row] - middle) > reach > 0 and (is_dated or len(sample) > 7)
            if not is_far and not (is_absurd and abs(years[0] - years[1]) > 1):
                continue
            own = rows.take(rows.walk == rows.walk[row])
            has_gap = (own.enter[own.vertex == STOP] < own.enter.max()).any()
            jump = np.diff(np.sort(np.append(own.enter, own.leave))).max()
            if is_absurd or jump > reach / 2 and not has_gap:
                where = "in the year {}, and most of the log in {}".format(*years) if is_dated else "far from the rest"
                raise InputError(f"{place(row)}: the {role} lies {where}; {advice}")


def require_real_ends(rows: Rows, place: Place) -> None:
    """Refuse a last leave that stands for "has not left", and likewise a first enter.

    Such a stay outlasts the whole log, or its time is written with nines alone.
    """
    sides = {"ends long after": (rows.enter, rows.leave), "begins long before": (-rows.leave, -rows.enter)}
    for how, (inner, outer) in sides.items():
        row = int(outer.argmax())
        beyond = outer[row] - inner.max()
        pace = np.ptp(inner) * (rows.walk.max() + 1) / len(rows.walk)
        is_code = any(not f"{time:.0f}".strip("-9") for time in (outer[row], outer[row] - inner[row]))
        if beyond > FAR * pace > 0 and (beyond > np.ptp(inner) or is_code):
            advice = "give the limit of the recording in its place; if it is that, add a row there with an empty vertex"
            raise InputError(f"{place(row)}: this stay {how} all else, as if by a code for 'missing'; {advice}")


def require_one_day(rows: Rows, place: Place) -> None:
    """Times of day that mostly rise, and then fall back by half a day, have passed a midnight."""
    order = np.argsort(rows.walk, kind="stable")
    step = np.where(np.diff(rows.walk[order]) == 0, np.diff(rows.enter[order]), np.nan)
    falls = step < -spellings.DAY / 2
    if falls.any() and np.sum(step < 0) <= max(2 * falls.sum(), 1) and rows.enter.max() <= spellings.DAY:
        cause = "the time of day passes a midnight here, and the log has no dates; add them"
        raise InputError(f"{place(int(order[falls.argmax() + 1]))}: {cause}")


def require_reads(rows: Rows, title: str) -> None:
    """A sensor often reads a walk twice in a row. A log of changes of place never has that."""
    walk, vertex, _, _ = rows.take(np.lexsort((rows.enter, rows.walk)))
    steps = np.diff(vertex)[np.diff(walk) == 0]
    if len(steps) > TELLING_ROWS and steps.all():
        advice = 'say --rows changes (rows="changes" in Python) if a row is a change of place, or --rows reads'
        raise InputError(f"{title}: no walk has two rows in a row at one vertex; {advice}")


def require_one_unit(rows: Rows, refusal: str) -> None:
    """Durations are taken in the unit of the times only if the stays bear that out."""
    walk, _, enter, leave = rows.take(np.lexsort((rows.enter, rows.walk)))
    until_next = np.diff(enter)
    goes_on = (np.diff(walk) == 0) & (until_next > 0)
    if not FILLED[0] < np.max((leave - enter)[:-1][goes_on] / until_next[goes_on], initial=0) < FILLED[1]:
        raise InputError(refusal)


def from_changes(rows: Rows) -> Rows:
    """A stay lasts until the walk's next row, and its last one has no known length. Ties keep their order."""
    order = np.lexsort((rows.enter, rows.walk))
    walk, vertex, enter, _ = rows.take(order)
    goes_on = np.append(walk[1:] == walk[:-1], False) & (vertex != STOP)
    leave = np.empty(len(order))
    leave[order] = np.where(goes_on, np.roll(enter, -1), enter)
    return rows._replace(leave=leave)


def from_events(
    structure: Structure, rows: Rows, is_start: Bool[np.ndarray, "rows"], place: Place
) -> tuple[Rows, Int[np.ndarray, "stays"]]:
    """Pair the starts and ends of each walk at each vertex. Also the row that each stay began in.

    An end before any start is dropped, and a start that never ends marks the end of its walk's recording.
    """
    marks = np.flatnonzero(rows.vertex == STOP)
    order = np.lexsort((~is_start, rows.enter, rows.vertex, rows.walk))
    order = order[rows.vertex[order] != STOP]
    if not order.size:
        return rows, marks
    keys = np.column_stack([rows.walk[order], rows.vertex[order], rows.enter[order], is_start[order]])
    is_new = np.append(True, (keys[1:] != keys[:-1]).any(1))
    order = order[is_new]
    keys = keys[is_new]
    begins = np.append(True, (keys[1:, :2] != keys[:-1, :2]).any(1))
    is_early = begins & ~is_start[order]
    is_late = np.append(begins[1:], True) & is_start[order]
    unpaired = order[is_early | is_late]
    unended = order[is_late]
    if unpaired.size:
        remark = f"{len(unpaired):,} stay(s) began before the log or had not ended, and were left out"
        note(place(int(unpaired.min())), remark)
    order = order[~is_early & ~is_late]
    keys = keys[~is_early & ~is_late]

    # After each instant one stay is open or none, and after a walk's last row at a vertex none is.
    still_open = np.cumsum(np.where(is_start[order], 1, -1))
    changes = np.diff(keys[:, :3], axis=0, append=np.nan) != 0
    is_wrong = changes.any(1) & ~np.isin(still_open, (0, 1)) | changes[:, :2].any(1) & (still_open != 0)
    if is_wrong.any():
        row = int(order[is_wrong.argmax()])
        cause = "the start before this one at {!r} has no end" if is_start[row] else "this end at {!r} has no start"
        raise InputError(f"{place(row)}: {cause.format(structure.labels[rows.vertex[row]])}; look for a lost row")
    starts = order[is_start[order]]
    origin = np.concatenate([starts, unended, marks])
    stays = rows.take(origin)
    stays.leave[: len(starts)] = rows.enter[order[~is_start[order]]]
    stays.vertex[len(starts) :] = STOP
    return stays, origin


def _starts(sheet: Sheet, column: int, is_mark: Bool[np.ndarray, "rows"]) -> Bool[np.ndarray, "rows"]:
    meaning = dict.fromkeys(STARTS, True) | dict.fromkeys(ENDS, False) | SWITCH
    texts, which = sheet.texts(column, "event")
    for k in np.unique(which[~is_mark]):
        if texts[k].casefold() not in meaning:
            raise sheet.complaint(texts, which, "event")(k, "is neither a start nor an end; write start or end")
    return np.array([meaning.get(text.casefold(), False) for text in texts])[which]


def _described(
    sheets: Iterable[Sheet], labels: Collection[str], options: Options
) -> Iterator[tuple[Sheet, Description]]:
    """Each sheet with the description of its header."""
    sheets = iter(sheets)
    first: list[Sheet] = []
    while sum(map(len, first)) < DESCRIBED_ROWS and (sheet := next(sheets, None)) is not None:
        first.append(sheet)
    by_header: dict[Hashable, Description] = {}

    def header(sheet: Sheet) -> Hashable:
        return sheet.width if sheet.names is None else tuple(sheet.names)

    for sheet in chain((first.pop(0) for _ in range(len(first))), sheets):
        if header(sheet) not in by_header:
            found = describe([sheet, *(x for x in first if header(x) == header(sheet))], labels, options)
            for other in by_header.values():
                if (found.roles.keys() ^ other.roles.keys()) & {"walk", "leave", "duration"}:
                    raise InputError(f"{sheet.heading()}: this has {found.text}, and earlier files have {other.text}")
            by_header[header(sheet)] = found
            logger.info("%s: %s; rows are %s", sheet.heading(), found.text, found.rows)
        description = by_header[header(sheet)]
        for column, texts in description.constants.items():
            if set(sheet.sample(column)) - EMPTY - set(texts):
                advice = "say --column walk=NAME (columns= in Python), or walk=none if there is one"
                raise InputError(f"{sheet.heading()}: column {column + 1} starts to vary, as a walk's would; {advice}")
        yield sheet, description


def read_log(
    sheets: Iterable[Sheet], structure: Structure, options: Options, title: str, index: Mapping[str, int]
) -> tuple[Tallies, str]:
    """The log, and a line that says how it was read. Of each sheet only numbers are kept.

    ``index`` gives the vertex of each text in the column of vertices.
    """
    index = {**index, "": STOP}
    advice = ". If it is a sensor, map it to its vertex with --places"
    walks = Walks()
    times = Times(options)
    parts: dict[str, list[np.ndarray]] = {"walk": [], "vertex": [], "is_start": []}
    lengths = []
    places = []
    taken: dict[str, None] = {}
    for sheet, description in _described(sheets, index, options):
        taken[f"{description.text}; rows are {description.rows}"] = None
        roles = description.roles
        vertex = sheet.vertices(roles["vertex"], "vertex", index, advice)
        times.add(sheet, description, vertex == STOP)
        parts["vertex"].append(vertex)
        parts["walk"].append(walks.read(sheet, roles.get("walk")))
        if description.rows == "events":
            parts["is_start"].append(_starts(sheet, roles["event"], vertex == STOP))
        lengths.append(len(sheet))
        places.append(sheet.places())
    del sheet, vertex
    place = places_of(lambda k, row: places[k](row), lengths)
    enter, leave, scale = times.settled(place, title)
    rows = Rows(np.concatenate(parts.pop("walk")), np.concatenate(parts.pop("vertex")), enter, leave)
    del enter, leave
    if doubt := times.unit_in_doubt(scale):
        require_one_unit(rows, f"{title}: {doubt}")
    require_near(rows, scale, place)
    require_real_ends(rows, place)
    if times.kinds["enter"] in ("times of day", "h:mm:ss"):
        require_one_day(rows, place)
    gap = _gap(options, description.rows, scale, title)
    if description.rows == "reads" and options.rows is None:
        require_reads(rows, title)
    row_place = place
    if description.rows == "changes":
        rows = from_changes(rows)
    elif description.rows == "events":
        rows, origin = from_events(structure, rows, np.concatenate(parts["is_start"]), place)
        row_place = lambda row: place(int(origin[row]))  # noqa: E731
    handed = [Records(rows, gap, walks.names, scale, description.rows == "changes")]
    del rows  # so that the unsorted rows are freed once they are sorted
    tallies = tally(structure, handed.pop(), row_place)
    return tallies, _summary(title, sum(lengths), tallies, "; in other files ".join(taken))


def _gap(options: Options, rows: str, scale: TimeScale, title: str) -> float | None:
    if options.gap is None and rows == "reads":
        raise InputError(
            f"{title}: these are single reads, so say how far apart reads of one sensor may be within one visit: --gap "
            "(gap= in Python), in seconds if the times are dates and otherwise in their unit. If a row is a change of "
            'place, say --rows changes (rows="changes") instead; if a column holds durations, name it with --column '
            "duration=NAME"
        )
    if options.gap is None:
        return 0 if options.has_places else None
    return length("gap", options.gap, scale)


def _summary(title: str, count: int, tallies: Tallies, taken: str) -> str:
    scale = tallies.records.scale
    totals = tallies.totals
    is_excursion = totals.target < len(totals.unfinished)
    excursions = totals.sums[0, is_excursion].sum() if tallies.counts is None else tallies.counts.sum()
    unit = "Unix " * scale.is_guessed + spellings.UNITS[scale.seconds][0] if scale.seconds else "their own unit"
    zone = f", shown in {some(dict.fromkeys(str(zone) for _, zone in scale.zones))}" if scale.zones else ""
    amount = f"{count:,} rows, {len(tallies.records.walks):,} walks, {excursions:,.0f} excursions"
    return f"{title}: {amount}; {taken}; times in {unit}{zone}"


def from_columns(
    structure: Structure, given: Mapping[str, ArrayInput | None], by: By, place: Place, **options: Any
) -> Tallies:
    """The tallies of a log whose columns are ``given`` by role."""
    columns = {role: in_pandas(column) for role, column in given.items() if column is not None}
    if "leave" in columns and "duration" in columns:
        raise InputError("give leave or duration, not both")
    shapes = {role: np.shape(column) for role, column in columns.items()}
    if len(set(shapes.values())) > 1 or len(shapes.get("enter", ())) != 1 or not shapes["enter"][0]:
        raise InputError(f"the columns must be flat, of one length and not empty, but their shapes are {shapes}")
    columns["vertex"] = vertices_in(structure, columns.get("vertex"), by, place)
    series = {
        role: pd.Series(np.asarray(x) if hasattr(x, "devices") else x).reset_index(drop=True)
        for role, x in columns.items()
    }
    sheet = FrameSheet(pd.DataFrame(series, copy=False).infer_objects(), "the log", place, list(series))
    roles = {role: role if role in columns else "none" for role in given}
    index = {str(x): x for x in range(STOP, structure.size)}
    return read_log([sheet], structure, Options.checked(columns=roles, **options), "the log", index)[0]
