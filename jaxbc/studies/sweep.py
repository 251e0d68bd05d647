"""Draw many random problems, solve each by every method, and compare."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Shaped
from tqdm import tqdm

from jaxbc.errors import InputError, whole_number
from jaxbc.files.tables.sweeps import Chunk, SweepFolder
from jaxbc.files.text.source import Path
from jaxbc.forward.multinomial import require_sampler
from jaxbc.inverse.control.direct import working_numbers
from jaxbc.model import limits
from jaxbc.model.estimate import Status
from jaxbc.model.labelled import rows_by_label
from jaxbc.model.network import Network, require_weights
from jaxbc.model.validation import require_mu, require_network
from jaxbc.numerics import devices
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.studies import processes
from jaxbc.studies.draws import Plan, Runner
from jaxbc.studies.methods import DEFAULT, NAMES, resolve

CPU_DRAWS = 2**9
GPU_DRAWS = 2**15
"""The most in a chunk, for each core or GPU: enough to keep it busy, and few enough that a stop loses little."""
CHUNK_BYTES = 2**27
"""The most that the histograms of a chunk take on each host."""
_COLUMNS = ("error", "status", "condition", "resolved", "guess_error", "frne", "coverage", "wrong")


def _column(chunk: Chunk, name: str) -> np.ndarray:
    """Chunks of release 0.1 have neither ``coverage`` nor ``wrong``."""
    return chunk[name] if name in chunk else np.full(chunk["error"].shape, np.nan)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The results of a sweep. Those in a folder are read only when asked for."""

    settings: dict[str, Any]
    _chunks: Iterable[tuple[int, Chunk]]

    def _combinations(self) -> pd.DataFrame:
        walks = [np.inf if count is None else count for count in self.settings["walks"]]
        rows = product(walks, self.settings["steps"], self.settings["methods"])
        return pd.DataFrame(rows, columns=["walks", "steps", "method"])

    def tables(self) -> Iterator[pd.DataFrame]:
        """``table``, a chunk at a time."""
        combinations = self._combinations()
        names = np.array([status.name.lower() for status in Status])
        for first, chunk in self._chunks:
            draws = pd.DataFrame({"draw": first + np.arange(len(chunk["error"]))})
            table = draws.merge(combinations, how="cross").assign(
                **{name: _column(chunk, name).ravel() for name in _COLUMNS}
            )
            yield table.assign(status=names[table["status"]])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each draw, number of walks, horizon and method. ``docs/sweeps.md`` describes the columns."""
        return pd.concat(self.tables(), ignore_index=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each number of walks, horizon and method: the spread of the errors, the failures and the times."""
        summary = self._combinations()
        errors = []
        guesses = []
        failed = np.zeros(len(summary))
        seconds = np.zeros((len(summary), 2))
        shares = np.zeros((2, 2, len(summary)))
        for _, chunk in self._chunks:
            for sums, name, weight in zip(shares, ("coverage", "wrong"), (1, chunk["resolved"]), strict=True):
                values = _column(chunk, name)
                sums += [np.nansum(weight * x, 0).ravel() for x in (values, np.isfinite(values))]
            errors.append(chunk["error"].reshape(-1, len(summary)).astype(np.float32))
            guesses.append(chunk["guess_error"][:, 0, 0, 0].astype(np.float32))
            failed += np.sum(chunk["status"] > Status.PARTIAL, 0).ravel()
            seconds += chunk["seconds"].reshape(-1, 2)
        coverage, wrong = shares[:, 0] / np.where(shares[:, 1] > 0, shares[:, 1], np.nan)
        table = pd.DataFrame(np.concatenate(errors), copy=False)
        return summary.assign(
            draws=len(table),
            error_p10=table.quantile(0.1),
            error_median=table.median(),
            error_p90=table.quantile(0.9),
            guess_median=pd.Series(np.concatenate(guesses)).median(),
            flagged=failed / len(table),
            ms_per_draw=1e3 * seconds[:, 1] / len(table),
            compile_seconds=seconds[:, 0],
            coverage=coverage,
            wrong=wrong,
        )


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


@entry_point
def sweep(
    net: Network,
    draws: int | None = None,
    *,
    seed: int = 0,
    weights: Shaped[Any, "#draws edges"] = None,
    mu: Shaped[Any, "#draws n"] = None,
    weight_range: tuple[float, float] | None = None,
    ratio_range: tuple[float, float] = (1.0, 2.0),
    walks: float | Iterable[float] = 10**6,
    steps: int | Iterable[int] = 17,
    methods: Iterable[str] = DEFAULT,
    out: Path | None = None,
    chunk: int | None = None,
    progress: bool = True,
    weight_error: float = 0.0,
    sampler: Literal["stable", "fast"] = "stable",
) -> Sweep:
    """Run every method on the same data, for each draw, number of walks and horizon, on all cores or devices.

    Args:
        net: The network, with its n vertices, of which b are observed.
        draws: How many random problems to solve. By default it is the number of rows in `weights` or `mu`.
        seed: A draw depends only on this and on its index.
        weights: Given weights: (edges,) for all draws, or (draws, edges).
        mu: Given mu: (n,) for all draws, or (draws, n). A series or a data frame is matched by label.
        weight_range: Each weight is multiplied by a uniform factor from it: by default (0.5, 1.5), and (1, 1) if
            `weights` or `mu` is given.
        ratio_range: Unless `mu` is given, mu / deg is uniform in it.
        walks: The walks for each ordered pair, or several such numbers. `inf` means exact data.
        steps: The horizon, or several.
        methods: Any of "direct", "direct_prior", "direct_refine_K" with a number K, "least_squares", "reconstruct" and
            "reconstruct_fit_weights".
        out: A folder for finished chunks. Calling again with the same settings resumes.
        chunk: The draws that are held at once. It changes no result.
        progress: Whether to show a progress bar.
        weight_error: The methods are given weights with log-normal errors of this spread.
        sampler: As for `sample`.

    Returns:
        The results. `table` is a data frame with a row for each draw, number of walks, horizon and method; `tables()`
        gives it a chunk at a time; `summary` pools the draws; and `settings` says how they were made.

    Raises:
        InputError: If a setting is not valid, or the folder has other settings or is in use.

    Examples:
        >>> jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False).summary["method"].tolist()
        ['direct']
    """
    if weight_range is None:
        weight_range = (0.5, 1.5) if weights is None and mu is None else (1.0, 1.0)
    plan = _plan(net, draws, seed, weights, mu, weight_range, ratio_range, walks, steps, methods, weight_error, sampler)
    # Hosts may differ, and they must agree on the chunks.
    size = processes.least(_draws_a_host(plan)) * jax.process_count() if chunk is None else whole_number("chunk", chunk)
    runner = Runner(plan, min(plan.draws, size) if chunk is not None else -(-plan.draws // -(-plan.draws // size)))
    settings = _settings(plan)
    leader = jax.process_index() == 0
    store = None if out is None else SweepFolder(out)
    in_memory: list[tuple[int, Chunk]] = []
    with ExitStack() as stack:
        gaps = [(0, plan.draws)]
        try:
            if store is not None and leader:
                gaps = stack.enter_context(store.writing(settings))
        except InputError:
            processes.from_leader(-1, -1)
            raise
        todo = (
            (first, min(first + runner.size, stop)) for start, stop in gaps for first in range(start, stop, runner.size)
        )
        done = plan.draws - sum(stop - start for start, stop in gaps)
        bar = stack.enter_context(tqdm(total=plan.draws, initial=done, unit="draw", disable=not (progress and leader)))
        while (span := processes.from_leader(*next(todo, (0, 0))))[1] > 0:
            result = runner.run(*span)
            if store is None:
                in_memory.append((span[0], result))
            elif leader:
                store.add(span[0], result)
            bar.update(span[1] - span[0])
        if span[1] < 0:
            raise InputError(f"process 0 refused the folder {out}; its message says why")
    return Sweep(settings, in_memory if store is None else store)


def _draws_a_host(plan: Plan) -> int:
    busy = CPU_DRAWS * devices.cpu_threads() if devices.is_cpu() else GPU_DRAWS * len(devices.local())
    return int(np.clip(CHUNK_BYTES / (8 * max(plan.steps) * len(plan.net.observed) ** 2), 1, busy))


def _listed(name: str, values: Any) -> tuple[Any, ...]:
    listed = (values,) if np.isscalar(values) else tuple(values)
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{name} must list at least one value, and none twice, not {values!r}")
    return listed


def _range(name: str, values: Any, least: float) -> tuple[float, float]:
    if np.shape(values) != (2,) or not least <= values[0] <= values[1] < np.inf or not values[1] > 0:
        raise InputError(f"{name} must be a pair with {least:g} <= low <= high, not {values!r}")
    return float(values[0]), float(values[1])


def _rows(name: str, values: Any, width: int, draws: int | None) -> Shaped[np.ndarray, "#draws width"]:
    rows = np.atleast_2d(np.asarray(values, float))
    if rows.shape[1:] != (width,) or draws is not None and len(rows) not in (1, draws):
        raise InputError(f"{name} must have shape ({width},) or ({draws or 'draws'}, {width}), not {np.shape(values)}")
    return rows


def _plan(
    net: Network,
    draws: Any,
    seed: int,
    weights: Any,
    mu: Any,
    factors: Any,
    ratios: Any,
    walks: Any,
    steps: Any,
    methods: Any,
    weight_error: Any,
    sampler: Any,
) -> Plan:
    require_network(net)
    if not len(net.structure.unknown):
        raise InputError("the network has no hidden vertex that a walk can reach")
    draws = draws if draws is not None else next((len(x) for x in (weights, mu) if np.ndim(x) == 2), None)
    if mu is not None:
        mu = rows_by_label("mu", mu, net.labels)
    weights = _rows("weights", net.weights if weights is None else weights, len(net.edges), draws)
    if len(weights) == 1:
        require_weights(weights[0], net.edges, net.labels)
    if mu is not None:
        mu = _rows("mu", mu, net.structure.size, draws)
        if len(mu) == len(weights) == 1:
            require_mu(net.with_weights(weights[0] * factors[1]), mu[0])
    methods = _listed("methods", methods)
    if not all(isinstance(name, str) and resolve(name) for name in methods):
        raise InputError(f"methods must be among {NAMES}, not {methods!r}")
    if not isinstance(weight_error, int | float) or not 0 <= weight_error < np.inf:
        raise InputError(f"weight_error must be a number that is not negative, not {weight_error!r}")
    steps = tuple(whole_number("steps", count, most=limits.STEPS) for count in _listed("steps", steps))
    limits.require_cells(max(steps), len(net.observed))
    if any(name.startswith("direct") for name in methods):
        limits.require_memory("direct", working_numbers(net.structure, max(steps)), "Leave it out of the methods.")
    walks = tuple(x if x == np.inf else whole_number("walks", x, most=2 / epsilon()) for x in _listed("walks", walks))
    draws = whole_number("draws", draws, most=2**31 - 1)
    seed = whole_number("seed", seed, 0, 2**31 - 1)
    factors = _range("weight_range", factors, 0)
    ratios = _range("ratio_range", ratios, 1)
    return Plan(
        net,
        draws,
        seed,
        weights,
        factors,
        mu,
        ratios,
        walks,
        steps,
        methods,
        float(weight_error),
        require_sampler(sampler),
    )


def _settings(plan: Plan) -> dict[str, Any]:
    """All that decides the results, as JSON. Arrays appear as digests."""

    def digest(values: Any, kind: str) -> str | None:
        return None if values is None else hashlib.sha256(np.asarray(values, kind).tobytes()).hexdigest()

    return {
        "vertices": plan.net.structure.size,
        "edges": digest(plan.net.edges, "<i8"),
        "observed": plan.net.observed.tolist(),
        "weights": digest(plan.weights, "<f8"),
        "mu": digest(plan.mu, "<f8"),
        "weight_range": list(plan.weight_range),
        "ratio_range": list(plan.ratio_range),
        "draws": plan.draws,
        "seed": plan.seed,
        "walks": [None if count == np.inf else count for count in plan.walks],
        "steps": list(plan.steps),
        "methods": list(plan.methods),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        # These two stand only if they are set, as a folder that lacks them must resume.
        **({"weight_error": plan.weight_error} if plan.weight_error else {}),
        **({"sampler": plan.sampler} if plan.sampler != "stable" else {}),
    }
