"""From text or an xlsx workbook to rows of cells: finding the delimiter, and telling comments from data.

The table is then found among the rows: its titles, its header and its width.
"""

import csv
import io
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from jaxtyping import Int, Shaped

from jaxbc.basics.structure import ColumnChoices, plain_name
from jaxbc.files.text.aligned import RULE, aligned_rows, alignment
from jaxbc.files.text.source import DELIMITERS, ZIP, NoRows, Source
from jaxbc.files.text.table import MARKS, SHEET, Row, Table, is_number
from jaxbc.timelines.cells import ABSENT, ERROR_VALUE
from jaxbc.timelines.columns import Roles

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

Coded = tuple[Shaped[np.ndarray, "texts"], Int[np.ndarray, "rows columns"], Int[np.ndarray, "rows"]]
"""The pool, the codes and the lines of a ``Table``."""
IsHeader = Callable[[list[str]], bool]
SAMPLE = 60
"""How many rows are looked at to find the delimiter and the header."""
ROW_COST = 512
"""A row that Python splits counts as so many characters of a piece, so that its texts stay in the cache."""
RULED = 10_000
"""A line of dashes within so many characters of the start only underlines a header."""
_COMMENT = re.compile(rf"^[ \t]*[{MARKS}].*$", re.MULTILINE)
_FOOTER = re.compile(r"(?:\n(?:[-=+| ]{3,}|\(\d+ rows?(?: affected)?\)|\d+ rows? in set.*|))+\Z")
"""How a database closes a table that it prints."""
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
_NUMERIC = re.compile(r"[-+.]?\d")


def _cell_text(cell: "ReadOnlyCell", decimal: str) -> str:
    value = cell.value
    if isinstance(value, float):
        value = int(value) if value.is_integer() and abs(value) < 1e15 else str(value).replace(".", decimal)
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


def _unworked_formulas(raw: bytes) -> dict[str, str]:
    """For each sheet that has one, the first cell with a formula and no value."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not any(re.search(rb"<(\w+:)?f[ >]", archive.read(x)) for x in archive.namelist() if "worksheets/" in x):
            return {}
    found: dict[str, str] = {}
    books = (load_workbook(io.BytesIO(raw), read_only=True, data_only=flag).worksheets for flag in (False, True))
    for formulas, values in zip(*books, strict=True):
        for sheet in (formulas, values):
            sheet.reset_dimensions()
        for written, stored in zip(*(chain.from_iterable(x.iter_rows()) for x in (formulas, values)), strict=True):
            if written.data_type == "f" and stored.value is None and stored.data_type != "str":
                found.setdefault(formulas.title, written.coordinate)
    return found


def sheet_rows(source: Source, raw: bytes, is_header: Callable[[list[str]], bool]) -> list[Row]:
    """Those of the named sheet, of the only one, or of the only one with a known header."""
    from openpyxl import load_workbook

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = ([_cell_text(cell, source.decimal or ".") for cell in row] for row in sheet.iter_rows())
                sheets[sheet.title] = [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]
            unworked = _unworked_formulas(raw)
    except Exception as error:  # openpyxl lets all kinds through from a damaged file
        raise source.error(f"cannot read this as an xlsx workbook: {error}") from None
    choices = filled = [title for title, rows in sheets.items() if rows]
    if len(filled) > 1:
        named = (title for title in filled if any(is_header(cells) for _, cells in sheets[title]))
        choices = list(named) if source.sheet is None else [title for title in filled if title == source.sheet]
    if len(choices) != 1:
        raise source.error(f"cannot tell which sheet to read; those with data are {filled}. Name one with --sheet")
    if choices[0] in unworked:
        advice = "open the workbook in a spreadsheet program and save it again"
        raise source.error(f"the formula in cell {unworked[choices[0]]} has no stored value; {advice}")
    return sheets[choices[0]]


def words(line: str) -> list[str]:
    """Split at blanks. Double quotes hold a word together, and a lone # or % after two words starts a comment."""
    if '"' not in line and "#" not in line and "%" not in line and line.isascii():
        return line.split()
    found: list[str] = []
    for match in _WORD.finditer(line):
        if len(found) >= 2 and match[2] in tuple(MARKS):
            break
        found.append(match[2] or match[1].replace('""', '"'))
    return found


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    if delimiter == " ":
        return words(line)
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer("^.*$", text, re.MULTILINE))


def _delimiters(lines: list[str], is_header: IsHeader) -> tuple[dict[str, int], bool]:
    """Those that give a known header, or else the most even rows, with their usual number of cells; which it was."""
    ranked: dict[tuple[bool, bool], dict[str, int]] = {}
    for delimiter in DELIMITERS.values():
        rows = [cells for line in lines if any(cells := split(line, delimiter))]
        counts = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not counts:
            continue
        width, times = max(counts.items(), key=lambda item: item[::-1])
        is_wordy = delimiter == " " and any(is_even for _, is_even in ranked)  # a heading of several words
        is_named = any(
            is_header(cells) and 2 * sum(len(x) > 1 for x in rows[k:]) > len(rows[k:]) + (k < len(rows) - 1)
            for k, cells in enumerate(rows)
            if not is_wordy or len(cells) == width
        )
        if is_named or 2 * times >= len(rows) - 1:
            ranked.setdefault((is_named, times >= 0.8 * len(rows) - 1), {})[delimiter] = width
    return (ranked[max(ranked)], max(ranked)[0]) if ranked else ({",": 1}, False)


def _delimiter(source: Source, text: str, lines: list[str], rivals: list[str]) -> str:
    """The one among ``rivals`` that is no part of the names or the numbers which another leaves in the cells."""
    stated = DELIMITERS.get(source.delimiter or "", source.delimiter)
    if stated in rivals or "\t" in rivals:  # no name holds a tab
        return stated if stated in rivals else "\t"

    def keeps_commas(delimiter: str) -> bool:
        cells = [cell for line in lines[len(lines) // 2 :] for cell in split(line, delimiter) if "," in cell]
        if delimiter == " ":
            return all(is_number(cell) and cell.strip(",") == cell for cell in cells)
        return all(is_number(cell) or cell.count(",") == cell.count(", ") for cell in cells)

    kept = [x for x in rivals if x != " " or rivals == [" "] or rivals == [",", " "] and keeps_commas(" ")]
    if any(x not in ", " and keeps_commas(x) for x in kept):
        kept = [x for x in kept if x != ","]
    if len(kept) > 1:
        names = " or ".join(repr(name) for name, x in DELIMITERS.items() if x in kept)
        line = 1 + text.count("\n", 0, text.find(lines[-1]))
        raise source.error(f"the rows could be split at {names}; say which with --delimiter", line)
    return kept[0]


def _data_test(rows: Sequence[list[str]], width: int, delimiter: str) -> Callable[[list[str]], bool]:
    """Whether a row that begins like a comment is data: it has its cells, and numbers where ``rows`` have them."""
    full = [cells for cells in rows[len(rows) // 2 :] if len(cells) == width]
    numeric = [k for k in range(1, width) if full and all(_NUMERIC.match(cells[k]) for cells in full)]
    least = width if delimiter == " " else min(width, 3)  # a row may leave out its last cells, such as a note

    def is_data(cells: list[str]) -> bool:
        if not 1 < least <= len(cells) or any(cells[width:]) or delimiter == " " and not cells[0].strip(MARKS):
            return False
        if any(_NUMERIC.match(cells[k]) for k in numeric if k < len(cells)) or ERROR_VALUE.fullmatch(cells[0]):
            return True
        # Only two columns of names leave no other sign than the blank after the mark.
        return max(numeric, default=0) < 2 and all(cells[:2]) and not re.match(rf"[{MARKS}]+ ", cells[0])

    return is_data


def _without_rules(text: str) -> str:
    """The lines that frame a printed table are left empty."""
    end = text.rfind("\n", 0, RULED) + 1 if len(text) > RULED else RULED
    if not RULE.search(text[:end]):
        return text
    text = RULE.sub("", text[:end]) + text[end:]
    return text[:-RULED] + _FOOTER.sub("\n", text[-RULED:])


def text_tables(source: Source, text: str, is_header: IsHeader, piece: int) -> Iterator[Table]:
    """All the rows of delimited or aligned text, titles and header included, for ``piece`` characters at a time."""
    text = text.replace("\f", "")  # the breaks between printed pages
    first_lines = [line.rstrip() for line in islice(_lines(text), SAMPLE)]
    text = _without_rules(text)
    unmarked = re.finditer(rf"^[ \t]*[^\s{MARKS}].*$", text, re.MULTILINE)
    lines = [match[0] for match in islice(unmarked, SAMPLE)] or first_lines
    widths, is_named = _delimiters(lines, is_header)
    likeliest = next(iter(widths))
    aligned = None if is_named and likeliest != " " else alignment(first_lines, is_header)
    if aligned and likeliest != " " and len(split(first_lines[aligned.header], likeliest)) == widths[likeliest] > 1:
        aligned = None  # delimited cells may be padded too
    delimiter = " " if aligned else _delimiter(source, text, lines, list(widths))
    cells_of = aligned.cells if aligned else lambda line: split(line, delimiter)
    width = len(aligned.gutters) + 1 if aligned else widths[delimiter]
    is_data = _data_test(list(map(cells_of, lines)), width, delimiter)
    text, comments, marked = _without_comments(text, lambda line: is_data(cells_of(line)))

    pieces: Iterator[Coded]
    if delimiter == " ":
        rows = aligned_rows(source, _lines(text), aligned) if aligned else enumerate(map(words, _lines(text)), 1)
        pieces = (_coded(source, chain([first], islice(rows, SAMPLE + piece // ROW_COST))) for first in rows)
    else:
        pieces = _delimited(source, text, delimiter, width, piece)
    for pool, codes, numbers in pieces:
        yield Table(source, delimiter, pool, codes, numbers, np.isin(numbers, marked), comments)


def workbook_table(source: Source, raw: bytes, is_header: IsHeader) -> Table:
    """The same for a workbook, in one piece. A marked cell that stands alone is a comment."""
    rows = sheet_rows(source, raw, is_header)
    width = max(len(cells) for _, cells in rows)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if any(cells[1:]) or not _COMMENT.match(cells[0])]
    is_marked = np.array([bool(_COMMENT.match(cells[0])) for _, cells in rows], bool)
    return Table(source, SHEET, *_coded(source, rows), is_marked, [])


def _without_comments(
    text: str, is_data: Callable[[str], bool]
) -> tuple[str, list[tuple[int, str]], Int[np.ndarray, "marked"]]:
    """The text with its comments left empty, those comments, and the lines that only begin like one."""
    comments = []
    marked = []
    position = 0
    line = 1

    def blank(match: re.Match[str]) -> str:
        nonlocal position, line
        line += text.count("\n", position, match.start())
        position = match.start()
        if is_data(match[0]):
            marked.append(line)
            return match[0]
        comments.append((line, match[0].strip()))
        return ""

    cleaned = _COMMENT.sub(blank, text) if any(mark in text for mark in MARKS) else text
    return cleaned, comments, np.array(marked, int)


def _coded(source: Source, rows: Iterable[Row], columns: Sequence[pa.DictionaryArray] = (), at: Any = ()) -> Coded:
    """From ``rows`` of any length, and from whole ``columns`` whose cells stand ``at`` other lines."""
    texts = [ABSENT, ""]
    numbers = []
    ends = [len(texts)]
    for number, row in rows:  # none is kept, or the garbage collector would take half the time
        texts += row
        numbers.append(number)
        ends.append(len(texts))
    lengths = np.diff(ends)
    lines = np.concatenate([numbers, at]).astype(np.int32)
    width = max(lengths.max(initial=1), len(columns))
    if len(lines) * width > 100 * (len(texts) + len(at) * len(columns)) + 10**6:  # or a small file could fill memory
        raise source.error(f"a row has {width:,} cells, and most are far shorter", lines[lengths.argmax()])
    parts = [pa.array(texts, pa.large_string()), *(column.dictionary for column in columns)]
    encoded = pc.utf8_trim_whitespace(pa.concat_arrays(parts)).dictionary_encode()
    loose, *own = np.split(encoded.indices.to_numpy(), np.cumsum(list(map(len, parts)))[:-1])
    codes = np.zeros((len(lines), width), np.int32)
    codes[: len(numbers)][np.arange(width) < lengths[:, None]] = loose[2:]
    for k, column in enumerate(columns):
        codes[len(numbers) :, k] = own[k][column.indices.to_numpy()]
    order = np.argsort(lines, kind="stable") if numbers else slice(None)
    return encoded.dictionary.to_numpy(zero_copy_only=False), codes[order], lines[order]


def _delimited(source: Source, text: str, delimiter: str, width: int, piece: int) -> Iterator[Coded]:
    start = 0
    line = 1
    while start < len(text):
        stop = text.find("\n", start + piece) + 1 or len(text)
        for _ in range(SAMPLE):  # a quoted cell may hold line ends
            if text.count('"', start, stop) % 2 == 0:
                break
            stop = text.find("\n", stop) + 1 or len(text)
        yield _split_by_arrow(source, text[start:stop], delimiter, width, line)
        line += text.count("\n", start, stop)
        start = stop


def _split_by_arrow(source: Source, text: str, delimiter: str, width: int, first_line: int) -> Coded:
    """Arrow hands back the rows that have another number of cells than ``width``, such as titles."""
    uneven: list[Row] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven.append((row.number, split(row.text, delimiter)))
        return "skip"

    if ' "' in text:  # Arrow sees a quotation mark only at the very start of a cell
        text = pc.replace_substring_regex(text, rf'(?m)(^|[{delimiter}]) *("(?:[^"]|"")*")', r"\1\2").as_py()
    names = list(map(str, range(width)))
    raw = f"{text}\n".encode()
    whole = pyarrow.csv.read_csv(
        pa.BufferReader(raw),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(raw) + 2, 2**31 - 1)),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.large_string()))),
    )
    even = np.delete(np.arange(1, len(whole) + len(uneven) + 1), [number - 1 for number, _ in uneven])
    pool, codes, numbers = _coded(source, uneven, [column.combine_chunks() for column in whole.columns], even)
    if len(codes) > text.count("\n"):
        return pool, codes, numbers + (first_line - 1)
    breaks = np.array([cell.count("\n") for cell in pool])[codes].sum(1)
    lines = numbers + (first_line - 1) + np.cumsum(breaks) - breaks
    swallows = np.array(["\n" in cell and cell.count(delimiter) >= width - 1 for cell in pool])[codes].any(1)
    if swallows.any():
        raise source.error("a quotation mark opens here and swallows the next lines", lines[swallows.argmax()])
    return pool, codes, lines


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
