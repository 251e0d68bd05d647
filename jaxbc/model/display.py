"""Short, labelled displays of what users hold: text for the prompt, and HTML for notebooks. Labels stay text."""

import dataclasses
import re
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbc.basics.rounding import amount
from jaxbc.numerics.arrays import Numbers, concrete

Cells = Mapping[str, Sequence[str]]
"""The texts of a table, by column. The first column holds labels."""
Class = TypeVar("Class", bound=type)

LINES = 20
WIDTH = 88
"""A display takes at most so many lines, and its sentences are wrapped at this width."""
ROWS = 10
"""A longer table shows its first and last rows."""
LABEL = 24
"""A longer label is cut, so that it does not push the numbers aside."""
CUT = "…"
_NUMBER = re.compile(r"(-?[\d,]+)((?:\.\d+)?(?:e[+-]\d+)?%?)")


def printable(label: object) -> str:
    """On one line, and without the characters that a terminal would obey."""
    return "".join(x if x.isprintable() else " " for x in str(label))


def short(label: object) -> str:
    """A label on one line, cut to fit."""
    text = printable(label)
    return text if len(text) <= LABEL else text[: LABEL - 1] + CUT


def shown_rows(count: int) -> list[int]:
    """The rows that a display has room for. One line is left for the mark of the cut."""
    return list(range(count)) if count <= ROWS else [*range(ROWS // 2), *range(count - ROWS // 2 + 1, count)]


def _width(text: str) -> int:
    """In the cells of a terminal."""
    return sum(0 if unicodedata.combining(x) else 1 + (unicodedata.east_asian_width(x) in "WF") for x in text)


def _aligned(name: str, texts: Sequence[str], is_labels: bool) -> list[str]:
    """Numbers stand under each other by their decimal points, and words begin at the left."""
    numbers = [None if is_labels else _NUMBER.fullmatch(text) for text in texts]
    after = max((len(number[2]) for number in numbers if number), default=0)
    cells = [name, *(x + " " * (after - len(n[2])) if n else x for x, n in zip(texts, numbers, strict=True))]
    width = max(map(_width, cells))
    return [" " * (width - _width(x)) + x if any(numbers) else x + " " * (width - _width(x)) for x in cells]


def text_table(cells: Cells) -> str:
    """With a line for the names, and one for each row."""
    columns = [_aligned(name, list(map(printable, texts)), not k) for k, (name, texts) in enumerate(cells.items())]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def html_table(cells: Cells) -> str:
    """A row takes the class of its status, if it has one. ``table_style`` stacks the cells where they do not fit."""
    names = list(map(escape, cells))
    rows = []
    for k, texts in enumerate(zip(*cells.values(), strict=True)):
        status = escape(cells["status"][k]) if "status" in cells else ""
        row = "".join(f'<td data-name="{name}">{escape(text)}</td>' for name, text in zip(names, texts, strict=True))
        rows.append(f'<tr class="{status}">{row}</tr>')
    head = "".join(f"<th>{name.replace('_', '_<wbr>')}</th>" for name in names)
    body = f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
    return f'<div class="jaxbc-table" style="--columns: {len(names)}"><table>{body}</table></div>'


def table_style() -> str:
    """The CSS of ``html_table``."""
    return files("jaxbc.model").joinpath("table.css").read_text("utf-8")


class Display(NamedTuple):
    """What is shown of one object."""

    title: str
    sentences: str = ""
    cells: Cells = {}
    """For ``shown_rows`` alone."""
    rows: int = 0
    """Of the whole table."""
    more: str = ""
    """Where the rest is found."""

    def _table(self) -> Cells:
        if self.rows <= ROWS:
            return self.cells
        return {name: [*texts[: ROWS // 2], CUT, *texts[ROWS // 2 :]] for name, texts in self.cells.items()}

    def text(self) -> str:
        """In at most ``LINES`` lines."""
        table = text_table(self._table()).splitlines()
        ending = [*table, *filter(None, [self.more])]
        room = LINES - 1 - len(ending)
        sentences = textwrap.wrap(printable(self.sentences), WIDTH, max_lines=room, placeholder=f" {CUT}")
        return "\n".join([self.title, *sentences, *ending])

    def html(self) -> str:
        """A notebook's MathJax would typeset a label such as $x$, unless the classes forbid it."""
        sentences, more = (text and f"<p>{escape(text)}</p>" for text in (self.sentences, self.more))
        table = html_table(self._table()) if self.cells else ""
        return (
            f'<div class="jaxbc-display tex2jax_ignore mathjax_ignore"><style>{table_style()}</style>'
            f"<p><strong>{escape(self.title)}</strong></p>{sentences}{table}{more}</div>"
        )


def _described(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        is_readable = value.shape == () and isinstance(value, np.generic | jax.Array) and concrete(value)
        return amount(float(value)) if is_readable else f"{value.dtype} of shape {tuple(value.shape)}"
    return type(value).__name__ if hasattr(value, "_repr_html_") else textwrap.shorten(repr(value), WIDTH // 2)


def fields_of(held: Any, title: str) -> Display:
    """The types and shapes of its public fields, which need no values."""
    names = getattr(held, "_fields", None) or [field.name for field in dataclasses.fields(held)]
    public = [name for name in names if not name.startswith("_") and getattr(held, name) is not None]
    return Display(title, "", {"field": public, "holds": [_described(getattr(held, x)) for x in public]})


def unless_plain(held: object, title: str, array: Numbers, axes: int) -> Display | None:
    """The display of a traced value or a batch, and None for any other. In one problem, ``array`` has so many axes."""
    batch = tuple(array.shape[: array.ndim - axes])
    kinds = ["traced"] * (not concrete(held)) + [f"a batch of shape {batch}"] * bool(batch)
    return fields_of(held, f"{title}; {', '.join(kinds)}") if kinds else None


def displayed(cls: Class) -> Class:
    """Give a dataclass or a named tuple the display that its ``_display`` makes, or else that of its fields."""
    own: Callable[[object], Display] = getattr(cls, "_display", lambda held: fields_of(held, cls.__name__))

    def display(held: object) -> Display:
        try:
            with np.errstate(all="ignore"):
                return own(held)
        except (TypeError, ValueError, LookupError, AttributeError, RuntimeError):
            return fields_of(held, cls.__name__)  # JAX may have put anything in place of the arrays, or deleted them

    type.__setattr__(cls, "__repr__", lambda held: display(held).text())
    type.__setattr__(cls, "_repr_html_", lambda held: display(held).html())
    return cls
