"""Applying a description to the columns of times, a sheet at a time, and settling them once all have been read."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxbc.basics.types import Place
from jaxbc.errors import InputError
from jaxbc.timelines import spellings
from jaxbc.timelines.calendar import FORMAT_ADVICE, NO_ZONE, Calendar, Dates, in_utc, seconds_of
from jaxbc.timelines.cells import EMPTY, Complaint, Sheet, complaint, note
from jaxbc.timelines.description import DAY_PARTS, HOUR_PARTS, Description, Options
from jaxbc.timelines.records import TimeScale
from jaxbc.timelines.spellings import DAY, Content

UNIT_ADVICE = "--time-unit (time_unit= in Python)"
COARSE_FLOAT = 0.01
"""float32 must resolve this share of the usual time between rows."""
TELLING_TIMES = 8
"""Of so many times that count a unit, all end in digits below 60 less than twice in a hundred."""
_ANY_DAY = "1970-01-01"


def _joined(sheet: Sheet, pattern: str, columns: Sequence[int], role: str) -> tuple[list[str], Int[np.ndarray, "rows"]]:
    """The distinct texts that some columns make in a pattern. One that lacks a part is empty."""
    parts = [sheet.texts(k, role) for k in columns]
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
    complain = complaint(sheet, texts, which, "zone")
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
        self.dated = TimeScale(1.0, True)
        """The scale if the times are dates, once their zones are settled."""
        self.first_in_zone: dict[str, float] = {}
        """For times that are numbers: the earliest beside each text of a column of zones."""

    def add(self, sheet: Sheet, description: Description, is_mark: Bool[np.ndarray, "rows"]) -> None:
        """Read a sheet. Only an end mark may lack its leave or duration."""
        roles = description.roles
        for role in ("enter", "leave", "duration"):
            if role in roles or {"enter": "hour", "leave": "leave_hour"}.get(role) in roles:
                kind, values = self._read(sheet, description, role)
                is_empty = np.isnan(values.seconds if isinstance(values, Dates) else values)
                if (missing := is_empty & ~(is_mark & (role != "enter"))).any():
                    advice = "; if the stay had not ended, give the end of the recording" * (role != "enter")
                    raise InputError(f"{sheet.places()(int(missing.argmax()))}: the {role} is empty{advice}")
                self.pieces.setdefault(role, []).append(values)
                found = kind, description.units.get(role)
                if (
                    not is_empty.all()
                    and (self.kinds.setdefault(role, kind), self.units.setdefault(role, found[1])) != found
                ):
                    raise InputError(
                        f"{sheet.heading()}: the {role} is not in the same form and unit as in the rows before"
                    )
        if self.kinds["enter"] == "numbers" and "date" in roles:
            self.pieces.setdefault("date", []).append(self._dates(sheet, "{}", [roles["date"]], "date", packed=True))
        if self.kinds["enter"] == "numbers" and "zone" in roles:
            zones, which, _ = _zones(sheet, roles["zone"], is_needed=False)
            for k, first in pd.Series(self.pieces["enter"][-1]).groupby(which).min().items():
                self.first_in_zone[zones[k]] = min(first, self.first_in_zone.get(zones[k], np.inf))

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
        if (
            role == "duration"
            or is_bare
            and not re.search("[a-zA-Z+]", sheet.sample(columns[0])[0].replace("day", "").replace("s ", " "))
        ):
            unit = description.units.get(role)
            return "h:mm:ss", seconds_of(typed) if typed is not None else self._spans(sheet, columns[0], role, unit)

        if typed is not None and typed.dtype.kind == "M" and pattern == "{}":
            dates = self.calendar.typed(typed, lambda: InputError(f"{sheet.places()(0)}: the {role}"))
        else:
            dates = self._dates(sheet, pattern, columns, role)
        prefix = "" if role == "enter" else "leave_"
        if prefix + "millisecond" in roles:
            dates = dates._replace(
                seconds=dates.seconds + self._numbers(sheet, roles[prefix + "millisecond"], "millisecond") / 1000
            )
        if named := description.zones[role]:
            everywhere = np.zeros(len(sheet), int)
            dates = self.calendar.in_zones(dates, [named], everywhere, complaint(sheet, [named], everywhere, "zone"))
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
            raise InputError(
                "the enter has dates, and the leave only times of day; give it a date too, or give durations"
            )
        return pattern, columns, False

    def _dates(self, sheet: Sheet, pattern: str, columns: list[int], role: str, packed: bool = False) -> Dates:
        texts, which = _joined(sheet, pattern, columns, role)
        is_empty = np.array([text in EMPTY for text in texts])
        if is_empty.all():
            return Dates(np.full(len(sheet), np.nan), 0)
        complain = complaint(sheet, texts, which, role)
        filler = texts[int(is_empty.argmin())]
        spelt = (
            [filler if blank else text for text, blank in zip(texts, is_empty, strict=True)]
            if is_empty.any()
            else texts
        )
        if self.options.time_format is None:
            if packed:
                spelt = [re.sub(r"^(\d{4}|\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text) for text in spelt]
            elif spellings.is_time(filler):
                spelt = [f"{_ANY_DAY} {text}" for text in spelt]
            elif len(columns) > 1:
                spelt = [
                    text.replace(" 0 days ", " ") for text in spelt
                ]  # a time of day that pandas holds as a duration
        dates = self.calendar.read(spelt, complain)
        return dates._replace(seconds=np.where(is_empty, np.nan, dates.seconds)).take(which)

    def _numbers(self, sheet: Sheet, column: int, role: str) -> Float[np.ndarray, "rows"]:
        if (typed := sheet.typed(column)) is not None:
            values = typed.to_numpy(float, na_value=np.nan)
            if typed.dtype.itemsize < 8 and typed.dtype.kind == "f" and role != "duration":
                _note_rounding(sheet, values, role)
            return values
        texts, which = sheet.texts(column, role)
        is_empty = np.array([text in EMPTY for text in texts])
        try:
            values = sheet.numbers(["0" if text in EMPTY else text for text in texts], which, role)
        except InputError as error:
            is_unknown_form = role != "duration" and spellings.content_of(texts) is Content.WORDS
            raise (InputError(f"{error}; if it is a date, {FORMAT_ADVICE}") if is_unknown_form else error) from None
        return np.where(is_empty[which], np.nan, values)

    def _spans(self, sheet: Sheet, column: int, role: str, unit: float | None) -> Float[np.ndarray, "rows"]:
        texts, which = sheet.texts(column, role)
        seconds = np.array([_span(text, unit if unit in (60, 3600) else None) for text in texts])
        if odd := [k for k in np.flatnonzero(np.isnan(seconds)) if texts[k] not in EMPTY]:
            flag = "--duration-unit (duration_unit= in Python)" if role == "duration" else UNIT_ADVICE
            cause = "could be hours and minutes, or minutes and seconds; "
            cause += f"give the unit of its first part, h or min, with {flag}"
            if not spellings.SPAN.fullmatch(texts[odd[0]]):
                cause = "is not written as h:mm:ss, like the rest of its column"
            raise complaint(sheet, texts, which, role)(int(odd[0]), cause)
        return seconds[which]

    def settled(
        self, place: Place, heading: str
    ) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"], TimeScale]:
        """The enter and the leave of each row, and what their numbers mean."""
        kinds = self.kinds
        if kinds.get("leave", kinds["enter"]) != kinds["enter"]:
            raise InputError(
                f"{heading}: the times are of different kinds: enter in {kinds['enter']}, leave in {kinds['leave']}"
            )
        columns = self._columns(place)
        enter = columns["enter"]
        leave = columns.get("leave", enter)
        if kinds["enter"] == "numbers":
            enter, leave, scale = self._in_own_unit(enter, leave, columns.get("date"), heading)
        else:
            is_dated = kinds["enter"] == "dates"
            scale = self.dated if is_dated else TimeScale(1.0)
            if not is_dated:
                note(heading, "the times have no date, so they are taken to run on from one midnight")
        if "duration" in kinds:
            leave = enter + columns["duration"] * self._duration_factor(scale, heading)
        return enter, np.where(np.isnan(leave), enter, leave), scale

    def _columns(self, place: Place) -> dict[str, Float[np.ndarray, "rows"]]:
        """Each role's pieces as one column, with dates in seconds since 1970."""
        dated = [role for role in self.pieces if role == "date" or self.kinds.get(role) in ("dates", "times of day")]
        for role in [role for role in self.pieces if role not in (*self.kinds, "date")]:  # empty in every row
            del self.pieces[role]
        plain = {role: np.concatenate(self.pieces.pop(role)) for role in list(self.pieces) if role not in dated}
        if not dated:
            return plain
        pieces = {role: [x if isinstance(x, Dates) else Dates(x, 0) for x in self.pieces.pop(role)] for role in dated}
        seen = (
            np.unique(np.broadcast_to(x.day, x.seconds.shape)[~np.isnan(x.seconds)]) if np.ndim(x.day) else [x.day]
            for own in pieces.values()
            for x in own
            if not np.isnan(x.seconds).all()
        )
        used = np.unique(np.concatenate(list(seen)))
        midnights = self.calendar.midnights(used)
        zones = self.calendar.zones(used)
        walls = {role: np.concatenate([x.seconds + midnights[x.day] for x in own]) for role, own in pieces.items()}
        if self.borrows_day:  # a stay that runs over midnight
            walls["leave"] += DAY * (walls["leave"] < walls["enter"] - DAY / 2)
        if zones[used[0]] is None:
            return plain | walls
        distinct = {str(zones[k]): zones[k] for k in used}
        number = np.zeros(len(zones), np.int16)
        number[used] = [list(distinct).index(str(zones[k])) for k in used]
        for role, wall in walls.items():
            day = np.concatenate([np.broadcast_to(np.int32(x.day), x.seconds.shape) for x in pieces[role]])
            for k, zone in enumerate(distinct.values()):
                rows = np.flatnonzero(number[day] == k)
                wall[rows] = in_utc(wall[rows], zone, lambda row: place(int(rows[row])))  # noqa: B023
            if role != "leave":
                first_day = day[np.nanargmin(wall)]
        local = {k: self.options.timezone or self.calendar.days[k].local or zones[k] for k in used}
        self.dated = TimeScale(1.0, True, local[first_day], has_other_zones=len(set(map(str, local.values()))) > 1)
        return plain | walls

    def _in_own_unit(self, enter: Any, leave: Any, days: Any, heading: str) -> tuple[Any, Any, TimeScale]:
        """Times that are plain numbers. A stated unit wins over their size."""
        unit = self.units["enter"] or self.units.get("leave")
        if (own := self.units.get("leave")) and unit and own != unit:
            leave = leave * (own / unit)
        typical = float(np.median(enter[:: max(len(enter) // 1001, 1)]))
        guess = spellings.unix_unit(typical)
        is_unix = guess is not None and unit in (None, guess)
        if unit is None and (time_format := _packed_date_format(enter)):
            advice = (
                f"if they are, say --time-format {time_format} (time_format= in Python); {UNIT_ADVICE} states a unit"
            )
            note(heading, f"the times are taken as plain numbers, but look like the digits of dates; {advice}")
        if days is not None and not is_unix:
            if unit is None and _is_packed(enter):
                example = "'%Y%m%d %H%M%S'"
                raise InputError(
                    f"{heading}: the times stand beside a date and look like packed digits. If they are, state the "
                    f"date and the time with --time-format (time_format= in Python), such as {example}; if they "
                    f"count a unit, give it with {UNIT_ADVICE}"
                )
            by_day = pd.Series(enter).groupby(days).agg(["min", "max"]).to_numpy()
            runs_on = bool((by_day[1:, 0] > by_day[:-1, 1]).all())
            is_within_a_day = unit is not None and enter.max() * unit <= DAY
            if unit is not None and is_within_a_day and len(by_day) > 1:
                wraps = leave * unit < enter * unit - DAY / 2
                return days + enter * unit, days + leave * unit + DAY * wraps, self._from_midnight(unit)
            if not runs_on:
                raise InputError(
                    f"{heading}: the times are numbers that start anew on each date. If they count from midnight, give "
                    f"their unit with {UNIT_ADVICE}; if they are digits of a time, {FORMAT_ADVICE}"
                )
        if days is not None:
            note(heading, "did not use the dates, as the times are numbers that run on from day to day")
        timezone = self.options.timezone
        if timezone is not None and not is_unix:
            raise InputError(f"{heading}: a time zone was given, but the times are neither dates nor Unix times")
        earliest_first = sorted(self.first_in_zone, key=self.first_in_zone.__getitem__)
        local = [spellings.zone_of(text) for text in earliest_first if text]
        if timezone is not None:
            local = [timezone]
        elif local and not (is_unix and all(local)):
            note(heading, "did not use the zones, which needs Unix times and offsets or names such as Europe/Berlin")
            local = []
        zone = local[0] if local else None
        return enter, leave, TimeScale(unit or guess, bool(local), zone, unit is None and is_unix, len(local) > 1)

    def _from_midnight(self, unit: float) -> TimeScale:
        self.units["duration"] = self.units.get("duration") or unit
        return self.dated

    def _duration_factor(self, scale: TimeScale, heading: str) -> float:
        """From the unit of the durations to that of the times."""
        unit = 1.0 if self.kinds["duration"] == "h:mm:ss" else self.units["duration"]
        if unit is None:
            if scale.seconds is not None and not (scale.is_guessed and scale.seconds == 1):
                advice = (
                    "--duration-unit (duration_unit= in Python), or a header such as duration (min), states their unit"
                )
                note(heading, f"the durations are taken as {spellings.UNITS[scale.seconds][0]}; {advice}")
            return 1
        if scale.seconds is None or scale.is_guessed:
            taken = f"Unix {spellings.UNITS[scale.seconds][0]}" if scale.seconds else f"{spellings.UNITS[unit][0]} too"
            note(
                heading,
                f"the durations are in {spellings.UNITS[unit][0]}, and the times are taken as {taken}; "
                f"{UNIT_ADVICE} states their unit",
            )
        return unit / (scale.seconds or unit)


def _is_packed(times: Float[np.ndarray, "rows"]) -> bool:
    """Whether all could be HHMMSS or HHMM. Of times that count a unit, only six in ten end in digits below 60."""
    whole = np.floor(times)
    return (
        bool(np.all((times >= 0) & (times < 240000) & (whole % 100 < 60) & (whole // 100 % 100 < 60)))
        and len(times) > 3
    )


def _packed_date_format(times: Float[np.ndarray, "rows"]) -> str | None:
    """The format under which the digits of all of some times spell a date with a year of two digits, if any."""
    sample = np.unique(times[:: max(len(times) // spellings.WHAT_IS_SEEN, 1)])
    if len(sample) < TELLING_TIMES or np.any(sample % 1):
        return None
    texts = [f"{time:.0f}" for time in sample]
    time_format = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(texts[0]))
    if time_format is None:
        return None
    dates = pd.to_datetime(texts, format=time_format, errors="coerce")
    return time_format if list(dates.strftime(time_format)) == texts else None


def _note_rounding(sheet: Sheet, values: Float[np.ndarray, "rows"], role: str) -> None:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    largest = np.abs(finite).max()
    spacing = float(np.spacing(np.float32(largest)))
    if spellings.unix_unit(largest) or spacing > COARSE_FLOAT * np.median(np.abs(np.diff(finite, append=np.inf))):
        note(
            sheet.heading(),
            f"the {role} is in float32, which rounds these times to {spacing:.3g}; pass them in float64",
        )
