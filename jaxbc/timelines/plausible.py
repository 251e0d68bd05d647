"""Times that no log means: codes for what is missing, clocks that were reset, and what is left open."""

import numpy as np

from jaxbc.basics.types import Place
from jaxbc.errors import InputError
from jaxbc.timelines import spellings
from jaxbc.timelines.excursions import STOP
from jaxbc.timelines.records import Rows, TimeScale

YEAR = 365.25 * spellings.DAY
USUAL_YEARS = 1971, 2100
"""Clocks that were reset show 1970, and stays that never ended 9999. Times within these years may be real."""
FAR_IN_DATES, FAR = 20, 1000
"""A time stands out if it lies so many times further from the median than the quartiles do, and with dates a year.
A first or last stay does if it lasts ``FAR`` times as long as a walk takes from row to row."""
TELLING_ROWS = 5
"""So few reads may well be at another vertex each."""
FILLED = 0.5, 1.5
"""In the right unit, some stay fills this much of the time until the next. A wrong one is off by 24 times or more."""


def _year(unix_seconds: float) -> int:
    return 1970 + int(np.datetime64(int(np.clip(unix_seconds, -1e18, 1e18)), "s").astype("M8[Y]").astype(np.int64))


def require_near(rows: Rows, scale: TimeScale, place: Place) -> None:
    """Refuse a time that lies far from the others of its walk, unless a gap is marked; and one of an absurd year."""
    sample = rows.enter[:: max(len(rows.enter) // 10_001, 1)]
    low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], method="nearest")
    is_dated = scale.is_dated or scale.seconds is not None and spellings.unix_unit(middle) == scale.seconds
    seconds = scale.seconds or 1
    reach = max(YEAR / seconds, FAR_IN_DATES * (high - low)) if is_dated else FAR * (high - low)
    advice = "look for a clock that was reset, or a code for 'missing'. A row with an empty vertex marks a real gap"
    for role, column in (("enter", rows.enter), ("leave", rows.leave)):
        for row in (int(column.argmin()), int(column.argmax())):
            years = [_year(time * seconds) for time in (column[row], middle)]
            is_absurd = is_dated and len({USUAL_YEARS[0] <= year < USUAL_YEARS[1] for year in years}) > 1
            is_far = abs(column[row] - middle) > reach > 0 and (is_dated or len(sample) > 7)
            if not is_far and not (is_absurd and abs(years[0] - years[1]) > 1):
                continue
            own = rows.take(rows.walk == rows.walk[row])
            has_gap = (own.enter[own.vertex == STOP] < own.enter.max()).any()
            jump = np.diff(np.sort(np.append(own.enter, own.leave))).max()
            if is_absurd or jump > reach / 2 and not has_gap:
                where = "in the year {}, and most of the log in {}".format(*years) if is_dated else "far from the rest"
                raise InputError(f"{place(row)}: the {role} lies {where}; {advice}")


def require_real_ends(rows: Rows, place: Place) -> None:
    """Refuse a last leave that stands for "has not left", and likewise a first enter.

    Such a stay outlasts the whole log, or its time is written with nines alone.
    """
    sides = {"ends long after": (rows.enter, rows.leave), "begins long before": (-rows.leave, -rows.enter)}
    for how, (inner, outer) in sides.items():
        row = int(outer.argmax())
        beyond = outer[row] - inner.max()
        pace = np.ptp(inner) * (rows.walk.max() + 1) / len(rows.walk)
        is_code = any(not f"{time:.0f}".strip("-9") for time in (outer[row], outer[row] - inner[row]))
        if beyond > FAR * pace > 0 and (beyond > np.ptp(inner) or is_code):
            advice = "give the limit of the recording in its place; if it is that, add a row there with an empty vertex"
            raise InputError(f"{place(row)}: this stay {how} all else, as if by a code for 'missing'; {advice}")


def require_one_day(rows: Rows, place: Place) -> None:
    """Times of day that mostly rise, and then fall back by half a day, have passed a midnight."""
    order = np.argsort(rows.walk, kind="stable")
    step = np.where(np.diff(rows.walk[order]) == 0, np.diff(rows.enter[order]), np.nan)
    falls = step < -spellings.DAY / 2
    if falls.any() and np.sum(step < 0) <= max(2 * falls.sum(), 1) and rows.enter.max() <= spellings.DAY:
        cause = "the time of day passes a midnight here, and the log has no dates; add them"
        raise InputError(f"{place(int(order[falls.argmax() + 1]))}: {cause}")


def require_reads(rows: Rows, title: str) -> None:
    """A sensor often reads a walk twice in a row. A log of changes of place never has that."""
    walk, vertex, _, _ = rows.take(np.lexsort((rows.enter, rows.walk)))
    steps = np.diff(vertex)[np.diff(walk) == 0]
    if len(steps) > TELLING_ROWS and steps.all():
        advice = 'say --rows changes (rows="changes" in Python) if a row is a change of place, or --rows reads'
        raise InputError(f"{title}: no walk has two rows in a row at one vertex; {advice}")


def require_one_unit(rows: Rows, refusal: str) -> None:
    """Durations are taken in the unit of the times only if the stays bear that out."""
    walk, _, enter, leave = rows.take(np.lexsort((rows.enter, rows.walk)))
    until_next = np.diff(enter)
    goes_on = (np.diff(walk) == 0) & (until_next > 0)
    if not FILLED[0] < np.max((leave - enter)[:-1][goes_on] / until_next[goes_on], initial=0) < FILLED[1]:
        raise InputError(refusal)
