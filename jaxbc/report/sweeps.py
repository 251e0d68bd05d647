"""The report of a sweep."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from jaxbc import __version__
from jaxbc.basics.rounding import amount
from jaxbc.files.text.source import Path
from jaxbc.report import page
from jaxbc.report.comparison import SETTINGS, comparison, level_name, panels, varying
from jaxbc.studies.sweeps.results import Sweep

MANY_FLAGGED = 0.1
"""A median leaves out the draws without an estimate, so beyond this share it may flatter a method."""
_CAPTIONS = {
    "walks": "By the number of walks for each ordered pair of sensors.",
    "steps": "By the horizon.",
    "sensors": "By the number of sensors.",
    "weight_error": "By the spread of the log-normal errors in the weights that the methods get.",
    "distance": "At single hidden vertices, by the edges between each and its nearest sensor.",
    "network": "On each network.",
    "time": "Against the time for one draw, warm and in a run on all cores or devices.",
}
_ERROR_COLUMNS = {
    "error_p10": "10%",
    "error_median": "median",
    "error_p90": "90%",
    "guess_median": "no data",
    "bound_median": "bound",
}
_TRUST_COLUMNS = {"flagged": "flagged", "coverage": "coverage", "wrong": "wrong"}
_ERRORS = "The relative L2 error over the hidden vertices that walks reach, with its 10th and 90th percentiles."
_TRUST = (
    "A draw is flagged if it ends in a misfit, without convergence or without an estimate. "
    "Coverage is the share of 95% intervals that hold the truth. "
    "Wrong is the share of the values called resolved that miss their tolerance."
)
_BOUND = (
    " The bound is the median Cramér–Rao bound. It limits the root mean square error of an unbiased estimate, "
    "so a median error may lie below it, and so may that of a method with a prior."
)
_DISTANCE = "The error |mu / truth - 1| at the hidden vertices that lie so many edges from the nearest sensor."
_PAIRS = (
    "Both methods of a row got the same problems. The first wins a draw if its error is smaller. "
    "The ratios are its median error ratio, draw by draw, and its time over the other's. "
    "The 95% interval holds for further draws on these networks."
)


def _digits(value: float, unit: str = "") -> str:
    return "" if np.isnan(value) else "∞" if value == np.inf else f"{float(f'{value:.3g}'):g}{unit}"


def _percent(value: float) -> str:
    return _digits(100 * value, "%")


def _table(rows: pd.DataFrame) -> str:
    return page.folded({name: list(map(str, rows[name])) for name in rows}, "rows")


def _settings(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that tell the rows apart."""
    return {name: rows[name].map(level_name) for name in varying(rows)}


def _shares(rows: pd.DataFrame, headings: dict[str, str], *labels: str) -> pd.DataFrame:
    shares = {heading: rows[name].map(_percent) for name, heading in headings.items() if name in rows}
    return rows[list(labels)].assign(**_settings(rows), **shares)


def _pairs(pairs: pd.DataFrame) -> pd.DataFrame:
    intervals = [f"{_digits(x.ratio_low)} to {_digits(x.ratio_high)}" * (x.draws > 0) for x in pairs.itertuples()]
    columns = {
        "against": pairs["other"],
        **_settings(pairs),
        "wins": pairs["wins"].map(_percent),
        "error ratio": pairs["ratio"].map(_digits),
        "95% interval": intervals,
        "time ratio": pairs["time_ratio"].map(_digits),
    }
    return pairs[["method"]].assign(**columns)


def _headline(summary: pd.DataFrame) -> str:
    solved = summary.dropna(subset="error_median")
    if solved.empty:
        return "No draw could be solved"
    if summary["method"].nunique() == 1:
        errors = dict.fromkeys(map(_percent, solved["error_median"].agg(["min", "max"])))
        return f"{solved['method'].iloc[0]} has a median error of {' to '.join(errors)}"
    best = solved.loc[
        solved.groupby([name for name in SETTINGS if name in solved])["error_median"].idxmin(), "method"
    ].value_counts()
    share = f" in {best.iloc[0]} of {best.sum()} settings" * int(best.sum() > 1)
    flagged = solved["flagged"][solved["method"] == best.index[0]].mean()
    caveat = f", but {_percent(flagged)} of its draws are flagged" * int(flagged > MANY_FLAGGED)
    return f"{best.index[0]} has the least median error{share}{caveat}"


def _design(sweep: Sweep) -> str:
    settings = sweep.settings
    sizes = [x["vertices"] for x in settings["networks"]]
    networks = f"{len(sizes):,} networks" if len(sizes) > 1 else "one network"
    vertices = " to ".join(dict.fromkeys(map(amount, (min(sizes), max(sizes)))))
    walks, steps, sensors = ("; ".join(map(amount, sweep.summary[x].unique())) for x in ("walks", "steps", "sensors"))
    by_count = sweep.summary.groupby("sensors")["draws"].first()
    done = by_count.max() if settings["sensors"] else by_count.sum()
    draws = f"{done:,} draws" if done == settings["draws"] else f"So far {done:,} of {settings['draws']:,} draws"
    factors, ratios = ("{:g} to {:g}".format(*settings[name]) for name in ("weight_range", "ratio_range"))
    mu = "mu is given" if settings["mu"] else f"mu / degree is uniform from {ratios}"
    truths = f"Each weight is multiplied by a uniform factor from {factors}, and {mu}."
    if "draw" in settings:
        truths = f"The function {settings['draw']['function']} draws the weights and mu."
    errors = "; ".join(f"{spread:g}" for spread in np.ravel(settings.get("weight_error", ())))
    return (
        f"{draws} on {networks} of {vertices} vertices. Sensors: {sensors}"
        f"{', chosen anew for each draw' * bool(settings['sensors'])}. Walks a pair: {walks}. Steps: {steps}. "
        + truths
        + (errors and f" The methods get weights with log-normal errors of spread {errors}.")
    )


def write_sweep_report(path: Path, sweep: Sweep, *, inputs: Iterable[str] = (), command: str | None = None) -> None:
    """Write one self-contained HTML page with the plots and the tables of a sweep.

    Args:
        path: The file, which is written whole or not at all.
        sweep: What `sweep` or `read_sweep` gave.
        inputs: Lines that say what was read.
        command: What made the sweep.

    Examples:
        >>> jaxbc.write_sweep_report("sweep.html", jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False))
    """
    summary = sweep.summary
    settings = sweep.settings
    errors = _shares(summary, _ERROR_COLUMNS, "method")
    trust = _shares(summary, _TRUST_COLUMNS, "method").assign(**{"ms a draw": summary["ms_per_draw"].map(_digits)})
    sections = {
        "Median errors": "".join(
            page.figure(partial(comparison, sweep, x=x), _CAPTIONS.get(x, f"By the option {x}."), 4.4)
            for x in panels(sweep)
        ),
        "Each method": page.paragraph(_ERRORS + _BOUND * ("bound" in settings)) + _table(errors),
        "Reliability and time": page.paragraph(f"{_TRUST} {sweep._remarks()}".strip()) + _table(trust),
    }
    if len(sweep.pairs):
        sections["In pairs"] = page.paragraph(_PAIRS) + _table(_pairs(sweep.pairs))
    if "network" in panels(sweep):
        sections["Each network"] = _table(_shares(sweep.by_network, _ERROR_COLUMNS, "network", "method"))
    if "distance" in panels(sweep):
        by_distance = _shares(sweep.by_distance, _ERROR_COLUMNS | {"resolved": "resolved"}, "method", "distance")
        sections["Each distance"] = page.paragraph(_DISTANCE) + _table(by_distance)
    made = f"With the seed {settings['seed']}, in {settings['precision']}. This page is by jaxbc {__version__}."
    tone = "bad" if summary["error_median"].isna().all() else "good"
    page.write_page(path, tone, _headline(summary), _design(sweep), sections | page.origin(made, inputs, command))
