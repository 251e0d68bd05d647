"""The periods into which a log is cut."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbc.basics.types import Length
from jaxbc.errors import InputError, InputWarning
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import Records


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
    if scale.has_other_zones:
        warnings.warn(
            f"the log has times in several zones or offsets, and its periods all follow the first, {scale.zone}. To "
            "follow a change of the clocks, read it with --timezone (timezone= in Python), such as Europe/Berlin",
            InputWarning,
            stacklevel=3,
        )
    seconds = scale.seconds or 1
    begin, end = scale.as_dates(np.array([first, last])).tz_localize(None)
    dates = pd.date_range(begin.normalize(), end, freq=pd.Timedelta(seconds=step * seconds))
    if scale.zone is not None:
        dates = dates.tz_localize(scale.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward").unique()
    since_1970 = (dates - pd.Timestamp(0, tz=None if scale.zone is None else "UTC")) / pd.Timedelta(seconds=1)
    return np.asarray(since_1970, float) / seconds, dates
