"""Applying a description to the columns of times, a sheet at a time, and settling them once all have been read."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import Place
from jaxbc.errors import InputError
from jaxbc.timelines import spellings
from jaxbc.timelines.calendar import FORMAT_ADVICE, NO_ZONE, Calendar, Dates, Day, distinct_zones, in_utc, seconds_of
from jaxbc.timelines.cells import EMPTY, Complaint, Sheet
from jaxbc.timelines.description import DAY_PARTS, HOUR_PARTS, Description, Options
from jaxbc.timelines.records import TimeScale
from jaxbc.timelines.spellings import DAY, Content

UNIT_ADVICE = "--time-unit (time_unit= in Python)"
DURATION_ADVICE = "--duration-unit (duration_unit= in Python)"
COARSE_FLOAT = 0.01
"""float32 must resolve this share of the mean time between rows."""
TELLING_TIMES = 8
"""Of so many times that count a unit, all end in digits below 60 less than twice in a hundred."""
_ANY_DAY = "1970-01-01"


def _joined(sheet: Sheet, pattern: str, columns: Sequence[int]) -> tuple[list[str], Int[np.ndarray, "rows"]]:
    """The distinct texts that some columns make in a pattern. One that lacks a part is empty."""
    parts = [sheet.texts(k) for k in columns]
    if pattern == "{}":
        return parts[0]
    which = np.zeros(len(sheet), np.int64)
    for texts, own in parts:
        which = pd.factorize(which * len(texts) + own)[0]
    firsts = np.unique(which, return_index=True)[1]
    # The first of several parts is the day, which may come with a midnight.
    cells = [
        np.array(texts if k else [spellings.day_of(x) for x in texts], object)[own[firsts]]
        for k, (texts, own) in enumerate(parts)
    ]
    return ["" if EMPTY.intersection(row) else pattern.format(*row) for row in zip(*cells, strict=True)], which


def _span(text: str, two_part_unit: float | None) -> float:
    """Seconds from h:mm:ss, or from two parts of which the first has ``two_part_unit``; NaN if that is not known."""
    match = spellings.SPAN.fullmatch(text)
    if match is None or match[4] is None and two_part_unit is None:
        return np.nan
    days, first, second, third = (int(x or 0) for x in match.groups()[:4])
    fraction = float(f"0.{match[5] or match[6] or 0}")
    if match[4] is None:
        return days * DAY + (first + (second + fraction) / 60) * (two_part_unit or 0)
    return days * DAY + (first * 60 + second) * 60 + third + fraction


def _offset(text: str) -> str:
    """A zone column may count in hours."""
    if re.fullmatch(r"[+-]?\d\d?([.,]\d+)?", text) and abs(hours := float(text.replace(",", "."))) <= 14:
        return f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{round(abs(hours) % 1 * 60):02}"
    return text


def _zones(sheet: Sheet, column: int, is_needed: bool) -> tuple[list[str], Int[np.ndarray, "rows"], Complaint]:
    """The distinct zones of a column, and which each row has. If they differ and ``is_needed``, all must be known."""
    texts, which = sheet.texts(column, "zone")
    zones = ["" if text in EMPTY else _offset(text) for text in texts]
    complain = sheet.complaint(texts, which, "zone")
    unknown = [k for k, zone in enumerate(zones) if zone and spellings.zone_of(zone) is None]
    if unknown and is_needed and len(texts) > 1:
        raise complain(unknown[0], NO_ZONE)
    return zones, which, complain


class Times:
    """The times of one log."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.calendar = Calendar(options.day_first, options.time_format, options.timezone)
        self.pieces: dict[str, list[Any]] = {}
        self.kinds: dict[str, str] = {}
        """For each role: "dates", "times of day", "h:mm:ss" or "numbers"."""
        self.units: dict[str, float | None] = {}
        self.borrows_day = False
        """Whether the leave has no date of its own."""

    def add(self, sheet: Sheet, description: Description, is_mark: Bool[np.ndarray, "rows"]) -> None:
        """Read a sheet. Only an end mark may lack its leave or duration."""
        roles = description.roles
        for role in ("enter", "leave", "duration"):
            if role not in roles and {"enter": "hour", "leave": "leave_hour"}.get(role) not in roles:
                continue
            kind, values = self._read(sheet, description, role)
            is_empty = np.isnan(values.seconds if isinstance(values, Dates) else values)
            if (missing := is_empty & ~(is_mark & (role != "enter"))).any():
                advice = "; if the stay had not ended, give the end of the recording" * (role != "enter")
                raise InputError(f"{sheet.places()(int(missing.argmax()))}: the {role} is empty{advice}")
            self.pieces.setdefault(role, []).append(values)
            unit = description.units.get(role)
            if is_empty.all():
                continue
            if self.kinds.setdefault(role, kind) != kind or self.units.setdefault(role, unit) != unit:
                raise InputError(f"{sheet.heading()}: the {role} has another form or unit than in the rows before")
        if self.kinds["enter"] == "numbers" and "zone" in roles:  # Unix times, which are in UTC
            day = self.calendar.day(Day(zone="UTC"), lambda: InputError(sheet.heading()))
            zones = _zones(sheet, roles["zone"], is_needed=False)
            self.pieces.setdefault("zone", []).append(self.calendar.in_zones(Dates(np.zeros(len(sheet)), day), *zones))

    def _read(self, sheet: Sheet, description: Description, role: str) -> tuple[str, Any]:
        roles = description.roles
        content = description.contents.get(role, Content.TIMES)
        typed = sheet.typed(roles[role]) if role in roles else None
        has_format = self.options.time_format is not None and role != "duration"
        if role == "duration" and content in (Content.DATES, Content.DAYS):
            raise InputError(f"{sheet.heading()}: the durations are written as dates")
        if content in (Content.NUMBERS, Content.WORDS, Content.NOTHING) and not has_format:
            return "numbers", self._numbers(sheet, roles[role], role)
        pattern, columns, has_day = self._pattern(description, role, content)
        is_bare = content is Content.TIMES and len(columns) == 1 and not has_day and not has_format
        if role == "duration" or is_bare and any(map(spellings.SPAN.fullmatch, sheet.sample(columns[0])[:2])):
            unit = description.units.get(role)
            return "h:mm:ss", seconds_of(typed) if typed is not None else self._spans(sheet, columns[0], role, unit)

        if typed is not None and typed.dtype.kind == "M" and pattern == "{}":
            dates = self.calendar.typed(typed, lambda: InputError(f"{sheet.places()(0)}: the {role}"))
        else:
            dates = self._dates(sheet, pattern, columns, role)
        prefix = "" if role == "enter" else "leave_"
        if prefix + "millisecond" in roles:
            milliseconds = self._numbers(sheet, roles[prefix + "millisecond"], "millisecond")
            dates = dates._replace(seconds=dates.seconds + milliseconds / 1000)
        if named := description.zones[role]:
            everywhere = np.zeros(len(sheet), int)
            dates = self.calendar.in_zones(dates, [named], everywhere, sheet.complaint([named], everywhere, "zone"))
        if (column := roles.get(prefix + "zone", roles.get("zone"))) is not None:
            dates = self.calendar.in_zones(dates, *_zones(sheet, column, is_needed=not named))
        is_dated = has_day or has_format and bool(re.search("%[djxc]", self.options.time_format or ""))
        return "dates" if is_dated else "times of day", dates

    def _pattern(self, description: Description, role: str, content: Content) -> tuple[str, list[int], bool]:
        """How a role's columns make one text, those columns, and whether the text has a day."""
        roles = description.roles
        prefix = "" if role == "enter" else "leave_"
        if role == "duration":
            return "{}", [roles[role]], False
        if role in roles:
            pattern = "{}"
            columns = [roles[role]]
        else:
            columns = [roles[prefix + part] for part in HOUR_PARTS if prefix + part in roles]
            pattern = ("{}:00", "{}:{:0>2}", "{}:{:0>2}:{:0>2}")[len(columns) - 1]
        if prefix + "ampm" in roles:
            pattern += " {}"
            columns.append(roles[prefix + "ampm"])
        if content in (Content.DATES, Content.DAYS):
            return pattern, columns, True
        for source in dict.fromkeys((prefix, "")):
            day = [roles[source + part] for part in ("date", *DAY_PARTS) if source + part in roles]
            if day:
                self.borrows_day |= source != prefix
                return f"{'{}' if len(day) == 1 else '{}-{:0>2}-{:0>2}'} {pattern}", day + columns, True
        if role == "leave" and description.contents.get("enter") is Content.DATES and content is Content.TIMES:
            raise InputError("the enter has dates, and the leave only times of day; give its dates, or durations")
        return pattern, columns, False

    def _dates(self, sheet: Sheet, pattern: str, columns: list[int], role: str) -> Dates:
        texts, which = _joined(sheet, pattern, columns)
        is_empty = np.array([text in EMPTY for text in texts])
        if is_empty.all():
            return Dates(np.full(len(sheet), np.nan), 0)
        complain = sheet.complaint(texts, which, role)
        filler = texts[int(is_empty.argmin())]
        spelt = [filler if text in EMPTY else text for text in texts]
        if self.options.time_format is None:
            if spellings.is_time(filler):
                spelt = [f"{_ANY_DAY} {text}" for text in spelt]
            elif len(columns) > 1:  # pandas may hold a time of day as a duration
                spelt = [text.replace(" 0 days ", " ") for text in spelt]
        dates = self.calendar.read(spelt, complain)
        return dates._replace(seconds=np.where(is_empty, np.nan, dates.seconds)).take(which)

    def _numbers(self, sheet: Sheet, column: int, role: str) -> Float[np.ndarray, "rows"]:
        if (typed := sheet.typed(column)) is not None:
            values = typed.to_numpy(float, na_value=np.nan)
            if typed.dtype.itemsize < 8 and typed.dtype.kind == "f" and role != "duration":
                _require_digits(sheet, values, role)
            return values
        texts, which = sheet.texts(column)
        is_empty = np.array([text in EMPTY for text in texts])
        try:
            values = sheet.parse(["0" if text in EMPTY else text for text in texts], which, role)
        except InputError as error:
            is_unknown_form = role != "duration" and spellings.content_of(texts) is Content.WORDS
            raise (InputError(f"{error}; if it is a date, {FORMAT_ADVICE}") if is_unknown_form else error) from None
        return np.where(is_empty[which], np.nan, values)

    def _spans(self, sheet: Sheet, column: int, role: str, unit: float | None) -> Float[np.ndarray, "rows"]:
        texts, which = sheet.texts(column)
        seconds = np.array([_span(text, unit if unit in (60, 3600) else None) for text in texts])
        if odd := [k for k in np.flatnonzero(np.isnan(seconds)) if texts[k] not in EMPTY]:
            flag = DURATION_ADVICE if role == "duration" else UNIT_ADVICE
            cause = "could be hours and minutes, or minutes and seconds; "
            cause += f"give the unit of its first part, h or min, with {flag}"
            if not spellings.SPAN.fullmatch(texts[odd[0]]):
                cause = "is not written as h:mm:ss, like the rest of its column"
            raise sheet.complaint(texts, which, role)(int(odd[0]), cause)
        return seconds[which]

    def settled(
        self, place: Place, heading: str
    ) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"], TimeScale]:
        """The enter and the leave of each row, and what their numbers mean."""
        kinds = self.kinds
        if kinds.get("leave", kinds["enter"]) != kinds["enter"]:
            raise InputError(f"{heading}: the enter is in {kinds['enter']}, but the leave in {kinds['leave']}")
        columns, scale = self._columns(place)
        enter = columns["enter"]
        leave = columns.get("leave", enter)
        if kinds["enter"] == "numbers":
            scale = self._own_scale(enter, heading)
        if "duration" in kinds:
            unit = 1.0 if kinds["duration"] == "h:mm:ss" else self.units["duration"]
            leave = enter + columns["duration"] * (unit / scale.seconds if unit and scale.seconds else 1)
        return enter, np.where(np.isnan(leave), enter, leave), scale

    def _columns(self, place: Place) -> tuple[dict[str, Float[np.ndarray, "rows"]], TimeScale]:
        """Each role's pieces as one column, with dates in seconds since 1970, and the scale of all but numbers."""
        scale = TimeScale(1.0, is_dated=self.kinds["enter"] == "dates")
        dated = [role for role, kind in self.kinds.items() if kind in ("dates", "times of day")]
        plain = {role: np.concatenate(self.pieces.pop(role)) for role in self.kinds if role not in dated}
        if not dated:
            return plain, scale
        pieces = {role: [x if isinstance(x, Dates) else Dates(x, 0) for x in self.pieces.pop(role)] for role in dated}
        days = {role: _days(own) for role, own in pieces.items()}
        times = {role: np.concatenate([x.seconds for x in pieces.pop(role)]) for role in dated}
        used = np.unique(np.concatenate([pd.unique(days[role][~np.isnan(times[role])]) for role in dated]))
        midnights = self.calendar.midnights(used)
        for role in dated:
            times[role] += midnights[days[role]]
        if self.borrows_day:  # a stay that runs over midnight
            times["leave"] += DAY * (times["leave"] < times["enter"] - DAY / 2)
        zones = self.calendar.zones(used)
        if zones[used[0]] is None:
            return plain | times, scale
        number, distinct = distinct_zones(zones)
        for role, (k, zone) in product(dated, enumerate(distinct)):
            rows = np.flatnonzero((number[days[role]] == k) & ~np.isnan(times[role]))
            times[role][rows] = in_utc(times[role][rows], zone, lambda row: place(int(rows[row])))  # noqa: B023
        return plain | times, self.calendar.on_the_wall(scale, times["enter"], days["enter"])

    def _own_scale(self, enter: Float[np.ndarray, "rows"], heading: str) -> TimeScale:
        """Of times that are plain numbers. A stated unit wins over their size."""
        unit = self.units["enter"] or self.units.get("leave")
        if self.units.get("leave") not in (None, unit):
            raise InputError(f"{heading}: the enter and the leave have different units; convert one of them")
        sample = np.unique(enter[:: max(len(enter) // spellings.WHAT_IS_SEEN, 1)])
        guess = spellings.unix_unit(float(np.median(sample)))
        is_unix = guess is not None and unit in (None, guess)
        if unit is None and (time_format := _packed_date_format(sample)):
            advice = f"say --time-format {time_format} (time_format= in Python), or give their unit with {UNIT_ADVICE}"
            raise InputError(f"{heading}: the times could be the digits of dates, or count a unit; {advice}")
        if self.options.timezone is not None and not is_unix:
            raise InputError(f"{heading}: a time zone was given, but the times are neither dates nor Unix times")
        scale = TimeScale(unit or guess, is_guessed=unit is None and is_unix)
        if is_unix and (self.options.timezone or "zone" in self.pieces):
            day = _days(self.pieces.pop("zone", [Dates(np.zeros(len(enter)), 0)]))
            return self.calendar.on_the_wall(scale, enter, day)
        return scale

    def unit_in_doubt(self, scale: TimeScale) -> str:
        """What to ask for, if only one of the times and the durations has a known unit."""
        has_unit = self.kinds.get("duration") == "h:mm:ss" or self.units.get("duration") is not None
        if "duration" not in self.kinds or has_unit == (scale.seconds is not None):
            return ""
        if has_unit:
            return f"the durations have a unit, and the times have none; state it with {UNIT_ADVICE}"
        return f"the durations have no unit; state it with {DURATION_ADVICE}, or in a heading such as duration (min)"


def _days(pieces: Sequence[Dates]) -> Int[np.ndarray, "rows"]:
    return np.concatenate([np.broadcast_to(np.int32(x.day), x.seconds.shape) for x in pieces])


def _packed_date_format(sample: Float[np.ndarray, "k"]) -> str | None:
    """The format under which the digits of all of some times spell a date with a year of two digits, if any."""
    texts = [f"{time:.0f}" for time in sample]
    time_format = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(texts[0]))
    if time_format is None or len(sample) < TELLING_TIMES or np.any(sample % 1):
        return None
    dates = pd.to_datetime(texts, format=time_format, errors="coerce")
    return time_format if list(dates.strftime(time_format)) == texts else None


def _require_digits(sheet: Sheet, values: Float[np.ndarray, "rows"], role: str) -> None:
    """Refuse times that float32 has rounded. It holds small whole numbers exactly."""
    finite = values[np.isfinite(values)]
    spacing = float(np.spacing(np.float32(np.abs(finite).max(initial=0))))
    is_exact = spacing < 1 and not np.any(finite % 1)
    is_coarse = spacing * (len(finite) - 1) > COARSE_FLOAT * np.abs(np.diff(finite)).sum()
    if is_coarse and not is_exact or spellings.unix_unit(finite.min(initial=np.inf)):
        raise InputError(f"{sheet.heading()}: float32 rounds the {role} to {spacing:.3g}; pass the times in float64")
