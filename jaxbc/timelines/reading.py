"""The one way from the sheets of a log in clock time to its tallies: describe them, read them, check them and tally."""

import datetime
import logging
from bisect import bisect_right
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import Structure, label_key
from jaxbc.basics.types import Place
from jaxbc.errors import InputError, some
from jaxbc.timelines import row_kinds, spellings
from jaxbc.timelines.cells import EMPTY, Sheet, complaint, note
from jaxbc.timelines.description import ENDS, STARTS, SWITCH, Description, Options, describe
from jaxbc.timelines.excursions import STOP
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import Records, Rows, Tallies, TimeScale
from jaxbc.timelines.tally import tally
from jaxbc.timelines.times import Times
from jaxbc.timelines.walks import Walks

DESCRIBED_ROWS = 100_000
"""The first sheets are described together up to so many rows, since one hour's file may show a single walk."""
YEAR = 365.25 * spellings.DAY
USUAL_YEARS = 1971, 2100
"""Clocks that were reset show 1970, and stays that never ended 9999. Times within these years may be real."""
FAR = 20
FAR_IN_NUMBERS = 1000
"""A time stands out if it lies so many times further from the median than the quartiles do, and with dates a year."""
MOSTLY = 0.9
"""With this share of stays that are a single read, the rows are more likely changes of place."""

logger = logging.getLogger("jaxbc")


def vertices_of(sheet: Sheet, column: int, index: Mapping[str, int], unknown: str) -> Int[np.ndarray, "rows"]:
    """Each row's vertex, or ``STOP`` if its cell is empty. ``unknown`` is the message for an unknown text."""
    texts, which = sheet.texts(column, "vertex")
    found = np.array([index.get(label_key(text), STOP if text == "" else -2) for text in texts], np.int32)
    if (is_unknown := found[which] == -2).any():
        row = int(is_unknown.argmax())
        raise InputError(f"{sheet.places()(row)}: {unknown.format(repr(texts[which[row]][:80]))}")
    return found[which]


def unknown_vertex(structure: Structure) -> str:
    """The message for a text that is no label, with {} in its place."""
    return "unknown vertex {}; the network has " + some(map(repr, structure.labels)).replace("{", "{{").replace(
        "}", "}}"
    )


def places_of(places: list[Place], firsts: list[int]) -> Place:
    """What names a row of the whole log, from what names those of each sheet and the row at which each begins."""

    def place(row: int) -> str:
        k = bisect_right(firsts, row) - 1
        return places[k](row - firsts[k])

    return place


def _starts(sheet: Sheet, column: int, is_mark: Bool[np.ndarray, "rows"]) -> Bool[np.ndarray, "rows"]:
    meaning = dict.fromkeys(STARTS, True) | dict.fromkeys(ENDS, False) | SWITCH
    texts, which = sheet.texts(column, "event")
    for k in np.unique(which[~is_mark]):
        if texts[k].casefold() not in meaning:
            raise complaint(sheet, texts, which, "event")(k, "is neither a start nor an end; write start or end")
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
                    raise InputError(
                        f"{sheet.heading()}: this has {found.text}, but the files before have {other.text}"
                    )
            by_header[header(sheet)] = found
            logger.info("%s: %s; rows are %s", sheet.heading(), found.text, found.rows)
        description = by_header[header(sheet)]
        for column, texts in description.constants.items():
            if set(sheet.sample(column)) - EMPTY - set(texts):
                advice = "say --column walk=NAME (columns= in Python), or walk=none if there is one"
                raise InputError(
                    f"{sheet.heading()}: column {column + 1} starts to vary here, and may hold the walk; {advice}"
                )
        yield sheet, description


def read_log(
    sheets: Iterable[Sheet],
    structure: Structure,
    options: Options,
    title: str,
    index: Mapping[str, int] | None = None,
    unknown: str | None = None,
    vertices: Int[np.ndarray, "rows"] | None = None,
) -> tuple[Tallies, str]:
    """The log, and a line that says how it was read. Of each sheet only numbers are kept.

    ``index`` gives the vertex of each text in the column of vertices, and ``unknown`` is the message for another text.
    If the caller has the ``vertices`` of a single sheet already, that column is not read.
    """
    index = {label_key(label): x for x, label in enumerate(structure.labels)} if index is None else index
    unknown = unknown or f"{unknown_vertex(structure)}. If it is a sensor, map it to its vertex with --places"
    walks = Walks()
    times = Times(options)
    parts: dict[str, list[np.ndarray]] = {"walk": [], "vertex": [], "is_start": []}
    firsts = [0]
    places = []
    taken: dict[str, None] = {}
    for sheet, description in _described(sheets, index, options):
        taken[f"{description.text}; rows are {description.rows}"] = None
        roles = description.roles
        vertex = vertices_of(sheet, roles["vertex"], index, unknown) if vertices is None else vertices
        times.add(sheet, description, vertex == STOP)
        parts["vertex"].append(vertex)
        parts["walk"].append(walks.read(sheet, roles.get("walk")))
        if description.rows == "events":
            parts["is_start"].append(_starts(sheet, roles["event"], vertex == STOP))
        firsts.append(firsts[-1] + len(sheet))
        places.append(sheet.places())
    del sheet, vertex
    place = places_of(places, firsts)
    enter, leave, scale = times.settled(place, title)
    rows = Rows(np.concatenate(parts.pop("walk")), np.concatenate(parts.pop("vertex")), enter, leave)
    del enter, leave
    _require_plausible(rows, scale, place)
    if times.kinds["enter"] in ("times of day", "h:mm:ss"):
        _require_one_day(rows, place)
    gap = _gap(options, description.rows, scale, title)
    row_place = place
    if description.rows == "changes":
        rows = row_kinds.from_changes(rows)
    elif description.rows == "events":
        rows, origin = row_kinds.from_events(structure, rows, np.concatenate(parts["is_start"]), place)
        row_place = lambda row: place(int(origin[row]))  # noqa: E731
    handed = [Records(rows, gap, walks.names, scale, description.rows == "changes")]
    del rows  # so that the unsorted rows are freed once they are sorted
    tallies = tally(structure, handed.pop(), row_place)
    if description.rows == "reads" and options.rows is None:
        _note_instant_stays(tallies.records, title)
    return tallies, _summary(title, firsts[-1], tallies, "; in other files ".join(taken))


def _gap(options: Options, rows: str, scale: TimeScale, title: str) -> float | None:
    if options.gap is None and rows == "reads":
        raise InputError(
            f"{title}: these are single reads, so say how far apart reads of one sensor may be within one visit: --gap "
            "(gap= in Python), in seconds if the times are dates and otherwise in their unit. If a row is a change of "
            'place, say --rows changes (rows="changes") instead; if a column holds durations, name it with --column '
            "duration=NAME"
        )
    if scale.is_guessed and isinstance(options.gap, str | datetime.timedelta | np.timedelta64):
        note(title, f"for the gap, the times are taken as Unix {spellings.UNITS[scale.seconds or 1][0]}")
    if options.gap is None:
        return 0 if options.has_places else None
    return length("gap", options.gap, scale)


def _year(unix_seconds: float) -> int:
    return 1970 + int(np.datetime64(int(np.clip(unix_seconds, -1e18, 1e18)), "s").astype("M8[Y]").astype(np.int64))


def _require_plausible(rows: Rows, scale: TimeScale, place: Place) -> None:
    """Name a time that lies far from all the others: refuse one of an absurd year, and warn of the rest."""
    sample = rows.enter[:: max(len(rows.enter) // 10_001, 1)]
    low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], method="nearest")
    is_dated = scale.is_dated or scale.seconds is not None and spellings.unix_unit(middle) == scale.seconds
    seconds = scale.seconds or 1

    def is_usual(time: float) -> bool:
        return USUAL_YEARS[0] <= _year(time * seconds) < USUAL_YEARS[1]

    for role, column in (("enter", rows.enter), ("leave", rows.leave)):
        row = int(max(column.argmin(), column.argmax(), key=lambda k: abs(column[k] - middle)))
        distance = abs(column[row] - middle)
        if is_dated and distance * seconds > YEAR:
            cause = f"{place(row)}: the {role} lies in the year {_year(column[row] * seconds)}"
            cause += f", and most of the log in {_year(middle * seconds)}"
            advice = "look for a clock that was reset, or a stay that had not ended"
            if is_usual(middle) != is_usual(column[row]):
                raise InputError(f"{cause}; {advice}")
            if distance > FAR * (high - low):
                note(cause, advice)
                return
        elif not is_dated and distance > FAR_IN_NUMBERS * (high - low) > 0 and len(sample) > 7:
            note(
                place(row),
                f"the {role} {column[row]:.6g} lies far from the rest of the log; look for a code for 'missing'",
            )
            return


def _require_one_day(rows: Rows, place: Place) -> None:
    """Times of day that mostly rise, and then fall back by half a day, have passed a midnight."""
    order = np.argsort(rows.walk, kind="stable")
    step: Float[np.ndarray, "k"] = np.where(np.diff(rows.walk[order]) == 0, np.diff(rows.enter[order]), np.nan)
    falls = step < -spellings.DAY / 2
    if falls.any() and np.sum(step < 0) <= max(2 * falls.sum(), 1) and rows.enter.max() <= spellings.DAY:
        raise InputError(
            f"{place(int(order[falls.argmax() + 1]))}: the time of day passes a midnight here, "
            "and the log has no dates; add them"
        )


def _note_instant_stays(records: Records, title: str) -> None:
    rows = records.rows
    gap = records.gap or 0
    is_joined = (np.diff(rows.walk) == 0) & (np.diff(rows.vertex) == 0) & (np.diff(rows.enter) <= gap)
    if np.mean(~is_joined) > MOSTLY:
        note(
            title,
            "nearly every stay is a single read, and takes no time. If a row is a change of place, say --rows changes "
            '(rows="changes" in Python); if it is a read, --rows reads says so',
        )


def _summary(title: str, count: int, tallies: Tallies, taken: str) -> str:
    scale = tallies.records.scale
    totals = tallies.totals
    is_excursion = totals.target < len(totals.unfinished)
    excursions = totals.sums[0, is_excursion].sum() if tallies.counts is None else tallies.counts.sum()
    unit = (
        "in their own unit"
        if scale.seconds is None
        else f"in {'Unix ' * scale.is_guessed}{spellings.UNITS[scale.seconds][0]}"
    )
    zone = "" if scale.zone is None else f", shown in {scale.zone}"
    amount = f"{count:,} rows, {len(tallies.records.walks):,} walks, {excursions:,.0f} excursions"
    return f"{title}: {amount}; {taken}; times {unit}{zone}"
