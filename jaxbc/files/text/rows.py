"""From text or a workbook to rows of cells: finding the delimiter, and telling comments from data."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from jaxtyping import Int, Shaped

from jaxbc.basics.structure import ERROR_VALUE
from jaxbc.files.text.aligned import RULE, aligned_rows, alignment
from jaxbc.files.text.numbers import SHEET, is_number
from jaxbc.files.text.source import DELIMITERS, Source
from jaxbc.files.text.table import MARKS, Row, Table
from jaxbc.files.text.workbooks import sheet_rows
from jaxbc.timelines.cells import ABSENT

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
