"""What a sweep returns: its rows, and what they add up to.

Errors have long tails, so two methods on the same draws are compared by signs and ranks alone.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxbc.basics.rounding import amount, counted, rough_percent, significant
from jaxbc.errors import InputError, some, whole_number
from jaxbc.files.tables.sweeps import COLUMNS, Chunk, SweepFolder
from jaxbc.files.text.source import Path
from jaxbc.model import Network, Passages, Status
from jaxbc.model.display import Display, displayed, shown_rows
from jaxbc.numerics import guest
from jaxbc.numerics.guest import own_settings
from jaxbc.studies.sweeps import draws, vertices
from jaxbc.studies.sweeps.plan import Cell, Plan

LEVEL = 0.95
"""That of every interval in jaxbc's tables."""
IN_BATCHES = "in batches"
DRAW_BY_DRAW = "draw by draw"
"""How a method runs."""
SAME_DATA = 1e-4
"""Histograms whose ``frne`` agree within this share are the same. Those of two samplers differ by about a tenth."""


class Comparison(NamedTuple):
    """Of one method against another."""

    draws: int
    """Those in which at least one of them has an estimate."""
    wins: float
    """The share of them in which the first has the smaller error. A tie counts half."""
    ratio: float
    """The median of the first one's error over the other's."""
    ratio_low: float
    ratio_high: float


def compare(one: Float[np.ndarray, "draws"], other: Float[np.ndarray, "draws"]) -> Comparison:
    """No estimate counts as an infinite error.

    The number of n ratios that lie below their true median is binomial with the chance 1/2. So the k-th least ratio is
    above it with the chance P(B < k), whatever their distribution, and the interval takes the greatest k that allows.
    """
    from scipy.special import bdtr

    errors = np.array([one, other], float)
    errors = errors[:, np.isfinite(errors).any(0)]
    one, other = np.where(np.isnan(errors), np.inf, errors)
    n = len(one)
    if not n:
        return Comparison(0, np.nan, np.nan, np.nan, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratios = np.sort(np.where(one == other, 0, np.log(one) - np.log(other)))
        median = np.median(log_ratios)
    k = bisect_right(range(n), (1 - LEVEL) / 2, key=lambda count: bdtr(count, n, 0.5))
    low, high = (log_ratios[k - 1], log_ratios[-k]) if k else (-np.inf, np.inf)
    return Comparison(n, np.mean(1 - np.sign(log_ratios)) / 2, *np.exp([median, low, high]))


class _Pooled(NamedTuple):
    """One pass over the chunks. A problem is a draw with one number of sensors, and a cell is one of its rows."""

    network: Int[np.ndarray, "problems"]
    sensors: Int[np.ndarray, "problems"]
    kept: dict[str, Float[np.ndarray, "problems cells"]]
    """The columns whose percentiles are wanted."""
    sums: dict[str, Float[np.ndarray, "counts cells"]]


def _from_json(name: object) -> Hashable:
    return tuple(map(_from_json, name)) if isinstance(name, list) else name


def _share(part: Float[np.ndarray, "*shape"], whole: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "_"]:
    return np.ravel(part / np.where(whole > 0, whole, np.nan))


@displayed
@dataclass(frozen=True, eq=False)
class Sweep:
    """The results of a sweep. Those in a folder are read only when asked for."""

    settings: dict[str, Any]
    _chunks: Iterable[tuple[int, Chunk]] = field(repr=False)
    _plan: Plan | None = field(default=None, repr=False)

    @cached_property
    def _names(self) -> pd.Index:
        stored = [_from_json(x["name"]) for x in self.settings["networks"]]
        return pd.Index(self._plan and self._plan.names or stored, tupleize_cols=False)

    @cached_property
    def _turns(self) -> Int[np.ndarray, "networks turns"]:
        """The numbers of sensors that a draw on each network is run with."""
        return np.array([self.settings["sensors"] or [len(x["observed"] or ())] for x in self.settings["networks"]])

    @cached_property
    def _counts(self) -> list[int]:
        """All numbers of sensors, in the order of ``summary``."""
        return self.settings["sensors"] or np.unique(self._turns).tolist()

    @cached_property
    def _cells(self) -> pd.DataFrame:
        walks = [np.inf if count is None else count for count in self.settings["walks"]]
        levels = {"walks": walks, "steps": self.settings["steps"]}
        if isinstance(self.settings.get("weight_error"), list):
            levels["weight_error"] = self.settings["weight_error"]
        return pd.DataFrame(product(*levels.values(), self.settings["methods"]), columns=[*levels, "method"])

    @cached_property
    def _runs(self) -> dict[str, str]:
        """How each of the user's own methods ran."""
        return {name: x["runs"] for name, x in self.settings.get("functions", {}).items() if "runs" in x}

    def _problems(self, first: int, chunk: Chunk) -> tuple[pd.DataFrame, dict[str, Shaped[np.ndarray, "_ cells"]]]:
        """A chunk's problems, and its columns. Stored chunks may have neither ``coverage`` nor ``wrong``."""
        draw = first + np.arange(len(chunk["error"]))
        sensors = self._turns[draw % len(self._turns)]
        draw = np.repeat(draw, sensors.shape[1])
        problems = pd.DataFrame({"draw": draw, "network": draw % len(self._turns), "sensors": sensors.ravel()})
        absent = np.full(chunk["error"].shape, np.nan)
        names = [*COLUMNS, *["bound"] * ("bound" in self.settings)]
        return problems, {name: chunk.get(name, absent).reshape(len(problems), len(self._cells)) for name in names}

    def tables(self) -> Iterator[pd.DataFrame]:
        """``table``, a chunk at a time."""
        return (self._table(*chunk) for chunk in self._chunks)

    def _table(self, first: int, chunk: Chunk) -> pd.DataFrame:
        statuses = np.array([status.name.lower() for status in Status])
        problems, columns = self._problems(first, chunk)
        table = problems.merge(self._cells, how="cross").assign(**{x: y.ravel() for x, y in columns.items()})
        table = table.assign(status=statuses[table["status"]], network=self._names[table["network"]])
        return table[["draw", *self._cells, *columns, "network", "sensors"]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each draw, setting and method, as ``docs/sweeps.md`` describes."""
        return pd.concat(self.tables(), ignore_index=True)

    def _require_vertices(self) -> None:
        if "by_vertex" not in self.settings:
            raise InputError("this sweep has not kept its vertices; run it with by_vertex=True (--by-vertex)")

    def vertex_tables(self) -> Iterator[pd.DataFrame]:
        """``vertices``, a chunk at a time."""
        self._require_vertices()
        stored = [list(map(_from_json, x["labels"])) for x in self.settings["networks"]]
        labels = stored if self._plan is None else [net.labels for net in self._plan.networks]
        case = ["draw", *self._cells, "network", "sensors"]
        return (vertices.table(self._table(*x)[case], x[1], labels) for x in self._chunks)

    @cached_property
    def vertices(self) -> pd.DataFrame:
        """With ``by_vertex``, each row of ``table`` for each vertex: its distance, its true mu and its estimate."""
        return pd.concat(self.vertex_tables(), ignore_index=True)

    @cached_property
    def by_distance(self) -> pd.DataFrame:
        """With ``by_vertex``, the errors of ``summary`` for the vertices at each distance from the sensors."""
        self._require_vertices()
        found = vertices.by_distance((self._problems(*x)[0]["sensors"].to_numpy(), x[1]) for x in self._chunks)
        return pd.concat([self._cells.iloc[found.pop("cell")].reset_index(drop=True), found], axis=1)

    @cached_property
    def _pooled(self) -> _Pooled:
        shape = len(self._counts), len(self._cells)
        sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        kept = defaultdict(list)
        for first, chunk in self._chunks:
            problems, columns = self._problems(first, chunk)
            has_count = np.equal.outer(self._counts, problems["sensors"].to_numpy()).astype(float)
            terms = {
                "draws": np.ones(columns["error"].shape),
                "flagged": columns["status"] > Status.PARTIAL,
                "covered": columns["coverage"],
                "with intervals": np.isfinite(columns["coverage"]),
                "wrong": columns["wrong"] * columns["resolved"],
                "resolved": np.isfinite(columns["wrong"]) * columns["resolved"],
            }
            for name, values in terms.items():
                sums[name] += has_count @ np.nan_to_num(values)
            compiling, running = np.moveaxis(chunk["seconds"].reshape(*shape, 2), -1, 0)
            sums["compiling"] += compiling
            sums["running"] += running
            for name in ("network", "sensors"):
                kept[name].append(problems[name].to_numpy(np.int32))
            for name in {"error", "guess_error", "bound"} & set(columns):
                kept[name].append(columns[name].astype(np.float32))
        whole = {name: np.concatenate(kept.pop(name)) for name in list(kept)}
        return _Pooled(whole.pop("network"), whole.pop("sensors"), whole, dict(sums))

    def _percentiles(self, chosen: Shaped[np.ndarray, "_"]) -> pd.DataFrame:
        """A row for each cell, over some problems."""
        columns = {name: pd.DataFrame(values[chosen], copy=False) for name, values in self._pooled.kept.items()}
        errors = columns["error"]
        rows = self._cells.assign(
            draws=len(errors),
            error_p10=errors.quantile(0.1),
            error_median=errors.median(),
            error_p90=errors.quantile(0.9),
            guess_median=columns["guess_error"].median(),
        )
        return rows.assign(bound_median=columns["bound"].median()) if "bound" in columns else rows

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each setting and method: the errors, failures and times."""
        sums = self._pooled.sums
        parts = [self._percentiles(self._pooled.sensors == count) for count in self._counts]
        summary = pd.concat(parts, ignore_index=True).assign(
            flagged=_share(sums["flagged"], sums["draws"]),
            ms_per_draw=1e3 * _share(sums["running"], sums["draws"]),
            compile_seconds=sums["compiling"].ravel(),
            coverage=_share(sums["covered"], sums["with intervals"]),
            wrong=_share(sums["wrong"], sums["resolved"]),
            sensors=np.repeat(self._counts, len(self._cells)),
        )
        return (
            summary.assign(runs=[self._runs.get(x, IN_BATCHES) for x in summary["method"]]) if self._runs else summary
        )

    def _remarks(self) -> str:
        """What a reader of the times must know."""
        slow = some(repr(name) for name, runs in self._runs.items() if runs == DRAW_BY_DRAW)
        return slow and f"Without being traced, {slow} ran {DRAW_BY_DRAW}: the time is that of a plain call."

    @cached_property
    def by_network(self) -> pd.DataFrame:
        """The errors of ``summary``, for each network that has a draw."""
        problems = pd.DataFrame({"network": self._pooled.network, "sensors": self._pooled.sensors})
        groups = problems.groupby(["network", "sensors"]).indices
        parts = [self._percentiles(rows).assign(network=k, sensors=count) for (k, count), rows in groups.items()]
        table = pd.concat(parts, ignore_index=True)
        return table.assign(network=self._names[table["network"]])

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Each two methods on the same draws: how often the first wins, and the ratio of their errors and times."""
        methods = self.settings["methods"]
        times = self.summary["ms_per_draw"].to_numpy().reshape(len(self._counts), -1)
        rows = []
        for count, ms in zip(self._counts, times, strict=True):
            errors = self._pooled.kept["error"][self._pooled.sensors == count].T
            for first in range(0, len(self._cells), len(methods)):
                for one, other in combinations(range(first, first + len(methods)), 2):
                    found = compare(errors[one], errors[other])
                    rows.append([count, *self._cells.iloc[one], methods[other - first], *found, ms[one] / ms[other]])
        return pd.DataFrame(rows, columns=["sensors", *self._cells, "other", *Comparison._fields, "time_ratio"])

    def _display(self) -> Display:
        rows = self.summary.iloc[shown_rows(len(self.summary))]
        cells = {"method": rows["method"].tolist()}
        cells |= {name: list(map(amount, rows[name])) for name in ("sensors", *self._cells.columns[:-1])}
        cells |= {name: list(map(rough_percent, rows[name])) for name in ("error_median", "error_p90", "flagged")}
        cells["ms_per_draw"] = [significant(x, 2) for x in rows["ms_per_draw"]]
        done = len(self._pooled.sensors) // self._turns.shape[1]
        part = f"{done:,} of " * (done < self.settings["draws"])
        title = f"Sweep: {part}{counted(self.settings['draws'], 'draw')} on {counted(len(self._names), 'network')}"
        tables = (
            f"The tables are summary, pairs, by_network{', by_distance, vertices' * ('by_vertex' in self.settings)}"
        )
        return Display(title, self._remarks(), cells, len(self.summary), f"{tables} and table.")

    def problem(
        self,
        draw: int,
        *,
        sensors: int | None = None,
        walks: float | None = None,
        steps: int | None = None,
        weight_error: float | None = None,
    ) -> tuple[Network, Float[Array, "n"], Passages]:
        """The problem behind a row: the network as the methods got it, the true mu, and the data.

        A setting may be left out if the sweep has only one value for it. A row is refused if its data cannot be drawn
        again, as those of another version may not.
        """
        plan = self._plan
        if plan is None:
            raise InputError("a folder does not hold its networks; call sweep with the same arguments, which resumes")
        draw = whole_number("draw", draw, 0, plan.draws - 1)
        count = _chosen("sensors", sensors, self._turns[draw % len(self._turns)].tolist())
        amounts = _chosen("walks", walks, plan.walks), _chosen("steps", steps, plan.steps)
        cell = Cell(*amounts, _chosen("weight_error", weight_error, plan.weight_errors))
        with own_settings(), guest.working_at(None), jax.enable_x64(plan.dtype == np.float64):
            net, mu, data, frne = draws.problem(plan, draw, count if plan.sensors else None, cell)
        for first, chunk in self._chunks:
            if first <= draw < first + len(chunk["frne"]):
                stored = self._table(first, chunk).groupby(["draw", "sensors", "walks", "steps"])["frne"].first()
                if not np.isclose(stored[draw, count, *amounts], frne, rtol=SAME_DATA, equal_nan=True):
                    raise InputError(
                        f"draw {draw} was made by another version, device or function, and this one draws other "
                        "histograms; to look into it, delete its chunk from the folder and resume"
                    )
                break
        return net, mu, data


def _chosen(name: str, value: Any, values: Any) -> Any:
    if value is None and len(values) == 1:
        return values[0]
    if value not in values:
        raise InputError(f"{name} must be one of the sweep's, {list(values)}, not {value!r}")
    return values[values.index(value)]


def read_sweep(folder: Path) -> Sweep:
    """Open a sweep folder, finished or not.

    Args:
        folder: What `sweep` was given as `out`.

    Returns:
        The results, as `sweep` gives them.

    Raises:
        InputError: If it is no sweep folder, or is damaged.

    Examples:
        >>> _ = jaxbc.sweep(net, 4, steps=9, methods=["direct"], out="study", progress=False)
        >>> len(jaxbc.read_sweep("study").table)
        4
    """
    store = SweepFolder(folder)
    settings = store.settings()
    if not store.ranges():
        raise InputError(f"{folder} holds no finished chunk yet")
    return Sweep(settings, store)
