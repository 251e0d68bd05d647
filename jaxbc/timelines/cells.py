"""The columns of a table, whether they come from a file, a data frame or arrays."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxbc.basics.structure import Place, label_key
from jaxbc.errors import InputError, InputWarning, some

ABSENT = "\0"
"""The text of a cell that its row does not reach."""
EMPTY = frozenset(("", ABSENT, "NA", "NaN", "nan", "NaT"))
"""The texts of a cell without a value."""
ERROR_VALUE = re.compile(r"#(?:N/?[ABDV]|[¡¿]?[^\W\d_a-z]{3,}(?:/0)?[!?]|#{2,})|Err:\d{3}")
"""What a spreadsheet shows for a formula that failed, in many languages: #N/A, #REF!, #NAME?, #DIV/0! or #NV."""
FAILED_FORMULA = "is what a spreadsheet shows for a formula that failed; mend that cell"
SAMPLE = 2000
"""So many rows of typed values are spelt out to see what a column holds."""

Complaint = Callable[[int, str], InputError]
"""Makes an error from the index of a distinct text and the cause."""


class Sheet(ABC):
    """Some rows of a table."""

    names: list[str] | None
    """The header, if there is one."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def texts(self, column: int, role: str = "") -> tuple[list[str], Int[np.ndarray, "rows"]]:
        """The distinct texts of a column, and which of them each row has. With a ``role``, rows must reach it."""

    @abstractmethod
    def parse(
        self, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str, whole: bool = False
    ) -> Float[np.ndarray, "rows"]:
        """The finite numbers that ``texts[which]`` spell. In a file, ``whole`` tells thousands from decimals."""

    @abstractmethod
    def places(self) -> Place:
        """What names a row in a message. It holds on to no cells."""

    @abstractmethod
    def heading(self) -> str:
        """What names the whole sheet, or its header."""

    def sample(self, column: int) -> list[str]:
        """Distinct texts that show what the column holds."""
        return self.texts(column)[0]

    def typed(self, column: int) -> pd.Series | None:
        """The column, if it holds numbers, dates or durations as such and not as text."""
        return None

    def complaint(self, texts: Sequence[str], which: Int[np.ndarray, "rows ..."], role: str) -> Complaint:
        """Errors that name the first row with a text."""

        def complain(k: int, cause: str) -> InputError:
            row = int((which == k).reshape(len(which), -1).any(1).argmax())
            fault = f"{texts[k][:40]!r} {cause}" if texts[k] else "is empty"
            return InputError(f"{self.places()(row)}: the {role} {fault}")

        return complain

    def numbers(self, column: int, role: str, whole: bool = False) -> Float[np.ndarray, "rows"]:
        """A column of finite numbers."""
        return self.parse(*self.texts(column, role), role, whole)

    def vertices(self, column: int, role: str, index: Mapping[str, int], advice: str = "") -> Int[np.ndarray, "rows"]:
        """A column of vertices, each of which ``index`` gives by its text."""
        texts, which = self.texts(column, role)
        is_unknown = np.array([label_key(text) not in index for text in texts])
        if is_unknown.any():
            row = int(is_unknown[which].argmax())
            text = texts[which[row]]
            known = some(repr(name) for name, x in index.items() if x >= 0)
            cause = f"unknown vertex {text[:80]!r}; there are {known}{advice}" if text else f"the {role} is empty"
            raise InputError(f"{self.places()(row)}: {cause}")
        return np.array([index[label_key(text)] for text in texts], np.int32)[which]

    def counts_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows: whole numbers, all different."""
        texts = self.texts(column)[0]
        return len(texts) == len(self) and all(text.isdecimal() and len(text) < 10 for text in texts)


def note(place: str, remark: str) -> None:
    """Tell the user of something that leaves the result right."""
    warnings.warn(f"{place}: {remark}", InputWarning, stacklevel=2)


def places_of(name: Callable[[int, int], str], lengths: Sequence[int]) -> Place:
    """What names a row among some parts of these ``lengths``, from what names a part and a row within it."""
    firsts = np.cumsum([0, *lengths])

    def place(row: int) -> str:
        part = int(np.searchsorted(firsts, row, side="right")) - 1
        return name(part, int(row - firsts[part]))

    return place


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
class FrameSheet(Sheet):
    """A ``Sheet`` of a data frame."""

    frame: pd.DataFrame
    title: str
    place: Place
    names: list[str] | None = None

    @staticmethod
    def of(frame: pd.DataFrame, title: str = "the data frame") -> "FrameSheet":
        """An index with a name or with dates counts as a column."""
        has_meaning = any(frame.index.names) or frame.index.dtype.kind in "mM"
        if has_meaning and not set(frame.index.names) & set(frame.columns):
            frame = frame.reset_index(names=[name or "time" for name in frame.index.names], allow_duplicates=True)
        if not len(frame):
            raise InputError(f"{title} has no rows")
        is_numbered = list(frame.columns) == list(range(frame.shape[1]))
        names = None if is_numbered else [str(name) for name in frame.columns]
        return FrameSheet(frame.infer_objects(), title, lambda row: f"{title}, row {row}", names)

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

    def parse(
        self, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str, whole: bool = False
    ) -> Float[np.ndarray, "rows"]:
        values = np.asarray(pd.to_numeric(list(texts), errors="coerce"), float)
        if not np.isfinite(values).all():
            raise self.complaint(texts, which, role)(int(np.isfinite(values).argmin()), "is not a number")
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
