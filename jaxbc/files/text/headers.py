"""Finding the table in a file: its titles, its header and its rows."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np

from jaxbc.basics.structure import plain_name
from jaxbc.basics.types import ColumnChoices
from jaxbc.files.text import numbers
from jaxbc.files.text.containers import ZIP
from jaxbc.files.text.rows import SAMPLE, Row, sheet_rows, split, text_rows
from jaxbc.files.text.source import NoRows, Source, marked_encoding
from jaxbc.files.text.table import ABSENT, Roles, Table

PIECE = 2**23
"""Bytes of a large log that are split into cells at once. Their texts take about twenty times as much memory."""


def read_table(
    source: Source,
    roles: Roles,
    required: int,
    chosen: ColumnChoices | None,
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
    if isinstance(raw, bytes) and raw.startswith(ZIP):
        rows, delimiter, comments, doubtful = sheet_rows(source, raw, is_header)
    else:
        rows, delimiter, comments, doubtful = text_rows(
            source, raw if isinstance(raw, str) else source.decode(raw), is_header
        )
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    sample = list(islice((row for row in stripped if any(row[1])), SAMPLE))
    if not sample:
        raise NoRows(f"{source.place()}: the file holds no rows")
    usual = max(Counter(_filled(cells) for _, cells in sample).items(), key=lambda item: (item[1], item[0]))[0]
    first = next(
        k
        for k, (_, cells) in enumerate(sample)
        if _filled(cells) == usual or _filled(cells) >= usual - 1 > 0 and sum(map(bool, cells)) > 1
    )
    header_line = None
    header = None
    for k, (line, cells) in enumerate(sample):
        if is_header(cells) and not any(map(numbers.is_number, cells)):
            others = {cell for row in sample[k + 1 :] for cell in row[1] if cell}
            data = [j for j in range(k) if _looks_like_data(sample[j][1], usual, others)]
            if (
                data
                and (others | {x for j in data for x in sample[j][1]}) & set(cells) - {""}
                or data
                and max(map(len, cells)) < 2
            ):
                continue  # an edge between vertices that happen to have the names of columns
            first = data[0] if data else k
            header_line = line
            header = cells[: _filled(cells)]
            if data:
                source.note(f"took {header} as the header, though rows stand above it", line)
            del sample[k]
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
    if (
        header
        and sample[first:]
        and all(_filled(cells) == len(header) + 1 for _, cells in sample[first:] if cells[-1])
        and _numbers_rows(sample[first:])
    ):
        header = ["", *header]  # R gives its row names no heading
    for line, cells in titles if header else []:
        if _filled(cells) == len(header or ()):
            source.note(f"skipped {' '.join(cells).strip()[:60]!r} as a title", line)
    width = width or (len(header) if header else max(usual, _filled(sample[first][1])))
    texts, codes, lines = _encode(source, chain(sample[first:], rows), width)
    table = Table(
        source, delimiter, header, header_line, titles, comments, texts, codes, lines, np.isin(lines, list(doubtful))
    )
    empty = (texts == "") | (np.arange(len(texts)) == 0)
    table = table.take(~empty[codes].all(1))
    if header:  # files that were joined repeat their header
        suspects = np.flatnonzero((texts == header[-1])[table.codes[:, -1]])
        again = [k for k in suspects.tolist() if table.row(k) == header]
        if again:
            source.note(f"skipped {len(again):,} row(s) that repeat the header", table.lines[again[0]])
            table = table.take(np.setdiff1d(np.arange(len(table)), again))
    elif len(table) and empty[table.codes[:, 0]].all():  # a sheet whose table starts further right
        table = replace(table, codes=table.codes[:, np.argmax(~empty[table.codes].all(0)) :])
    if not len(table):
        raise NoRows(f"{source.place(header_line)}: the table has a header and no rows")
    return table


def read_pieces(
    source: Source, raw: bytes, roles: Roles, required: int, chosen: ColumnChoices | None
) -> Iterator[Table]:
    """``read_table`` for a file whose texts would not all fit in memory. Each piece is read under one header."""
    if raw.startswith(ZIP) or len(raw) <= PIECE:
        yield read_table(source, roles, required, chosen, raw)
        return
    if marked_encoding(raw) not in (None, "utf-8") or b"\n" not in raw[:PIECE]:
        raw = source.decode(raw).encode()
        source = replace(source, encoding=None)
    start = 0
    head = b""
    while start < len(raw):
        stop = start + PIECE if len(raw) - start > 2 * PIECE else len(raw)
        stop = raw.find(b"\n", stop) + 1 or len(raw)
        for _ in range(SAMPLE):  # a quoted cell may hold line ends
            if raw.count(b'"', start, stop) % 2 == 0:
                break
            stop = raw.find(b"\n", stop) + 1 or len(raw)
        table = read_table(source, roles, required, chosen, head + raw[start:stop])
        if not start:
            head = b"".join(
                islice(
                    io.BytesIO(raw),
                    table.lines[0] - (table.header is not None or any(map(numbers.is_number, table.row(0)))),
                )
            )
        yield table
        source = replace(
            source, skipped=source.skipped + raw.count(b"\n", start, stop) - head.count(b"\n") * (not start)
        )
        start = stop


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _looks_like_data(cells: list[str], usual: int, below: set[str]) -> bool:
    """Whether a full row shares a cell with the rows below, or ends in a number as they may."""
    full = _filled(cells) == usual and all(cells[:usual])
    return full and (bool(below & set(cells)) or usual > 2 and numbers.is_number(cells[usual - 1]))


def _numbers_rows(rows: list[Row]) -> bool:
    names = [cells[0] for _, cells in rows]
    return (
        len(set(names)) == len(names)
        and all(name.isdecimal() for name in names)
        and len(rows[0][1]) > 1
        and bool(rows[0][1][-1])
    )


def _encode(source: Source, rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pool: defaultdict[str, int] = defaultdict(count(1).__next__, {ABSENT: 0})
    codes = [np.zeros(0, np.int32)]
    lines = [np.zeros(0, np.int32)]
    absent = given = 0
    while True:
        cells: list[str] = []
        places = []
        for line, row in islice(rows, 65536):
            if len(row) != width:
                if _filled(row) > width:
                    cause = f"this row has {_filled(row)} cells and the table {width}; look for a delimiter in a value"
                    raise source.error(cause, line)
                absent = absent + width - len(row)
                given = given + len(row)
                if absent > 100 * given + 10**6:  # or a small file could fill the memory
                    raise source.error(f"the table has {width:,} columns, and its rows are far shorter", line)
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
