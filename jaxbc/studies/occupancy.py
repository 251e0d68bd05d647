"""What is made of the rows of a log: each walk's time at each vertex in each period, and a test on its sensors."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from tqdm import tqdm

from jaxbc.basics.rounding import percent
from jaxbc.basics.structure import Length
from jaxbc.errors import InputError, InputWarning, MisfitWarning
from jaxbc.inverse.calls.door import require_data
from jaxbc.inverse.calls.reconstruct import reconstruct
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.posterior import sharing
from jaxbc.inverse.posterior.average import Measured
from jaxbc.inverse.posterior.sharing import Spent
from jaxbc.model import Estimate, Status
from jaxbc.model.display import Cells
from jaxbc.model.network import Network, host_degree
from jaxbc.model.validation import require_network
from jaxbc.model.visits import Visits, recut
from jaxbc.timelines import lengths
from jaxbc.timelines.records import Records
from jaxbc.timelines.stays import Spans, distinct_pairs, spans_of

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 200
"""Behind each interval. Five lie beyond each end."""
ENTRIES_AT_ONCE = 2**25
"""Of the draws for some cells, which then take 256 MB."""
MOST_ROWS = 50_000_000
"""A longer table would not fit in memory."""
CLEAR_LEAD = 0.05
"""On a handful of sensors, an error that is smaller by less than this share is a tie."""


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
    missed = estimate._missed
    hidden = structure.unknown if missed is None else structure.unseen
    rng = np.random.default_rng(0)
    draws = estimate._draws
    if draws is None:
        weights = np.asarray(estimate.weights, float)[None]
        mu = np.maximum(np.asarray(estimate.mu, float), np.finfo(float).tiny)[None]
        (mean,) = sharing.expected_times(structure, weights, mu, spent, None if missed is None else missed[None])
        if estimate._share_spread is None:
            return np.stack([mean, np.nan * mean, np.nan * mean])
        least, greatest, log_sd, _ = (np.asarray(x, float)[hidden] for x in estimate._share_spread)
        if missed is not None:  # the time of the missed stays is as uncertain as their number
            stderr = np.asarray(estimate.detection_stderr) + np.finfo(float).tiny
            is_linked = np.isin(structure.observed, hidden)
            log_sd[len(structure.unknown) :] = (stderr / np.fmax(1 - missed, stderr))[is_linked]
        rivals = np.log(np.where(least > 0, greatest, 1) / np.where(least > 0, least, 1))
        varied = mean * np.exp(np.sqrt(log_sd**2 + rivals**2 / 2) * rng.normal(size=(DRAWS, 1, len(hidden))))
        total = varied.sum(-1, keepdims=True)
        expected = varied * mean.sum(-1, keepdims=True) / np.where(total > 0, total, 1)
        stay = np.maximum(np.asarray(estimate.stay, float)[hidden], np.finfo(float).tiny)
    else:
        chosen = slice(None, None, max(len(draws.mu) // DRAWS, 1))
        weights, mu, stays = (np.asarray(x, float)[chosen] for x in (draws.weights, draws.mu, draws.stay))
        drawn = None if missed is None else np.asarray(draws.detection, float)[chosen]
        expected = np.array(list(sharing.expected_times(structure, weights, mu, spent, drawn)))
        as_given = np.asarray(given.weights, float)
        (plain,) = sharing.expected_times(structure, as_given[None], structure.degrees(as_given)[None], spent)
        mean = sharing.blended(expected.mean(0), plain, float(draws.fallback))
        stay = stays[:, None, hidden]
    low, high = np.quantile(sharing.by_chance(rng, expected, stay, stay_variance), [0.025, 0.975], 0)
    return np.stack([mean, np.minimum(low, mean), np.maximum(high, mean)])


def occupancy(estimate: Estimate, visits: Visits, period: Length | None = None) -> pd.DataFrame:
    """The time that each walk spent at each vertex, in each period.

    Sensors have their measured times. The time that a walk was unseen between two reads is divided among the hidden
    vertices and the missed stays on the way, so each walk's times add up to its recorded time in each period.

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
    unseen = structure.unknown
    if estimate._missed is not None:
        visits, records, unseen = visits._with_misses, visits._with_misses._records, structure.unseen
    net = Network(estimate.weights if estimate._draws is None else estimate._draws.given_weights, structure)
    starts, names = lengths.period_starts(records, period, MOST_ROWS // structure.size)
    at_sensors, hidden = (_cut(spans, starts) for spans in spans_of(net.structure, records))
    cells = np.union1d(at_sensors.cell, hidden.cell)
    if len(cells) * structure.size > MOST_ROWS:
        raise InputError(f"the table would have {len(cells) * structure.size:,} rows; choose a longer period")

    times = np.zeros((3, len(cells), structure.size))
    row = np.searchsorted(cells, at_sensors.cell)
    shape = len(cells), len(structure.observed)
    times[:, :, structure.observed] = csr_array((at_sensors.time, (row, at_sensors.ends[:, 0])), shape).toarray()
    if len(unseen) and len(hidden.time):
        pairs, which = distinct_pairs(hidden.ends, len(structure.observed))
        by_pair = csr_array((hidden.time, (np.searchsorted(cells, hidden.cell), which)), (len(cells), len(pairs)))
        variance = sharing.stay_variance(visits._pair_totals())
        at_once = max(ENTRIES_AT_ONCE // (DRAWS * len(unseen)), 1)
        for first in range(0, len(cells), at_once):
            part = slice(first, first + at_once)
            times[:, part, unseen] += _hidden_times(estimate, Spent(pairs, by_pair[part]), net, variance)

    walk, start = np.divmod(np.repeat(cells, structure.size), len(starts))
    return pd.DataFrame(
        {
            "walk": pd.Index(list(records.walks), tupleize_cols=False)[walk],
            "start": names[start],
            "vertex": pd.Index(list(structure.labels), tupleize_cols=False)[np.tile(range(structure.size), len(cells))],
            **dict(zip(("time", "low", "high"), times.reshape(3, -1), strict=True)),
        }
    )


def cross_validate(net: Network, visits: Visits, *, progress: bool = False, **options: Any) -> pd.DataFrame:
    """Hide each sensor in turn, and estimate its share of the time from the others.

    It takes as long as one `reconstruct` for each sensor and one more, less the compilation.

    Args:
        net: The network, with at least two observed vertices.
        visits: The log, as `read_visits` or `Visits.from_events` gave it.
        progress: Whether to show a progress bar on standard error.
        **options: Passed on to `reconstruct`, such as `key` or `weight_spread`.

    Returns:
        A data frame with a row for each sensor: `vertex`, its `measured` share of all the time, the `share` that is
        estimated when it is hidden with the 95% interval `low` to `high`, and `by_degree`, the share that it gets if
        the hidden time is divided by degree. A sensor that the others cannot stand in for has no estimate.

    Raises:
        InputError: If there is only one sensor, or the log does not belong to the network.

    Examples:
        >>> two = net.with_observed([0, 2])
        >>> table = jaxbc.cross_validate(two, jaxbc.Visits.from_events(two, *stays), weight_spread=0)
        >>> bool(abs(table["share"] / table["measured"] - 1).max() < 0.3)
        True
    """
    require_network(net)
    records = require_records(visits, "cross_validate")
    require_data(net, kind_of(visits))
    if len(net.observed) < 2:
        raise InputError("cross_validate hides each sensor in turn, so it needs at least two")
    measured = Measured.of(net, visits)
    shares = measured.sensor_time / (measured.sensor_time.sum() + measured.spent.time.sum())
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        whole = reconstruct(net, None, visits, **options)
    if (detection := whole._missed) is not None:
        shares /= detection
        stated = {net.labels[x]: chance for x, chance in zip(net.observed, detection, strict=True)}
        options["detection"] = "fit" if np.asarray(whole.detection_stderr).any() else stated  # or it would leak
    degree = host_degree(net)
    rows = []
    for k, vertex in enumerate(tqdm(net.observed, "hiding each sensor", unit="sensor", disable=not progress)):
        others = np.delete(np.arange(len(shares)), k)
        row = {"vertex": net.labels[vertex], "measured": shares[k]}
        row |= dict.fromkeys(("share", "low", "high", "by_degree"), np.nan)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MisfitWarning)
                fewer = net.with_observed(net.observed[others], by="position")
                estimate = reconstruct(fewer, None, recut(records, fewer), **options)
        except InputError as error:
            warnings.warn(f"{net.labels[vertex]!r} cannot be hidden: {error}", InputWarning, stacklevel=2)
        else:
            low, high = (float(np.asarray(x)[vertex]) for x in estimate.share_interval())
            by_degree = (1 - shares[others].sum()) * degree[vertex] / degree[fewer.structure.unknown].sum()
            row |= {
                "share": float(np.asarray(estimate.share)[vertex]),
                "low": low,
                "high": high,
                "by_degree": by_degree,
            }
        rows.append(row)
    return pd.DataFrame(rows)


def cross_validation_table(table: "pd.DataFrame") -> Cells:
    """A 95% interval is about four standard errors wide."""
    error = (table["high"] - table["low"]) / 4
    shares = {name: list(map(percent, table[name], error)) for name in table.columns.drop("vertex")}
    return {"vertex": list(map(str, table["vertex"])), **shares}


def cross_validation_sentence(table: "pd.DataFrame") -> str:
    """Whether the method beat the guess by degree, on the sensors that could be hidden."""
    table = table.dropna()
    if not len(table) or not table["measured"].sum():
        return "No sensor could be hidden to test the method."
    method, guess = (abs(table[x] - table["measured"]).sum() / table["measured"].sum() for x in ("share", "by_degree"))
    covered = ((table["low"] <= table["measured"]) & (table["measured"] <= table["high"])).sum()
    outcome = "beats" if method < (1 - CLEAR_LEAD) * guess else "does no better than"
    return (
        f"With each sensor hidden in turn, the method {outcome} a guess by degree: it misses their measured shares by "
        f"{method:.0%}, against {guess:.0%}, and {covered:,} of its {len(table):,} intervals hold."
    )
