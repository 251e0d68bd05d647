"""A table of text cells with its header, which every reader of tables works on."""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.structure import label_key
from jaxbc.basics.types import Place
from jaxbc.errors import InputError
from jaxbc.files.text import numbers
from jaxbc.files.text.source import NoRows, Source
from jaxbc.timelines.cells import ABSENT, Sheet

Row = tuple[int, list[str]]
"""A line number and its cells."""
MARKS = "#%"
"""Comments begin with one of these."""


@dataclass(frozen=True, eq=False)
class Table(Sheet):
    """Cell (row, column) holds ``pool[codes[row, column]]``, so work is done once for each distinct text."""

    source: Source
    delimiter: str
    pool: Shaped[np.ndarray, "texts"]
    """It begins with ``ABSENT`` and the empty text."""
    codes: Int[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, "rows"]
    is_marked: Bool[np.ndarray, "rows"]
    """Whether a row begins like a comment, and goes on like data."""
    comments: list[tuple[int, str]]
    names: list[str] | None = None
    header_line: int | None = None
    titles: list[Row] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return self.codes.shape[1]

    def texts(self, column: int | slice | list[int], role: str = "") -> tuple[list[str], Int[np.ndarray, "rows"]]:
        codes = self.codes[:, column]
        used = np.zeros(len(self.pool), bool)
        used[codes] = True
        if role and used[0]:
            raise self.error((codes == 0).reshape(len(self), -1).any(1), f"the row ends before its {role}")
        return self.pool[used].tolist(), (np.cumsum(used, dtype=np.int32) - 1)[codes]

    def parse(
        self, texts: Sequence[str], which: Int[np.ndarray, "rows"], role: str, whole: bool = False
    ) -> Float[np.ndarray, "rows"]:
        complain = self.complaint(texts, which, role)
        return numbers.parse(texts, self.delimiter, self.source.decimal, whole, complain)[which]

    def places(self) -> Place:
        source = self.source
        lines = self.lines
        return lambda row: source.place(lines[row])

    def heading(self) -> str:
        return self.source.place(self.header_line or self.lines[0])

    def error(self, row: Any, cause: str) -> InputError:
        """An error at a row, given by its index or as the first True of a mask."""
        return self.source.error(cause, self.lines[np.argmax(row) if np.ndim(row) else row])

    def take(self, rows: np.ndarray | slice) -> "Table":
        """Some of the rows."""
        return replace(self, codes=self.codes[rows], lines=self.lines[rows], is_marked=self.is_marked[rows])

    def row(self, row: int) -> list[str]:
        """The cells of a row."""
        return [text for text in self.pool[self.codes[row]] if text != ABSENT]

    def with_header(self) -> "Table":
        """Take the first row as the header."""
        if len(self) < 2:
            raise NoRows(f"{self.heading()}: the table has a header and no rows")
        names = [text.replace(ABSENT, "") for text in self.pool[self.codes[0]]]
        return replace(self.take(slice(1, None)), names=names, header_line=self.lines[0])

    def require_titles(self, labels: Collection[Hashable]) -> None:
        """Refuse to skip, as a title, a line that begins with a vertex."""
        for line, cells in self.titles if self.names is None else []:
            if label_key(cells[0]) in map(label_key, labels):
                raise self.source.error("this row has another number of cells than the rest", line)
            self.source.note(f"skipped {' '.join(cells).strip()[:60]!r} as a title", line)

    def without_comments(self, labels: Iterable[Hashable]) -> "Table":
        """A marked row is data, unless it looks like a row that was switched off. ``labels`` may begin a row."""
        if not self.is_marked.any():
            return self
        known = {*map(label_key, labels), *self.take(~self.is_marked).texts(0)[0]}
        marked = self.take(self.is_marked)
        texts, which = marked.texts(0)
        is_alone = (np.bincount(self.codes.ravel())[marked.codes] == 1).all(1)  # it shares no cell with another row
        is_comment = np.zeros(len(texts), bool)
        times = np.bincount(which)
        is_stray = np.bincount(which, is_alone) > 0
        for k, text in enumerate(texts):
            if text in known:
                continue
            has_twin = text.lstrip(MARKS + " ") in known
            is_spaced = bool(re.match(rf"[{MARKS}]+ ", text))
            is_comment[k] = has_twin and is_spaced
            if not is_comment[k] and (has_twin or (is_spaced or is_stray[k]) and times[k] == 1):
                cause = f"{text[:40]!r} could begin a comment or be a name; delete the row, or put the name in quotes"
                raise marked.error(which == k, cause)
        is_kept = ~self.is_marked
        is_kept[self.is_marked] = ~is_comment[which]
        if not is_kept.any():
            raise NoRows(f"{self.source.place()}: the file holds only comments")
        return self.take(is_kept)
