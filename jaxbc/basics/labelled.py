"""Python inputs that carry labels of their own, such as pandas objects. They are matched by label."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbc.basics.structure import label_key
from jaxbc.errors import InputError, some

if TYPE_CHECKING:
    import pandas as pd


def _is_unlabelled(index: "pd.Index") -> bool:
    """pandas numbers from 0 what it is given without labels."""
    return type(index).__name__ == "RangeIndex" and list(index) == list(range(len(index)))


def square_frame(matrix: Any, name: str) -> tuple[Any, tuple[Hashable, ...] | None]:
    """A data frame's values with the columns in the order of the rows, and its labels. Anything else stays as it is."""
    if not (hasattr(matrix, "columns") and hasattr(matrix, "index")):
        return matrix, None
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the {name} must be square, not of shape {matrix.shape}; labels belong in the frame's index")
    rows, columns = ([label_key(x) for x in index] for index in (matrix.index, matrix.columns))
    if len(set(rows)) == len(rows) and set(rows) == set(columns):
        place = {key: k for k, key in enumerate(columns)}
        return matrix.to_numpy()[:, [place[key] for key in rows]], tuple(matrix.index.tolist())
    for labelled, bare in ((matrix.index, matrix.columns), (matrix.columns, matrix.index)):
        if _is_unlabelled(bare):
            return matrix.to_numpy(), tuple(labelled.tolist())
    differ = some(map(repr, sorted(set(rows) ^ set(columns)))) or "a label is repeated"
    raise InputError(f"the rows and the columns of the {name} need the same labels, and differ: {differ}")


def by_label(name: str, values: Any, labels: Sequence[Hashable], positions: Collection[int]) -> Any:
    """A series or mapping as a list for the vertices at ``positions``. Anything else stays as it is.

    A series whose index only numbers its rows may also be meant in its order, and integers that are not the labels may
    be the positions.
    """
    is_series = hasattr(values, "index") and hasattr(values, "to_numpy") and values.ndim == 1
    if not (is_series or isinstance(values, Mapping)):
        return values
    keys = list(values.keys())
    row = {label_key(key): k for k, key in enumerate(keys)}
    if len(row) < len(keys):
        raise InputError(f"{name} is matched by label, and repeats one")
    wanted = [label_key(labels[x]) for x in positions]
    readings = [[row.get(key) for key in wanted]]
    only_counts = is_series and _is_unlabelled(values.index)
    are_positions = all(isinstance(key, Integral) and 0 <= int(key) < len(labels) for key in keys)
    if only_counts and len(keys) == len(wanted):
        readings.append(list(range(len(keys))))
    elif are_positions and (only_counts or None in readings[0]):
        readings.append([row.get(str(x)) for x in positions])
    fitting = [rows for rows in readings if None not in rows]
    if not fitting:
        missing = some(repr(key) for key in wanted if key not in row)
        raise InputError(f"{name} is matched by label, and has none for {missing}")
    if fitting[0] != fitting[-1]:
        raise InputError(
            f"the index of {name} could hold labels, or only number its values; pass it as a dict to match by label, "
            "or as an array to take it in its order"
        )
    listed = values.to_numpy() if is_series else list(values.values())
    return [listed[k] for k in fitting[0]]  # type: ignore[index]


def rows_by_label(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """``by_label`` for all vertices, and for a data frame with a column for each."""
    if not hasattr(values, "columns"):
        return by_label(name, values, labels, range(len(labels)))
    import pandas as pd

    order = by_label(name, pd.Series(np.arange(values.shape[1]), values.columns), labels, range(len(labels)))
    return values.to_numpy()[:, order]
