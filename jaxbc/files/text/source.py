"""From a path to its bytes, and to its text."""

import codecs
import os
import warnings
from dataclasses import dataclass, field

from jaxbc.errors import InputError, InputWarning
from jaxbc.files.text import containers

Path = str | os.PathLike[str]
DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "blank": " "}
"""What may part the cells of a row, by name."""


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
            containers.require_size(os.stat(self.path).st_size)
            with open(self.path, "rb") as file:
                return containers.unpack(b"".join(containers.chunks(file)))
        except InputError as error:
            raise self.error(str(error)) from None
        except Exception as error:  # each way of packing has errors of its own
            raise self.error(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from None

    def decode(self, raw: bytes) -> str:
        """The text, with every line ending in a line feed."""
        from bs4.dammit import EncodingDetector, UnicodeDammit

        if what := containers.recognised(raw, containers.NOT_TEXT):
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
