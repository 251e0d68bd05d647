"""Numbers as people write them. One convention must fit a whole column, and no value may be left in doubt."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxbc.timelines.cells import Complaint

SHEET = "sheet"
"""Stands for the delimiter of a workbook."""
_BLANKS = " \u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}$)|^[+-]?(?:0\d*|\d{4,})?\.", re.MULTILINE)
"""A point that cannot part thousands."""
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_BLANKS}][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CLEAN = {".": str.maketrans("", "", "," + _BLANKS), ",": str.maketrans(",", ".", "." + _BLANKS)}


def _read(text: str, mark: str) -> float:
    text = text.replace("\u2212", "-")
    plain = text.translate(_CLEAN[mark])
    return float(plain) if _FORMS[mark].fullmatch(text) and plain.count(".") < 2 else np.nan


def is_number(text: str) -> bool:
    """Whether some convention reads the text as a number; NaN and infinity count."""
    return text.lower().lstrip("+-") in ("nan", "inf") or any(not np.isnan(_read(text, mark)) for mark in _FORMS)


def parse(
    texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool, complain: Complaint
) -> Float[np.ndarray, "texts"]:
    """Finite numbers from a column's distinct texts."""
    values = None
    if _is_plain(texts, delimiter, decimal, whole):
        with suppress(ValueError):
            values = np.array(texts, float)
    if values is None:
        values = _by_convention(texts, decimal, whole, delimiter == ",", complain)
    bad = ~np.isfinite(values) | whole & (values != np.floor(values))
    if bad.any():
        raise complain(int(bad.argmax()), "is not a whole number" if whole else "is not a finite number")
    return values


def _is_plain(texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool) -> bool:
    """Whether they are written as programs write numbers, so that a point is the decimal mark."""
    joined = "\n".join(texts)
    if not _PLAIN.fullmatch(joined):
        return False
    if decimal or "." not in joined:
        return decimal == "." or "." not in joined
    # Where a point parts thousands, spreadsheets part cells by semicolons or tabs, and give small numbers no point.
    has_fixed_decimals = delimiter != ";" and all("." in text or text == "0" for text in texts)
    is_printed = not whole and (delimiter == " " or has_fixed_decimals)
    return delimiter in (",", SHEET) or is_printed or bool(_DECIMAL_POINT.search(joined))


def _by_convention(
    texts: Sequence[str], decimal: str | None, whole: bool, has_commas: bool, complain: Complaint
) -> Float[np.ndarray, "texts"]:
    readings = [np.array([_read(text, mark) for text in texts]) for mark in decimal or ".,"]
    unreadable = np.isnan(readings).all(0)
    if unreadable.any():
        mark = f" with the decimal mark {decimal!r}" if decimal else ""
        raise complain(int(unreadable.argmax()), f"is not a number{mark}")
    fitting = [values for values in readings if not np.isnan(values).any()]
    if not fitting:
        rarer = min(np.isnan(readings), key=np.sum)
        raise complain(int(rarer.argmax()), "is written with another decimal mark than the rest of its column")
    if whole:
        fitting = [values for values in fitting if np.all(values == np.floor(values))] or fitting[:1]
    differs = fitting[0] != fitting[-1]
    if differs.any() and not (whole and has_commas):  # between commas, a count of "1,000" is a thousand
        k = int(differs.argmax())
        raise complain(k, f"could be {fitting[0][k]:g} or {fitting[1][k]:g}; give the decimal mark with --decimal")
    return fitting[0]
