"""Finding the table among the rows of a file: its titles, its header and its width."""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from jaxbc.basics.structure import plain_name
from jaxbc.basics.types import ColumnChoices
from jaxbc.files.text.containers import ZIP
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.rows import SAMPLE, IsHeader, split, text_tables, workbook_table
from jaxbc.files.text.source import NoRows, Source
from jaxbc.files.text.table import MARKS, Table
from jaxbc.timelines.columns import Roles


def read_table(source: Source, raw: bytes | str, roles: Roles, required: int, chosen: ColumnChoices | None) -> Table:
    """A table whose header, if it has one, names the first ``required`` roles. What stands above it is a title."""
    return next(read_pieces(source, raw, roles, required, chosen, sys.maxsize // 2))


def read_pieces(
    source: Source, raw: bytes | str, roles: Roles, required: int, chosen: ColumnChoices | None, piece: int
) -> Iterator[Table]:
    """``read_table``, for ``piece`` characters at a time."""
    named = {role: plain_name(str(name)) for role, name in (chosen or {}).items() if not str(name).isdigit()}
    wanted = [{named[role]} if role in named else {role, *roles[role]} for role in islice(roles, required)]

    def is_header(cells: list[str]) -> bool:
        names = {plain_name(cell) for cell in cells[:200] if named or not cell[:4].isdecimal()}  # dates are slow
        return bool(wanted) and all(names & options for options in wanted)

    if isinstance(raw, bytes) and raw.startswith(ZIP):
        tables = iter([workbook_table(source, raw, is_header)])
    else:
        tables = text_tables(source, raw if isinstance(raw, str) else source.decode(raw), is_header, piece)
    del raw
    filled = filter(len, (table.take(np.flatnonzero((table.codes > 1).any(1))) for table in tables))
    if (first := next(filled, None)) is None:
        raise NoRows(f"{source.place()}: the file holds no rows")
    first, columns = _below_titles(first, is_header)
    for table in chain([first], filled):
        yield _without_headers(_cut_to(replace(table, names=first.names, header_line=first.header_line), columns))


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def _header_row(table: Table, rows: list[list[str]], usual: int, is_header: IsHeader) -> int | None:
    """Rows like data above a header show that it is none: vertices may have the names of columns, such as a and b."""
    for k, cells in enumerate(rows):
        if not is_header(cells) or any(map(is_number, cells)):
            continue
        below = {cell for row in rows[k + 1 :] for cell in row if cell}
        full = [row[:usual] for row in rows[:k] if _filled(row) == usual and all(row[:usual])]
        data = [row for row in full if below & set(row) or usual > 2 and is_number(row[-1])]
        if not data:
            return k
        if not below.union(*data) & set(cells) and max(map(len, cells)) > 1:
            raise table.error(k, f"this looks like the header, but rows such as {data[0]} stand above it; move them")
    return None


def _below_titles(table: Table, is_header: IsHeader) -> tuple[Table, slice]:
    """The rows of data with their header, and the columns that they take up."""
    rows = [table.row(k) for k in range(min(len(table), SAMPLE))]
    usual = max(Counter(map(_filled, rows)).items(), key=lambda item: item[::-1])[0]
    if (k := _header_row(table, rows, usual, is_header)) is not None:
        width = _filled(rows[k])
        below = table.take(slice(k + 1, k + SAMPLE))
        # R's write.table gives the numbers of the rows no heading.
        has_row_names = usual == width + 1 > len(rows[k]) and table.delimiter != "," and below.counts_rows(0)
        table = table.take(slice(k, None)).with_header()
        return replace(table, names=[""] * has_row_names + rows[k][:width]), slice(width + has_row_names)

    k = next(k for k, x in enumerate(rows) if _filled(x) == usual or _filled(x) >= usual - 1 and sum(map(bool, x)) > 1)
    table = replace(table.take(slice(k, None)), titles=list(zip(table.lines[:k].tolist(), rows, strict=False)))
    for line, text in reversed(table.comments[:SAMPLE]):
        names = split(text.lstrip(MARKS + " \t"), table.delimiter)
        if line < table.lines[0] and len(names) == usual and is_header(names):
            return replace(table, names=names, header_line=line), slice(usual)
    margin = int((table.codes > 1).any(0).argmax())  # a sheet's table may start further right
    return table, slice(margin, max(usual, _filled(rows[k])))


def _cut_to(table: Table, columns: slice) -> Table:
    is_outside = np.ones(table.width, bool)
    is_outside[columns] = False
    if (is_long := (table.codes[:, is_outside] > 1).any(1)).any():
        cause = f"this row has {_filled(table.row(int(is_long.argmax())))} cells and the table {columns.stop}"
        raise table.error(is_long, f"{cause}; look for a delimiter in a value")
    codes = np.pad(table.codes, ((0, 0), (0, max(columns.stop - table.width, 0))))
    return replace(table, codes=codes[:, columns])


def _without_headers(table: Table) -> Table:
    """Files that were joined, and printed pages, repeat their header."""
    if table.names is None:
        return table
    suspects = np.flatnonzero((table.pool == table.names[-1])[table.codes[:, -1]])
    if again := [k for k in suspects.tolist() if table.row(k) == table.names]:
        table.source.note(f"skipped {len(again):,} row(s) that repeat the header", table.lines[again[0]])
        table = table.take(np.delete(np.arange(len(table)), again))
    if not len(table):
        raise NoRows(f"{table.heading()}: the table has a header and no rows")
    return table
