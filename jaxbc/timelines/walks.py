"""The names of a log's walks, as programs and spreadsheets mangle them."""

import re
from collections.abc import Hashable
from decimal import Decimal

import numpy as np
from jaxtyping import Int

from jaxbc.basics.structure import ERROR_VALUE, FAILED_FORMULA, label_key, spelt_alike
from jaxbc.timelines.cells import Sheet

_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d\d)")
ROUNDED_FROM = 11
"""A spreadsheet writes a whole number with an exponent from this power of ten on, and drops its last digits."""


class Walks:
    """Numbers the walks in the order in which they appear."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self.names: list[Hashable] = []

    def read(self, sheet: Sheet, column: int | None) -> Int[np.ndarray, "rows"]:
        """The number of each row's walk. Two Unicode forms of a name are one walk, and so are 100000 and 1e+05."""
        if column is None:
            self.names = self.names or [0]
            return np.zeros(len(sheet), np.int32)
        texts, which = sheet.texts(column, "walk")
        for k, text in enumerate(texts):
            if not text or ERROR_VALUE.fullmatch(text) or _is_rounded(text):
                rounded = "is a long tag that a spreadsheet has rounded, so walks may have merged; export tags as text"
                raise sheet.complaint(texts, which, "walk")(k, rounded if _is_rounded(text) else FAILED_FORMULA)
        typed = sheet.typed(column)
        values = texts if typed is None else typed.unique().tolist()
        known = len(self.names)
        numbers = np.array([self._number(*pair) for pair in zip(texts, values, strict=True)], np.int32)
        if typed is None and len(self.names) > known and (alike := spelt_alike(map(str, self.names))):
            cause = f"could be the same as {alike[0]!r}; spell them alike, or rename one"
            raise sheet.complaint(texts, which, "walk")(texts.index(alike[1]), cause)
        return numbers[which]

    def _number(self, text: str, value: Hashable) -> int:
        key = label_key(text)
        if _SCIENTIFIC.fullmatch(key):
            key = f"{Decimal(key.replace(',', '.')):f}"
        if key not in self._numbers:
            self._numbers[key] = len(self.names)
            self.names.append(value)
        return self._numbers[key]


def _is_rounded(name: str) -> bool:
    match = _SCIENTIFIC.fullmatch(name)
    return match is not None and int(match[2]) >= ROUNDED_FROM and len(match[1] or "") < int(match[2])
