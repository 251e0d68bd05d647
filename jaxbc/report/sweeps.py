"""The plots and the report of a sweep. A method has a colour, and the settings off the axis have a style."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from jaxbc import __version__
from jaxbc.basics.rounding import amount
from jaxbc.errors import InputError
from jaxbc.files.text.source import Path
from jaxbc.model.display import short
from jaxbc.report import page
from jaxbc.report.plots import COLOURS, LITERAL, prepared
from jaxbc.studies.sweeps.results import Sweep

SETTINGS = "walks", "steps", "sensors"
STYLES = ("-", "o"), ("--", "s"), (":", "^")
"""With more combinations of the other settings, the first, the middle and the last are drawn."""
NAMED = 40
"""Up to this many networks are labelled one by one."""
WIDTH = 0.3
"""The marks of one level are spread over this share of the way to the next."""
_CAPTIONS = {
    "walks": "By the number of walks for each ordered pair of sensors.",
    "steps": "By the horizon.",
    "sensors": "By the number of sensors.",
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
_PAIRS = (
    "Both methods of a row got the same problems. The first wins a draw if its error is smaller. "
    "The ratios are its median error ratio, draw by draw, and its time over the other's. "
    "The 95% interval holds for further draws on these networks."
)


def _varying(sweep: Sweep) -> list[str]:
    return [name for name in SETTINGS if sweep.summary[name].nunique() > 1]


def panels(sweep: Sweep) -> list[str]:
    """The horizontal axes that have something to show."""
    return [*_varying(sweep), *["network"] * (len(sweep.settings["networks"]) > 1), "time"]


def _curves(rows: pd.DataFrame, others: list[str]) -> tuple[list[tuple[str, pd.DataFrame]], int]:
    """The name and the rows of each combination of the ``others`` that is drawn, and how many there are."""
    if not others:
        return [("", rows)], 1
    groups = list(rows.groupby(others))
    chosen = np.unique(np.linspace(0, len(groups) - 1, len(STYLES)).round().astype(int))

    def name(values: tuple[float, ...]) -> str:
        words = (f"{amount(value)} {setting}" for setting, value in zip(others, values, strict=True))
        return ", ".join(words).replace("exact walks", "exact data")

    return [(name(groups[k][0]), groups[k][1]) for k in chosen], len(groups)


def _levels(ax: Axes, rows: pd.DataFrame, x: str) -> pd.Series:
    """Label the axis with the levels of a setting, and give the place of each row."""
    places, levels = pd.factorize(rows[x], sort=x != "network")
    ax.set(xlabel=x, xlim=(-0.5, len(levels) - 0.5))
    if x != "network":
        ax.set_xticks(range(len(levels)), [amount(level) for level in levels])
    elif len(levels) <= NAMED:
        names = [short(level) for level in levels]
        ax.set_xticks(range(len(names)), names, rotation=90 * (len(" ".join(names)) > 45), fontsize=8, **LITERAL)
    return pd.Series(places, rows.index)


def _times(ax: Axes, rows: pd.DataFrame) -> pd.Series:
    ax.set(xlabel="milliseconds a draw", xscale="log")
    decades = np.log10(rows["ms_per_draw"].max() / rows["ms_per_draw"].min())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    return rows["ms_per_draw"]


def _reference(ax: Axes, rows: pd.DataFrame, column: str, is_level: bool, **style: Any) -> None:
    """A value that no method changes. Without levels on the axis, it is a line across it."""
    values = rows.groupby("place")[column].median() if is_level else rows[column].drop_duplicates()
    values = values[(values > 0) & (values < np.inf)]
    if is_level:
        ax.hlines(values, values.index - WIDTH, values.index + WIDTH, lw=1, **style)
    else:
        ax.hlines(values, 0, 1, transform=ax.get_yaxis_transform(), lw=1, **style)


def comparison(sweep: Sweep, *, x: str = "walks", ax: Axes | None = None) -> Axes:
    """Draw a sweep's median errors, with bars from the 10th to the 90th percentile.

    Args:
        sweep: What `sweep` or `read_sweep` gave.
        x: The horizontal axis: "walks", "steps", "sensors", "network" or "time".
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.comparison(jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False))
    """
    if x not in (*SETTINGS, "network", "time"):
        raise InputError(f"x must be 'walks', 'steps', 'sensors', 'network' or 'time', not {x!r}")
    ax = prepared(ax)
    rows = sweep.by_network if x == "network" else sweep.summary
    rows = rows.assign(place=_times(ax, rows) if x == "time" else _levels(ax, rows, x))
    along = next(iter(_varying(sweep)), "walks") if x == "time" else x  # the setting whose levels a line joins
    goes_with_network = x == "network" and not sweep.settings["sensors"]
    others = [name for name in _varying(sweep) if name != along and not (name == "sensors" and goes_with_network)]
    curves, combinations = _curves(rows, others)
    has_bound = "bound_median" in rows and not (x == "time" and _varying(sweep))  # many lines would belong to no mark
    colours = {method: COLOURS[k % len(COLOURS)] for k, method in enumerate(sweep.settings["methods"])}
    handles = [Line2D([], [], color=colour, marker="o", label=method) for method, colour in colours.items()]

    for j, ((name, curve), (line, marker)) in enumerate(zip(curves, STYLES, strict=False)):
        for k, (method, colour) in enumerate(colours.items()):
            own = curve[curve["method"] == method].sort_values(along if x == "time" else "place")
            turn = (k * len(curves) + j + 0.5) / (len(colours) * len(curves))
            place = own["place"] + (x != "time") * WIDTH * (turn - 0.5)
            ax.vlines(place, own["error_p10"], own["error_p90"], color=colour, alpha=0.4)
            ax.plot(place, own["error_median"], color=colour, ls="" if x == "network" else line, marker=marker, ms=4)
        if has_bound:
            _reference(ax, curve, "bound_median", x != "time", color="black", ls=line)
        handles += [Line2D([], [], color="dimgrey", ls=line, lw=1, marker=marker, ms=4, label=name)] * bool(name)
    guesses = rows if x != "time" else rows.assign(guess_median=rows["guess_median"].median())
    _reference(ax, guesses, "guess_median", x != "time", color="grey", ls="-.")
    handles.append(Line2D([], [], color="grey", ls="-.", lw=1, label="no data"))
    handles += [Line2D([], [], color="black", lw=1, label="Cramér–Rao bound")] * has_bound

    ax.set(ylabel="relative error on the hidden vertices", yscale="log")
    title = f"{len(curves)} of {combinations} settings are drawn" if combinations > len(curves) else None
    where: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "alignment": "left"}
    ax.legend(handles=handles, title=title, title_fontsize=8, ncols=2, frameon=False, fontsize=8, **where)
    return ax


def picture(sweep: Sweep) -> Figure:
    """A panel for each setting that varies, and one of error against time."""
    names = panels(sweep)
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure((5.2 * columns, 4.8 * rows), layout="constrained")
    for place, x in enumerate(names, 1):
        comparison(sweep, x=x, ax=figure.add_subplot(rows, columns, place, sharey=next(iter(figure.axes), None)))
    return figure


def _digits(value: float, unit: str = "") -> str:
    return "" if np.isnan(value) else "∞" if value == np.inf else f"{float(f'{value:.3g}'):g}{unit}"


def _percent(value: float) -> str:
    return _digits(100 * value, "%")


def _table(rows: pd.DataFrame) -> str:
    return page.folded({name: list(map(str, rows[name])) for name in rows}, "rows")


def _settings(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that tell the rows apart."""
    return {name: rows[name].map(amount) for name in SETTINGS if rows[name].nunique() > 1}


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
    best = solved.loc[solved.groupby(list(SETTINGS))["error_median"].idxmin(), "method"].value_counts()
    share = f" in {best.iloc[0]} of {best.sum()} settings" * int(best.sum() > 1)
    return f"{best.index[0]} has the least median error{share}"


def _design(sweep: Sweep) -> str:
    settings = sweep.settings
    sizes = [x["vertices"] for x in settings["networks"]]
    networks = f"{len(sizes):,} networks" if len(sizes) > 1 else "one network"
    vertices = " to ".join(dict.fromkeys(map(amount, (min(sizes), max(sizes)))))
    walks, steps, sensors = ("; ".join(map(amount, sweep.summary[name].unique())) for name in SETTINGS)
    by_count = sweep.summary.groupby("sensors")["draws"].first()
    done = by_count.max() if settings["sensors"] else by_count.sum()
    draws = f"{done:,} draws" if done == settings["draws"] else f"So far {done:,} of {settings['draws']:,} draws"
    factors, ratios = ("{:g} to {:g}".format(*settings[name]) for name in ("weight_range", "ratio_range"))
    mu = "mu is given" if settings["mu"] else f"mu / degree is uniform from {ratios}"
    error = settings.get("weight_error")
    return (
        f"{draws} on {networks} of {vertices} vertices. Sensors: {sensors}"
        f"{', chosen anew for each draw' * bool(settings['sensors'])}. Walks a pair: {walks}. Steps: {steps}. "
        f"Each weight is multiplied by a uniform factor from {factors}, and {mu}."
        + (f" The methods get weights with log-normal errors of spread {error:g}." if error else "")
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
            page.figure(partial(comparison, sweep, x=x), _CAPTIONS[x], 4.4) for x in panels(sweep)
        ),
        "Each method": page.paragraph(_ERRORS + _BOUND * ("bound" in settings)) + _table(errors),
        "Reliability and time": page.paragraph(_TRUST) + _table(trust),
    }
    if len(sweep.pairs):
        sections["In pairs"] = page.paragraph(_PAIRS) + _table(_pairs(sweep.pairs))
    if "network" in panels(sweep):
        sections["Each network"] = _table(_shares(sweep.by_network, _ERROR_COLUMNS, "network", "method"))
    made = f"With the seed {settings['seed']}, in {settings['precision']}. This page is by jaxbc {__version__}."
    tone = "bad" if summary["error_median"].isna().all() else "good"
    page.write_page(path, tone, _headline(summary), _design(sweep), sections | page.origin(made, inputs, command))
