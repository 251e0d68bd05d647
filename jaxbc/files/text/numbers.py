"""Numbers as people write them. One convention must fit a whole column, and no value may be left in doubt."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Shaped

from jaxbc.errors import InputError
from jaxbc.files.text.rows import SHEET

_BLANKS = " \u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")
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
    texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool, error: Callable[[int, str], InputError]
) -> Shaped[np.ndarray, "texts"]:
    """Finite numbers from a column's distinct texts. ``error`` takes the index of a text and the cause."""
    values = None
    if (decimal == "." or decimal is None and delimiter != ";") and _PLAIN.fullmatch("\n".join(texts)):
        try:
            values = np.array([float(text) for text in texts])
        except ValueError:
            values = None
    if values is None or whole and delimiter not in (",", SHEET) and any("." in text for text in texts):
        values = _by_convention(texts, delimiter, decimal, whole, error)
    bad = ~np.isfinite(values) | whole & (values != np.floor(values))
    if bad.any():
        raise error(int(bad.argmax()), "is not a whole number" if whole else "is not a finite number")
    return values


def _by_convention(
    texts: Sequence[str], delimiter: str, decimal: str | None, whole: bool, error: Callable[[int, str], InputError]
) -> Shaped[np.ndarray, "texts"]:
    readings = {mark: np.array([_read(text, mark) for text in texts]) for mark in decimal or ".,"}
    unreadable = np.all(np.isnan(list(readings.values())), 0)
    if unreadable.any():
        raise error(
            int(unreadable.argmax()), f"is not a number{f' with the decimal mark {decimal!r}' if decimal else ''}"
        )
    fitting = [values for values in readings.values() if not np.isnan(values).any()]
    if not fitting:
        rarer = min((np.isnan(values) for values in readings.values()), key=np.sum)
        raise error(int(rarer.argmax()), "is written with another decimal mark than the rest of its column")
    if whole:
        fitting = [values for values in fitting if np.all(values == np.floor(values))] or fitting[:1]
    if len(fitting) == 1 or np.array_equal(fitting[0], fitting[1]):
        return fitting[0]
    ambiguous = int(np.argmax(fitting[0] != fitting[1]))
    if delimiter == ";" and "," in texts[ambiguous] and not whole:
        return fitting[1]
    if delimiter == "," and whole or delimiter != ";" and "." in texts[ambiguous] and not whole:
        return fitting[0]
    raise error(
        ambiguous,
        f"could be {fitting[0][ambiguous]:g} or {fitting[1][ambiguous]:g}; give the decimal mark with --decimal",
    )
