"""The parts of an HTML page that needs nothing else. Users' text stays text."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files

import matplotlib
from matplotlib.figure import Figure

from jaxbc.files.text.source import Path, atomic
from jaxbc.model.display import Cells, html_table, table_style

OPEN_ROWS = 40
"""A longer table starts folded."""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def figure(draw: Callable[..., object], caption: str, height: float = 3.6) -> str:
    """Text stays text in the SVG, so that the browser's fonts show any script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": caption, "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout not applied")
        canvas = Figure((8.4, height), layout="constrained")
        svg = io.StringIO()
        draw(ax=canvas.subplots())
        canvas.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return (
        f"<figure>{svg.getvalue()[svg.getvalue().index('<svg') :]}<figcaption>{escape(caption)}</figcaption></figure>"
    )


def table(cells: Cells, what: str) -> str:
    """A table that can be folded. Its rows are ``what``."""
    rows = len(next(iter(cells.values())))
    return (
        f"<details{' open' * (rows <= OPEN_ROWS)}><summary>All {rows:,} {what}</summary>{html_table(cells)}</details>"
    )


def paragraph(text: str) -> str:
    """Of plain text."""
    return f"<p>{escape(text)}</p>"


def listed(lines: Iterable[str]) -> str:
    """Nothing if there are no lines."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def origin(sentence: str, inputs: Iterable[str], command: str | None) -> dict[str, str]:
    """The last section of a page."""
    typed = f"<pre>{escape(command)}</pre>" if command else ""
    return {"How this was made": paragraph(sentence) + listed(inputs) + typed}


def write_page(path: Path, tone: str, headline: str, explanation: str, sections: Mapping[str, str]) -> None:
    """Whole or not at all. The ``tone`` of the header is "good", "partial" or "bad"."""
    page = (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>jaxbc: {escape(headline)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{table_style()}{files('jaxbc.report').joinpath('page.css').read_text('utf-8')}</style></head>\n"
        f'<body><header class="{tone}"><h1>{escape(headline)}</h1>{paragraph(explanation)}</header>\n'
        + "\n".join(f"<section><h2>{title}</h2>{body}</section>" for title, body in sections.items())
        + "</body></html>\n"
    )
    with atomic(path) as file:
        file.write(page.encode(errors="replace"))
