"""The columns of a log, whether they come from a file, a data frame or arrays."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxbc.basics.types import Place
from jaxbc.errors import InputError, InputWarning

EMPTY = frozenset(("", "\0", "NA", "NaN", "nan", "NaT"))
"""The texts of a cell without a value."""
SAMPLE = 2000
"""So many rows of typed values are spelt out to see what a column holds."""

Complaint = Callable[[int, str], InputError]
"""Makes an error from the index of a distinct text and the cause."""


class Sheet(Protocol):
    """Some rows of a log."""

    @property
    def names(self) -> list[str] | None:
        """The header, if there is one."""

    @property
    def width(self) -> int:
        """The number of columns."""

    def __len__(self) -> int: ...

    def texts(self, column: int, role: str = "") -> tuple[list[str], Int[np.ndarray, "rows"]]:
        """The distinct texts of a column, and which of them each row has. With a ``role``, rows must reach it."""

    def sample(self, column: int) -> list[str]:
        """Distinct texts that show what the column holds."""

    def typed(self, column: int) -> pd.Series | None:
        """The column, if it holds numbers, dates or durations as such and not as text."""

    def numbers(self, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str) -> Float[np.ndarray, "rows"]:
        """The numbers that ``texts[which]`` spell."""

    def places(self) -> Place:
        """What names a row in a message. It holds on to no cells."""

    def heading(self) -> str:
        """What names the whole sheet, or its header."""


def complaint(sheet: Sheet, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str) -> Complaint:
    """Errors that name the first row with a text."""
    return lambda k, cause: InputError(
        f"{sheet.places()(int(np.argmax(which == k)))}: the {role} {texts[k][:40]!r} {cause}"
    )


def note(place: str, remark: str) -> None:
    """Tell the user what was changed or assumed."""
    warnings.warn(f"{place}: {remark}", InputWarning, stacklevel=2)


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case: ``startTime (ms)`` has three."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def in_pandas(given: Any) -> Any:
    """A table or a column of Arrow or Polars as one of pandas, and anything else as it is. NumPy would drop a zone."""
    return given.to_pandas() if hasattr(type(given), "to_pandas") else given


def spelt(value: object) -> str:
    """A value as a file would have it. A whole number has no decimals, though a missing value made its column float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


@dataclass(frozen=True, eq=False)
class FrameSheet:
    """A ``Sheet`` of a data frame."""

    frame: pd.DataFrame
    title: str
    place: Place

    @staticmethod
    def of(frame: pd.DataFrame, title: str = "the data frame") -> "FrameSheet":
        """An index with a name or with dates counts as a column."""
        has_meaning = any(frame.index.names) or frame.index.dtype.kind in "mM"
        if has_meaning and not set(frame.index.names) & set(frame.columns):
            frame = frame.reset_index(names=[name or "time" for name in frame.index.names], allow_duplicates=True)
        if not len(frame):
            raise InputError(f"{title} has no rows")
        return FrameSheet(frame.infer_objects(), title, lambda row: f"{title}, row {row}")

    @property
    def names(self) -> list[str] | None:
        is_numbered = list(self.frame.columns) == list(range(self.width))
        return None if is_numbered else [str(name) for name in self.frame.columns]

    @property
    def width(self) -> int:
        return self.frame.shape[1]

    def __len__(self) -> int:
        return len(self.frame)

    def texts(self, column: int, role: str = "") -> tuple[list[str], Int[np.ndarray, "rows"]]:
        return _distinct(self.frame.iloc[:, column])

    def sample(self, column: int) -> list[str]:
        step = 1 if self.typed(column) is None else max(len(self) // SAMPLE, 1)
        return _distinct(self.frame.iloc[::step, column])[0]

    def typed(self, column: int) -> pd.Series | None:
        values = self.frame.iloc[:, column]
        if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":  # as pandas' own, with the zone
            return values.array.__arrow_array__().to_pandas(date_as_object=False)
        return values if values.dtype.kind in "iufmM" else None

    def numbers(self, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str) -> Float[np.ndarray, "rows"]:
        values = np.asarray(pd.to_numeric(list(texts), errors="coerce"), float)
        if not np.isfinite(values).all():
            raise complaint(self, texts, which, role)(
                int(np.argmin(np.isfinite(values))), "is neither a number nor a date"
            )
        return values[which]

    def places(self) -> Place:
        return self.place

    def heading(self) -> str:
        return self.title


def _distinct(values: pd.Series) -> tuple[list[str], Int[np.ndarray, "rows"]]:
    try:
        which, distinct = values.factorize()
    except TypeError:  # cells such as lists have no hash
        which, distinct = values.astype(str).factorize()
    texts = [spelt(x) for x in distinct]
    if (which < 0).any():
        return [*texts, ""], np.where(which < 0, len(texts), which)
    return texts, which
