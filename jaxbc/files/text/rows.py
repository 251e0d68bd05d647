"""From text or a workbook to rows of cells: finding the delimiter, and telling comments from data."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

from jaxbc.files.text.aligned import RULE, aligned_rows, alignment
from jaxbc.files.text.containers import members
from jaxbc.files.text.source import Source

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

Row = tuple[int, list[str]]
"""A line number and its cells."""
SAMPLE = 60
"""How many rows are looked at to find the delimiter and the header."""
SHEET = "sheet"
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)
RULED = 10_000
"""A line of dashes within so many characters of the start only underlines a header."""
_FOOTER = re.compile(r"(?:\n(?:[-=+| ]{3,}|\(\d+ rows?(?: affected)?\)|\d+ rows? in set.*|))+\Z")
"""How a database closes a table that it prints."""
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')


class Rows(NamedTuple):
    """The rows of a file. ``doubtful`` lines begin like a comment and go on like data, and are among them."""

    rows: Iterator[Row]
    delimiter: str
    comments: list[tuple[int, str]]
    doubtful: set[int]


def words(line: str) -> list[str]:
    """Split at blanks. Double quotes hold a word together, and a lone # or % after two words starts a comment."""
    if '"' not in line and "#" not in line and "%" not in line and line.isascii():
        return line.split()
    found: list[str] = []
    for match in _WORD.finditer(line.rstrip("\n")):
        if len(found) >= 2 and match[2] and match[2][0] in "#%":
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


def _delimiter(lines: list[str], is_header: Callable[[list[str]], bool]) -> tuple[str, int, bool]:
    """The delimiter that gives a known header, or else the most even rows; the usual number of cells; which it was."""
    options: list[tuple[bool, bool, int, str, int]] = []
    for delimiter in _DELIMITERS:
        rows = [cells for line in lines if any(cells := split(line, delimiter))]
        counts = Counter(len(cells) for cells in rows if len(cells) > 1)
        if counts:
            width, times = max(counts.items(), key=lambda item: (item[1], item[0]))
            is_wordy = delimiter == " " and any(option[1] for option in options)  # a heading of several words
            named = any(
                is_header(cells) and 2 * sum(len(x) > 1 for x in rows[k:]) > len(rows[k:]) + (k < len(rows) - 1)
                for k, cells in enumerate(rows)
                if not is_wordy or len(cells) == width
            )
            if named or 2 * times >= len(rows) - 1:
                options.append((named, times >= 0.8 * len(rows) - 1, -len(options), delimiter, width))
    named, _, _, delimiter, width = max(options, default=(False, False, 0, ",", 1))
    return delimiter, width, named


def text_rows(source: Source, text: str, is_header: Callable[[list[str]], bool]) -> Rows:
    """The rows of delimited or aligned text."""
    text = text.replace("\f", "")  # the breaks between printed pages
    first_lines = [match[0].rstrip() for match in islice(re.finditer("^.*$", text, re.MULTILINE), SAMPLE)]
    head = text[:RULED]
    tail = text[RULED:]
    head, line_end, cut = head.rpartition("\n") if tail else (head, "", "")
    if RULE.search(head):
        text = RULE.sub("", head) + line_end + cut + tail
        text = text[:-RULED] + _FOOTER.sub("\n", text[-RULED:])
    lines = [match[0] for match in islice(re.finditer(r"^[ \t]*[^\s#%].*$", text, re.MULTILINE), SAMPLE)]
    delimiter, width, is_named = _delimiter(lines or text.split("\n", SAMPLE)[:SAMPLE], is_header)
    aligned = None if is_named and delimiter != " " else alignment(first_lines, is_header)
    if aligned and delimiter != " " and len(split(first_lines[aligned.header], delimiter)) == width > 1:
        aligned = None  # delimited cells may be padded too
    delimiter = " " if aligned else delimiter
    comments: list[tuple[int, str]] = []
    doubtful: set[int] = set()
    position = 0
    line = 1

    def blank(match: re.Match[str]) -> str:
        nonlocal position, line
        line += text.count("\n", position, match.start())
        position = match.start()
        if (aligned or len(split(match[0], delimiter)) == width > 1) and not re.match(r"\s*([#%]+ |##|%%)", match[0]):
            doubtful.add(line)
            return match[0]
        comments.append((line, match[0].strip()))
        return ""

    cleaned = _COMMENT.sub(blank, text) if "#" in text or "%" in text else text
    if aligned:
        return Rows(aligned_rows(source, cleaned, aligned), delimiter, comments, doubtful)
    stream = io.TextIOWrapper(io.BytesIO(cleaned.encode(errors="replace")), "utf-8", newline="\n")
    rows = enumerate(map(words, stream), 1) if delimiter == " " else _csv_rows(source, stream, delimiter)
    return Rows(rows, delimiter, comments, doubtful)


def _csv_rows(source: Source, stream: io.TextIOWrapper, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                cell.count(delimiter) >= max(len(cells) - 1, 1) for cell in cells if "\n" in cell
            ):
                raise source.error("a quotation mark opens here and swallows the next lines", line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(
            f"cannot split this row ({error}); look for a quotation mark that is not closed", line
        ) from None


def _cell_text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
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


def sheet_rows(source: Source, raw: bytes, is_header: Callable[[list[str]], bool]) -> Rows:
    """The rows of an xlsx workbook's only sheet, of the only one with a known header, or of the named one."""
    from openpyxl import load_workbook

    try:
        members(raw)
        with warnings.catch_warnings(action="ignore"):
            sheets = {}
            for sheet in load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = [(k, [_cell_text(cell) for cell in row]) for k, row in enumerate(sheet.iter_rows(), 1)]
                sheets[sheet.title] = [row for row in rows if any(row[1])]
            unworked = _unworked_formulas(raw)
    except Exception as error:  # openpyxl lets all kinds through from a damaged file
        raise source.error(f"cannot read this as an xlsx workbook: {error}") from None
    filled = [title for title, rows in sheets.items() if rows]
    named = [title for title in filled if any(is_header(cells) for _, cells in sheets[title][:SAMPLE])]
    choices = [source.sheet] if source.sheet in filled else filled if len(filled) == 1 else named
    if len(choices) != 1 or len(filled) > 1 and source.sheet not in (None, *filled):
        raise source.error(f"cannot tell which sheet to read; those with data are {filled}. Name one with --sheet")
    rows = sheets[choices[0]]
    if choices[0] in unworked:
        advice = "open the workbook in a spreadsheet program and save it again"
        raise source.error(f"the formula in cell {unworked[choices[0]]} has no stored value; {advice}")
    marked = {line for line, cells in rows if cells[0][:1] in ("#", "%")}
    width = max(len(cells) for _, cells in rows)
    padded = (
        (line, cells + [""] * (width - len(cells))) for line, cells in rows if line not in marked or any(cells[1:])
    )
    return Rows(padded, SHEET, [], marked)
