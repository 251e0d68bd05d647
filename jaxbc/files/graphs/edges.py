"""What a list of edges means: both directions, repeats, loops and zero weights. Every network format ends here."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxbc.basics import limits
from jaxbc.basics.structure import label_key
from jaxbc.errors import some
from jaxbc.files.text.source import Source
from jaxbc.timelines.cells import ERROR_VALUE, FAILED_FORMULA

COMBINE = ("sum", "mean", "min", "max", "first")


class Listing(NamedTuple):
    """A network as its file lists it."""

    labels: Sequence[str]
    ends: Shaped[np.ndarray, "rows 2"]
    weights: Shaped[np.ndarray, "rows"]
    lines: Shaped[np.ndarray, "rows"]
    """0 where the line is not known."""
    directed: Shaped[np.ndarray, "rows"] | bool
    """Whether the file says that a row goes one way only."""
    weight_name: str | None


def require_vertex_count(source: Source, count: float, line: int | None = None) -> None:
    """Refuse a network above the limit."""
    if count > limits.VERTICES:
        raise source.error(f"the network has {count:,.0f} vertices, and the limit is {limits.VERTICES:,}", line)


def note_relations(source: Source, names: Iterable[str]) -> None:
    """Say that edges of several kinds are merged."""
    kinds = [x for x in dict.fromkeys(names) if x.lower() not in ("", "\0", "directed", "undirected", "mutual")]
    if len(kinds) > 1:
        source.note(f"the relations {some(map(repr, kinds))} are all taken as edges of one network")


def undirected_edges(
    source: Source, listing: Listing, combine: str | None
) -> tuple[Shaped[np.ndarray, "edges 2"], Shaped[np.ndarray, "edges"]]:
    """Each edge once, in the order of its first row."""
    labels, ends, weights, lines = listing[:4]
    require_vertex_count(source, len(labels))
    if len(set(map(label_key, labels))) < len(labels):
        keys, times = np.unique([label_key(label) for label in labels], return_counts=True)
        raise source.error(f"two vertices have the label {str(keys[times > 1][0])!r}")
    is_failed = np.array([bool(ERROR_VALUE.fullmatch(label)) for label in labels])[ends]
    if is_failed.any():
        raise source.error(f"the vertex {labels[ends[is_failed][0]]!r} {FAILED_FORMULA}", lines[is_failed.any(1)][0])

    def edge(row: int) -> str:
        return f"{labels[ends[row, 0]]!r} to {labels[ends[row, 1]]!r}"

    loops = ends[:, 0] == ends[:, 1]
    zero = weights == 0
    if (bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))).size:
        cause = f"the weight from {edge(bad[0])} is {weights[bad[0]]:g}; it must be finite and not negative"
        raise source.error(cause, lines[bad[0]])
    if loops.any():
        looped = some(repr(labels[x]) for x in np.unique(ends[loops, 0]))
        source.note(f"dropped the self-loops at {looped}, which do not change the walk", lines[loops][0])
    rows = np.flatnonzero(~loops)
    if zero[rows].all():
        raise source.error("the network has no edges")
    pair = ends[rows].min(1).astype(np.int64) * len(labels) + ends[rows].max(1)
    order = np.argsort(pair, kind="stable")
    rows = rows[order]
    starts = np.flatnonzero(np.diff(pair[order], prepend=-1))
    times = np.diff(starts, append=len(rows))
    first = rows[starts]
    second = rows[starts + (times > 1)]
    agree = np.isclose(weights[first], weights[second], rtol=1e-9, atol=0)
    mirrored = (times == 2) & (ends[first, 0] != ends[second, 0]) & agree

    if combine is None:
        advice = f"Say how to make one undirected edge of such rows with --combine {'|'.join(COMBINE)}"
        clash = np.flatnonzero((times > 1) & ~mirrored)
        if clash.size:
            k = clash[np.argmin(second[clash])]
            one = first[k]
            other = rows[starts[k] + 2] if agree[k] and ends[first[k], 0] != ends[second[k], 0] else second[k]
            conflict = f"has conflicting weights {weights[one]:g} and {weights[other]:g}"
            fault = "is repeated" if weights[one] == weights[other] else conflict
            earlier = f" (first on line {lines[one]})" if lines[one] else ""
            raise source.error(f"the edge from {edge(other)} {fault}{earlier}. {advice}", lines[other])
        lone = first[(times == 1) & np.broadcast_to(listing.directed, len(weights))[first] & ~zero[first]]
        if lone.size:
            cause = f"the directed edge from {edge(lone.min())} has none back, so the weights are not symmetric"
            raise source.error(f"{cause}. {advice}", lines[lone.min()])
        values = weights[first]
    else:
        reducer = {"min": np.minimum, "max": np.maximum}.get(combine, np.add)
        values = weights[first] if combine == "first" else reducer.reduceat(weights[rows], starts)
        values = values / times if combine == "mean" else values
    if (values == 0).any():
        source.note(f"dropped {np.sum(values == 0):,} edge(s) of weight 0", lines[first[values == 0].min()])
    keep = np.flatnonzero(values > 0)[np.argsort(first[values > 0])]
    return ends[first[keep]], values[keep]
