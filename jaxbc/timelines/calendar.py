"""From dates to seconds since 1970. One order of day and month, and one way to give zones, must fit a whole log.

A log is read in pieces, and only its last may show whether the day or the month comes first. So each date is first
kept as its seconds since midnight and the number of its day and zone, and settled when all have been seen.
"""

import datetime
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxbc.basics.structure import Place
from jaxbc.errors import InputError, InputWarning
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import Complaint
from jaxbc.timelines.records import TimeScale

ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
FORMAT_ADVICE = "state how with --time-format (time_format= in Python), such as '%d.%m.%Y %H:%M:%S'"
NO_ZONE = "is no offset such as +01:00 and no name such as Europe/Berlin"
MOST_CHANGES = 1000
"""A log whose zone changes more often is from several places at once, and has no one clock."""
_ZONE_LIKE = re.compile(r"[+-]\d\d:?\d\d|[A-Za-z][\w/+-]*$|[A-Za-z]+/[\w/+-]+")
"""Texts in one format that agree in all these parts have one zone."""
_LITERAL_ZONE = re.compile(r"(?:UTC|GMT)?[+-]\d\d:?\d\d$|(?<!%)(?:Z|UTC|GMT)$")


class Day(NamedTuple):
    """What the seconds of some dates count from."""

    parts: tuple[str, str, str] = ("1970", "1", "1")
    """The year, month and day, in the log's order."""
    zone: str = ""
    """That in which the dates are written."""
    local: datetime.tzinfo | None = None
    """That of the clock on the wall, if it is known apart from how the dates are written."""


class Dates(NamedTuple):
    """Dates that are not settled yet."""

    seconds: Float[np.ndarray, "k"]
    day: Int[np.ndarray, "k"] | int
    """Which day and zone of the calendar they count from."""

    def take(self, which: Int[np.ndarray, "rows"]) -> "Dates":
        """For each row, one of them."""
        return Dates(self.seconds[which], self.day if isinstance(self.day, int) else self.day[which])


def seconds_of(stamps: pd.Index | pd.Series) -> Float[np.ndarray, "k"]:
    """Since 1970, or in all, from anything that pandas holds as times or as their differences."""
    stamps = pd.Index(stamps)
    if stamps.dtype.kind == "M":
        stamps = pd.DatetimeIndex(stamps)
        stamps = stamps if stamps.tz is None else stamps.tz_convert(None)
    values = stamps.to_numpy()
    return (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")


class Calendar:
    """Reads the dates of one log."""

    def __init__(self, day_first: bool | None, time_format: str | None, timezone: datetime.tzinfo | None) -> None:
        self.orders = list(ORDERS) if day_first is None else ["dmy" if day_first else "mdy"]
        self.time_format = time_format
        self.timezone = timezone
        self._days: dict[Hashable, int] = {}
        self.days: list[Day] = []
        self._first_seen: list[str] = []
        """For each day and zone, the start of a message about its first row."""

    def day(self, day: Day, where: Callable[[], InputError]) -> int:
        """Its number."""
        key = day.parts, day.zone, str(day.local)  # dateutil's zones have no hash
        if key not in self._days:
            self._days[key] = len(self.days)
            self.days.append(day)
            self._first_seen.append(str(where()).rstrip())
        return self._days[key]

    def typed(self, stamps: pd.Index | pd.Series, where: Callable[[], InputError]) -> Dates:
        """From dates that pandas has parsed."""
        zone = getattr(stamps.dtype, "tz", None)
        return Dates(seconds_of(stamps), self.day(Day(zone="UTC" if zone else "", local=zone), where))

    def read(self, texts: Sequence[str], complain: Complaint) -> Dates:
        """From texts, none of which is empty."""
        if self.time_format is not None:
            return self._by_format(texts, self.time_format, complain)
        if not spellings.ISO_LINES.fullmatch("\n".join(texts)):
            return self._by_parts(texts, complain)
        stamps = pd.to_datetime(list(texts), format="ISO8601", errors="coerce")  # a hundred times as fast
        if stamps.hasnans:
            raise complain(int(stamps.isna().argmax()), "is not a date")
        return self.typed(stamps, lambda: complain(0, ""))

    def _by_format(self, texts: Sequence[str], time_format: str, complain: Complaint) -> Dates:
        has_zone = bool(re.search("%[zZ]", time_format))
        try:
            stamps = pd.to_datetime(_zero_filled(texts, time_format), format=time_format, errors="coerce", utc=has_zone)
        except (ValueError, re.error) as error:
            raise InputError(f"cannot use the time format {time_format!r}: {error}") from None
        if stamps.hasnans:
            raise complain(int(stamps.isna().argmax()), f"is not written as {time_format!r}")
        if not re.search("%[yYxc]", time_format) and not re.search("%[dj]", time_format):
            stamps = stamps + (pd.Timestamp(0) - pd.Timestamp("1900-01-01"))  # where strptime puts a time of day
        if not has_zone:
            literal = _LITERAL_ZONE.search(time_format)
            return Dates(seconds_of(stamps), self.day(Day(zone=literal[0] if literal else ""), lambda: complain(0, "")))
        # pandas gives many texts only one zone, so each zone is read from a text of its own.
        which = pd.factorize(np.array([" ".join(_ZONE_LIKE.findall(text)) for text in texts], object))[0]
        firsts = [texts[k] for k in np.unique(which, return_index=True)[1]]
        zones = [pd.to_datetime(text, format=time_format).tzinfo for text in _zero_filled(firsts, time_format)]
        days = [self.day(Day(zone="UTC", local=zone), lambda: complain(0, "")) for zone in zones]
        return Dates(seconds_of(stamps), np.array(days, np.int32)[which])

    def _by_parts(self, texts: Sequence[str], complain: Complaint) -> Dates:
        seconds = np.empty(len(texts))
        day = np.empty(len(texts), np.int32)
        for k, text in enumerate(texts):
            match = spellings.DATE.match(text) or spellings.DATE.match(spellings.respelt(text))
            if match is None:
                raise complain(k, f"is not a date as the rest of its column is; if it is meant as one, {FORMAT_ADVICE}")
            seconds[k] = _of_day(match)
            zone = match["offset"] or match["name"] or match["region"] or ""
            local = spellings.zone_of(match["region"]) if match["region"] else None
            own = Day((match["a"], match["b"], match["c"]), zone, local)
            day[k] = self.day(own, lambda: complain(k, ""))  # noqa: B023
        if np.isnan(seconds).any():
            raise complain(int(np.isnan(seconds).argmax()), "is not a date")
        return Dates(seconds, day)

    def in_zones(
        self, dates: Dates, zones: Sequence[str], which: Int[np.ndarray, "rows"], complain: Complaint
    ) -> Dates:
        """Give each row the zone ``zones[which]``. Dates that are written in another only have their wall in it."""
        known = len(self.days)
        pair, pairs = pd.factorize(which.astype(np.int64) * known + dates.day)
        days = []
        for k, old in zip(*np.divmod(pairs, known), strict=True):
            day = self.days[old]
            local = spellings.zone_of(zones[k])
            if not day.zone:
                day = day._replace(zone=zones[k])
            elif local is not None and local != datetime.UTC:
                day = day._replace(local=local)
            elif local is None and zones[k] and self.timezone is None:
                raise complain(k, f"{NO_ZONE} (--column zone=none leaves it out)")
            days.append(self.day(day, lambda: complain(k, "")))  # noqa: B023
        return Dates(dates.seconds, np.array(days, np.int32)[pair])

    def midnights(self, used: Int[np.ndarray, "k"]) -> Float[np.ndarray, "days"]:
        """The start of each day on the wall, under the one order that fits all the ``used`` days."""
        readings = {x: np.array([spellings.midnight(day.parts, x) for day in self.days]) for x in self.orders}
        fitting = {order: days for order, days in readings.items() if not np.isnan(days).any()}
        if not fitting:
            order = min(readings, key=lambda order: np.isnan(readings[order]).sum())
            bad = int(np.isnan(readings[order]).argmax())
            is_none = len(readings) > 1 and all(np.isnan(days[bad]) for days in readings.values())
            reading = "" if is_none else f" with the {ORDERS[order]}"
            raise InputError(f"{self._first_seen[bad]} is not a date{reading}")
        first, *others = fitting.values()
        shifts = [(first - days)[used] for days in others]
        if any(shift.any() for shift in shifts):
            question = (
                f"{self._first_seen[used[np.any(shifts, 0).argmax()]]} could have the "
                f"{' or the '.join(ORDERS[order] for order in fitting)}; say --day-first or --month-first "
                f"(day_first= in Python), or {FORMAT_ADVICE}"
            )
            if any(np.ptp(shift) > 0 for shift in shifts):
                raise InputError(question)
            warnings.warn(f"{question}. All rows have this date, so it changes no duration", InputWarning, stacklevel=2)
        return first

    def zones(self, used: Int[np.ndarray, "k"]) -> list[datetime.tzinfo | None]:
        """For each day, the zone that it is written in, or None for a time that is taken as it stands."""
        names = [day.zone for day in self.days]
        zones = [spellings.zone_of(name) for name in names]
        # One unknown name changes no duration, and a stated zone beats any one name: many write EST all year.
        is_offset = spellings.OFFSET.fullmatch(names[used[0]]) or names[used[0]].upper() in ("Z", "UTC", "GMT")
        if len({names[k].upper() for k in used}) == 1 and (zones[used[0]] is None or self.timezone and not is_offset):
            return [self.timezone] * len(names)
        for k in used:
            if zones[k] is None and (names[k] or self.timezone is None):
                advice = "write offsets such as +01:00" if names[k] else "give --timezone (timezone= in Python)"
                cause = f"has the unclear time zone {names[k]!r}" if names[k] else "has no time zone"
                raise InputError(f"{self._first_seen[k]} {cause}, and other times of the log have one; {advice}")
        return [self.timezone if zone is None else zone for zone in zones]

    def on_the_wall(self, scale: TimeScale, times: Float[np.ndarray, "k"], day: Int[np.ndarray, "k"]) -> TimeScale:
        """The scale of some times in UTC, with the zones that their days have on the wall, in the order of time."""
        if self.timezone is not None:
            return scale._replace(is_dated=True, zones=((-np.inf, self.timezone),))
        number, distinct = distinct_zones([x.local or spellings.zone_of(x.zone) or datetime.UTC for x in self.days])
        order = np.argsort(times, kind="stable") if len(distinct) > 1 else np.zeros(1, int)
        number = number[day[order]]
        zones = [(-np.inf, distinct[number[0]])]
        for k in np.flatnonzero(np.diff(number))[:MOST_CHANGES]:
            # The clocks changed between two rows, and most do so at two in the morning.
            before, after = times[order[k : k + 2]] * (scale.seconds or 1)
            wall = pd.Timestamp(before, unit="s", tz=distinct[number[k]])
            two = before + (2 * 3600 - (wall - wall.normalize()).total_seconds()) % spellings.DAY
            zones.append((min(two, after) / (scale.seconds or 1), distinct[number[k + 1]]))
        return scale._replace(is_dated=True, zones=tuple(zones))


def distinct_zones(zones: Sequence[Any]) -> tuple[Int[np.ndarray, "days"], list[datetime.tzinfo]]:
    """For each zone, its number among the distinct ones; and those."""
    number = pd.factorize(np.array(list(map(str, zones)), object))[0]
    return number, [zones[k] for k in np.unique(number, return_index=True)[1]]


def in_utc(wall: Float[np.ndarray, "rows"], zone: datetime.tzinfo | None, place: Place) -> Float[np.ndarray, "rows"]:
    """From the clock on the wall, in a zone or at an offset."""
    if isinstance(zone, datetime.timezone):
        return wall - zone.utcoffset(None).total_seconds()
    which, minutes = pd.factorize(np.floor(wall / 60))  # clocks change on a whole minute
    local = pd.DatetimeIndex((60 * minutes).astype("datetime64[s]"))
    offset = 60 * minutes - seconds_of(local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT"))
    if np.isnan(offset).any():
        k = int(np.isnan(offset).argmax())
        raise InputError(
            f"{place(int(np.argmax(which == k)))}: {local[k]} falls into a change of the clocks in {zone}, "
            "so it came twice or never. Write the times with offsets or in UTC; for a clock that never changes, "
            "give its offset as the zone"
        )
    return wall - np.append(offset, 0)[which]


def _of_day(match: re.Match[str]) -> float:
    """Seconds since midnight, or NaN. A redundant PM after 12 o'clock does no harm."""
    hour = int(match["hour"] or 0)
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", ".").replace(":", "."))
    half = (match["half"] or "").lower()
    is_valid = hour <= (12 if half == "a" else 24) and minute < 60 and second < 61
    hour = hour % 12 + 12 * (half == "p") if half else hour
    return (hour * 60 + minute) * 60 + second if is_valid else np.nan


def _zero_filled(texts: Sequence[str], time_format: str) -> list[str]:
    """Put back the leading zeros of packed digits such as %H%M%S, without which strptime would split them wrongly."""
    example = datetime.datetime(2001, 11, 11, 11, 11, 11)
    widths = [len(example.strftime(x)) if re.fullmatch(r"(%[YymdHMS]){2,}", x) else 0 for x in time_format.split()]
    if not any(widths):
        return list(texts)

    def filled(parts: list[str]) -> list[str]:
        return [x.zfill(width) for x, width in zip(parts, widths, strict=True)] if len(parts) == len(widths) else parts

    return [" ".join(filled(text.split())) for text in texts]
