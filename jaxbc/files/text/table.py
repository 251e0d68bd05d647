"""A table of text cells with its header, which every reader of tables works on, and the numbers in its columns.

Those are as people write them. One convention must fit a whole column, and no value may be left in doubt.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.structure import Place, label_key
from jaxbc.errors import InputError
from jaxbc.files.text.source import NoRows, Source
from jaxbc.timelines.cells import ABSENT, Complaint, Sheet

SHEET = "sheet"
"""Stands for the delimiter of a workbook."""
_BLANKS = " \u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}$)|^[+-]?(?:0\d*|\d{4,})?\.", re.MULTILINE)
"""A point that cannot part thousands."""
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_BLANKS}][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CLEAN = {".": str.maketrans("", "", "," + _BLANKS), ",": str.maketrans(",", ".", "." + _BLANKS)}
Row = tuple[int, list[str]]
"""A line number and its cells."""
MARKS = "#%"
"""Comments begin with one of these."""


def _read(text: str, mark: str) -> float:
    text = text.replace("\u2212", "-")
    plain = text.translate(_CLEAN[mark])
    return float(plain) if _FORMS[mark].fullmatch(text) and plain.count(".") < 2 else np.nan


def is_number(text: str) -> bool:
    """Whether some convention reads the text as a number; NaN and infinity count."""
    return text.lower().lstrip("+-") in ("nan", "inf") or any(not np.isnan(_read(text, mark)) for mark in _FORMS)


def parse(
    texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool, complain: Complaint
) -> Float[np.ndarray, "texts"]:
    """Finite numbers from a column's distinct texts."""
    values = None
    if _is_plain(texts, delimiter, decimal, whole):
        with suppress(ValueError):
            values = np.array(texts, float)
    if values is None:
        values = _by_convention(texts, decimal, whole, delimiter == ",", complain)
    bad = ~np.isfinite(values) | whole & (values != np.floor(values))
    if bad.any():
        raise complain(int(bad.argmax()), "is not a whole number" if whole else "is not a finite number")
    return values


def _is_plain(texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool) -> bool:
    """Whether they are written as programs write numbers, so that a point is the decimal mark."""
    joined = "\n".join(texts)
    if not _PLAIN.fullmatch(joined):
        return False
    if decimal or "." not in joined:
        return decimal == "." or "." not in joined
    # Where a point parts thousands, spreadsheets part cells by semicolons or tabs, and give small numbers no point.
    has_fixed_decimals = delimiter != ";" and all("." in text or text == "0" for text in texts)
    is_printed = not whole and (delimiter == " " or has_fixed_decimals)
    return delimiter in (",", SHEET) or is_printed or bool(_DECIMAL_POINT.search(joined))


def _by_convention(
    texts: Sequence[str], decimal: str | None, whole: bool, has_commas: bool, complain: Complaint
) -> Float[np.ndarray, "texts"]:
    readings = [np.array([_read(text, mark) for text in texts]) for mark in decimal or ".,"]
    unreadable = np.isnan(readings).all(0)
    if unreadable.any():
        mark = f" with the decimal mark {decimal!r}" if decimal else ""
        raise complain(int(unreadable.argmax()), f"is not a number{mark}")
    fitting = [values for values in readings if not np.isnan(values).any()]
    if not fitting:
        rarer = min(np.isnan(readings), key=np.sum)
        raise complain(int(rarer.argmax()), "is written with another decimal mark than the rest of its column")
    if whole:
        fitting = [values for values in fitting if np.all(values == np.floor(values))] or fitting[:1]
    differs = fitting[0] != fitting[-1]
    if differs.any() and not (whole and has_commas):  # between commas, a count of "1,000" is a thousand
        k = int(differs.argmax())
        raise complain(k, f"could be {fitting[0][k]:g} or {fitting[1][k]:g}; give the decimal mark with --decimal")
    return fitting[0]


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
        return parse(texts, self.delimiter, self.source.decimal, whole, complain)[which]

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
