"""A log in clock time, as histograms and totals of its stays and excursions."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import and_
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.basics.rounding import amount, counted, significant
from jaxbc.basics.structure import ArrayInput, By, Length, Place, Zone
from jaxbc.errors import InputError, InputWarning
from jaxbc.model.arrays import real_array
from jaxbc.model.display import Display, displayed, short, shown_rows, unless_plain
from jaxbc.model.network import Network
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import on_host
from jaxbc.timelines.records import Doubts, PairTotals, Records, Tallies

TOO_MANY_SENSORS = "this log has too many sensors for a table of all pairs; use reconstruct, outside jit"
_LEAVES = ["edges", "counts", "at_risk", "stay_counts", "stay_at_risk", "_totals", "_doubts", "_with_misses"]


@displayed
@partial(jax.tree_util.register_dataclass, data_fields=_LEAVES, meta_fields=["observed"], drop_fields=["_records"])
@dataclass(frozen=True, eq=False)
class Visits:
    """A log in clock time, as a pytree of histograms and totals of its stays and excursions.

    An excursion lasts from leaving one observed vertex to entering the next. Times are in the log's unit, or in seconds
    if it has dates. In clock time a walk moves from x to y at the rate w_xy / mu_x.

    Attributes:
        edges: The limits of the bins of duration, (bins + 1,).
        counts: `counts[k, i, j]` excursions from observed vertex i to j had a duration in bin k; (bins, b, b). A log
            with thousands of sensors has no histograms, and this is None.
        at_risk: `at_risk[k, i]` excursions from i reached bin k; (bins, b). One that was cut short counts for the part
            that it covers.
        stay_counts: The same as `counts`, for the stays at i; (bins, b).
        stay_at_risk: The same as `at_risk`, for the stays.
        observed: The indices of the observed vertices that the log was cut at.

    Examples:
        >>> visits.observed
        (0,)
    """

    edges: Float[Array, "bins+1"]
    counts: Float[Array, "bins b b"]
    at_risk: Float[Array, "bins b"]
    stay_counts: Float[Array, "bins b"]
    stay_at_risk: Float[Array, "bins b"]
    observed: tuple[int, ...]
    _totals: Totals
    _doubts: Doubts | None = None
    _records: Records | None = field(default=None, repr=False)
    """The rows themselves. They are no part of the pytree, so a copy that JAX makes has none."""
    _with_misses: Any = None
    """The same log, with its forbidden moves as data and not as gaps."""

    @classmethod
    def from_events(
        cls,
        net: Network,
        walk: ArrayInput | None,
        vertex: ArrayInput,
        enter: ArrayInput,
        leave: ArrayInput | None = None,
        *,
        duration: ArrayInput | None = None,
        gap: Length | None = None,
        day_first: bool | None = None,
        place: Place = "row {}".format,
        rows: Literal["stays", "reads", "changes"] | None = None,
        time_format: str | None = None,
        time_unit: str | None = None,
        duration_unit: str | None = None,
        timezone: Zone | None = None,
        by: By = None,
    ) -> "Visits":
        """Read columns with an entry for each stay at a sensor, in any order.

        Args:
            net: The network, with its observed vertices.
            walk: A name or number for each row's walk; None if there is one walk.
            vertex: Labels or positions. A hidden vertex shows only that recording went on, and -1
                marks the last recorded time before an end or a gap.
            enter: When each stay began: numbers, datetimes, or dates as text.
            leave: When it ended. Give this, or `duration`, or neither for single reads and changes of place.
            duration: How long it lasted: numbers or timedeltas.
            gap: Reads of one sensor that are at most this far apart make one stay. Single reads need it.
            day_first: The order in dates such as 01/02/2024, where the log does not show it.
            place: Names a row in messages.
            rows: "changes" if a stay lasts until the walk's next row.
            time_format: As for `read_visits`.
            time_unit: As for `read_visits`.
            duration_unit: As for `read_visits`.
            timezone: As for `read_visits`.
            by: "label" or "position", for integers in `vertex` that could be either.

        Returns:
            The log, cut at the observed vertices.

        Raises:
            InputError: If the columns cannot be a log on this network.

        Examples:
            >>> log = jaxbc.Visits.from_events(net, None, [0, 0], enter=[0, 25], leave=[10, 30])
            >>> log.totals().time.tolist()
            [[15.0, 15.0]]
        """
        from jaxbc.timelines.reading import from_columns  # pandas is slow to import, and histograms need none

        columns = {"walk": walk, "vertex": vertex, "enter": enter, "leave": leave, "duration": duration}
        units = {"time_format": time_format, "time_unit": time_unit, "duration_unit": duration_unit}
        options = {"gap": gap, "day_first": day_first, "rows": rows, "timezone": timezone, **units}
        return visits_of(net, from_columns(net.structure, columns, by, place, **options))

    def totals(self) -> Totals:
        """The number of excursions and stays, and their durations."""
        if self._totals is None:
            raise InputError(TOO_MANY_SENSORS)
        return self._totals

    def _pair_totals(self) -> PairTotals:
        """The sparse totals, in float64."""
        if self._records is not None and self._records.pair_totals is not None:
            return self._records.pair_totals
        *tables, unfinished = (np.asarray(x, float) for x in self.totals())
        source, target = np.nonzero(tables[0])
        return PairTotals(source, target, np.array(tables)[:, source, target], unfinished)

    def _display(self) -> Display:
        b = len(self.observed)
        title = f"Visits: {counted(b, 'observed vertex', 'observed vertices')}"
        if (other := unless_plain(self, title, self.edges, 1)) is not None:
            return other
        records = self._records
        rows = shown_rows(b)
        vertices = [self.observed[k] for k in rows]
        cells = {"vertex index": list(map(str, vertices))}
        if records is not None:
            cells = {"vertex": [short(records.labels[x]) for x in vertices]}
        totals = self._pair_totals()
        for name, is_kind in {"stay": totals.target == b, "excursion": totals.target < b}.items():
            number, _, time, _ = (np.bincount(totals.source, is_kind * x, b)[rows] for x in totals.sums)
            cells[f"{name}s"] = list(map(amount, number.round()))
            cells[f"mean {name}"] = list(map(significant, time / number))
        return Display(title, "" if records is None else records.summary(), cells, b)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the values could come from a log."""
        numbers = (x for x in jax.tree.leaves(on_host(self)) if x.dtype != bool)
        return reduce(and_, (((x >= 0) & (x < np.inf)).all() for x in numbers))


def recut(records: Records, net: Network) -> Visits:
    """The rows of a log, read for other sensors or edges. Their warnings were given when they were first read."""
    from jaxbc.timelines.stays import tally

    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return visits_of(net, tally(net.structure, records, "row {}".format))


def visits_of(net: Network, tallies: Tallies) -> Visits:
    """Wrap the arrays of a log that has been read."""
    totals = None if tallies.counts is None else Totals.of(tallies.totals)
    *histograms, totals = jax.tree.map(lambda x: real_array("times", x), (*tallies[:5], totals))
    edges, counts, at_risk, stay_counts, stay_at_risk = histograms
    sensors = tuple(net.observed.tolist())
    doubts = jax.device_put(tallies.doubts)
    log = Visits(edges, counts, at_risk, stay_counts, stay_at_risk, sensors, totals, doubts, tallies.records)
    return replace(log, _with_misses=visits_of(net, tallies.with_misses)._with_misses if tallies.with_misses else log)
