"""A table of text cells with its header, which every reader of tables works on."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from typing import Annotated, Any

import numpy as np

from jaxbc.files import numbers
from jaxbc.files.output import as_text
from jaxbc.files.rows import SAMPLE, Row, sheet_rows, split, text_rows
from jaxbc.files.text import Source
from jaxbc.model.errors import InputError, some

Roles = Mapping[str, Collection[str]]
"""For each kind of column, the names that it may have."""
ABSENT = "\0"
"""The text of a cell that its row does not reach."""


def plain_name(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*", "", unicodedata.normalize("NFKC", name)).casefold())


def label_key(label: Hashable) -> str:
    """What two spellings of one label share."""
    return unicodedata.normalize("NFC", str(label)).strip()


@dataclass(frozen=True, eq=False)
class Table:
    """Cell (row, column) holds ``texts[codes[row, column]]``, so work is done once for each distinct text."""

    source: Source
    delimiter: str
    header: list[str] | None
    header_line: int | None
    titles: list[Row]
    comments: list[tuple[int, str]]
    texts: Annotated[np.ndarray, "texts"]
    codes: Annotated[np.ndarray, "rows columns"]
    lines: Annotated[np.ndarray, "rows"]
    doubtful: Annotated[np.ndarray, "rows"]

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: Any, cause: str) -> InputError:
        """An error at a row, given by its index or as the first True of a mask."""
        return self.source.error(cause, self.lines[np.argmax(row) if np.ndim(row) else row])

    def take(self, rows: Any) -> "Table":
        """Some of the rows."""
        return replace(self, codes=self.codes[rows], lines=self.lines[rows], doubtful=self.doubtful[rows])

    def row(self, row: int) -> list[str]:
        """The cells of a row."""
        return [text for text in self.texts[self.codes[row]] if text != ABSENT]

    def with_texts(self, texts: Annotated[np.ndarray, "texts"]) -> "Table":
        """The same cells, spelt anew."""
        return replace(self, texts=texts)

    def with_header(self) -> "Table":
        """Take the first row as the header."""
        return replace(self.take(slice(1, None)), header=self.row(0), header_line=self.lines[0])

    def with_wordy_header(self, labels: Iterable[Hashable]) -> "Table":
        """Take the first row as the header if there is none yet and it holds neither a number nor a label."""
        known = set(map(label_key, labels))
        wordy = len(self) > 1 and not any(numbers.is_number(x) or label_key(x) in known for x in self.row(0))
        return self.with_header() if self.header is None and wordy else self

    def require_titles(self, labels: Iterable[Hashable]) -> None:
        """Refuse to skip, as a title, a line that begins with a vertex."""
        known = set(map(label_key, labels))
        for line, cells in self.titles if self.header is None else []:
            if label_key(cells[0]) in known:
                raise self.source.error("this row has another number of cells than the rest", line)
            self.source.note(f"skipped {' '.join(cells).strip()[:60]!r} as a title", line)

    def distinct(self, column: Any, role: str = "") -> tuple[list[str], Annotated[np.ndarray, "rows"]]:
        """The texts of a column, and which of them each row has. With a ``role``, rows must reach the column."""
        codes = self.codes[:, column]
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        if role and used[0]:
            raise self.error((codes == 0).reshape(len(self), -1).any(1), f"the row ends before its {role}")
        return self.texts[used].tolist(), (np.cumsum(used, dtype=np.int32) - 1)[codes]

    def parse(self, texts: Sequence[str], which: np.ndarray, role: str, whole: bool = False) -> np.ndarray:
        """The numbers that ``texts[which]`` spell."""

        def error(index: int, cause: str) -> InputError:
            text = texts[index]
            rows = (which == index).reshape(len(self), -1).any(1)
            return self.error(rows, f"the {role} {text[:40]!r} {cause}" if text else f"the {role} is empty")

        return numbers.parse(texts, self.delimiter, self.source.decimal, whole, error)[which]

    def numbers(self, column: int, role: str, whole: bool = False) -> Annotated[np.ndarray, "rows"]:
        """A column of finite numbers."""
        return self.parse(*self.distinct(column, role), role, whole)

    def vertices(self, column: int, role: str, labels: Sequence[Hashable], blank: Collection[str] = ()) -> np.ndarray:
        """A column of vertices as indices into ``labels``; -1 for a text in ``blank`` that is no label."""
        index = dict.fromkeys(blank, -1) | {label_key(as_text(label)): x for x, label in enumerate(labels)}
        index |= {label_key(label): x for x, label in enumerate(labels)}
        texts, which = self.distinct(column, role)
        found = np.array([index.get(label_key(text), -2) for text in texts], np.int32)[which]
        if (found == -2).any():
            text = texts[which[np.argmax(found == -2)]]
            cause = f"unknown vertex {text[:80]!r}; the network has {some(map(repr, labels))}"
            raise self.error(found == -2, cause if text else f"the {role} is empty")
        return found

    def without_comments(self, labels: Iterable[Hashable]) -> "Table":
        """Drop the rows that begin like a comment and not with one of ``labels``."""
        if not self.doubtful.any():
            return self
        known = set(map(label_key, labels))
        texts, which = self.distinct(0)
        return self.take(~self.doubtful | np.array([label_key(text) in known for text in texts])[which])

    def column(self, role: str, names: Collection[str], chosen: Any = None) -> int | None:
        """The column that ``chosen`` names or numbers from 1, or else the one whose name is among ``names``."""
        header = self.header or []
        if chosen is not None:
            found = [k for k, name in enumerate(header) if name == chosen]
            found = found or [k for k, name in enumerate(header) if plain_name(name) == plain_name(str(chosen))]
            found = found or [k for k in range(self.codes.shape[1]) if str(k + 1) == str(chosen)]
            if not found:
                raise self.unclear(f"there is no column {chosen!r} for the {role}")
        else:
            plain = [plain_name(name) for name in header]
            found = [k for k, name in enumerate(plain) if name == role] or [
                k for k, x in enumerate(plain) if x in names
            ]
        if len(found) > 1:
            raise self.unclear(f"the {role} could be in {' or '.join(repr(header[k]) for k in found)}", role)
        return found[0] if found else None

    def columns(self, roles: Roles, required: int, chosen: Mapping[str, Any] | None) -> list[Any]:
        """The column of each role, of which the first ``required`` must exist. With no header, they stand in order."""
        chosen, width = chosen or {}, self.codes.shape[1]
        if self.header is None and not chosen.keys() & roles.keys() and required <= width <= len(roles):
            return [k if k < width else None for k in range(len(roles))]
        found = [self.column(role, names, chosen.get(role)) for role, names in roles.items()]
        for role, column in islice(zip(roles, found, strict=True), required):
            if column is None:
                raise self.unclear(f"cannot tell which column holds the {role}", role)
        if len({k for k in found if k is not None}) < sum(k is not None for k in found):
            raise self.unclear("one column is named for two things")
        return found

    def unclear(self, cause: str, role: str = "") -> InputError:
        """An error about the columns, which lists them."""
        listing = (
            f"the columns are {some(map(repr, self.header), 12)}"
            if self.header
            else f"there are {self.codes.shape[1]} columns and no header"
        )
        advice = f". Name or number it with {self.source.flag.format(role)}" if role else ""
        return self.source.error(
            f"{cause}; {listing}{advice}", self.header_line or (self.lines[0] if len(self) else None)
        )


def read_table(
    source: Source,
    roles: Roles,
    required: int,
    chosen: Mapping[str, Any] | None,
    raw: bytes | str | None = None,
    width: int = 0,
) -> Table:
    """Read a table whose header, if it has one, names the first ``required`` roles. What stands above it is a title.

    With ``width``, every row is data of up to that many cells.
    """
    named = {role: plain_name(str(name)) for role, name in (chosen or {}).items() if not str(name).isdigit()}
    wanted = [{named[role]} if role in named else {role, *roles[role]} for role in islice(roles, required)]

    def is_header(cells: list[str]) -> bool:
        names = {plain_name(cell) for cell in cells[:200]}
        return bool(wanted) and all(names & options for options in wanted)

    raw = source.read() if raw is None else raw
    if isinstance(raw, bytes) and raw.startswith(b"PK\x03\x04"):
        rows, delimiter, comments, doubtful = sheet_rows(source, raw, is_header)
    else:
        rows, delimiter, comments, doubtful = text_rows(
            source, raw if isinstance(raw, str) else source.decode(raw), is_header
        )
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    sample = list(islice((row for row in stripped if any(row[1])), SAMPLE))
    if not sample:
        raise source.error("the file holds no rows")
    usual = max(Counter(_filled(cells) for _, cells in sample).items(), key=lambda item: (item[1], item[0]))[0]
    first = next(
        k
        for k, (_, cells) in enumerate(sample)
        if _filled(cells) == usual or _filled(cells) >= usual - 1 > 0 and sum(map(bool, cells)) > 1
    )
    header_line, header = None, None
    for k, (line, cells) in enumerate(sample):
        if (
            is_header(cells)
            and not any(map(numbers.is_number, cells))
            and not any(_looks_like_data(row[1], usual) for row in sample[:k])
        ):
            first, header_line, header = k + 1, line, cells[: _filled(cells)]
            break
    else:
        above = [
            (line, split(text.lstrip("#% \t"), delimiter))
            for line, text in comments[:SAMPLE]
            if line < sample[first][0]
        ]
        header_line, header = next(
            (row for row in above[::-1] if len(row[1]) == usual and is_header(row[1])), (None, None)
        )
    first = 0 if width else first
    titles = [row for row in sample[:first] if row[0] != header_line]
    width = width or (len(header) if header else max(usual, _filled(sample[first][1])))
    texts, codes, lines = _encode(source, chain(sample[first:], rows), width)
    table = Table(
        source, delimiter, header, header_line, titles, comments, texts, codes, lines, np.isin(lines, list(doubtful))
    )
    empty = (texts == "") | (np.arange(len(texts)) == 0)
    table = table.take(~empty[codes].all(1))
    if header:  # files that were joined repeat their header
        suspects = np.flatnonzero((texts == header[-1])[table.codes[:, -1]])
        table = (
            table.take(np.setdiff1d(np.arange(len(table)), [k for k in suspects.tolist() if table.row(k) == header]))
            if suspects.size
            else table
        )
    elif len(table) and empty[table.codes[:, 0]].all():  # a sheet whose table starts further right
        table = replace(table, codes=table.codes[:, np.argmax(~empty[table.codes].all(0)) :])
    if not len(table):
        raise source.error("the table has a header and no rows", header_line)
    return table


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _looks_like_data(cells: list[str], usual: int) -> bool:
    return _filled(cells) == usual > 2 and all(cells[:usual]) and numbers.is_number(cells[usual - 1])


def _encode(source: Source, rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pool: defaultdict[str, int] = defaultdict(count(1).__next__, {ABSENT: 0})
    codes, lines = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    while True:
        cells: list[str] = []
        places = []
        for line, row in islice(rows, 65536):
            if len(row) != width:
                if _filled(row) > width:
                    cause = f"this row has {_filled(row)} cells and the table {width}; look for a delimiter in a value"
                    raise source.error(cause, line)
                row = (row + [ABSENT] * width)[:width]
            cells += row
            places.append(line)
        if not places:
            break
        codes.append(np.fromiter(map(pool.__getitem__, cells), np.int32, len(cells)))
        lines.append(np.array(places, np.int32))
    trimmed: defaultdict[str, int] = defaultdict(count().__next__)
    recode = np.array([trimmed[text.strip()] for text in pool], np.int32)
    return np.array(list(trimmed), object), recode[np.concatenate(codes)].reshape(-1, width), np.concatenate(lines)
