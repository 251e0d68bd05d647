"""Settling what a log in clock time says, before any of it is applied: its columns, its kind of rows and its units."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from jaxbc.basics.structure import ColumnChoices, Length, Zone, label_key
from jaxbc.errors import InputError
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import Sheet
from jaxbc.timelines.columns import CLOCK_CONTENTS, DURATION, NAMES, PLACE, TIME, WALK, Columns
from jaxbc.timelines.spellings import Content

TELLING_STEPS = 7
"""Durations rise so many times in a row once in 40,000."""
ROW_KINDS = ("stays", "reads", "changes", "events")
STARTS = {"start", "started", "begin", "enter", "entered", "entry", "in", "arrive", "arrived", "arrival", "on", "open"}
ENDS = {"end", "ended", "complete", "completed", "stop", "finish", "exit", "exited", "leave", "left", "out", "off"}
ENDS |= {"depart", "departed", "departure", "close", "closed"}
SWITCH = {"1": True, "true": True, "0": False, "false": False}
"""These mean a start and an end too, but only in a log that is said to hold events."""
DAY_PARTS = {"year": {"yr", "yyyy", "yy"}, "month": {"mon"}, "day": {"dd", "dayofmonth"}}
HOUR_PARTS = {"hour": {"hours", "hr", "hh", "h"}, "minute": {"minutes", "min"}, "second": {"seconds", "sec", "ss", "s"}}
MILLISECONDS = {"ms", "msec", "millis", "millisecond", "milliseconds"}
PARTS = ("date", *DAY_PARTS, *HOUR_PARTS, "millisecond", "ampm", "zone")
"""The roles of the columns that complete the enter. Those of the leave begin with ``leave_``."""


class Options(NamedTuple):
    """What the user has said of a log."""

    columns: ColumnChoices = {}
    rows: str | None = None
    gap: Length | None = None
    day_first: bool | None = None
    time_format: str | None = None
    time_unit: float | None = None
    duration_unit: float | None = None
    """Both in seconds."""
    timezone: datetime.tzinfo | None = None
    has_places: bool = False
    """Whether several sensors may stand for one vertex, so that their stays there may overlap."""

    @staticmethod
    def checked(**given: Any) -> "Options":
        """From the keywords of a public function."""
        for name in ("time_unit", "duration_unit"):
            unit = given.get(name)
            if unit is not None and str(unit).casefold() not in spellings.SECONDS:
                raise InputError(f"{name} must be one of ns, us, ms, s, min, h and d, not {unit!r}")
            given[name] = None if unit is None else spellings.SECONDS[unit.casefold()]
        if given.get("rows") not in (None, *ROW_KINDS):
            raise InputError(f"rows must be one of {', '.join(ROW_KINDS)}, not {given['rows']!r}")
        time_format = given.get("time_format")
        if time_format is not None and not (isinstance(time_format, str) and "%" in time_format):
            raise InputError(f"time_format must be as for strptime, such as '%d.%m.%Y %H:%M:%S', not {time_format!r}")
        if time_format and "%I" in time_format and "%p" not in time_format:
            raise InputError("a time_format with %I needs %p too, or every hour would be taken as AM; %H counts to 24")
        columns = {"enter" if role == "time" else role: name for role, name in (given.get("columns") or {}).items()}
        known = {"walk", "vertex", "enter", "leave", "duration", "event", *PARTS, *(f"leave_{part}" for part in PARTS)}
        given["columns"] = {role: name for role, name in columns.items() if role in known}
        given["timezone"] = _timezone(given.get("timezone"))
        return Options(**given)


def _timezone(zone: Zone | None) -> datetime.tzinfo | None:
    if zone is None or isinstance(zone, datetime.tzinfo):
        return zone
    if (offset := spellings.zone_of(str(zone))) is not None and spellings.OFFSET.fullmatch(str(zone)):
        return offset
    try:
        return ZoneInfo(str(zone))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"timezone must be a name such as Europe/Berlin, or an offset, not {zone!r}") from None


class Description(NamedTuple):
    """How to read the sheets that share one header."""

    roles: Mapping[str, int]
    rows: str
    contents: Mapping[str, Content]
    """Of the enter, the leave and the duration."""
    units: Mapping[str, float | None]
    """Their stated units, in seconds."""
    zones: Mapping[str, str]
    """The zone that the header gives the enter and the leave, or "" for none."""
    constants: Mapping[int, list[str]]
    """In a log without a column for the walk: the other columns, none of which may turn out to vary."""
    text: str


def describe(sheets: Sequence[Sheet], labels: Collection[str], options: Options) -> Description:
    """From the first sheets of a log. ``labels`` are what its column of vertices may hold."""
    columns = Columns(sheets, options.columns)
    _by_position(columns, labels, options)
    _find_vertex(columns, labels)
    columns.find_walk()
    _find_times(columns, options)
    rows = _row_kind(columns, options)
    columns.require_walk()
    columns.note_unused_times()

    stated = {"enter": options.time_unit, "leave": options.time_unit, "duration": options.duration_unit}
    units = {role: _unit(columns, k, stated[role]) for role, k in columns.roles.items() if role in stated}
    contents = {role: columns.contents[columns.roles[role]] for role in units}
    spare = [k for k in columns.spare() if columns.wants("walk") and not columns.looks_like_time(k)]
    constants = {k: columns.samples[k] for k in spare if len(columns.samples[k]) == 1}
    return Description(columns.roles, rows, contents, units, _heading_zones(columns), constants, columns.describe())


def _heading_zones(columns: Columns) -> dict[str, str]:
    """A side whose headings name none has that of the other."""

    def named(*roles: str) -> str:
        headings = [columns.names[columns.roles[role]] for role in roles if columns.names and role in columns.roles]
        return next(filter(None, map(spellings.zone_in_heading, headings)), "")

    enter = named("enter", "hour", "date")
    leave = named("leave", "leave_hour", "leave_date")
    return {"enter": enter or leave, "leave": leave or enter}


def _unit(columns: Columns, column: int, stated: float | None) -> float | None:
    in_header = columns.unit(column)
    if stated and in_header and stated != in_header:
        names = (spellings.UNITS[x][0] for x in (in_header, stated))
        raise columns.unclear("{} is in {} by its name, but was said to be in {}".format(columns.title(column), *names))
    return stated or in_header


def _by_position(columns: Columns, labels: Collection[str], options: Options) -> None:
    """Three or four columns without a header stand in the order walk, vertex, enter, and leave or duration."""
    if columns.names or options.columns or columns.width not in (3, 4):
        return
    contents = columns.contents
    is_split = contents[2:] == [Content.DAYS, Content.TIMES]
    is_elsewhere = not columns.fits(1, labels) and any(columns.fits(k, labels) for k in range(columns.width))
    has_times = contents[2] is not Content.WORDS or options.time_format
    if is_split or is_elsewhere or any(x in CLOCK_CONTENTS for x in contents[:2]) or not has_times:
        return
    columns.roles |= {"walk": 0, "vertex": 1, "enter": 2}
    if columns.width == 4 and options.rows in (None, "stays") and not _holds_events(columns, 3):
        is_length = options.duration_unit or contents[2] in CLOCK_CONTENTS and contents[3] is Content.NUMBERS
        columns.roles["duration" if is_length else "leave"] = 3


def _find_vertex(columns: Columns, labels: Collection[str]) -> None:
    named = columns.called("vertex", PLACE)
    fitting = [k for k in columns.spare() if columns.fits(k, labels) and not columns.counts_rows(k)]
    # Numbers may fit by chance, so they replace no column that has the right name. Nothing replaces one with a label.
    wordy = [k for k in fitting if columns.contents[k] is Content.WORDS]
    unnamed = wordy if named else [k for k in fitting if columns.stem(k) not in WALK | {"walk"}]
    partly = [k for k in named if any(label_key(text) in labels for text in columns.samples[k])]
    columns.give("vertex", [k for k in named if k in fitting] or partly or (unnamed if len(unnamed) == 1 else named))
    columns.require("vertex")


def _find_times(columns: Columns, options: Options) -> None:
    has_single_time = options.rows not in (None, "stays")
    if "leave" not in columns.chosen and not has_single_time:
        lengths = [k for k in columns.spare(Content.NUMBERS, Content.TIMES) if DURATION & set(columns.words(k))]
        columns.give("duration", columns.called("duration", DURATION) or lengths[:1] * (len(lengths) == 1))
    _find_side(columns, "enter", options)
    if "enter" not in columns.roles and "hour" not in columns.roles:
        raise columns.unclear("cannot tell which column holds the enter (of single reads, the time)", "enter")
    if "duration" not in columns.chosen and not has_single_time:
        _find_side(columns, "leave", options)
        if "leave" in columns.roles:
            columns.roles.pop("duration", None)
    if options.duration_unit and not columns.roles.keys() & {"leave", "duration"}:
        numbers = columns.spare(Content.NUMBERS)
        columns.give("duration", [k for k in numbers if not _rises(columns, k)] or numbers)
        if "duration" not in columns.roles:
            raise columns.unclear("a unit of durations was given, but no column is known to hold them", "duration")
    for side in ("enter", "leave"):
        _complete(columns, side, options)
    _require_varying(columns)
    if "enter" in columns.roles and columns.contents[columns.roles["enter"]] is Content.NUMBERS:
        _require_no_date_beside_numbers(columns, options)
    else:
        _require_unshifted(columns, options)


def _rises(columns: Columns, column: int) -> bool:
    """Whether it counts the rows: densely in any order, or upwards with gaps. Durations may all differ too."""
    if not columns.counts_rows(column):
        return False
    cells = [sheet.texts(column) for sheet in columns.sheets]
    if not all(text.isdecimal() for texts, _ in cells for text in texts):
        return False
    numbers = [np.array(texts, np.int64)[which] for texts, which in cells]
    steps = np.concatenate([np.diff(own) for own in numbers])
    return all(np.ptp(own) < 2 * len(own) for own in numbers) or len(steps) >= TELLING_STEPS and bool(steps.min() > 0)


def _find_side(columns: Columns, side: str, options: Options) -> None:
    """The main column of a side: the one with its time of day, if the date stands apart."""
    readable = (*CLOCK_CONTENTS, Content.NUMBERS, *[Content.WORDS] * bool(options.time_format))
    named = [k for k in columns.called(side, NAMES[side]) if not columns.is_zone(k)]
    named += [k for k in columns.spare(*CLOCK_CONTENTS) if columns.side(k) == side and k not in named]
    # With "start time" beside it, "start day" is a part of the date.
    named = [k for k in named if not DAY_PARTS.keys() & set(columns.words(k))] or named
    groups = [named]
    if side == "enter":
        neutral = [k for k in columns.spare(*CLOCK_CONTENTS) if columns.side(k) is None]
        worded = [k for k in columns.spare(*readable) if TIME & set(columns.words(k)) and columns.side(k) != "leave"]
        groups += [columns.called("time", TIME), neutral, [k for k in worded if not columns.is_zone(k)]]
    for group in groups:
        timed = [k for k in group if columns.contents[k] is not Content.DAYS and columns.stem(k) not in ("date", "day")]
        full = [k for k in group if columns.contents[k] is Content.DATES]
        columns.give(side, [k for k in timed if columns.stem(k) == side] or timed or full)
    days = [k for group in groups for k in group if columns.contents[k] is Content.DAYS]
    if side == "enter" and not columns.called("hour", HOUR_PARTS["hour"]):
        days = days or columns.called("date", {"day"})
    columns.give(side, list(dict.fromkeys(days)))
    if side == "enter" and columns.wants(side) and "date" in columns.roles:
        columns.roles[side] = columns.roles.pop("date")
    if side == "enter" and columns.wants(side):
        columns.give("hour", columns.called("hour", HOUR_PARTS["hour"]))


def _complete(columns: Columns, side: str, options: Options) -> None:
    """Give a side its date, its AM or PM, its zone and its milliseconds."""
    prefix = "" if side == "enter" else "leave_"
    roles = columns.roles
    if side not in roles and prefix + "hour" not in roles:
        return

    def own(candidates: list[int]) -> list[int]:
        """Those named for this side, or else those for neither; of several, the one beside the time."""
        found = [k for k in candidates if columns.side(k) == side] or [k for k in candidates if not columns.side(k)]
        adjacent = [k for k in found if abs(k - roles.get(side, -2)) == 1]
        beside = [k for k in adjacent if (k > roles[side]) != (columns.contents[k] is Content.DAYS)]
        is_unnamed = len(found) == 1 and not columns.side(found[0])
        return beside if len(found) > 1 and beside or side == "leave" and is_unnamed else found

    def parts(names: Mapping[str, Collection[str]]) -> dict[str, list[int]]:
        spare = [k for k in columns.spare(Content.NUMBERS, Content.WORDS) if columns.side(k) in (side, None)]
        bare = {k: "".join(x for x in columns.words(k) if x not in NAMES[side]) for k in spare}
        return {part: [k for k in spare if bare[k] in (part, *others)] for part, others in names.items()}

    if side in roles and columns.contents[roles[side]] is Content.DAYS:  # its time of day must not be lost
        hours = own(columns.spare(Content.TIMES))
        if hours or parts(HOUR_PARTS)["hour"]:
            roles[prefix + "date"] = roles.pop(side)
            columns.give(side, hours)
    if side not in roles:
        for part, candidates in parts(HOUR_PARTS).items():
            columns.give(prefix + part, candidates)
    content = columns.contents[roles[side]] if side in roles else Content.TIMES
    if content in (Content.TIMES, Content.NUMBERS, Content.WORDS) and columns.wants(prefix + "date"):
        named = [k for k in columns.spare(Content.NUMBERS, Content.WORDS) if "date" in columns.words(k)]
        named = [k for k in named if options.time_format or all(len(x) in (6, 8) for x in columns.samples[k])]
        days = own(columns.spare(Content.DAYS)) or own(named)
        columns.give(prefix + "date", [k for k in days if columns.stem(k) == "date"] or days)
        split = parts(DAY_PARTS)
        if prefix + "date" not in roles and content is Content.TIMES and split["day"]:
            if not all(split.values()):
                cause = f"{columns.title(split['day'][0])} looks like part of a date, which needs a year and a month"
                raise columns.unclear(f"{cause} (date=none leaves it out)", "date")
            for part, candidates in split.items():
                columns.give(prefix + part, candidates)
    if content in (Content.TIMES, Content.DATES):
        texts = columns.samples[roles[side]] if side in roles else []
        if not any(text.lower().rstrip(".").endswith("m") for text in texts[:50]):
            columns.give(prefix + "ampm", own(columns.spare(Content.HALVES)))
            if prefix and "ampm" in roles and columns.wants("leave_ampm"):
                raise columns.unclear("the enter has a column for AM and PM, and the leave has none", "leave_ampm")
    may_be_unix = content is Content.NUMBERS and not prefix and spellings.are_unix_times(columns.samples[roles[side]])
    if content in (Content.TIMES, Content.DATES) or may_be_unix:
        columns.give(prefix + "zone", own([k for k in columns.spare() if columns.is_zone(k)]))
    has_fractions = side in roles and any("." in x[-7:] for x in columns.samples[roles[side]][:50])
    fractions = parts({"millisecond": MILLISECONDS})["millisecond"]
    fractions = [k for k in fractions if "leave" not in roles or columns.side(k) == side]
    if not has_fractions and content not in (Content.DAYS, Content.NUMBERS):
        columns.give(prefix + "millisecond", [k for k in fractions if all(len(x) <= 3 for x in columns.samples[k])])


def _require_varying(columns: Columns) -> None:
    """A time that far fewer rows differ in than in another is more likely that of an export than that of the visit."""
    if "enter" not in columns.roles or "enter" in columns.chosen or "date" in columns.roles:
        return
    own = columns.roles["enter"]
    others = [k for k in columns.spare(Content.DATES) if len(columns.samples[k]) > 2 * len(columns.samples[own])]
    if others:
        cause = f"{columns.title(own)} has far fewer distinct times than {columns.title(others[0])}"
        raise columns.unclear(f"{cause}, so it may be the time of an export and not that of the visits", "enter")


def _require_no_date_beside_numbers(columns: Columns, options: Options) -> None:
    """They could count from each midnight, run on over it, or be the digits of a time of day."""
    times = columns.samples[columns.roles["enter"]]
    if "date" in columns.roles and not options.time_format and not spellings.are_unix_times(times):
        raise columns.unclear(
            "the times are numbers beside a date. For packed digits give --time-format, such as '%Y%m%d %H%M%S'; if "
            "they run on from day to day, say --column date=none; if they count from midnight, add the date to them"
        )


def _require_unshifted(columns: Columns, options: Options) -> None:
    """Refuse to leave out a column that varies and may shift the clock: A and P, CET and CEST, or a flag for summer."""
    for k in columns.spare():
        texts = set(columns.samples[k])
        is_zone = texts <= spellings.ZONE_HOURS.keys() or {"gmtoff", "dst", "isdst"} & set(columns.words(k))
        role = "ampm" if texts in ({"A", "P"}, {"a", "p"}) else "zone" if is_zone and not options.timezone else ""
        if role and len(texts) > 1 and columns.wants(role):
            raise columns.unclear(f"{columns.title(k)} may shift the times ({role}=none leaves it out)", role)


def _holds_events(columns: Columns, column: int, also: Collection[str] = ()) -> bool:
    values = {text.casefold() for text in columns.samples[column]}
    return len(values) > 1 and values <= STARTS | ENDS | set(also) and not values <= STARTS and not values <= ENDS


def _row_kind(columns: Columns, options: Options) -> str:
    has_end = bool(columns.roles.keys() & {"leave", "leave_hour", "duration"})
    if options.rows == "stays" and not has_end:
        raise columns.unclear("a row for each stay needs its leave or its duration", "leave")
    if has_end and options.rows not in (None, "stays"):
        raise columns.unclear(f"rows={options.rows!r} takes one time a row, and no leave or duration")
    events = [k for k in columns.spare(Content.WORDS) if _holds_events(columns, k)]
    if options.rows == "events":
        switches = [k for k in columns.spare() if _holds_events(columns, k, SWITCH)]
        named = columns.called("event", {"lifecycle", "lifecycletransition", "transition", "action", "direction"})
        columns.give("event", events or named or switches)
        if "event" not in columns.roles:
            raise columns.unclear("cannot tell which column says whether a row is a start or an end", "event")
    elif options.rows is None and not has_end and (events or "event" in columns.roles):
        marker = columns.roles["event"] if "event" in columns.roles else events[0]
        advice = 'say --rows events (rows="events" in Python), or --rows reads to leave it out'
        raise columns.unclear(f"{columns.title(marker)} marks starts and ends; {advice}")
    return options.rows or ("stays" if has_end else "reads")
