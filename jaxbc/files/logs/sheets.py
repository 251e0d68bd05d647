"""The sheets of a log: of its files, the files of its folders, and its data frames."""

import io
import os
import pathlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from jaxbc.basics.structure import ColumnChoices
from jaxbc.errors import InputError
from jaxbc.files.text.rows import read_pieces
from jaxbc.files.text.source import PARQUET, NoRows, Path, Source
from jaxbc.files.text.table import MARKS, Table, is_number
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import FrameSheet, Sheet, in_pandas
from jaxbc.timelines.columns import NAMES, PLACE, TIME

HEADER = {
    "enter": NAMES["enter"] | TIME | {f"{x}{unit}" for x in NAMES["enter"] | TIME for unit in ("s", "ms")},
    "vertex": PLACE,
}
"""A row that names the first of these is the header, whatever stands above it."""
PIECE = 2**23
"""Characters of a large log that are split into cells at once. Their texts take about twenty times as much memory."""
_PARTITION = re.compile(r"([^.=][^=]*)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
"""Arrow, Spark and DuckDB take a column out of the files, and name a folder after each of its values."""
LogSource: TypeAlias = Path | pd.DataFrame | Sequence[Path | pd.DataFrame]
"""A file, a folder, a pattern or a table, or several."""


def _natural_order(path: pathlib.Path) -> list[int | str]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))]


def _files_in(folder: pathlib.Path) -> Iterator[pathlib.Path]:
    for path in sorted(folder.iterdir(), key=_natural_order):
        if path.is_dir() and _PARTITION.fullmatch(path.name):
            yield from _files_in(path)
        elif path.is_file() and not path.name.startswith((".", "~$", "_")):
            yield path


def log_files(path: Any) -> list[Any]:
    """The path itself or, for a folder, the files in it and in its partitions, with numbers in their names in order."""
    if not os.path.isdir(path):
        return [path]
    files = list(_files_in(pathlib.Path(path)))
    if not files:
        advice = "; of the folders in it, only those named column=value are read, so name the others"
        raise InputError(f"{os.fspath(path)}: the folder holds no files{advice * bool(next(os.walk(path))[1])}")
    return files


def _partition(file: Any, given: Any, is_one_of_many: bool) -> tuple[tuple[str, str], ...]:
    """From the folders ``column=value`` within what was ``given``. Parquet files of a list also take those above it."""
    path = pathlib.Path(file)
    looks_above = is_one_of_many and path.suffix in (".parquet", ".pq")
    folders = (path.absolute() if looks_above else path.relative_to(given)).parent.parts
    matches = takewhile(bool, map(_PARTITION.fullmatch, reversed(folders)))
    return tuple((unquote(x[1]), unquote(x[2]).replace(_NO_VALUE, "")) for x in matches if x)


def log_parts(given: Any, dialect: Mapping[str, Any]) -> tuple[list[Source | pd.DataFrame], str]:
    """The files and data frames that make a log, and a name for them all."""
    given = in_pandas(given)
    is_single = isinstance(given, str | os.PathLike | pd.DataFrame) or not isinstance(given, Iterable)
    items = [given] if is_single else list(map(in_pandas, given))
    if not items or not all(isinstance(x, str | os.PathLike | pd.DataFrame) for x in items):
        raise InputError(f"a log is a path, a folder, a data frame or a list of them, not {given!r:.80}")
    parts: list[Source | pd.DataFrame] = []
    for item in items:
        if isinstance(item, pd.DataFrame):
            parts.append(item)
        else:
            parts += [Source(x, **dialect, partition=_partition(x, item, len(items) > 1)) for x in log_files(item)]
    first = "the data frame" if isinstance(items[0], pd.DataFrame) else os.fspath(items[0])
    return parts, first if len(items) == 1 else f"{first} and {len(items) - 1:,} more"


def parquet_frame(source: Source, raw: bytes) -> pd.DataFrame | None:
    """The table of a Parquet file, or None for any other kind."""
    if not (raw.startswith(PARQUET) and raw.endswith(PARQUET)):
        return None
    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except Exception as error:  # Arrow lets all kinds through from a damaged file
        raise source.error(f"cannot read this Parquet file: {error}") from None
    if not len(frame):
        raise NoRows(f"{source.place()} has no rows")
    return frame.assign(**{name: value for name, value in source.partition if name not in frame.columns})


def sheets_of(
    parts: Sequence[Source | pd.DataFrame], labels: Collection[str], chosen: ColumnChoices
) -> Iterator[Sheet]:
    """A large file comes in several sheets. Among several files, one without rows is skipped with a warning."""
    empty = []
    for part in parts:
        if isinstance(part, pd.DataFrame):
            yield FrameSheet.of(part)
            continue
        try:
            yield from _file_sheets(part, labels, chosen)
        except NoRows as error:
            empty.append((part, error))
    if len(empty) == len(parts):
        raise empty[0][1]
    if empty:
        empty[0][0].note(f"skipped {len(empty):,} file(s) without rows, of which this is the first")


def with_partition(table: Table) -> Table:
    """With the columns that its folders give it in front."""
    for name, value in table.source.partition:
        if name not in (table.names or ()):
            pool = table.pool if value in table.pool else np.append(table.pool, value)
            codes = np.insert(table.codes, 0, np.argmax(pool == value), axis=1)
            table = replace(table, pool=pool, codes=codes, names=table.names and [name, *table.names])
    return table


def _file_sheets(source: Source, labels: Collection[str], chosen: ColumnChoices) -> Iterator[Sheet]:
    raw = source.read()
    if (frame := parquet_frame(source, raw)) is not None:
        yield FrameSheet.of(frame, source.place())
        return
    tables = read_pieces(source, raw, HEADER, 1, chosen, PIECE)
    del raw  # so that it is freed once it is text
    first = next(tables)
    if first.names is None and not any(map(_is_value, first.row(0))):
        first = first.with_header()
    first.require_titles(labels)
    marked = [label for label in labels if label.startswith(tuple(MARKS))]
    for table in chain([first], tables):
        yield with_partition(replace(table, names=first.names).without_comments(marked))


def _is_value(text: str) -> bool:
    """Even a date in a form that only a time format can read has digits in several places."""
    return is_number(text) or spellings.is_time(text) or len(re.findall(r"\d+", text)) > 2 or spellings.is_date(text)


@contextmanager
def naming(title: str, parts: Iterable[Source | pd.DataFrame]) -> Iterator[None]:
    """Begin each error with the log's title, unless it begins with one of its files."""
    try:
        yield
    except InputError as error:
        names = title, "the data frame", *(part.place() for part in parts if isinstance(part, Source))
        raise (error if str(error).startswith(names) else InputError(f"{title}: {error}")) from None
