"""Python inputs that carry labels of their own, such as pandas objects. They are matched by label, never by place."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbc.basics.structure import label_indices, label_key
from jaxbc.errors import InputError, InputWarning, some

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


def observed_in(labels: Sequence[Hashable] | None, observed: Iterable[Any]) -> Iterable[int]:
    """The ``observed`` argument beside a data frame: names are looked up, and numbers are positions."""
    if labels is None:
        return observed
    wanted = list(observed)
    if any(isinstance(x, str) for x in wanted):
        return label_indices(labels, wanted, "observed")
    note_positions(labels, wanted, "observed")
    return wanted


def by_label(name: str, values: Any, labels: Sequence[Hashable], positions: Collection[int]) -> Any:
    """A series or mapping as a list for the vertices at ``positions``. Anything else stays as it is."""
    is_series = hasattr(values, "index") and hasattr(values, "to_numpy") and values.ndim == 1
    if not (is_series or isinstance(values, Mapping)):
        return values
    keys, wanted = [label_key(key) for key in values.keys()], [label_key(labels[x]) for x in positions]  # noqa: SIM118
    found = dict(zip(keys, values.to_numpy() if is_series else values.values(), strict=True))
    matches = len(found) == len(keys) and found.keys() >= set(wanted)
    if matches and not (is_series and _is_unlabelled(values.index) and len(keys) == len(wanted)):
        return [found[key] for key in wanted]
    if not is_series or values.index.dtype.kind not in "iu":
        missing = some(repr(key) for key in wanted if key not in found)
        raise InputError(f"{name} is matched by label, and {f'has none for {missing}' if missing else 'repeats one'}")
    if keys != wanted if matches else not _is_unlabelled(values.index) and list(values.index) != list(positions):
        warnings.warn(f"{name} was taken in its order, and not by its index", InputWarning, stacklevel=5)
    return values.to_numpy()


def note_positions(labels: Sequence[Hashable], values: Any, role: str) -> None:
    """Warn if numbers that are taken as positions could all be labels, and would then name other vertices."""
    if (
        isinstance(values, jax.Array)
        or not str(labels[0]).isdecimal()
        or all(str(x) == str(k) for k, x in enumerate(labels))
    ):
        return
    numbers = np.concatenate(
        [np.unique(np.ma.compressed(np.ma.asarray(x))) for x in (values if np.ndim(values[:1]) > 1 else [values])]
    )
    if numbers.dtype.kind in "iuf":
        given = {str(int(x)) for x in np.unique(numbers[np.isfinite(numbers) & (numbers >= 0)])}
        if given and given <= set(map(str, labels)):
            advice = "if they are labels, look them up in net.labels first"
            warnings.warn(
                f"{role} holds positions in the network, whose labels are other numbers; {advice}",
                InputWarning,
                stacklevel=3,
            )


def rows_by_label(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """``by_label`` for all vertices, and for a data frame with a column for each."""
    if not hasattr(values, "columns"):
        return by_label(name, values, labels, range(len(labels)))
    import pandas as pd

    order = by_label(name, pd.Series(np.arange(values.shape[1]), values.columns), labels, range(len(labels)))
    return values.to_numpy()[:, order]
