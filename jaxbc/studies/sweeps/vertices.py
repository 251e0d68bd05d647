"""A sweep's results for each vertex, and what they add up to by the distance from the sensors.

A chunk holds them in the network's order, along a last axis that is as long as the largest network.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxbc.files.tables.sweeps import Chunk
from jaxbc.studies.sweeps.solvers import Case, Frame, Outcome

BINS_A_DECADE = 250
"""Errors are counted in bins, so that memory does not grow with the draws. A percentile is then right to 0.5%."""
ERROR_RANGE = 1e-20, 1e20
"""The bins end there, far beyond rounding and beyond any error that means something."""
OF_THE_DRAW = "vertex_distance", "vertex_truth"
"""The arrays that have axes for the draws and the numbers of sensors alone."""
ROW_BYTES = 128
"""About what a row of their table takes."""
PERCENTILES = {"error_p10": 0.1, "error_median": 0.5, "error_p90": 0.9}


def blank(shape: tuple[int, ...], size: int, dtype: np.dtype) -> Chunk:
    """The arrays of a chunk whose columns have this ``shape``."""
    of_methods = {"vertex_mu": np.zeros((*shape, size), dtype), "vertex_resolved": np.zeros((*shape, size), bool)}
    return of_methods | {name: np.zeros((*shape[:2], size), dtype) for name in OF_THE_DRAW}


def of_method(outcome: Outcome, frames: Frame, cases: Case, size: int) -> Chunk:
    """For some draws. A sensor counts as resolved, whatever a method says of it."""
    is_sensor = np.arange(outcome.mu.shape[1]) < frames.graph.sensors
    by_slot = {"vertex_mu": outcome.mu, "vertex_resolved": outcome.resolved | is_sensor, "vertex_truth": cases.mu}
    return {name: _in_order(np.asarray(values), frames, size) for name, values in by_slot.items()}


def distances(frames: Frame, size: int) -> Float[np.ndarray, "draws size"]:
    """The edges from each vertex to the nearest sensor. The draws are searched at once, as the parts of one graph."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    draws, n = frames.vertex.shape
    first = n * np.arange(draws, dtype=np.int32)[:, None]
    ends = np.asarray(frames.graph.ends)
    tail, head = (first[..., None] + ends)[ends[..., 0] != ends[..., 1]].T
    edges = csr_array((np.ones(len(tail)), (tail, head)), (draws * n,) * 2)
    sensors = np.ravel(first + np.arange(frames.graph.sensors, dtype=np.int32))
    by_slot = dijkstra(edges, directed=False, indices=sensors, unweighted=True, min_only=True)
    return _in_order(by_slot.reshape(draws, n), frames, size)


def _in_order(values: Shaped[np.ndarray, "draws n"], frames: Frame, size: int) -> Shaped[np.ndarray, "draws size"]:
    """From slots to the network's order. Beyond its last vertex they are 0."""
    row, slot = np.nonzero(np.asarray(frames.vertex) >= 0)
    ordered = np.zeros((len(values), size), values.dtype)
    ordered[row, frames.vertex[row, slot]] = values[row, slot]
    return ordered


def _arrays(chunk: Chunk) -> list[Shaped[np.ndarray, "problems cells size"]]:
    """The distance, the truth, mu and whether it is resolved."""
    draws, turns, size = chunk["vertex_truth"].shape
    names = "distance", "truth", "mu", "resolved"
    return list(np.broadcast_arrays(*(chunk[f"vertex_{name}"].reshape(draws * turns, -1, size) for name in names)))


def table(cases: pd.DataFrame, chunk: Chunk, labels: Sequence[Sequence[Hashable]]) -> pd.DataFrame:
    """Each of a chunk's ``cases`` for each vertex. The draws take the networks, whose ``labels`` these are, in turn."""
    distance, truth, mu, resolved = (x.reshape(len(cases), -1) for x in _arrays(chunk))
    sizes = np.array(list(map(len, labels)))
    network = cases["draw"].to_numpy() % len(labels)
    row, vertex = kept = np.nonzero(np.arange(truth.shape[1]) < sizes[network, None])
    every_label = pd.Index([label for each in labels for label in each], tupleize_cols=False)
    steps = distance[kept]
    columns = {
        "vertex": every_label[(np.cumsum(sizes) - sizes)[network[row]] + vertex],
        "distance": steps.astype(int if np.isfinite(steps).all() else float),
        "truth": truth[kept],
        "mu": mu[kept],
        "resolved": resolved[kept],
    }
    return cases.iloc[row].reset_index(drop=True).assign(**columns)


def _counts(sensors: Int[np.ndarray, "problems"], chunk: Chunk) -> pd.DataFrame:
    """How many hidden vertices have an error in each bin, and how many of those are resolved."""
    distance, truth, mu, resolved = _arrays(chunk)
    problem, cell, _ = kept = np.nonzero((distance > 0) & (distance < np.inf) & np.isfinite(mu))
    error = np.clip(np.abs(mu[kept].astype(float) / truth[kept] - 1), *ERROR_RANGE)
    keys = {"sensors": sensors[problem], "cell": cell, "distance": distance[kept].astype(int)}
    rows = pd.DataFrame({**keys, "bin": np.round(BINS_A_DECADE * np.log10(error)).astype(int)})
    return rows.assign(vertices=1, resolved=resolved[kept]).groupby([*rows], as_index=False).sum()


def by_distance(chunks: Iterable[tuple[Int[np.ndarray, "problems"], Chunk]]) -> pd.DataFrame:
    """For each number of sensors, cell and distance, the percentiles of |mu / truth - 1| and the share resolved."""
    keys = ["sensors", "cell", "distance"]
    counts = pd.DataFrame()
    for sensors, chunk in chunks:
        counts = pd.concat([counts, _counts(sensors, chunk)]).groupby([*keys, "bin"], as_index=False).sum()
    groups = counts.groupby(keys)
    share_below = groups["vertices"].cumsum() / groups["vertices"].transform("sum")
    found = groups[["vertices"]].sum()
    for name, level in PERCENTILES.items():
        found[name] = 10.0 ** (counts[share_below >= level].groupby(keys)["bin"].first() / BINS_A_DECADE)
    found = found.assign(resolved=groups["resolved"].sum() / found["vertices"]).reset_index()
    return found.assign(sensors=found.pop("sensors"))
