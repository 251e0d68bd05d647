"""From a path to its bytes and its text, and back. Packed files are opened, and some others are refused by name.

Files are written whole or not at all, and with labels that stay text.
"""

import codecs
import csv
import io
import math
import os
import pathlib
import re
import secrets
import shutil
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

from xopen import xopen

from jaxbc.basics import limits
from jaxbc.errors import InputError, InputWarning, some

CHUNK = 2**24
"""So many bytes are read between two checks of the limit."""
PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5; save it with -v7",
    rb"\x89HDF\r\n": "HDF5; read the array with h5py, and store it with numpy.save",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code and is never opened; write CSV or GraphML instead",
    rb"ARROW1\0": "an Arrow file; read it with pandas, and write it with to_csv",
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": "R data; load it in R, and write it with write.csv",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a tar, 7z or rar archive; unpack it first",
    ZIP + rb".{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as .xlsx or CSV",
}
NOT_TEXT = {
    PARQUET + rb"\x15": "Parquet, which only logs may be; read it with pandas, and write it with to_csv",
    rb"\x93NUMPY|MATLAB 5": "an array of NumPy or MATLAB, and not a table; save it as CSV",
}
"""Some readers take these."""
_BESIDE = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)
Path = str | os.PathLike[str]
DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "blank": " "}
"""What may part the cells of a row, by name."""
TEMPORARY = ".jaxbc-part"
SHEET_ROWS = 1_048_576


def require_size(size: float) -> None:
    """Refuse content above the limit."""
    if size > limits.FILE_BYTES:
        raise InputError(f"the file holds more than {limits.FILE_BYTES / 2**30:g} GB, which is the limit")


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """All of a stream, within the limit."""
    size = 0
    while part := stream.read(CHUNK):
        size += len(part)
        require_size(size)
        yield part


def members(raw: bytes) -> list[str]:
    """The files in a zip archive, whose sizes are within the limit."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def _unzip(raw: bytes) -> bytes:
    """The one file of an archive. Workbooks, NumPy's archives and OpenDocument files stay whole."""
    try:
        names = members(raw)
    except zipfile.BadZipFile as error:
        raise InputError(f"this zip archive or xlsx workbook is damaged: {error}") from None
    if {"[Content_Types].xml", "mimetype"} & set(names) or all(name.endswith(".npy") for name in names):
        return raw
    names = [name for name in names if not _BESIDE.search(name)]
    if len(names) != 1:
        raise InputError(f"this zip archive holds {some(map(repr, names)) or 'no data'}; unpack the one to read")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(names[0]) as member:
        return b"".join(chunks(member))


def recognised(raw: bytes, kinds: Mapping[bytes, str]) -> str | None:
    """Which of some kinds of file this is, by how it begins."""
    return next((what for sign, what in kinds.items() if re.match(sign, raw, re.DOTALL)), None)


def unpack(raw: bytes) -> bytes:
    """The content of gzip, bzip2, xz, zstd or zip, and anything else as it is."""
    with xopen(io.BytesIO(raw), "rb", threads=0) as stream:
        for _ in chunks(stream):  # counted first, so that a bomb fills no memory
            pass
    with xopen(io.BytesIO(raw), "rb", threads=0) as stream:
        content = stream.read()
    content = _unzip(content) if content.startswith(ZIP) else content
    if what := recognised(content, _FOREIGN):
        raise InputError(f"this is {what}")
    return content


class NoRows(InputError):
    """A file has nothing to read, which is no error among the files of a folder."""


@dataclass(frozen=True)
class Source:
    """A file, and what the user has said about how it is written."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    exact_labels: bool = False
    taken: list[str] = field(default_factory=list, compare=False)
    """Readers add here what they took each column for."""
    partition: tuple[tuple[str, str], ...] = ()
    """Columns that the names of its folders give every row, with their values."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter not in (None, *DELIMITERS, *DELIMITERS.values()):
            raise InputError(f"delimiter must be one of {list(DELIMITERS)}, not {self.delimiter!r}")

    def place(self, line: int | None = None) -> str:
        """The file and line, for a message."""
        return os.fspath(self.path) + (f", line {line}" if line else "")

    def error(self, cause: str, line: int | None = None) -> InputError:
        """An error that names its place."""
        return InputError(f"{self.place(line)}: {cause}")

    def note(self, remark: str, line: int | None = None) -> None:
        """Tell the user of something that leaves the result right."""
        warnings.warn(f"{self.place(line)}: {remark}", InputWarning, stacklevel=2)

    def read(self) -> bytes:
        """The content, unpacked."""
        try:
            require_size(os.stat(self.path).st_size)
            with open(self.path, "rb") as file:
                return unpack(b"".join(chunks(file)))
        except InputError as error:
            raise self.error(str(error)) from None
        except Exception as error:  # each way of packing has errors of its own
            raise self.error(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from None

    def decode(self, raw: bytes) -> str:
        """The text, with every line ending in a line feed."""
        from bs4.dammit import EncodingDetector, UnicodeDammit

        if what := recognised(raw, NOT_TEXT):
            raise self.error(f"this is {what}")
        stated = self.encoding or EncodingDetector.find_declared_encoding(raw)  # as XML may
        try:
            code_page = codecs.lookup(stated or "cp1252").name
        except LookupError:
            raise self.error(f"unknown encoding {stated!r}") from None
        decoded = UnicodeDammit(
            raw or b"\n", user_encodings=["utf-8", code_page], exclude_encodings=["utf-8"] * (b"\0" in raw)
        )
        text = decoded.unicode_markup or ""
        if "\0" in text:
            raise self.error("this holds zero bytes, so it is no text, or needs --encoding utf-16-le or utf-16-be")
        # Beyond these the library guesses.
        is_known = decoded.original_encoding in (decoded.detector.sniffed_encoding, "utf-8", code_page)
        if not is_known or decoded.contains_replacement_characters and text:
            raise self.error(f"the text is neither Unicode nor {code_page}; name its code page with --encoding")
        if decoded.original_encoding == code_page and not stated:
            self.note("not UTF-8, so read as Windows-1252; if labels look wrong, name the code page with --encoding")
        # Joined files have a byte-order mark each, and DOS ends one with ^Z.
        text = text.replace("\ufeff", "").rstrip("\x1a")
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if not text or text.isspace():
            raise NoRows(f"{self.place()}: the file is empty")
        return text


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
