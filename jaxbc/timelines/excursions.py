"""From raw trajectories and event logs to tallies of excursions. This runs on the host, before any tracing."""

import re
from collections.abc import Callable, Hashable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxbc.basics import limits
from jaxbc.basics.structure import ArrayInput, By, Place, Structure, label_key, positions, reading_of, spelt_alike
from jaxbc.errors import InputError, whole_number
from jaxbc.timelines.cells import ERROR_VALUE, FAILED_FORMULA, FrameSheet, Sheet, note, places_of

_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d\d)")
ROUNDED_FROM = 11
"""A spreadsheet writes a whole number with an exponent from this power of ten on, and drops its last digits."""
StepName = Callable[[int, int], str]
"""Names a trajectory and a step in a message."""
STOP = -1
"""The sensor number of an event that ends a recording."""
CLOCK_ADVICE = "Sightings count in steps of the walk; give times of the clock as --visits (Visits in Python)"
UNIX_TIME = 3e8
"""Later times, with no sighting a step after another, are seconds or milliseconds since 1970."""
NEGLIGIBLE_BIAS = 0.2
"""In units of the noise."""
BEYOND_CHANCE = 1e6
"""k durations are all multiples of f once in f^k logs. So seldom, it is no accident."""


class Walks:
    """Numbers the walks in the order in which they appear."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self.names: list[Hashable] = []

    def read(self, sheet: Sheet, column: int | None) -> Int[np.ndarray, "rows"]:
        """The number of each row's walk. Two Unicode forms of a name are one walk, and so are 100000 and 1e+05."""
        if column is None:
            self.names = self.names or [0]
            return np.zeros(len(sheet), np.int32)
        texts, which = sheet.texts(column, "walk")
        for k, text in enumerate(texts):
            if not text or ERROR_VALUE.fullmatch(text) or _is_rounded(text):
                rounded = "is a long tag that a spreadsheet has rounded, so walks may have merged; export tags as text"
                raise sheet.complaint(texts, which, "walk")(k, rounded if _is_rounded(text) else FAILED_FORMULA)
        typed = sheet.typed(column)
        values = texts if typed is None else typed.unique().tolist()
        known = len(self.names)
        numbers = np.array([self._number(*pair) for pair in zip(texts, values, strict=True)], np.int32)
        if typed is None and len(self.names) > known and (alike := spelt_alike(map(str, self.names))):
            cause = f"could be the same as {alike[0]!r}; spell them alike, or rename one"
            raise sheet.complaint(texts, which, "walk")(texts.index(alike[1]), cause)
        return numbers[which]

    def _number(self, text: str, value: Hashable) -> int:
        key = label_key(text)
        if _SCIENTIFIC.fullmatch(key):
            key = f"{Decimal(key.replace(',', '.')):f}"
        if key not in self._numbers:
            self._numbers[key] = len(self.names)
            self.names.append(value)
        return self._numbers[key]


def _is_rounded(name: str) -> bool:
    match = _SCIENTIFIC.fullmatch(name)
    return match is not None and int(match[2]) >= ROUNDED_FROM and len(match[1] or "") < int(match[2])


class Events(NamedTuple):
    """Sightings in order of walk and time. Every recording ends with a ``STOP`` at its last recorded step."""

    time: Shaped[np.ndarray, "events"]
    sensor: Shaped[np.ndarray, "events"]
    place: Place


def sensor_numbers(structure: Structure) -> Shaped[np.ndarray, "n+1"]:
    """Position in the observed set by vertex; negative for hidden vertices and for index -1."""
    if not len(structure.observed):
        raise InputError("the network has no observed vertex; pass observed= or call with_observed")
    sensors = np.full(structure.size + 1, STOP, dtype=np.int32)
    sensors[structure.observed] = np.arange(len(structure.observed))
    return sensors


def vertices_in(structure: Structure, column: Any, by: By, place: Place) -> Int[np.ndarray, "rows"]:
    """The position of each row's vertex, or ``STOP`` for -1 and for a missing label."""
    by = reading_of(column, by)
    if np.ndim(column) != 1:
        raise InputError(f"the vertices must be a flat array, and not have the shape {np.shape(column)}")
    is_numeric = np.asarray(column).dtype.kind in "iuf"  # then NaN is a lookup that failed, and no empty cell
    which, names = pd.factorize(np.asarray(column, None if is_numeric else object), use_na_sentinel=not is_numeric)
    named = [k for k, name in enumerate(names.tolist()) if name not in ("", STOP)]
    place_of: Place = lambda k: place(int(np.argmax(which == named[k])))  # noqa: E731
    found = np.full(len(names) + 1, STOP, np.int32)
    found[named] = positions(structure.labels, names[named].tolist(), place_of, by)
    return found[which]


def has_time_column(array: np.ndarray) -> bool:
    """Whether an array looks like rows of a time and a state, and not like walks of two steps."""
    return np.ndim(array) == 2 and len(array) > 2 == array.shape[1] and bool((np.diff(array[:, 0]) > 0).all())


def as_walks(trajectories: Any) -> list[Shaped[np.ndarray, "_"]]:
    """One or many trajectories as flat arrays, with NaN for what is masked."""
    trajectories = np.asanyarray(trajectories) if hasattr(trajectories, "shape") else list(trajectories)
    if isinstance(trajectories, np.ndarray) and has_time_column(np.asarray(trajectories)):
        raise InputError(
            f"this could be {len(trajectories):,} walks of two steps, or a time and a state on each row; "
            "pass the walks as a list, or the second column alone"
        )
    if not len(trajectories):
        raise InputError("there are no trajectories")
    is_column = all(np.shape(row) == (1,) for row in trajectories)  # as hmmlearn has a trajectory
    walks = [trajectories] if is_column or np.ndim(trajectories[0]) == 0 else trajectories
    walks = [np.ma.filled(w.astype(float), np.nan) if np.ma.isMaskedArray(w) else np.asarray(w) for w in walks]
    walks = [walk[:, 0] if walk.shape[1:] == (1,) else walk for walk in walks]
    if shapes := [walk.shape for walk in walks if walk.ndim != 1]:
        raise InputError(f"each trajectory must hold one vertex for each step, and not have the shape {shapes[0]}")
    return walks


def positions_along(
    structure: Structure, trajectories: Any, by: By, name: StepName
) -> tuple[Shaped[np.ndarray, "steps"], list[int]]:
    """All steps in a row as positions, with ``STOP`` for unseen and NaN for not recorded; and each walk's length."""
    walks = as_walks(trajectories)
    lengths = list(map(len, walks))
    states = np.concatenate([walk for walk in walks if len(walk)] or [np.zeros(0, int)])
    is_gap = pd.isna(states)
    states = np.where(is_gap, STOP, states) if is_gap.any() else states
    found = vertices_in(structure, states, reading_of(trajectories, by), places_of(name, lengths))
    return np.where(is_gap, np.nan, found) if is_gap.any() else found, lengths


def trajectory_events(structure: Structure, states: np.ndarray, lengths: list[int], name: StepName) -> Events:
    """The sightings in what ``positions_along`` gives."""
    starts = np.cumsum([0, *lengths])
    place = places_of(name, lengths)
    is_unseen = states == STOP
    comes_back = np.setdiff1d(1 + np.flatnonzero(is_unseen[:-1] & ~is_unseen[1:]), starts).size
    trails = is_unseen[:-1] & is_unseen[1:]
    if len(lengths) > 1 and len(set(lengths)) == 1 and not comes_back and trails.any():
        raise InputError(
            f"{place(int(trails.argmax()))}: -1 stands only at the ends of walks, where it may be padding or time "
            "unseen. Cut padding off or write NaN for it, and write a hidden vertex for time unseen"
        )
    is_gap = np.isnan(states)
    last = np.concatenate([starts[1:] - 1, np.flatnonzero(is_gap[1:] & ~is_gap[:-1])])
    last = np.unique(last[last >= 0])
    sensor = sensor_numbers(structure)[np.where(is_gap, STOP, states).astype(np.int32)]
    seen = np.flatnonzero(sensor != STOP)
    after = np.searchsorted(seen, last, side="right")
    time = np.insert(seen, after, last)
    return Events(time, np.insert(sensor[seen], after, STOP), lambda event: place(time[event]))


def logged_events(
    structure: Structure, walk: ArrayInput, time: ArrayInput, vertex: np.ndarray, end: int | None, place: Place
) -> Events:
    """The sightings in an event log, whose vertices are positions."""
    walk = np.asarray(walk)
    time = np.asarray(time)
    if walk.ndim != 1 or not walk.size or not walk.shape == time.shape == vertex.shape:
        raise InputError("walk, time and vertex must be flat arrays of one length, with at least one row")
    if time.dtype.kind not in "iuf":
        raise InputError(f"times must be whole numbers of steps, not {time.dtype} values. {CLOCK_ADVICE}")
    broken = ~(np.abs(time) < 2**53) | (time != np.floor(time))
    if broken.any():
        raise InputError(f"{place(int(broken.argmax()))}: time {time[broken][0]} is not a whole number. {CLOCK_ADVICE}")
    if walk.dtype.kind not in "iu":
        walk = Walks().read(FrameSheet(pd.DataFrame({"walk": walk}), "the log", place), 0)
    row = np.lexsort((vertex == STOP, time, walk))
    repeats = np.append(False, np.all([np.diff(column[row]) == 0 for column in (walk, time, vertex)], 0))
    if repeats.any():
        note(place(int(row[repeats].min())), f"dropped {repeats.sum():,} row(s) that repeat another")
    row = row[~repeats]
    walk = walk[row]
    time = time[row].astype(np.int64)
    vertex = vertex[row].astype(np.int32)
    twice = np.flatnonzero((walk[1:] == walk[:-1]) & (time[1:] == time[:-1]) & (vertex[1:] != STOP))
    if twice.size:
        k = twice[0]
        raise InputError(f"{place(row[k + 1])}: this walk already has a row for time {time[k]} ({place(row[k])})")

    sensor = sensor_numbers(structure)[vertex]
    final = np.flatnonzero(np.append(walk[1:] != walk[:-1], True))
    unmarked = final[vertex[final] != STOP]
    if end is not None:
        end = whole_number("end", end, least=0)
        if unmarked.size and time[unmarked].max() > end:
            late = unmarked[time[unmarked].argmax()]
            raise InputError(f"{place(row[late])}: time {time[late]} is after the end of recording, {end}")
    elif np.any(sensor[unmarked] != STOP):
        _require_long(time, len(unmarked))
    keep = np.insert((sensor != STOP) | (vertex == STOP), unmarked + 1, True)
    time = np.insert(time, unmarked + 1, time[unmarked] if end is None else end)[keep]
    row = np.insert(row, unmarked + 1, row[unmarked])[keep]
    return Events(time, np.insert(sensor, unmarked + 1, STOP)[keep], lambda event: place(row[event]))


def _require_long(time: Shaped[np.ndarray, "rows"], unmarked: int) -> None:
    """Refuse short walks that do not say when they end. Their sightings cannot show that they all end together.

    Leaving out each walk's unfinished excursion favours short ones. In units of the noise, the bias of the total
    mu is about the number of walks over the root of the number of sightings, so a few long walks need no end.
    """
    if unmarked > np.sqrt(len(time)):
        raise InputError(
            f"{unmarked:,} short walks do not say when their recording ends, and ignoring the time after their last "
            "sighting would bias mu downwards. Add a row with an empty vertex (-1 in Python) at each walk's last "
            f"recorded time or, if they share it, give it with --end (end= in Python). The log ends at {time.max()}."
        )
    if unmarked > max(NEGLIGIBLE_BIAS * np.sqrt(len(time)), 1):
        remark = "its walks do not say when they end, which may lower mu by up to one standard error"
        note("the log", f"{remark}; mark each end with a row whose vertex is empty")


def shortest_excursions(structure: Structure) -> tuple[Shaped[np.ndarray, "b b"], Shaped[np.ndarray, "b b"]]:
    """Whether one step joins two observed vertices, and the fewest steps through hidden vertices alone."""
    from scipy.sparse import bmat, csr_array
    from scipy.sparse.csgraph import shortest_path

    adjacency = structure.adjacency()
    b = len(structure.observed)
    hidden = structure.hidden
    adjacent = adjacency[structure.observed][:, structure.observed].toarray() + np.eye(b) > 0
    if not hidden.size:
        return adjacent, np.full((b, b), np.inf)
    out = adjacency[structure.observed][:, hidden]
    nothing = csr_array((b, b))
    layers = bmat([[nothing, out, None], [None, adjacency[hidden][:, hidden], out.T], [None, None, nothing]]).tocsr()
    layers.indices = layers.indices.astype(np.int32)
    layers.indptr = layers.indptr.astype(np.int32)
    return adjacent, shortest_path(layers, unweighted=True, indices=np.arange(b))[:, -b:]


def tally(
    structure: Structure, events: Events, horizon: int | None, strict: bool
) -> tuple[Shaped[np.ndarray, "steps b b"], Shaped[np.ndarray, "steps b"]]:
    """Count the excursions by duration and ends, and those still under way at each step."""
    b = len(structure.observed)
    begins = np.flatnonzero(events.sensor[:-1] != STOP)
    source = events.sensor[begins]
    target = events.sensor[begins + 1]
    duration = events.time[begins + 1] - events.time[begins]
    ended = target != STOP
    if not ended.any():
        raise InputError("no walk in the log is seen twice on the observed vertices, so it holds no excursion")

    factor = np.gcd.reduce(duration[ended])
    ticks = factor > 2  # on a two-coloured graph, all may be even
    if events.time.min() > UNIX_TIME * (1000 if ticks else 1) and duration[ended].min() > 2:
        raise InputError(f"{events.place(0)}: {events.time[0]} looks like a Unix time. {CLOCK_ADVICE}")
    if ticks and ended.sum() * np.log(factor) > np.log(BEYOND_CHANCE):
        cause = f"all times between sightings are multiples of {factor}; if a step takes that long, divide them by it"
        raise InputError(f"{cause}. {CLOCK_ADVICE}")

    adjacent, shortest = shortest_excursions(structure)
    forbidden = ended & np.where(duration == 1, ~adjacent[source, target], duration < shortest[source, target])
    if strict and forbidden.any():
        k = int(forbidden.argmax())
        x, y = (structure.labels[structure.observed[sensor[k]]] for sensor in (source, target))
        raise InputError(
            f"{events.place(begins[k] + 1)}: the network forbids going from {x!r} to {y!r} in {duration[k]} step(s) "
            f"without touching an observed vertex ({forbidden.sum():,} such excursion(s) in all). "
            "Look for a missed sighting or a gap. For a missing edge, use --mend, or strict=False and jaxbc.mend."
        )

    chosen = horizon is not None
    if horizon is None:
        # The longest excursion, rounded up to a power of two so that similar logs share compiled code.
        affordable = np.clip(2**24 // b**2, 32, 4096)
        horizon = int(min(2 ** np.ceil(np.log2(max(duration.max(), 4))), affordable))
    horizon = whole_number("horizon", horizon, most=limits.STEPS)
    limits.require_cells(horizon, b)
    if np.mean(duration[ended] <= horizon) <= (0 if chosen else 0.5):
        beyond = f"{np.mean(duration[ended] > horizon):.0%} of the excursions outlast the horizon of {horizon:,} steps"
        raise InputError(f"{beyond}, so the times may not be steps. {CLOCK_ADVICE}; or raise it with --steps")
    ended &= duration <= horizon
    cell = ((duration[ended] - 1) * b + source[ended]) * b + target[ended]
    counts = np.bincount(cell, minlength=horizon * b * b).reshape(horizon, b, b)
    followed = np.bincount(np.minimum(duration, horizon) * b + source, minlength=(horizon + 1) * b).reshape(-1, b)
    return counts, followed[::-1].cumsum(0)[::-1][1:]


def ways_between(
    structure: Structure, one: Shaped[np.ndarray, "k"], other: Shaped[np.ndarray, "k"]
) -> tuple[Bool[np.ndarray, "k"], Bool[np.ndarray, "k"]]:
    """For pairs of sensor numbers: whether an edge joins the two, and whether a way through hidden vertices does."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    b = len(structure.observed)
    if not len(one):
        return np.zeros(0, bool), np.zeros(0, bool)
    which, pairs = pd.factorize(one.astype(np.int64) % b * b + other % b)
    first, second = np.divmod(pairs, b)
    adjacency = structure.adjacency()
    count, region = connected_components(adjacency[structure.hidden][:, structure.hidden], directed=False)
    membership = csr_array((np.ones(len(region)), (np.arange(len(region)), region)), (len(region), count))
    borders = adjacency[structure.observed][:, structure.hidden] @ membership
    is_adjacent = adjacency[structure.observed[first], structure.observed[second]] > 0
    return is_adjacent[which], ((borders[first] * borders[second]).sum(1) > 0)[which]
