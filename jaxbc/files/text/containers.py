"""Packed files, and those that are recognised only to be refused by name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

from jaxbc.basics import limits
from jaxbc.errors import InputError, some

CHUNK, HELD = 2**24, 2**27
"""Bytes are unpacked a chunk at a time. Beyond ``HELD`` they are first only counted, so a bomb fills no memory."""
PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh.1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5; save it with -v7",
    rb"\x89HDF\r\n": "HDF5; read the array with h5py, and store it with numpy.save",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code and is never opened; write CSV or GraphML instead",
    rb"ARROW1\0": "an Arrow file; read it with pandas, and write it with to_csv",
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": "R data; load it in R, and write it with write.csv",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a tar, zstd, 7z or rar archive; unpack it first",
    ZIP + rb".{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as .xlsx or CSV",
}
_BESIDE = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.IGNORECASE)


def require_size(size: float) -> None:
    """Refuse content above the limit."""
    if size > limits.FILE_BYTES:
        raise InputError(f"the file holds more than {limits.FILE_BYTES / 2**30:g} GB, which is the limit")


def drain(stream: IO[bytes]) -> bytes:
    """All of a stream, within the limit."""
    content = io.BytesIO()  # which hands over its buffer, where joining parts would hold the file twice
    while part := stream.read(CHUNK):
        require_size(content.tell() + len(part))
        content.write(part)
    return content.getvalue()


def _inflate(opened: Callable[[IO[bytes]], Any], raw: bytes) -> bytes:
    stream = opened(io.BytesIO(raw))
    content = stream.read(HELD)
    if len(content) < HELD:
        return content
    while stream.read(CHUNK):
        require_size(stream.tell())
    return drain(opened(io.BytesIO(raw)))


def members(raw: bytes) -> list[str]:
    """The files in a zip archive, whose sizes are within the limit."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def _unzip(raw: bytes) -> bytes:
    """The one file of an archive. Workbooks and NumPy's archives stay whole."""
    try:
        names = members(raw)
    except zipfile.BadZipFile as error:
        raise InputError(f"this zip archive or xlsx workbook is damaged: {error}") from None
    if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
        return raw
    names = [name for name in names if not _BESIDE.search(name)]
    if len(names) != 1:
        raise InputError(f"this zip archive holds {some(map(repr, names)) or 'no data'}; unpack the one to read")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(names[0]) as member:
        return drain(member)


def _require_known(raw: bytes) -> None:
    for sign, what in _FOREIGN.items():
        if re.match(sign, raw, re.DOTALL):
            raise InputError(f"this is {what}")


def unpack(raw: bytes) -> bytes:
    """The content of gzip, bzip2, xz or zip, and anything else as it is."""
    _require_known(raw)
    opened = next((opened for sign, opened in _PACKED.items() if re.match(sign, raw, re.DOTALL)), None)
    content = _inflate(opened, raw) if opened else _unzip(raw) if raw.startswith(ZIP) else raw
    _require_known(content)
    return content
