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

from jaxbc import __version__, plots
from jaxbc.files.output import atomic
from jaxbc.files.text import Path
from jaxbc.inverse.control import direct
from jaxbc.model.data import Data
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.report.verdict import METHOD_NAMES, verdict

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def _figure(draw: Callable[..., Any], caption: str, height: float = 3.6) -> str:
    """Text stays text in the SVG, so that the browser's fonts show any script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": caption, "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure, svg = Figure((8.4, height), layout="constrained"), io.StringIO()
        draw(ax=figure.subplots())
        figure.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return (
        f"<figure>{svg.getvalue()[svg.getvalue().index('<svg') :]}<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _table(estimate: Estimate) -> str:
    table = estimate.to_pandas()
    table = table[[*table.columns.drop("status"), "status"]]
    rows = [
        f'<tr class="{status}"><td>{escape(str(vertex))}</td>'
        + "".join(f"<td>{'' if np.isnan(x) else f'{x:.6g}'}</td>" for x in values)
        + f"<td>{status}</td></tr>"
        for vertex, *values, status in table.itertuples(index=False)
    ]
    head = "".join(f"<th>{name}</th>" for name in table.columns)
    body = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'
    return f"<details{' open' * (len(rows) <= 40)}><summary>All {len(rows):,} vertices</summary>{body}</details>"


def _spectra(net: Network, estimate: Estimate, data: Data, tol: float | None) -> str:
    unknown, mu = net.structure.unknown, np.asarray(estimate.mu)
    if not len(unknown):
        return "<p>There is no hidden vertex to solve for.</p>"
    if estimate.covariance is not None:
        variances = np.linalg.eigvalsh(
            np.asarray(estimate.covariance)[np.ix_(unknown, unknown)] / np.outer(mu[unknown], mu[unknown])
        )
        values = np.maximum(variances, 1e-16 * variances.max()) ** -0.5
        caption = "Singular values of the fit's weighted Jacobian, prior included. "
        caption += "A value of 100 means that one combination of the hidden mu is known to 1%."
        return _figure(lambda ax: plots.singular_values(values, ax=ax), caption, 2.8)
    if (
        isinstance(data, Passages)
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
    precision = mu[unknown] / np.asarray(estimate.stderr)[unknown]
    caption = "Singular values are not worked out for this fit. "
    caption += "In their place, each hidden vertex's precision: 100 means that it is known to 1%."
    return _figure(lambda ax: plots.singular_values(precision, label="mu / standard error", ax=ax), caption, 2.8)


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
) -> None:
    """Write the verdict, the plots and the table of an estimate.

    ``tol`` is the one that ``direct`` was given. ``inputs`` say what was read, ``notes`` are warnings, and
    ``command`` is what made the estimate.
    """
    (headline, explanation), status = verdict(estimate), Status(int(estimate.status))
    notes = dict.fromkeys(
        [*notes, *([estimate.message if status > Status.PARTIAL else status.message] if status != Status.OK else [])]
    )
    sections = {
        "The network": _figure(
            lambda ax: plots.network(net, estimate, shade=True, ax=ax),
            "Colour shows the share of time, and thicker edges have more weight as given.",
            4 if net.structure.size <= 20 else 6.5,
        )
    }
    if status < Status.FAILED:
        bars = "The hidden vertices" + ("." if estimate.stderr is None else ", with 95% intervals.")
        sections["Estimates"] = _figure(lambda ax: plots.estimates(net, estimate, truth=truth, ax=ax), bars) + _table(
            estimate
        )
        caption = "Dots are measured and lines fitted, for the two pairs that fit worst and the two busiest."
        caption += (
            " The lines take stays to have no memory, which the estimate does not; it rests on the next plot alone."
            if estimate.stays == "any"
            else ""
            if estimate.fit is None
            else f" Over all pairs, the fit has a p-value of {float(estimate.fit.p_value):.2g}."
        )
        sections["Measured against fitted"] = _figure(lambda ax: plots.histograms(net, estimate, data, ax=ax), caption)
        if not isinstance(data, Passages):
            caption = "Each dot is an ordered pair of sensors, and would lie on the line if the fit were perfect."
            sections["Measured against fitted"] += _figure(
                lambda ax: plots.excursions(net, estimate, data, ax=ax), caption
            )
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
