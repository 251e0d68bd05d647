"""A table of text cells with its header, which every reader of tables works on."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxbc.basics.structure import label_key, plain_name
from jaxbc.basics.types import ColumnChoices
from jaxbc.errors import InputError, some
from jaxbc.files.text import numbers
from jaxbc.files.text.output import as_text
from jaxbc.files.text.rows import Row
from jaxbc.files.text.source import Source

Roles = Mapping[str, Collection[str]]
"""For each kind of column, the names that it may have."""
ABSENT = "\0"
"""The text of a cell that its row does not reach."""


@dataclass(frozen=True, eq=False)
class Table:
    """Cell (row, column) holds ``texts[codes[row, column]]``, so work is done once for each distinct text."""

    source: Source
    delimiter: str
    header: list[str] | None
    header_line: int | None
    titles: list[Row]
    comments: list[tuple[int, str]]
    texts: Shaped[np.ndarray, "texts"]
    codes: Shaped[np.ndarray, "rows columns"]
    lines: Shaped[np.ndarray, "rows"]
    doubtful: Shaped[np.ndarray, "rows"]

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: Any, cause: str) -> InputError:
        """An error at a row, given by its index or as the first True of a mask."""
        return self.source.error(cause, self.lines[np.argmax(row) if np.ndim(row) else row])

    def take(self, rows: np.ndarray | slice) -> "Table":
        """Some of the rows."""
        return replace(self, codes=self.codes[rows], lines=self.lines[rows], doubtful=self.doubtful[rows])

    def row(self, row: int) -> list[str]:
        """The cells of a row."""
        return [text for text in self.texts[self.codes[row]] if text != ABSENT]

    def with_texts(self, texts: Shaped[np.ndarray, "texts"]) -> "Table":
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

    def distinct(self, column: int | slice | list[int], role: str = "") -> tuple[list[str], Shaped[np.ndarray, "rows"]]:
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

    def numbers(self, column: int, role: str, whole: bool = False) -> Shaped[np.ndarray, "rows"]:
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

    def counts_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows: whole numbers, all different."""
        texts = self.distinct(column)[0]
        return len(texts) == len(self) > 1 and all(text.isdecimal() and len(text) < 10 for text in texts)

    def describe(self, found: Mapping[str, int | None]) -> str:
        """What each column was taken for."""
        taken = sorted((k, role) for role, k in found.items() if k is not None)
        return ", ".join(
            f"{role} from {repr(self.header[k]) if self.header else f'column {k + 1}'}" for k, role in taken
        )

    def without_comments(self, labels: Iterable[Hashable]) -> "Table":
        """Drop the rows that begin like a comment and not with one of ``labels``."""
        if not self.doubtful.any():
            return self
        known = set(map(label_key, labels))
        texts, which = self.distinct(0)
        return self.take(~self.doubtful | np.array([label_key(text) in known for text in texts])[which])

    def column(self, role: str, names: Collection[str], chosen: str | int | None = None) -> int | None:
        """The column that ``chosen`` names or numbers from 1, or else the one whose name is among ``names``."""
        header = self.header or []
        if chosen is not None:
            found = [k for k, name in enumerate(header) if name == chosen]
            if not isinstance(chosen, int):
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
            raise self.unclear(f"the {role} could be in any of {some(repr(header[k]) for k in found)}", role)
        return found[0] if found else None

    def columns(self, roles: Roles, required: int, chosen: ColumnChoices | None) -> list[Any]:
        """The column of each role, of which the first ``required`` must exist. With no header, they stand in order."""
        chosen = chosen or {}
        width = self.codes.shape[1]
        if self.header is None and not chosen.keys() & roles.keys() and required <= width <= len(roles):
            chosen = {role: k + 1 for k, role in enumerate(roles) if k < width}
        found = [self.column(role, names, chosen.get(role)) for role, names in roles.items()]
        for role, column in islice(zip(roles, found, strict=True), required):
            if column is None:
                raise self.unclear(f"cannot tell which column holds the {role}", role)
        if len({k for k in found if k is not None}) < sum(k is not None for k in found):
            raise self.unclear("one column is named for two things")
        return found

    def record(self, **found: int | None) -> None:
        """Tell the source what each column was taken for."""
        self.source.taken.append(self.describe(found))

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
