"""From raw trajectories and event logs to tallies of excursions. This runs on the host, before any tracing."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.basics.types import ArrayInput, Place
from jaxbc.errors import InputError, InputWarning, whole_number
from jaxbc.timelines.cells import FrameSheet
from jaxbc.timelines.walks import Walks

STOP = -1
"""The sensor number of an event that ends a recording."""
CLOCK_ADVICE = "Sightings count in steps of the walk; give times of the clock as --visits (Visits in Python)"
UNIX_TIME = 3e8
"""Later times, with no sighting a step after another, are seconds or milliseconds since 1970."""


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


def require_vertices(structure: Structure, vertex: Shaped[np.ndarray, "rows"], place: Place) -> None:
    if vertex.dtype.kind not in "iuf":
        raise InputError(f"vertices must be given by their indices, not as {vertex.dtype} values")
    bad = (vertex < -1) | (vertex >= structure.size)
    if vertex.dtype.kind == "f":
        bad |= vertex != np.floor(vertex)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{place(row)}: unknown vertex {vertex[row]}; the indices run from 0 to {structure.size - 1}, or -1"
        )


def has_time_column(array: np.ndarray) -> bool:
    """Whether an array looks like rows of a time and a state, and not like walks of two steps."""
    return np.ndim(array) == 2 and len(array) > 2 == array.shape[1] and bool((np.diff(array[:, 0]) > 0).all())


def as_walks(trajectories: Any) -> list[Shaped[np.ndarray, "_"]]:
    """One or many trajectories as flat arrays, with NaN for what is masked."""
    if not hasattr(trajectories, "shape"):
        trajectories = list(trajectories)
    elif not isinstance(trajectories, np.ndarray):
        trajectories = np.asarray(trajectories)
    if not len(trajectories):
        raise InputError("there are no trajectories")
    is_column = all(np.shape(row) == (1,) for row in trajectories)  # as hmmlearn has a trajectory
    walks = [trajectories] if is_column or np.ndim(trajectories[0]) == 0 else trajectories
    walks = [np.ma.filled(w.astype(float), np.nan) if np.ma.isMaskedArray(w) else np.asarray(w) for w in walks]
    walks = [walk[:, 0] if walk.shape[1:] == (1,) else walk for walk in walks]
    if shapes := [walk.shape for walk in walks if walk.ndim != 1]:
        raise InputError(
            f"each trajectory must hold one vertex index for each step, and not have the shape {shapes[0]}"
        )
    return walks


def _note_padding(states: Shaped[np.ndarray, "steps"], starts: Shaped[np.ndarray, "walks+1"]) -> None:
    """Where -1 only ever trails the walks, it more likely fills up an array than says that they were unseen."""
    unseen = states == -1
    comes_back = np.setdiff1d(1 + np.flatnonzero(unseen[:-1] & ~unseen[1:]), starts).size
    if not comes_back and (unseen[:-1] & unseen[1:]).any():
        message = (
            "-1 stands only at the ends of walks and counts as time unseen; if it is padding, cut it off or use NaN"
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def trajectory_events(structure: Structure, trajectories: Any, name: Callable[[int, int], str]) -> Events:
    """The sightings in one or many trajectories."""
    if hasattr(trajectories, "shape") and has_time_column(np.asarray(trajectories)):
        message = (
            f"these were taken as {len(trajectories):,} walks of two steps; if column 1 is the time, pass column 2"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    walks = as_walks(trajectories)
    starts = np.cumsum([0] + [len(walk) for walk in walks])
    states = np.concatenate([walk for walk in walks if len(walk)] or [np.zeros(0, int)])

    def place(position: int) -> str:
        walk = np.searchsorted(starts, position, side="right") - 1
        return name(int(walk), int(position - starts[walk]))

    last = starts[1:] - 1
    if states.dtype.kind in "if":
        _note_padding(states, starts)
    if states.dtype.kind == "f":
        gap = np.isnan(states)
        last = np.concatenate([last, np.flatnonzero(gap[1:] & ~gap[:-1])])
        states = np.where(gap, -1, states)
    require_vertices(structure, states, place)
    sensor = sensor_numbers(structure)[states.astype(np.int32)]
    seen = np.flatnonzero(sensor != STOP)
    last = np.unique(last[last >= 0])
    after = np.searchsorted(seen, last, side="right")
    time = np.insert(seen, after, last)
    return Events(time, np.insert(sensor[seen], after, STOP), lambda event: place(time[event]))


def logged_events(
    structure: Structure, walk: ArrayInput, time: ArrayInput, vertex: ArrayInput, end: int | None, place: Place
) -> Events:
    """The sightings in an event log."""
    walk = np.asarray(walk)
    time = np.asarray(time)
    vertex = np.asarray(vertex)
    if walk.ndim != 1 or not walk.size or not walk.shape == time.shape == vertex.shape:
        raise InputError("walk, time and vertex must be flat arrays of one length, with at least one row")
    require_vertices(structure, vertex, place)
    if time.dtype.kind not in "iuf":
        raise InputError(f"times must be whole numbers of steps, not {time.dtype} values. {CLOCK_ADVICE}")
    broken = ~(np.abs(time) < 2**53) | (time != np.floor(time))
    if broken.any():
        raise InputError(
            f"{place(int(broken.argmax()))}: time {time[broken][0]} is not a whole number of steps. {CLOCK_ADVICE}"
        )
    if walk.dtype.kind not in "iu":
        walk = Walks().read(FrameSheet(pd.DataFrame({"walk": walk}), "the log", place), 0)
    row = np.lexsort((vertex == STOP, time, walk))
    repeats = np.append(False, np.all([np.diff(column[row]) == 0 for column in (walk, time, vertex)], 0))
    if repeats.any():
        first = place(int(row[repeats].min()))
        warnings.warn(f"{first}: dropped {repeats.sum():,} row(s) that repeat another", InputWarning, stacklevel=3)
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
    elif unmarked.size:
        end = _common_end(time, sensor, unmarked)
    keep = np.insert((sensor != STOP) | (vertex == STOP), unmarked + 1, True)
    time = np.insert(time, unmarked + 1, time[unmarked] if end is None else end)[keep]
    row = np.insert(row, unmarked + 1, row[unmarked])[keep]
    return Events(time, np.insert(sensor, unmarked + 1, STOP)[keep], lambda event: place(row[event]))


def _ends_abruptly(time: Shaped[np.ndarray, "sightings"]) -> bool:
    """Whether sightings go on at a smooth rate up to the last step. Walks that end earlier leave drops in it."""
    span = int(np.ptp(time)) + 1
    width = max(span // 20, 2)
    counts = np.bincount((time.max() - time) // width)[: max(3 * span // (4 * width), 1)]  # the latest first
    smooth = np.all(counts[:-1] >= 0.7 * counts[1:] - 3 * np.sqrt(counts[1:]))
    return bool(smooth and counts[0] >= max(0.4 * counts.mean(), 10))


def _common_end(
    time: Shaped[np.ndarray, "rows"], sensor: Shaped[np.ndarray, "rows"], unmarked: Shaped[np.ndarray, "walks"]
) -> int | None:
    """The step at which walks without an end mark stopped, if the log shows one and it matters.

    Leaving out each walk's unfinished excursion favours short ones. In units of the noise, the bias of the total
    mu is about the number of walks over the root of the number of sightings, so a few long walks need no end.
    """
    bias = len(unmarked) / np.sqrt(len(time))
    if len(unmarked) == 1 or bias <= 0.2 or np.all(sensor[unmarked] == STOP):
        return None
    last = int(time[unmarked].max())
    if _ends_abruptly(time[time <= last]):
        message = f"the log does not say when its walks end; they look as if all end at time {last}, as assumed"
        warnings.warn(message, InputWarning, stacklevel=4)
        return last
    if bias <= 1:
        message = "the log does not say when its walks end, which may lower mu by up to one standard error"
        warnings.warn(f"{message}; mark each end with a row whose vertex is empty", InputWarning, stacklevel=4)
        return None
    raise InputError(
        f"{len(unmarked):,} short walks do not say when their recording ends, and ignoring the time after their last "
        "sighting would bias mu downwards. Add a row with an empty vertex (-1 in Python) at each walk's last "
        "recorded time, or give the common last time with --end (end= in Python)."
    )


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
    structure: Structure, events: Events, horizon: int | None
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
    if ticks:
        message = f"all times between sightings are multiples of {factor}; if a step takes that long, divide them by it"
        warnings.warn(f"{message}. {CLOCK_ADVICE}", InputWarning, stacklevel=3)

    adjacent, shortest = shortest_excursions(structure)
    forbidden = ended & np.where(duration == 1, ~adjacent[source, target], duration < shortest[source, target])
    if forbidden.any():
        k = int(forbidden.argmax())
        x, y = (structure.labels[structure.observed[sensor[k]]] for sensor in (source, target))
        raise InputError(
            f"{events.place(begins[k] + 1)}: the network forbids going from {x!r} to {y!r} in {duration[k]} step(s) "
            f"without touching an observed vertex ({forbidden.sum():,} such excursion(s) in all). "
            "Look for a missing edge, a missed sighting or a gap in the recording."
        )

    chosen = horizon is not None
    if horizon is None:
        # The longest excursion, rounded up to a power of two so that similar logs share compiled code.
        affordable = np.clip(2**24 // b**2, 32, 4096)
        horizon = int(min(2 ** np.ceil(np.log2(max(duration.max(), 4))), affordable))
    horizon = whole_number("horizon", horizon, most=limits.STEPS)
    limits.require_cells(horizon, b)
    if np.mean(duration[ended] <= horizon) <= (0 if chosen else 0.5):
        beyond = (
            f"{np.mean(duration[ended] > horizon):.0%} of the excursions last beyond the horizon of {horizon:,} steps"
        )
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
