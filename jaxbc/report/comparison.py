"""The plots of a sweep. A method has a colour, and the settings off the axis have a style."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from jaxbc.basics.rounding import amount
from jaxbc.errors import InputError
from jaxbc.model.display import printable, short
from jaxbc.report.plots import COLOURS, LITERAL, prepared, round_numbers
from jaxbc.studies.sweeps.entries import call_name
from jaxbc.studies.sweeps.results import Sweep

SETTINGS = "walks", "steps", "sensors", "weight_error"
STYLES = ("-", "o"), ("--", "s"), (":", "^")
"""With more combinations of the other settings, the first, the middle and the last are drawn."""
NAMED = 40
"""Up to this many networks are labelled one by one."""
ROOM = 45
"""So many characters fit along the axis of a half-width panel. Longer labels stand upright."""
LONGEST_TICK = len("1,000")
MOST_LABELS = 16
"""Of a setting's levels. With so many, only some are labelled."""
WIDTH = 0.3
"""The marks of one level are spread over this share of the way to the next."""
BELOW_NOISE = 5
"""The axis ends this factor below the errors on noisy data. Those on exact data may be ten decades lower."""
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def level_name(level: float) -> str:
    """The value of a setting, in a table."""
    return amount(level) if level == np.inf or level % 1 == 0 else f"{level:g}"


def _power_of_ten(level: float) -> str:
    if level in (0, np.inf):
        return level_name(level)
    factor, _, exponent = f"{level:.2e}".partition("e")
    return f"{float(factor):g}×10".removeprefix("1×") + str(int(exponent)).translate(_RAISED)


def _ticks(levels: pd.Index) -> list[str]:
    """Those of an axis are powers of ten, if one of them would be long."""
    names = list(map(level_name, levels))
    return names if all(len(name) <= LONGEST_TICK for name in names) else list(map(_power_of_ten, levels))


def varying(rows: pd.DataFrame) -> list[str]:
    """The settings that tell some of these rows apart."""
    return [name for name in SETTINGS if name in rows and rows[name].nunique() > 1]


def _families(sweep: Sweep, option: str) -> dict[str, dict[str, float]]:
    """The sets of methods that differ only in the number of this option: for each, that number by method."""
    families: dict[str, dict[str, float]] = defaultdict(dict)
    for method, described in sweep.settings.get("functions", {}).items():
        others = dict(described["options"])
        if type(value := others.pop(option, None)) in (int, float):
            families[call_name(described["function"], others)][method] = value
    return {name: values for name, values in families.items() if len(set(values.values())) == len(values) > 1}


def _options(sweep: Sweep) -> list[str]:
    """Those that can be an axis."""
    names = {name: None for x in sweep.settings.get("functions", {}).values() for name in x["options"]}
    return [name for name in names if name not in sweep.summary and _families(sweep, name)]


def panels(sweep: Sweep) -> list[str]:
    """The horizontal axes that have something to show."""
    distance = ["distance"] * ("by_vertex" in sweep.settings and len(sweep.by_distance) > 0)
    network = ["network"] * (len(sweep.settings["networks"]) > 1)
    return list(dict.fromkeys([*varying(sweep.summary), *_options(sweep), *distance, *network, "time"]))


def _colours(methods: list[str]) -> dict[str, Any]:
    """Beyond the colours that all eyes tell apart, those of a larger set."""
    pairs = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    palette = COLOURS if len(methods) <= len(COLOURS) else list(map(tuple, pairs))
    return {method: palette[k % len(palette)] for k, method in enumerate(methods)}


def _by_option(sweep: Sweep, option: str, colours: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The summary with a column for an option, and the colours. A family is one method, and any other is level."""
    summary = sweep.summary
    families = _families(sweep, option)
    parts = []
    for name, values in families.items():
        own = summary[summary["method"].isin(values)]
        parts.append(own.assign(**{option: own["method"].map(values)}).assign(method=f"{name} by {option}"))
    members = [method for values in families.values() for method in values]
    levels = pd.concat(parts)[[option]].drop_duplicates()
    parts.append(summary[~summary["method"].isin(members)].merge(levels, how="cross"))
    merged = {f"{name} by {option}": colours[next(iter(values))] for name, values in families.items()}
    return pd.concat(parts, ignore_index=True), merged | {x: colours[x] for x in colours if x not in members}


def _curves(rows: pd.DataFrame, others: list[str]) -> tuple[list[tuple[str, pd.DataFrame]], int]:
    """The name and the rows of each combination of the ``others`` that is drawn, and how many there are."""
    if not others:
        return [("", rows)], 1
    groups = list(rows.groupby(others))
    chosen = np.unique(np.linspace(0, len(groups) - 1, len(STYLES)).round().astype(int))

    def name(values: tuple[float, ...]) -> str:
        words = (f"{level_name(value)} {setting}" for setting, value in zip(others, values, strict=True))
        return ", ".join(words).replace("exact walks", "exact data").replace("_", " ")

    return [(name(groups[k][0]), groups[k][1]) for k in chosen], len(groups)


def _levels(ax: Axes, rows: pd.DataFrame, x: str) -> pd.Series:
    """Label the axis with the levels of a setting, and give the place of each row."""
    places, levels = pd.factorize(rows[x], sort=x != "network")
    ax.set_xlabel("edges to the nearest sensor" if x == "distance" else x, **LITERAL)
    ax.set_xlim(-0.5, max(len(levels), 1) - 0.5)
    if x != "network" or len(levels) <= NAMED:
        stride = 1 if x == "network" else 1 + len(levels) // MOST_LABELS
        labelled = range(0, len(levels), stride)
        names = list(map(short, levels)) if x == "network" else _ticks(levels[::stride])
        is_crowded = len(names) * (1 + max(map(len, names), default=0)) > ROOM
        ax.set_xticks(labelled, names, rotation=90 * is_crowded, fontsize=8 if x == "network" else None, **LITERAL)
    return pd.Series(places, rows.index)


def _times(ax: Axes, rows: pd.DataFrame) -> pd.Series:
    ax.set(xlabel="milliseconds a draw", xscale="log")
    times = rows["ms_per_draw"][rows["ms_per_draw"] > 0]
    ax.xaxis.set_major_locator(round_numbers(times.min(), times.max()))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    return rows["ms_per_draw"]


def _floor(rows: pd.DataFrame) -> float:
    """Where the axis ends, so that exact data do not flatten the noisy curves; 0 if nothing lies below that."""
    least = rows[rows["walks"] < np.inf].filter(["error_p10", "bound_median"]).to_numpy()
    floor = np.min(least, initial=np.inf, where=least > 0) / BELOW_NOISE
    return floor if floor < np.inf and (rows["error_p10"] < floor).any() else 0


def _reference(ax: Axes, rows: pd.DataFrame, column: str, is_level: bool, **style: Any) -> None:
    """A value that no method changes. Without levels on the axis, it is a line across it."""
    values = rows.groupby("place")[column].median() if is_level else rows[column].drop_duplicates()
    values = values[(values > 0) & (values < np.inf)]
    if is_level:
        ax.hlines(values, values.index - WIDTH, values.index + WIDTH, lw=1, **style)
    else:
        ax.hlines(values, 0, 1, transform=ax.get_yaxis_transform(), lw=1, **style)


def _errors(ax: Axes, place: pd.Series, rows: pd.DataFrame, floor: float, colour: Any, **style: Any) -> None:
    """Of one method. A median below the ``floor`` is a mark that points down from there."""
    low, median, high = (rows[name].clip(lower=floor) for name in ("error_p10", "error_median", "error_p90"))
    is_below = rows["error_median"] < floor
    ax.vlines(place, low, high, color=colour, alpha=0.4)
    ax.plot(place, median.mask(is_below), color=colour, ms=4, **style)
    if is_below.any():
        ax.plot(place[is_below], median[is_below], "v", color=colour, mfc="none", ms=6)


def comparison(sweep: Sweep, *, x: str = "walks", ax: Axes | None = None) -> Axes:
    """Draw a sweep's median errors, with bars from the 10th to the 90th percentile.

    Beside noisy data, the far smaller errors on exact data are marked at the lower edge.

    Args:
        sweep: What `sweep` or `read_sweep` gave.
        x: The horizontal axis: "walks", "steps", "sensors", "network" or "time"; "weight_error" if that was a list;
            "distance" after `by_vertex=True`; or the name of a number that `partial` has set in several methods.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.comparison(jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False))
    """
    colours = _colours(sweep.settings["methods"])
    choices = [*(name for name in SETTINGS if name in sweep.summary), "network", "time", "distance"]
    if x in choices:
        rows = sweep.by_network if x == "network" else sweep.by_distance if x == "distance" else sweep.summary
    elif x in _options(sweep):
        rows, colours = _by_option(sweep, x, colours)
    else:
        raise InputError(f"x must be among {', '.join(map(repr, choices + _options(sweep)))}, not {x!r}")
    ax = prepared(ax)
    rows = rows.assign(place=_times(ax, rows) if x == "time" else _levels(ax, rows, x))
    settings = varying(rows)
    along = next(iter(settings), "walks") if x == "time" else x  # the setting whose levels a line joins
    goes_with_network = x == "network" and not sweep.settings["sensors"]
    others = [name for name in settings if name != along and not (name == "sensors" and goes_with_network)]
    curves, combinations = _curves(rows, others)
    has_bound = "bound_median" in rows and not (x == "time" and settings)  # many lines would belong to no mark
    floor = _floor(rows)
    handles = [Line2D([], [], color=colour, marker="o", label=printable(name)) for name, colour in colours.items()]

    for j, ((name, curve), (line, marker)) in enumerate(zip(curves, STYLES, strict=False)):
        for k, (method, colour) in enumerate(colours.items()):
            own = curve[curve["method"] == method].sort_values(along if x == "time" else "place")
            turn = (k * len(curves) + j + 0.5) / (len(colours) * len(curves))
            place = own["place"] + (x != "time") * WIDTH * (turn - 0.5)
            _errors(ax, place, own, floor, colour, ls="" if x == "network" else line, marker=marker)
        if has_bound:
            _reference(ax, curve, "bound_median", x != "time", color="black", ls=line)
        handles += [Line2D([], [], color="dimgrey", ls=line, lw=1, marker=marker, ms=4, label=name)] * bool(name)
    if "guess_median" in rows:
        guesses = rows if x != "time" else rows.assign(guess_median=rows["guess_median"].median())
        _reference(ax, guesses, "guess_median", x != "time", color="grey", ls="-.")
        handles.append(Line2D([], [], color="grey", ls="-.", lw=1, label="no data"))
    handles += [Line2D([], [], color="black", lw=1, label="Cramér–Rao bound")] * has_bound
    if (rows["error_median"] < floor).any():
        handles.append(Line2D([], [], color="dimgrey", ls="", marker="v", mfc="none", label="lower, on exact data"))

    ax.set(ylabel=f"relative error {'at a vertex' if x == 'distance' else 'on the hidden vertices'}", yscale="log")
    title = f"{len(curves)} of {combinations} settings are drawn" if combinations > len(curves) else None
    where: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "alignment": "left"}
    legend = ax.legend(handles=handles, title=title, title_fontsize=8, ncols=2, frameon=False, fontsize=8, **where)
    for text in legend.get_texts():
        text.set(**LITERAL)
    return ax


def picture(sweep: Sweep) -> Figure:
    """A panel for each setting or option that varies, and one of error against time."""
    names = panels(sweep)
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure((5.2 * columns, 4.8 * rows), layout="constrained")
    for place, x in enumerate(names, 1):
        comparison(sweep, x=x, ax=figure.add_subplot(rows, columns, place, sharey=next(iter(figure.axes), None)))
    return figure
