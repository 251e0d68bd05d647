"""From a row for each change of place, or for each start and end, to a row for each stay."""

import numpy as np
from jaxtyping import Bool, Int

from jaxbc.basics.structure import Structure
from jaxbc.basics.types import Place
from jaxbc.errors import InputError
from jaxbc.timelines.cells import note
from jaxbc.timelines.excursions import STOP
from jaxbc.timelines.records import Rows


def from_changes(rows: Rows) -> Rows:
    """A stay lasts until the walk's next row, and its last one has no known length. Ties keep their order."""
    order = np.lexsort((rows.enter, rows.walk))
    walk, vertex, enter, _ = rows.take(order)
    goes_on = np.append(walk[1:] == walk[:-1], False) & (vertex != STOP)
    leave = np.empty(len(order))
    leave[order] = np.where(goes_on, np.roll(enter, -1), enter)
    return rows._replace(leave=leave)


def from_events(
    structure: Structure, rows: Rows, is_start: Bool[np.ndarray, "rows"], place: Place
) -> tuple[Rows, Int[np.ndarray, "stays"]]:
    """Pair the starts and ends of each walk at each vertex. Also the row that each stay began in.

    An end before any start is dropped, and a start that never ends marks the end of its walk's recording.
    """
    marks = np.flatnonzero(rows.vertex == STOP)
    order = np.lexsort((~is_start, rows.enter, rows.vertex, rows.walk))
    order = order[rows.vertex[order] != STOP]
    if not order.size:
        return rows, marks
    keys = np.column_stack([rows.walk[order], rows.vertex[order], rows.enter[order], is_start[order]])
    is_new = np.append(True, (keys[1:] != keys[:-1]).any(1))
    order = order[is_new]
    keys = keys[is_new]
    begins = np.append(True, (keys[1:, :2] != keys[:-1, :2]).any(1))
    is_early = begins & ~is_start[order]
    is_late = np.append(begins[1:], True) & is_start[order]
    unpaired = order[is_early | is_late]
    unended = order[is_late]
    if unpaired.size:
        remark = f"{len(unpaired):,} stay(s) began before the log or had not ended, and were left out"
        note(place(int(unpaired.min())), remark)
    order = order[~is_early & ~is_late]
    keys = keys[~is_early & ~is_late]

    # After each instant one stay is open or none, and after a walk's last row at a vertex none is.
    still_open = np.cumsum(np.where(is_start[order], 1, -1))
    changes = np.diff(keys[:, :3], axis=0, append=np.nan) != 0
    is_wrong = changes.any(1) & ~np.isin(still_open, (0, 1)) | changes[:, :2].any(1) & (still_open != 0)
    if is_wrong.any():
        row = int(order[is_wrong.argmax()])
        cause = "the start before this one at {!r} has no end" if is_start[row] else "this end at {!r} has no start"
        raise InputError(f"{place(row)}: {cause.format(structure.labels[rows.vertex[row]])}; look for a lost row")
    starts = order[is_start[order]]
    origin = np.concatenate([starts, unended, marks])
    stays = rows.take(origin)
    stays.leave[: len(starts)] = rows.enter[order[~is_start[order]]]
    stays.vertex[len(starts) :] = STOP
    return stays, origin
