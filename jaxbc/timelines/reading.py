"""The one way from the sheets of a log in clock time to its tallies: describe them, read them, check them and tally."""

import logging
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
from jaxtyping import Bool

from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError, some
from jaxbc.timelines import plausible, row_kinds, spellings
from jaxbc.timelines.cells import EMPTY, Sheet, places_of
from jaxbc.timelines.description import ENDS, STARTS, SWITCH, Description, Options, describe
from jaxbc.timelines.excursions import STOP
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import Records, Rows, Tallies, TimeScale
from jaxbc.timelines.tally import tally
from jaxbc.timelines.times import Times
from jaxbc.timelines.walks import Walks

DESCRIBED_ROWS = 100_000
"""The first sheets are described together up to so many rows, since one hour's file may show a single walk."""

logger = logging.getLogger("jaxbc")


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
        plausible.require_one_unit(rows, f"{title}: {doubt}")
    plausible.require_near(rows, scale, place)
    plausible.require_real_ends(rows, place)
    if times.kinds["enter"] in ("times of day", "h:mm:ss"):
        plausible.require_one_day(rows, place)
    gap = _gap(options, description.rows, scale, title)
    if description.rows == "reads" and options.rows is None:
        plausible.require_reads(rows, title)
    row_place = place
    if description.rows == "changes":
        rows = row_kinds.from_changes(rows)
    elif description.rows == "events":
        rows, origin = row_kinds.from_events(structure, rows, np.concatenate(parts["is_start"]), place)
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
