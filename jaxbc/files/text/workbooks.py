"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import chain
from typing import TYPE_CHECKING

from jaxbc.files.text.source import Source
from jaxbc.files.text.table import Row

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell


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
