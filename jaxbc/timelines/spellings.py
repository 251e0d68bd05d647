"""Dates, times of day, zones and units as people and instruments write them."""

import datetime
import re
from collections.abc import Callable, Sequence
from enum import Enum
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from jaxbc.timelines.cells import EMPTY, words

DAY = 86400
UNITS = {
    1e-9: ("nanoseconds", "nanosecond", "ns", "nanos"),
    1e-6: ("microseconds", "microsecond", "us", "μs", "usec", "micros"),
    1e-3: ("milliseconds", "millisecond", "ms", "msec", "msecs", "millis", "millisec"),
    1.0: ("seconds", "second", "s", "sec", "secs"),
    60.0: ("minutes", "minute", "min", "mins"),
    3600.0: ("hours", "hour", "h", "hr", "hrs"),
    float(DAY): ("days", "day", "d"),
}
"""The seconds in each unit, and its names."""
SECONDS = {name: seconds for seconds, names in UNITS.items() for name in names}
UNIX_SECONDS = 9e8, 4e9
"""From 1998 to 2096."""
ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONE_HOURS |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
"""Abbreviations with one common meaning. CST, BST and IST each have several."""
FURTHEST_OFFSET = datetime.timedelta(hours=14)
"""That of Kiribati."""
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WHAT_IS_SEEN = 200
"""So many distinct texts decide what a column holds. The rest are checked as they are read."""

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_PART = rf"\d{{1,4}}|{_MONTH}"
_HALF = r"(?P<half>[ap])\.?\s?m\.?"
_OF_DAY = rf"(?P<hour>\d{{1,2}})[-:.h](?P<minute>\d\d)(?:[-:.](?P<second>\d\d(?:[.,]\d+|:\d{{3}})?))?\s*(?:{_HALF})?"
_OFFSET = r"(?:z|utc|gmt)?\s*[+-]\d\d?:?(?:\d\d)?"
_REGION = r"[a-z]+/[\w/+-]+"
_ZONE_NAME = rf"\(?(?P<name>z|[a-z]{{2,5}}|{_REGION})\)?"
_ZONE = rf"(?:(?P<offset>{_OFFSET})(?:\s*\(?[a-z ]{{2,40}}\)?)?|{_ZONE_NAME})?(?:\[(?P<region>[\w/+-]+)\])?"
DATE = re.compile(
    rf"^{_WEEKDAY}(?P<a>\d{{4}}(?=:)|{_PART})(?:st|nd|rd|th)?(?:[-/.\s]+|(?<=\d{{4}}):)(?P<b>{_PART})(?:st|nd|rd|th)?"
    rf"(?:[-/.,\s]+|(?<=\d{{4}}:\d\d):)(?P<c>\d{{1,4}})\.?(?:(?:[t_/:-]|,?\s+(?:at\s+|-\s+)?){_OF_DAY}\s*{_ZONE})?$",
    re.IGNORECASE,
)
ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d++)?+)?+)?+(?:\n|\Z))++", re.ASCII)
OFFSET = re.compile(r"(?:z|utc|gmt)?\s*([+-])(\d\d?):?(\d\d)?", re.IGNORECASE)
_PLAIN_ZONE = re.compile(r"(?:UTC|GMT)(?:\s*[+-].+)?|[+-]\d\d?:\d\d|[+-]\d\d(?:00|30|45)|.+/.+")
SPAN = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+)|(?<=:\d\d:\d\d):(\d{3}))?")
_TIME = re.compile(rf"(?=\d+[:h]){_OF_DAY}\s*{_ZONE}", re.IGNORECASE)
_RESPELLINGS = (
    (
        re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?(Z|[+-][\d:]+)?"),
        lambda match: "{}-{}-{} {}:{}:{}{}".format(*match.groups("00")[:6], match[7] or ""),
    ),
    (
        re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)[T ](\d\d?:.*)"),
        lambda match: "{}-{}-{} {}".format(*match.groups()),
    ),
    (  # C's ctime, and the date command
        re.compile(rf"{_WEEKDAY}({_MONTH}\s+\d\d?)\s+(\d\d?:.*\S)\s+(\d{{4}})", re.IGNORECASE),
        lambda match: f"{match[1]} {match[3]} {match[2]}",
    ),
    (
        re.compile(rf"(\d\d?)({_MONTH})(\d{{4}}|\d\d)(\W.*)?", re.IGNORECASE),
        lambda match: f"{match[1]} {match[2]} {match[3]}{match[4] or ''}",
    ),
)
_NUMBER = re.compile(r"[-+−]?[\d.,' \u00a0\u202f]*\d[.,]?(?:[eE][-+]?\d+)?")


class Content(Enum):
    """What a column holds, by its values."""

    NOTHING = "nothing"
    DATES = "dates"
    """With times of day."""
    DAYS = "days"
    TIMES = "h:mm:ss"
    HALVES = "AM and PM"
    NUMBERS = "numbers"
    WORDS = "text"


def respelt(text: str) -> str:
    """A date with its parts apart, and the time of day last."""
    return next((spell(match) for form, spell in _RESPELLINGS if (match := form.fullmatch(text))), text)


def is_date(text: str) -> bool:
    """Whether a text is written as a date. A number is not, unless its digits spell a date and a time."""
    return bool(DATE.match(respelt(text)))


def is_time(text: str) -> bool:
    """Whether a text is written as a time of day, or as hours, minutes and seconds."""
    return bool(SPAN.fullmatch(text) or _TIME.fullmatch(text))


def day_of(text: str) -> str:
    """A date without the midnight that a spreadsheet or a data frame gives it."""
    return re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", text)


def content_of(sample: Sequence[str]) -> Content:
    """What most of the texts are."""
    texts = [text for text in sample[:: max(len(sample) // WHAT_IS_SEEN, 1)] if text not in EMPTY]
    if not texts:
        return Content.NOTHING

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts) > len(texts)

    if mostly(is_date):
        has_hour = any((match := DATE.match(respelt(day_of(text)))) and match["hour"] for text in texts)
        return Content.DATES if has_hour else Content.DAYS
    if mostly(_NUMBER.fullmatch):
        return Content.NUMBERS
    if mostly(is_time):
        return Content.TIMES
    return Content.HALVES if all(re.fullmatch(_HALF, text, re.IGNORECASE) for text in texts) else Content.WORDS


def zone_of(text: str) -> datetime.tzinfo | None:
    """A fixed offset from UTC, a zone with its changes of the clocks, or None if the text is neither."""
    if match := OFFSET.fullmatch(text):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset) if offset <= FURTHEST_OFFSET else None
    if text.upper() in ZONE_HOURS:
        return datetime.timezone(datetime.timedelta(hours=ZONE_HOURS[text.upper()]))
    try:
        return ZoneInfo(text) if "/" in text else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def is_only_zone(text: str) -> bool:
    """Whether a text can be nothing but a zone, as UTC, +01:00 and Europe/Berlin. An abbreviation may be any code."""
    return bool(_PLAIN_ZONE.fullmatch(text)) and zone_of(text) is not None


def zone_in_heading(heading: str) -> str:
    """The zone in a column's name, as in ``time_utc``, ``Date Time, GMT+09:00`` or ``time (Asia/Tokyo)``; else ""."""
    signed = r"(?<![a-z])(?:utc|gmt)\s*[+-][\d:.]+|(?<!\w)[+-]\d\d:?\d\d"
    for text in re.findall(rf"{signed}|{_REGION}", heading.replace("\u2212", "-"), re.IGNORECASE):
        if zone_of(text) is not None or re.fullmatch(signed, text, re.IGNORECASE):
            return text
    # In lower case, est and west are words.
    names = [x for x in words(heading) if x in ("utc", "gmt") or len(x) > 1 and x.upper() in heading]
    return next((name for name in names if name.upper() in ZONE_HOURS), "")


def unix_unit(number: float) -> float | None:
    """The seconds in a unit, if the number could be a Unix time in seconds or in a finer unit."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if UNIX_SECONDS[0] < number * unit < UNIX_SECONDS[1]), None)


def are_unix_times(texts: Sequence[str]) -> bool:
    """Whether the first of some numbers has the size of one."""
    digits = re.match(r"\d+", texts[0])
    return digits is not None and unix_unit(float(digits[0])) is not None


def midnight(parts: Sequence[str], order: str) -> float:
    """Seconds since 1970, or NaN. A year of four digits or a month in words leaves no doubt, whatever the order."""
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif not parts[0].isdecimal():
        order = "mdy"
    elif not parts[1].isdecimal():
        order = "dmy"
    year, month, day = (parts[order.index(x)] for x in "ymd")
    try:
        number = int(month) if month.isdecimal() else 1 + MONTHS.index(month[:3].lower())
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
        date = np.datetime64(f"{century + int(year):04}-{number:02}-{int(day):02}", "s")
    except ValueError:
        return np.nan
    return float(date.astype(np.int64))
