"""Clock times as people write them, as seconds. One reading of day and month must fit a whole log."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbc.errors import InputError, InputWarning

Complaint = Callable[[int, str], InputError]
"""Makes an error from the index of a text and the cause."""
Readings = dict[str, Float[np.ndarray, "texts"]]
"""Seconds under each order of year, month and day that fits."""

DAY = 86400
UNIX_SECONDS = 9e8, 4e9
"""From 1998 to 2096."""
ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = rf"\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_OF_DAY = r"(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
_ZONE = (
    r"(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\s*\(?(?P<name>[a-z]{2,5})\)?)?"
)
_DATE = re.compile(
    rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?(?P<a>{_PART})(?:st|nd|rd|th)?[-/.\s]+(?P<b>{_PART})"
    rf"(?:st|nd|rd|th)?[-/.,\s]+(?P<c>\d{{1,4}})\.?(?:(?:t|_|,?\s+(?:at\s+)?){_OF_DAY}\s*{_ZONE})?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?(Z|[+-][\d:]+)?"
)
_SPAN = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")


def is_date(text: str) -> bool:
    """Whether a text is written as a date. A number is not, unless its digits spell a date and a time."""
    return bool(_DATE.match(text) or _COMPACT.fullmatch(text))


def unix_unit(number: float) -> float | None:
    """The seconds in a unit, if the number could be a Unix time in seconds or in milliseconds."""
    return next((unit for unit in (1, 1e-3) if UNIX_SECONDS[0] < number * unit < UNIX_SECONDS[1]), None)


def is_span(text: str) -> bool:
    """Whether a text is written as hours, minutes and seconds."""
    return bool(_SPAN.fullmatch(text))


def spans(texts: Sequence[str], complain: Complaint) -> Float[np.ndarray, "texts"]:
    """Seconds from ``h:mm:ss``, with or without days before."""
    seconds = np.empty(len(texts))
    for k, text in enumerate(texts):
        if not (match := _SPAN.fullmatch(text)):
            raise complain(k, "is not written as h:mm:ss, like the rest of its column")
        days, hours, minutes, rest = (float(x.replace(",", ".")) for x in match.groups("0"))
        seconds[k] = days * DAY + (hours * 60 + minutes) * 60 + rest
    return seconds


def seconds_of(stamps: Any) -> Float[np.ndarray, "texts"]:
    """Since 1970, from anything that pandas holds as times or as their differences."""
    origin = pd.Timedelta(0) if stamps.dtype.kind == "m" else pd.Timestamp(0, tz=getattr(stamps.dtype, "tz", None))
    return np.asarray((stamps - origin) / pd.Timedelta(seconds=1), float)


class Calendar:
    """Reads the dates of one log, a part at a time, and keeps the orders of day and month that fit them all."""

    def __init__(self, day_first: bool | None) -> None:
        self.orders = list(ORDERS) if day_first is None else ["dmy" if day_first else "mdy"]
        self._zone: str | None = None
        self._doubt: InputError | None = None

    def read(self, texts: Sequence[str], complain: Complaint) -> Readings:
        """The seconds since 1970 under each order that still fits."""
        if all(map(_ISO.fullmatch, texts)):  # what most logs hold, and a hundred times as fast
            seconds = seconds_of(pd.to_datetime(list(texts), format="ISO8601", errors="coerce"))
            self._require_one_zone(np.full(1, ""), complain)
            readings = dict.fromkeys(self.orders, seconds)
        else:
            readings = self._by_parts(texts, complain)
        fitting = {order: seconds for order, seconds in readings.items() if not np.isnan(seconds).any()}
        if not fitting:
            order = min(readings, key=lambda order: np.isnan(readings[order]).sum())
            is_fixed = all(np.isnan(x[np.isnan(readings[order]).argmax()]) for x in readings.values())
            cause = "is not a date" + ("" if is_fixed and len(readings) > 1 else f" with the {ORDERS[order]}")
            raise complain(int(np.isnan(readings[order]).argmax()), cause)
        self.orders, (first, *others) = list(fitting), fitting.values()
        differ = np.any([first != seconds for seconds in others], 0)
        if self._doubt is None and differ.any():
            cause = f"could have the {' or the '.join(ORDERS[order] for order in fitting)}"
            cause += "; say --day-first or --month-first (day_first= in Python), or write it as 2024-12-31"
            self._doubt = complain(int(differ.argmax()), cause)
        return fitting

    def settle(self, readings: Readings) -> Float[np.ndarray, "rows"]:
        """The one meaning of a column, once all of the log has been read."""
        first, *others = (readings[order] for order in self.orders)
        gaps = [gap[~np.isnan(gap)] for gap in (first - seconds for seconds in others)]
        if self._doubt is not None and any(gap.any() for gap in gaps):
            if any(np.ptp(gap) > 0 for gap in gaps):
                raise self._doubt
            warnings.warn(f"{self._doubt}. All rows have this date, so it changes nothing", InputWarning, stacklevel=2)
        return first

    def _require_one_zone(self, zones: Any, complain: Complaint) -> None:
        """Offsets may differ from each other, but a time without one cannot be compared with them."""
        self._zone = zones[0] if self._zone is None else self._zone
        if (zones != self._zone).any():
            cause = "does not give its time zone as the first date does; write all in UTC, or all with offsets"
            raise complain(int(np.argmax(zones != self._zone)), cause)

    def _by_parts(self, texts: Sequence[str], complain: Complaint) -> Readings:
        def spelt_out(match: re.Match[str]) -> str:
            return "{}-{}-{} {}:{}:{}{}".format(*match.groups("00")[:6], match[7] or "")

        plain = [spelt_out(match) if (match := _COMPACT.fullmatch(text)) else text for text in texts]
        parts = pd.Series(plain, dtype=object).str.extract(_DATE).fillna("")
        if (parts["a"] == "").any():
            raise complain(int(np.argmax(parts["a"] == "")), "is not a date, as the rest of its column is")
        has_offset = (parts["zone"] != "") | (parts["sign"] != "")
        self._require_one_zone(np.where(has_offset, "offset", parts["name"].str.upper()), complain)

        def number(name: str) -> Float[np.ndarray, "texts"]:
            return np.array([float(x.replace(",", ".") or 0) for x in parts[name]])

        hour, half, minute, second = (
            number("hour"),
            parts["half"].str.lower().to_numpy(),
            number("minute"),
            number("second"),
        )
        offset = np.where(parts["sign"] == "-", -60, 60) * (60 * number("hours") + number("minutes"))
        valid = (hour <= np.where(half == "", 24, 12)) & (minute < 60) & (second < 61)
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
        of_day = np.where(valid, (hour * 60 + minute) * 60 + second - offset, np.nan)
        which, days = pd.MultiIndex.from_frame(parts[["a", "b", "c"]]).factorize()
        return {order: np.array([_midnight(day, order) for day in days])[which] + of_day for order in self.orders}


def _midnight(parts: tuple[str, str, str], order: str) -> float:
    """Seconds since 1970, or NaN. A year of four digits or a month in words leaves no doubt, whatever the order."""
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif not parts[0].isdecimal():
        order = "mdy"
    elif not parts[1].isdecimal():
        order = "dmy"
    year, month, day = (parts[order.index(x)] for x in "ymd")
    try:
        number = int(month) if month.isdecimal() else 1 + _MONTHS.index(month[:3].lower())
        date = np.datetime64(f"{int(year) + 2000 * (len(year) <= 2):04}-{number:02}-{int(day):02}", "s")
    except ValueError:
        return np.nan
    return float(date.astype(np.int64))


def times(name: str, values: Any, calendar: Calendar, place: Callable[[int], str]) -> tuple[Any, bool]:
    """A column given in Python, as numbers, seconds or ``Readings``; and whether its unit is known to be seconds."""
    column = pd.Series(np.asarray(values) if hasattr(values, "devices") else values).infer_objects()
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan), False
    if column.dtype.kind in "mM":
        return seconds_of(column), True
    which, distinct = column.factorize()
    texts = [str(x).strip() for x in distinct]

    def complain(index: int, cause: str) -> InputError:
        return InputError(f"{place(int(np.argmax(which == index)))}: the {name} {texts[index][:40]!r} {cause}")

    if not texts or not is_date(texts[0]):
        raise InputError(f"{name} must hold numbers or dates, not {texts[0][:40] if texts else None!r}")
    return {order: np.append(x, np.nan)[which] for order, x in calendar.read(texts, complain).items()}, True
