"""Packed files, and those that are recognised only to be refused by name."""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO

from xopen import xopen

from jaxbc.basics import limits
from jaxbc.errors import InputError, some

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
