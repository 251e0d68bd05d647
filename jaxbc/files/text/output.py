"""Writing files: whole or not at all, and with labels that stay text."""

import csv
import io
import math
import os
import pathlib
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from jaxbc.errors import InputError
from jaxbc.files.text.source import Path

TEMPORARY = ".jaxbc-part"
SHEET_ROWS = 1_048_576


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is complete. A pipe or device is written directly."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as stream:
            yield stream
        return
    target = pathlib.Path(path).resolve()
    part = target.with_name(f".{secrets.token_hex(6)}{TEMPORARY}")
    try:
        with open(part, "xb") as file:
            if target.exists():  # before anything is written, as the file may be private
                shutil.copymode(target, part)
            yield file
            file.flush()
            os.fsync(file.fileno())
        part.replace(target)
    finally:
        part.unlink(missing_ok=True)


def as_text(label: object) -> str:
    """A label for a CSV cell. An apostrophe keeps a spreadsheet from running it; the readers take it off again."""
    text = str(label)
    runs = text.lstrip("'")[:1] in tuple("=+-@\t\r") and not re.fullmatch(r"[+-]?\d+(\.\d+)?", text)
    return "'" + text if runs else text


def write_table(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV to a file or to standard output; TSV or xlsx if the name ends so. NaN is left empty."""
    suffix = "" if path is None else pathlib.Path(path).suffix.lower()
    cells = ([None if isinstance(x, float) and math.isnan(x) else x for x in row] for row in rows)
    if path is None:
        _write_csv(sys.stdout, header, cells, ",")
        return
    with atomic(path) as file:
        if suffix == ".xlsx":
            _write_sheet(file, header, cells)
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            try:
                _write_csv(text, header, cells, "\t" if suffix == ".tsv" else ",")
            finally:
                text.detach()


def _write_csv(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str) -> None:
    plain = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    quoted = csv.writer(file, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(header)
    for row in rows:
        cells = [as_text(x) if isinstance(x, str) else x for x in row]
        # Unquoted, such a row could be taken for a comment, or be split by a spreadsheet that expects semicolons.
        risky = any(isinstance(x, str) and (x[:1] in "#%" or ";" in x or "\t" in x or "\r" in x) for x in cells if x)
        (quoted if risky else plain).writerow(cells)


def _write_sheet(file: IO[bytes], header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    book = Workbook()
    book.active.append(list(header))
    for number, row in enumerate(rows, 2):
        if number > SHEET_ROWS:
            raise InputError(f"a sheet holds at most {SHEET_ROWS:,} rows; write a .csv file")
        for column, value in enumerate(row, 1):
            try:
                cell = book.active.cell(number, column, str(value) if value == math.inf else value)
            except IllegalCharacterError:
                raise InputError(f"a sheet cannot hold the control character in {value!r}; write a .csv file") from None
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(file)
