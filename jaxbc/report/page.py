"""The report: one HTML page that needs nothing else."""

import io
import warnings
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Shaped
from matplotlib.figure import Figure

from jaxbc import __version__
from jaxbc.files.text.output import atomic
from jaxbc.files.text.source import Path
from jaxbc.inverse.control import direct
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.model.data import Data
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.numerics.guest import entry_point
from jaxbc.report import fits, plots
from jaxbc.report.occupancy import occupancy as draw_occupancy
from jaxbc.report.verdict import METHOD_NAMES, cross_validation_sentence, verdict

OPEN_ROWS = 40
"""A longer table starts folded."""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def _figure(draw: Callable[..., Any], caption: str, height: float = 3.6) -> str:
    """Text stays text in the SVG, so that the browser's fonts show any script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": caption, "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout not applied")
        figure = Figure((8.4, height), layout="constrained")
        svg = io.StringIO()
        draw(ax=figure.subplots())
        figure.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return (
        f"<figure>{svg.getvalue()[svg.getvalue().index('<svg') :]}<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _table(table: Any, what: str) -> str:
    """A table whose first column holds labels. A row takes the class of its status, if it has one."""

    def cell(value: Any) -> str:
        return escape(value) if isinstance(value, str) else "" if np.isnan(value) else f"{value:.6g}"

    rows = [
        f'<tr class="{row.get("status", "")}">' + "".join(f"<td>{cell(x)}</td>" for x in row.values()) + "</tr>"
        for row in table.assign(vertex=[str(x) for x in table["vertex"]]).to_dict("records")
    ]
    head = "".join(f"<th>{escape(name)}</th>" for name in table.columns)
    body = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'
    return f"<details{' open' * (len(rows) <= OPEN_ROWS)}><summary>All {len(rows):,} {what}</summary>{body}</details>"


def _estimate_table(estimate: Estimate) -> str:
    table = estimate.to_pandas()
    return _table(table[[*table.columns.drop("status"), "status"]], "vertices")


def _occupancy(table: Any) -> str:
    figures = _figure(lambda ax: draw_occupancy(table, ax=ax), "Each walk's share of time at each vertex.")
    if table["start"].nunique() > 1:
        figures += _figure(
            lambda ax: draw_occupancy(table, by="start", ax=ax), "The same for all walks, in each period."
        )
    return figures


def _fits(net: Network, estimate: Estimate, data: Any) -> str:
    caption = "Dots are measured and lines fitted, for the two pairs that fit worst and the two busiest."
    if estimate.stays == "any":
        caption += (
            " The lines take stays to have no memory, which the estimate does not; it rests on the next plot alone."
        )
    elif estimate.fit is not None:
        caption += f" Over all pairs, the fit has a p-value of {float(estimate.fit.p_value):.2g}."
    figures = _figure(lambda ax: fits.histograms(net, estimate, data, ax=ax), caption)
    if kind_of(data).is_log:
        caption = "Each dot is an ordered pair of sensors, and would lie on the line if the fit were perfect."
        figures += _figure(lambda ax: fits.excursions(net, estimate, data, ax=ax), caption)
    return figures


def _spectra(net: Network, estimate: Estimate, data: Any, tol: float | None) -> str:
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
        return _figure(lambda ax: plots.singular_values(values, ax=ax), caption, 2.8)
    if (
        not kind_of(data).is_log
        and estimate.stderr is None
        and direct.working_numbers(net.structure, data.steps) < 1e8
        and np.all(np.asarray(data.walks) > 0)
    ):
        parts = direct.boundary_control(net, mu[net.observed], data, tol)
        caption = "Singular values of {}. The direct formula drops those below the cut."
        return _figure(
            lambda ax: plots.singular_values(parts.connecting_values, cut=float(parts.tolerances[0]), ax=ax),
            caption.format("W*W"),
            2.8,
        ) + _figure(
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
    return _figure(lambda ax: plots.singular_values(precision, label="mu / standard error", ax=ax), caption, 2.8)


@entry_point
def write_report(
    path: Path,
    net: Network,
    estimate: Estimate,
    data: Data,
    *,
    truth: Shaped[Any, "n"] = None,
    tol: float | None = None,
    inputs: Iterable[str] = (),
    notes: Iterable[str] = (),
    command: str | None = None,
    occupancy: Any = None,
    cross_validation: Any = None,
) -> None:
    """Write one self-contained HTML page with the verdict, the plots and the table of an estimate.

    Args:
        path: The file, which is written whole or not at all.
        net: The network that the estimate was made for.
        estimate: From any of the methods.
        data: What it was made from.
        truth: The true mu, of shape (n,), to draw beside the estimate.
        tol: The one that `direct` was given.
        inputs: Lines that say what was read.
        notes: Warnings to list.
        command: What made the estimate.
        occupancy: A table from `jaxbc.occupancy`, to draw by walk and by period.
        cross_validation: A table from `jaxbc.cross_validate`, to show and to sum up in the verdict.

    Examples:
        >>> jaxbc.write_report("report.html", net, estimate, data, truth=mu)
    """
    headline, explanation = verdict(estimate)
    status = Status(int(estimate.status))
    if status != Status.OK:
        notes = [*notes, estimate.message if status > Status.PARTIAL else status.message]
    notes = dict.fromkeys(notes)
    sections = {
        "The network": _figure(
            lambda ax: plots.network(net, estimate, shade=True, ax=ax),
            "Colour shows the share of time, and thicker edges have more weight as given.",
            4 if net.structure.size <= 20 else 6.5,
        )
    }
    if status < Status.FAILED:
        caption = "The hidden vertices" + ("." if estimate.stderr is None else ", with 95% intervals.")
        sections["Estimates"] = _figure(lambda ax: plots.estimates(net, estimate, truth=truth, ax=ax), caption)
        sections["Estimates"] += _estimate_table(estimate)
    if occupancy is not None:
        sections["Where each walk spent its time"] = _occupancy(occupancy)
    if cross_validation is not None:
        sentence = cross_validation_sentence(cross_validation)
        explanation += f" {sentence}"
        sections["Each sensor, hidden in turn"] = f"<p>{escape(sentence)}</p>{_table(cross_validation, 'sensors')}"
    if status < Status.FAILED and data.counts is not None:  # a log with too many sensors has no tables of pairs
        sections["Measured against fitted"] = _fits(net, estimate, data)
        sections["Singular values"] = _spectra(net, estimate, data, tol)
    sections["Warnings"] = _list(notes) or "<p>None.</p>"
    made = f"<p>By {METHOD_NAMES[estimate.method]}, with jaxbc {__version__}.</p>{_list(inputs)}"
    sections["How this was made"] = made + (f"<pre>{escape(command)}</pre>" if command else "")
    tone = ("good", "partial", "bad")[min(status, 2)]
    page = (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>jaxbc: {escape(headline)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{files('jaxbc.report').joinpath('page.css').read_text('utf-8')}</style></head>\n"
        f'<body><header class="{tone}"><h1>{escape(headline)}</h1><p>{escape(explanation)}</p></header>\n'
        + "\n".join(f"<section><h2>{title}</h2>{body}</section>" for title, body in sections.items())
        + "</body></html>\n"
    )
    with atomic(path) as file:
        file.write(page.encode(errors="replace"))


def _list(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"
