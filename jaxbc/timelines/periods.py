"""The periods into which a log is cut."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbc.basics.types import Length
from jaxbc.errors import InputError
from jaxbc.timelines.calendar import seconds_of
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import Records
from jaxbc.timelines.spellings import DAY

SHORTEST_SEASON = 7 * DAY
"""No clock is changed twice in so short a time."""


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
