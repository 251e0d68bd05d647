"""All the recorded time of a log, as spans: stays at sensors, and the hidden time before, between and after them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.timelines import stays
from jaxbc.timelines.excursions import STOP, ways_between
from jaxbc.timelines.records import Records


class Spans(NamedTuple):
    """Stretches of time, each of one walk."""

    walk: Int[np.ndarray, "k"]
    start: Float[np.ndarray, "k"]
    stop: Float[np.ndarray, "k"]
    ends: Int[np.ndarray, "k 2"]
    """The sensors before and after, the lesser first, with -1 for one that was not seen. A stay has its own twice."""

    def take(self, rows: np.ndarray) -> "Spans":
        """Some of them."""
        return Spans._make(column[rows] for column in self)


def spans_of(structure: Structure, records: Records) -> tuple[Spans, Spans]:
    """The stays at sensors, and the hidden spans.

    A recording runs from a walk's first row to its last, but not from an end mark to the row after it. Time between two
    neighbouring sensors with no hidden way between them is that of passing a door, and belongs to no vertex.
    """
    rows = records.rows
    begins = np.append(True, (rows.walk[1:] != rows.walk[:-1]) | (rows.vertex[:-1] == STOP))
    firsts = np.flatnonzero(begins)
    seen, row = stays.joined(structure, rows, records.gap)
    is_stay = seen.vertex != STOP
    seen = seen.take(is_stay)
    recording = np.searchsorted(firsts, row[is_stay], side="right") - 1

    # A recording with k stays has k + 1 hidden spans, of which some are empty.
    before = np.searchsorted(recording, np.arange(len(firsts)))
    after = np.searchsorted(recording, np.arange(len(firsts)), side="right")
    ends = np.column_stack([np.insert(seen.vertex, before, STOP), np.insert(seen.vertex, after, STOP)])
    hidden = Spans(
        walk=np.insert(seen.walk, before, rows.walk[firsts]),
        start=np.insert(seen.leave, before, rows.enter[firsts]),
        stop=np.insert(seen.enter, after, np.maximum.reduceat(rows.leave, firsts)),
        ends=np.sort(ends, 1),
    )
    hidden = hidden.take(hidden.stop > hidden.start)
    is_adjacent, has_hidden_way = ways_between(structure, *hidden.ends.T)
    is_door = (hidden.ends[:, 0] != STOP) & is_adjacent & ~has_hidden_way
    return Spans(seen.walk, seen.enter, seen.leave, np.column_stack([seen.vertex] * 2)), hidden.take(~is_door)


def distinct_pairs(ends: Int[np.ndarray, "k 2"], b: int) -> tuple[Int[np.ndarray, "pairs 2"], Int[np.ndarray, "k"]]:
    """The distinct rows of ``ends``, and which of them each row is."""
    codes, which = np.unique((ends[:, 0].astype(np.int64) + 1) * (b + 1) + ends[:, 1] + 1, return_inverse=True)
    return np.column_stack(np.divmod(codes, b + 1)) - 1, which
