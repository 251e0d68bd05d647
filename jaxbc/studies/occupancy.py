"""The time that each walk spent at each vertex, in each period."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxbc.basics.types import Length
from jaxbc.errors import InputError
from jaxbc.inverse.posterior import hidden_time
from jaxbc.inverse.posterior.hidden_time import Spent
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.status import Status
from jaxbc.model.visits import Visits
from jaxbc.timelines import periods
from jaxbc.timelines.records import Records
from jaxbc.timelines.spans import Spans, distinct_pairs, spans_of

DRAWS = 200
"""Behind each interval. Five lie beyond each end."""
ENTRIES_AT_ONCE = 2**25
"""Of the draws for some cells, which then take 256 MB."""
MOST_ROWS = 50_000_000
"""A longer table would not fit in memory."""


def require_records(visits: object, function: str) -> Records:
    """The rows of a log in clock time."""
    if not isinstance(visits, Visits):
        raise InputError(f"{function} needs Visits, a log in clock time, not {type(visits).__name__}")
    if visits._records is None:
        raise InputError(f"{function} needs the log as it was read; a copy made by JAX has lost its rows")
    return visits._records


class _Pieces(NamedTuple):
    """Spans, cut at the starts of the periods."""

    cell: Int[np.ndarray, "k"]
    """walk * periods + period."""
    ends: Int[np.ndarray, "k 2"]
    time: Float[np.ndarray, "k"]


def _cut(spans: Spans, starts: Float[np.ndarray, "periods"]) -> _Pieces:
    first = np.searchsorted(starts, spans.start, side="right") - 1
    count = np.maximum(np.searchsorted(starts, spans.stop) - first, 1)
    span = np.repeat(np.arange(len(first)), count)
    period = first[span] + np.arange(len(span)) - (np.cumsum(count) - count)[span]
    stops = np.append(starts[1:], np.inf)
    time = np.minimum(spans.stop[span], stops[period]) - np.maximum(spans.start[span], starts[period])
    return _Pieces(spans.walk[span].astype(np.int64) * len(starts) + period, spans.ends[span], time)


def _hidden_times(
    estimate: Estimate, spent: Spent, given: Network, stay_variance: float
) -> Float[np.ndarray, "3 cells m"]:
    """The time and its 95% interval. An estimate without draws gets some from its error bars."""
    structure = estimate.structure
    hidden = structure.unknown
    rng = np.random.default_rng(0)
    draws = estimate._draws
    if draws is None:
        weights = np.asarray(estimate.weights, float)[None]
        mu = np.maximum(np.asarray(estimate.mu, float), np.finfo(float).tiny)[None]
        (mean,) = hidden_time.expected_times(structure, weights, mu, spent)
        if estimate._share_spread is None:
            return np.stack([mean, np.nan * mean, np.nan * mean])
        least, greatest, log_sd, _ = (np.asarray(x, float)[hidden] for x in estimate._share_spread)
        rivals = np.log(np.where(least > 0, greatest, 1) / np.where(least > 0, least, 1))
        varied = mean * np.exp(np.sqrt(log_sd**2 + rivals**2 / 2) * rng.normal(size=(DRAWS, 1, len(hidden))))
        total = varied.sum(-1, keepdims=True)
        expected = varied * mean.sum(-1, keepdims=True) / np.where(total > 0, total, 1)
        stay = np.maximum(np.asarray(estimate.stay, float)[hidden], np.finfo(float).tiny)
    else:
        chosen = slice(None, None, max(len(draws.mu) // DRAWS, 1))
        weights, mu, stays = (np.asarray(x, float)[chosen] for x in (draws.weights, draws.mu, draws.stay))
        expected = np.array(list(hidden_time.expected_times(structure, weights, mu, spent)))
        as_given = np.asarray(given.weights, float)
        (plain,) = hidden_time.expected_times(structure, as_given[None], structure.degrees(as_given)[None], spent)
        mean = (1 - float(draws.fallback)) * expected.mean(0) + float(draws.fallback) * plain
        stay = stays[:, None, hidden]
    low, high = np.quantile(hidden_time.by_chance(rng, expected, stay, stay_variance), [0.025, 0.975], 0)
    return np.stack([mean, np.minimum(low, mean), np.maximum(high, mean)])


def occupancy(estimate: Estimate, visits: Visits, period: Length | None = None) -> pd.DataFrame:
    """The time that each walk spent at each vertex, in each period.

    Sensors have their measured times. The time that a walk was hidden between two sensors is divided among the
    vertices on the way, so each walk's times add up to its recorded time in each period.

    Args:
        estimate: From `reconstruct` or `direct`, for the same network and sensors.
        visits: The log, as `read_visits` or `Visits.from_events` gave it.
        period: The length of a period: a number in the log's unit, or a duration such as "12h" if that unit is known.
            Periods start at midnight of the first day if the log has dates, and otherwise at multiples of their
            length. By default the whole log is one period.

    Returns:
        A data frame with a row for each vertex, in each period in which a walk was recorded. Its columns are `walk`,
        `start` of the period, `vertex`, `time` in the log's unit, and `low` and `high`, its 95% interval.

    Raises:
        InputError: If the estimate failed, does not belong to the log, or the period cannot be used.

    Examples:
        >>> table = jaxbc.occupancy(jaxbc.direct(net, None, visits), visits, period=1000)
        >>> table.columns.tolist()
        ['walk', 'start', 'vertex', 'time', 'low', 'high']
    """
    records = require_records(visits, "occupancy")
    if not isinstance(estimate, Estimate) or estimate.weights is None:
        raise InputError(f"estimate must come from reconstruct or direct, not be {type(estimate).__name__}")
    estimate._require_single()
    structure = estimate.structure
    if visits.observed != tuple(structure.observed.tolist()) or len(records.labels) != structure.size:
        raise InputError("the estimate was made for another network or observed set than the log")
    if int(estimate.status) >= Status.FAILED:
        raise InputError(f"there is no estimate to share the time by. {estimate.message}")
    net = Network(estimate.weights if estimate._draws is None else estimate._draws.given_weights, structure)
    starts, names = periods.period_starts(records, period, MOST_ROWS // structure.size)
    at_sensors, hidden = (_cut(spans, starts) for spans in spans_of(net.structure, records))
    cells = np.union1d(at_sensors.cell, hidden.cell)
    if len(cells) * structure.size > MOST_ROWS:
        raise InputError(f"the table would have {len(cells) * structure.size:,} rows; choose a longer period")

    times = np.zeros((3, len(cells), structure.size))
    row = np.searchsorted(cells, at_sensors.cell)
    shape = len(cells), len(structure.observed)
    times[:, :, structure.observed] = csr_array((at_sensors.time, (row, at_sensors.ends[:, 0])), shape).toarray()
    if len(structure.unknown) and len(hidden.time):
        pairs, which = distinct_pairs(hidden.ends, len(structure.observed))
        by_pair = csr_array((hidden.time, (np.searchsorted(cells, hidden.cell), which)), (len(cells), len(pairs)))
        variance = hidden_time.stay_variance(visits._pair_totals())
        at_once = max(ENTRIES_AT_ONCE // (DRAWS * len(structure.unknown)), 1)
        for first in range(0, len(cells), at_once):
            part = slice(first, first + at_once)
            times[:, part, structure.unknown] = _hidden_times(estimate, Spent(pairs, by_pair[part]), net, variance)

    walk, start = np.divmod(np.repeat(cells, structure.size), len(starts))
    return pd.DataFrame(
        {
            "walk": pd.Index(list(records.walks), tupleize_cols=False)[walk],
            "start": names[start],
            "vertex": pd.Index(list(structure.labels), tupleize_cols=False)[np.tile(range(structure.size), len(cells))],
            **dict(zip(("time", "low", "high"), times.reshape(3, -1), strict=True)),
        }
    )
