"""From a path to text: encodings and line ends."""

import codecs
import lzma
import os
import re
import warnings
import zipfile
import zlib
from dataclasses import dataclass, field

from jaxbc.errors import InputError, InputWarning
from jaxbc.files.text import containers

Path = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class NoRows(InputError):
    """A file has nothing to read, which is no error among the files of a folder."""


@dataclass(frozen=True)
class Source:
    """A file, and what the user has said about how it is written."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    flag: str = "--column {}=NAME"
    """How the user names a column of this file."""
    skipped: int = 0
    """The lines before the piece of it that is being read."""
    taken: list[str] = field(default_factory=list, compare=False)
    """Readers add here what they took each column for."""
    partition: tuple[tuple[str, str], ...] = ()
    """Columns that the names of its folders give every row, with their values."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")

    def place(self, line: int | None = None) -> str:
        """The file and line, for a message."""
        return os.fspath(self.path) + (f", line {line + self.skipped}" if line else "")

    def error(self, cause: str, line: int | None = None) -> InputError:
        """An error that names its place."""
        return InputError(f"{self.place(line)}: {cause}")

    def note(self, remark: str, line: int | None = None) -> None:
        """Tell the user what was changed or assumed."""
        warnings.warn(f"{self.place(line)}: {remark}", InputWarning, stacklevel=2)

    def read(self) -> bytes:
        """The content, unpacked."""
        try:
            containers.require_size(os.stat(self.path).st_size)
            with open(self.path, "rb") as file:
                return containers.unpack(containers.drain(file))
        except InputError as error:
            raise self.error(str(error)) from None
        except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise self.error(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from None

    def decode(self, raw: bytes) -> str:
        """The text, with every line ending in a line feed."""
        encoding = marked_encoding(raw)
        if raw.startswith(containers.PARQUET) and raw.endswith(containers.PARQUET):
            raise self.error("this is Parquet, which only logs may be; read it with pandas, and write it with to_csv")
        if raw.startswith((b"\x93NUMPY", b"MATLAB 5")) or not (encoding or self.encoding) and b"\0" in raw[:1000]:
            kind = "a NumPy file" if raw[1:6] == b"NUMPY" else "a MATLAB file" if raw[:6] == b"MATLAB" else "binary"
            raise self.error(f"this is {kind}, and not a text file or a workbook; save the table as CSV")
        try:
            try:
                text = raw.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                if encoding:
                    raise
                text = self._legacy(raw)
        except UnicodeDecodeError as error:
            cause = f"this is not valid {error.encoding} text; name the encoding with --encoding"
            raise self.error(cause, raw.count(b"\n", 0, error.start) + 1) from None
        except (LookupError, UnicodeError):
            raise self.error(f"unknown encoding {self.encoding or encoding!r}") from None
        text = (
            text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        )
        if "\0" in text:
            raise self.error("this is not a text file: it holds a zero byte", text.count("\n", 0, text.index("\0")) + 1)
        if not text or text.isspace():
            raise NoRows(f"{self.place()}: the file is empty")
        return text

    def _legacy(self, raw: bytes) -> str:
        """Text that is not UTF-8 is read as Western European, unless its words do not look like that."""
        if self.encoding:
            return raw.decode(self.encoding)
        foreign = re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\x9f\xa1-\xbf]|[\x81\x8d\x8f\x90\x9d]", raw)
        if foreign:
            cause = "the text is neither UTF-8 nor Western European; name its code page, such as --encoding cp1251"
            raise self.error(cause, raw.count(b"\n", 0, foreign.start()) + 1)
        self.note("not UTF-8, so read as Windows-1252; if labels look wrong, name the code page with --encoding")
        return raw.decode("cp1252")


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, a pattern of zero bytes or an XML declaration gives away."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even = raw[:400:2].count(0)
    odd = raw[1:400:2].count(0)
    if max(even, odd) > max(len(raw[:400]) / 10, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", raw[:200])
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
