"""From dates to seconds since 1970. One order of day and month, and one way to give zones, must fit a whole log.

A log is read in pieces, and only its last may show whether the day or the month comes first. So each date is first
kept as its seconds since midnight and the number of its day and zone, and settled when all have been seen.
"""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxbc.errors import InputError, InputWarning
from jaxbc.logs import spellings
from jaxbc.logs.cells import Complaint

ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
FORMAT_ADVICE = "state how with --time-format (time_format= in Python), such as '%d.%m.%Y %H:%M:%S'"
_EPOCH = ("1970", "1", "1")


class Dates(NamedTuple):
    """Dates that are not settled yet."""

    seconds: Float[np.ndarray, "k"]
    day: Int[np.ndarray, "k"] | int
    """Which day and zone of the calendar they count from."""

    def take(self, which: Int[np.ndarray, "rows"]) -> "Dates":
        """For each row, one of them."""
        return Dates(self.seconds[which], self.day if isinstance(self.day, int) else self.day[which])


def seconds_of(stamps: Any) -> Float[np.ndarray, "k"]:
    """Since 1970, or in all, from anything that pandas holds as times or as their differences."""
    stamps = pd.Index(stamps)
    if stamps.dtype.kind == "M":
        stamps = pd.DatetimeIndex(stamps)
        stamps = stamps if stamps.tz is None else stamps.tz_convert(None)
    values = stamps.to_numpy()
    return (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")


class Calendar:
    """Reads the dates of one log."""

    def __init__(self, day_first: bool | None, time_format: str | None, timezone: Any) -> None:
        self.orders = list(ORDERS) if day_first is None else ["dmy" if day_first else "mdy"]
        self.time_format = time_format
        self.timezone = timezone
        self.shown_in = timezone
        """The zone in which the log's dates are shown; None if they have none."""
        self._days: dict[tuple[str, ...], int] = {}
        self._first_seen: list[str] = []
        """For each day and zone, the start of a message about its first row."""

    def _day(self, key: tuple[str, ...], where: Callable[[], InputError]) -> int:
        if key not in self._days:
            self._days[key] = len(self._days)
            self._first_seen.append(str(where()).rstrip())
        return self._days[key]

    def typed(self, stamps: Any, where: Callable[[], InputError], zone: str = "") -> Dates:
        """From dates that pandas has parsed. Those without a zone of their own are in ``zone``."""
        own_zone = getattr(stamps.dtype, "tz", None)
        self.shown_in = self.shown_in or own_zone
        return Dates(seconds_of(stamps), self._day((*_EPOCH, "UTC" if own_zone else zone), where))

    def read(self, texts: Sequence[str], complain: Complaint) -> Dates:
        """From texts, none of which is empty."""
        if self.time_format is not None:
            return self._by_format(texts, self.time_format, complain)
        if not all(map(spellings.ISO.fullmatch, texts)):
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
        return self.typed(stamps, lambda: complain(0, ""))

    def _by_parts(self, texts: Sequence[str], complain: Complaint) -> Dates:
        seconds = np.empty(len(texts))
        day = np.empty(len(texts), np.int32)
        for k, text in enumerate(texts):
            match = spellings.DATE.match(text) or spellings.DATE.match(spellings.respelt(text))
            if match is None:
                raise complain(k, f"is not a date as the rest of its column is; if it is meant as one, {FORMAT_ADVICE}")
            seconds[k] = _of_day(match)
            zone = match["offset"] or match["name"] or ""
            day[k] = self._day((match["a"], match["b"], match["c"], zone), lambda: complain(k, ""))  # noqa: B023
        if np.isnan(seconds).any():
            raise complain(int(np.isnan(seconds).argmax()), "is not a date")
        return Dates(seconds, day)

    def in_zones(
        self, dates: Dates, zones: Sequence[str], which: Int[np.ndarray, "rows"], complain: Complaint
    ) -> Dates:
        """Give each row that has no zone of its own the zone ``zones[which]``."""
        keys = list(self._days)
        pair, pairs = pd.factorize(which.astype(np.int64) * len(keys) + dates.day)
        days = []
        for k, old in zip(*np.divmod(pairs, len(keys)), strict=True):
            days.append(self._day((*keys[old][:3], keys[old][3] or zones[k]), lambda: complain(k, "")))  # noqa: B023
        return Dates(dates.seconds, np.array(days, np.int32)[pair])

    def midnights(self, used: Int[np.ndarray, "k"]) -> Float[np.ndarray, "days"]:
        """The start of each day on the wall, under the one order that fits all the ``used`` days."""
        readings = {
            order: np.array([spellings.midnight(key[:3], order) for key in self._days]) for order in self.orders
        }
        fitting = {order: days for order, days in readings.items() if not np.isnan(days).any()}
        if not fitting:
            order = min(readings, key=lambda order: np.isnan(readings[order]).sum())
            bad = int(np.isnan(readings[order]).argmax())
            is_none = len(readings) > 1 and all(np.isnan(days[bad]) for days in readings.values())
            raise InputError(
                f"{self._first_seen[bad]} is not a date" + ("" if is_none else f" with the {ORDERS[order]}")
            )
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

    def zones(self, used: Int[np.ndarray, "k"]) -> list[Any]:
        """For each day: an offset in seconds, a zone, or None for a time that is taken as it stands."""
        names = [key[3] for key in self._days]
        zones = [spellings.zone_of(name) for name in names]
        if len({names[k].upper() for k in used}) == 1 and zones[used[0]] is None:  # an unknown name changes nothing
            return [self.timezone] * len(names)
        for k in used:
            if zones[k] is None and (names[k] or self.timezone is None):
                advice = (
                    "write offsets such as +01:00" if names[k] else "state it with --timezone (timezone= in Python)"
                )
                cause = f"has the unclear time zone {names[k]!r}" if names[k] else "has no time zone"
                raise InputError(f"{self._first_seen[k]} {cause}, and other times of the log have one; {advice}")
        given = {zones[k] for k in used}
        only = given.pop() if len(given) == 1 else 0.0
        fixed = only if isinstance(only, ZoneInfo) else datetime.timezone(datetime.timedelta(seconds=only or 0))
        self.shown_in = self.shown_in or fixed
        return [self.timezone if zone is None else zone for zone in zones]


def in_utc(wall: Float[np.ndarray, "rows"], zone: Any, place: Callable[[int], str]) -> Float[np.ndarray, "rows"]:
    """From the clock on the wall, in a zone or at an offset."""
    if zone is None or isinstance(zone, float):
        return wall - (zone or 0)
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
