"""The report of an estimate, and the parts of an HTML page that needs nothing else. Users' text stays text."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from jaxtyping import Shaped
from matplotlib.figure import Figure

from jaxbc import __version__
from jaxbc.basics.structure import ArrayInput
from jaxbc.files.text.source import Path, atomic
from jaxbc.inverse.calls import checked
from jaxbc.inverse.calls.assess import assess
from jaxbc.inverse.calls.mending.mend import edits_table
from jaxbc.inverse.control.formula import working_numbers
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.model import Data, Estimate, Network, Status
from jaxbc.model.arrays import PerVertex, Tolerance
from jaxbc.model.display import Cells, html_table, table_style
from jaxbc.model.verdict import ASSESSED, method_name, p_value_words, rounded_table
from jaxbc.numerics.guest import entry_point
from jaxbc.report import plots
from jaxbc.studies.occupancy import cross_validation_sentence, cross_validation_table

if TYPE_CHECKING:
    import pandas as pd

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


def folded(cells: Cells, what: str) -> str:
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


def _occupancy(table: "pd.DataFrame") -> str:
    figures = figure(lambda ax: plots.occupancy(table, ax=ax), "Each walk's share of time at each vertex.")
    if table["start"].nunique() > 1:
        figures += figure(
            lambda ax: plots.occupancy(table, by="start", ax=ax), "The same for all walks, in each period."
        )
    return figures


def _fits(net: Network, estimate: Estimate, data: Any) -> str:
    caption = "Dots are measured and lines fitted, for the two pairs that fit worst and the two busiest."
    if estimate.stays == "any":
        caption += (
            " The lines take stays to have no memory, which the estimate does not; it rests on the next plot alone."
        )
    elif estimate.fit is not None:
        p_value = float(estimate.fit.p_value)
        caption += f" Over all pairs, {p_value_words(p_value)}{', so no test speaks against the fit' * (p_value >= 1)}."
    figures = figure(lambda ax: plots.histograms(net, estimate, data, ax=ax), caption)
    if kind_of(data).is_log:
        caption = "Each dot is an ordered pair of sensors, and would lie on the line if the fit were perfect."
        figures += figure(lambda ax: plots.excursions(net, estimate, data, ax=ax), caption)
    return figures


def _spectra(net: Network, estimate: Estimate, data: Any, tol: Tolerance) -> str:
    unknown = net.structure.unknown
    mu = np.asarray(estimate.mu)
    if not len(unknown):
        return "<p>There is no hidden vertex to solve for.</p>"
    if estimate.covariance is not None and estimate._draws is None:
        variances = np.linalg.eigvalsh(
            np.asarray(estimate.covariance)[np.ix_(unknown, unknown)] / np.outer(mu[unknown], mu[unknown])
        )
        values = np.maximum(variances, 1e-16 * variances.max()) ** -0.5
        caption = "Singular values of the fit's weighted Jacobian, prior included. "
        caption += "A value of 100 means that one combination of the hidden mu is known to 1%."
        return figure(lambda ax: plots.singular_values(values, ax=ax), caption, 2.8)
    if (
        not kind_of(data).is_log
        and estimate.stderr is None
        and working_numbers(net.structure, data.steps) < 1e8
        and np.all(np.asarray(data.walks) > 0)
    ):
        with checked.IS_WANTED(False):
            parts = checked.boundary_control(net, mu[net.observed], data, tol)
        caption = "Singular values of {}. The direct formula drops those below the cut."
        return figure(
            lambda ax: plots.singular_values(parts.connecting_values, cut=float(parts.tolerances[0]), ax=ax),
            caption.format("W*W"),
            2.8,
        ) + figure(
            lambda ax: plots.singular_values(parts.product_values, cut=float(parts.tolerances[1]), ax=ax),
            caption.format("H"),
            2.8,
        )
    if estimate.stderr is None:
        return "<p>They are not worked out for this network and these data.</p>"
    stderr = np.asarray(estimate.stderr)[unknown]
    precision = mu[unknown] / np.where(stderr > 0, stderr, np.inf)
    caption = "Singular values are not worked out for this fit. "
    caption += "In their place, each hidden vertex's precision: 100 means that it is known to 1%."
    return figure(lambda ax: plots.singular_values(precision, label="mu / standard error", ax=ax), caption, 2.8)


@entry_point
def write_report(
    path: Path,
    net: Network,
    estimate: Estimate | PerVertex,
    data: Data,
    *,
    truth: Shaped[ArrayInput, "n"] | None = None,
    tol: Tolerance = None,
    inputs: Iterable[str] = (),
    notes: Iterable[str] = (),
    command: str | None = None,
    occupancy: "pd.DataFrame | None" = None,
    cross_validation: "pd.DataFrame | None" = None,
    edits: "pd.DataFrame | None" = None,
) -> None:
    """Write one self-contained HTML page with the verdict, the plots and the table of an estimate.

    Args:
        path: The file, which is written whole or not at all.
        net: The network that the estimate was made for.
        estimate: From any of the methods, or a plain mu of shape (n,), which `assess` then judges.
        data: What it was made from.
        truth: The true mu, of shape (n,), to draw beside the estimate.
        tol: The one that `direct` was given.
        inputs: Lines that say what was read.
        notes: Warnings to list.
        command: What made the estimate.
        occupancy: A table from `jaxbc.occupancy`, to draw by walk and by period.
        cross_validation: A table from `jaxbc.cross_validate`, to show and to sum up in the verdict.
        edits: Those of `jaxbc.mend`, to list and to draw on its network.

    Examples:
        >>> jaxbc.write_report("report.html", net, estimate, data, truth=mu)
    """
    if not isinstance(estimate, Estimate):
        estimate = assess(net, estimate, data)
    headline, explanation = estimate._verdict()
    status = Status(int(estimate.status))
    findings = estimate._findings()
    if status > Status.PARTIAL:
        notes = [*notes, estimate.message]
    elif status == Status.PARTIAL and findings.good.size:
        notes = [*notes, status.message]
    notes = dict.fromkeys(notes)
    sections = {
        "The network": figure(
            lambda ax: plots.network(net, estimate, shade=True, edits=edits, ax=ax),
            "Colour shows the share of time, and thicker edges have more weight as given.",
            4 if net.structure.size <= 20 else 6.5,
        )
    }
    if edits is not None and len(edits):
        sections["Edits to the network"] = folded(edits_table(edits), "edits")
    if status < Status.FAILED:
        caption = "The hidden vertices" + ("." if estimate.stderr is None else ", with 95% intervals.")
        sections["Estimates"] = figure(lambda ax: plots.estimates(net, estimate, truth=truth, ax=ax), caption)
        sections["Estimates"] += folded(rounded_table(findings), "vertices")
    if occupancy is not None:
        sections["Where each walk spent its time"] = _occupancy(occupancy)
    if cross_validation is not None:
        sentence = cross_validation_sentence(cross_validation)
        explanation += f" {sentence}"
        table = folded(cross_validation_table(cross_validation), "sensors")
        sections["Each sensor, hidden in turn"] = paragraph(sentence) + table
    if status < Status.FAILED and data.counts is not None:  # a log with too many sensors has no tables of pairs
        sections["Measured against fitted"] = _fits(net, estimate, data)
        if estimate.method != ASSESSED:
            sections["Singular values"] = _spectra(net, estimate, data, tol)
    sections["Warnings"] = listed(notes) or "<p>None.</p>"
    method = "sharing out the measured time" if findings.is_shared_out else method_name(estimate.method)
    remarks = [remark for remark in estimate.remarks() if remark not in notes and status <= Status.PARTIAL]
    sections |= origin(" ".join([f"By {method}, with jaxbc {__version__}.", *remarks]), inputs, command)
    write_page(path, ("good", "partial", "bad")[min(status, 2)], headline, explanation, sections)
