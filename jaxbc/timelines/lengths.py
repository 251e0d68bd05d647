"""Lengths of time as users type them, and the periods into which they cut a log.

Every character must have a meaning, since pandas would read 1,5h as 15 hours.
"""

import datetime
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbc.basics.structure import Length
from jaxbc.errors import InputError
from jaxbc.timelines import spellings
from jaxbc.timelines.calendar import seconds_of
from jaxbc.timelines.records import Records, TimeScale
from jaxbc.timelines.spellings import DAY

_SECONDS = spellings.SECONDS | dict.fromkeys(("w", "week", "weeks"), 7.0 * DAY)
_SECONDS |= {"m": 60.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_MAYBE_MONTHS = ("M", "MS")
"""To pandas these are months in a frequency, and minutes and milliseconds in a duration."""
_GROUPED = r"[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d+)?"
_NUMBER = rf"{_GROUPED}|(?:\d+(?:,\d+|\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)(?:,?\s*(?=[\d+])|$)")
_CLOCK = re.compile(r"\+?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_ISO = re.compile("P(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(r"(\d+(?:[.,]\d+)?)"))
SHORTEST_SEASON = 7 * DAY
"""No clock is changed twice in so short a time."""


def length(name: str, value: Length, scale: TimeScale) -> float:
    """A number in the log's unit, from a number or from a duration such as "12h"."""
    if isinstance(value, str):
        text = " ".join(value.split()).removeprefix("+")
        if re.fullmatch(_NUMBER, text):
            return length(name, _number(name, text), scale)
        seconds = _spelt_seconds(name, text)
    elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("generic", "M", "Y"):
        raise InputError(f"{name} needs a unit of one fixed length, such as hours or days, and {value!r} has none")
    elif isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = pd.Timedelta(value) / pd.Timedelta(seconds=1)
    elif isinstance(value, bool) or not (isinstance(value, int | float | np.number) and 0 <= value < np.inf):
        raise InputError(f"{name} must be a length of time that is not negative, not {value!r}")
    else:
        return float(value)
    if scale.seconds is None:
        raise InputError(
            f"{name} is a duration, but the log's times are numbers of no stated unit; give it as a number in that "
            "unit, or state the unit with --time-unit (time_unit= in Python)"
        )
    return length(name, seconds / scale.seconds, scale)


def _number(name: str, text: str) -> float:
    """A comma is a decimal mark, unless it can only part thousands."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        readings = text.replace(",", "."), text.replace(",", "")
        raise InputError("in {}, {} could be {} or {}; write one of these".format(name, text, *readings))
    return float(re.sub("[, ]", "", text) if re.fullmatch(_GROUPED, text) else text.replace(",", "."))


def _spelt_seconds(name: str, text: str) -> float:
    """From numbers with falling units, of which the last may be h:mm:ss, or from the form of ISO 8601."""
    if (iso := _ISO.fullmatch(text)) and any(iso.groups()):
        parts = zip(iso.groups("0"), (7 * DAY, DAY, 3600, 60, 1), strict=True)
        return sum(float(number.replace(",", ".")) * unit for number, unit in parts)
    seconds = 0.0
    last_unit = np.inf
    rest = text
    while (term := _TERM.match(rest)) and term[2] not in _MAYBE_MONTHS:
        unit = _SECONDS.get(term[2].casefold(), np.inf)
        if unit >= last_unit:
            break
        seconds += _number(name, term[1]) * unit
        last_unit = unit
        rest = rest[term.end() :]
    if (clock := _CLOCK.fullmatch(rest)) and last_unit >= DAY:
        return seconds + 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if rest or not text:
        raise InputError(
            f"{name} must be a number that is not negative, or a duration such as 90s, 1.5h, 1h 30min, 1d or "
            f"1:30:00, not {text!r}"
        )
    return seconds


def period_starts(records: Records, period: Length | None, most: int) -> tuple[Float[np.ndarray, "periods"], pd.Index]:
    """When each period starts, as a number and as it is shown. In a time zone, periods follow the clock on the wall."""
    scale = records.scale
    first = records.rows.enter.min()
    last = records.rows.leave.max()
    if period is None:
        starts = np.array([first])
        return starts, scale.as_dates(starts) if scale.is_dated else pd.Index(starts)
    step = length("period", period, scale)
    if not step or (last - first) / step > most:
        raise InputError(f"a period of {period} is too short for a log that lasts {last - first:.6g}")
    if not scale.is_dated:
        starts = step * np.arange(np.floor(first / step) - 1, np.floor(last / step) + 1)
        return starts, pd.Index(starts)
    seconds = scale.seconds or 1
    since = np.array([time * seconds for time, _ in scale.zones] or [-np.inf])
    if np.any(np.diff(since) < SHORTEST_SEASON):
        raise InputError(
            "the log goes back and forth between zones, so it has no one midnight; read it with --timezone "
            "(timezone= in Python) to name the zone of the periods"
        )
    begin, end = (date.tz_localize(None) for date in scale.as_dates(np.array([first, last])))
    walls = pd.date_range(begin.normalize(), end, freq=pd.Timedelta(seconds=step * seconds))
    parts = []
    for start, stop, (_, zone) in zip(since, [*since[1:], np.inf], scale.zones or [(0, None)], strict=True):
        own = seconds_of(walls.tz_localize(zone, ambiguous=np.ones(len(walls), bool), nonexistent="shift_forward"))
        parts.append(own[(start <= own) & (own < stop)])
    starts = np.unique(np.concatenate(parts)) / seconds
    return starts, scale.as_dates(starts)
