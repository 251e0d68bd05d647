"""Plots of results. Each takes an ``ax`` and returns it."""

import numpy as np
from jaxtyping import Shaped
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxbc.basics.types import ArrayInput
from jaxbc.model.display import short
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network, host_degree
from jaxbc.report.layout import positions as layout
from jaxbc.report.style import COLOURS, LITERAL, add_legend, prepared

STYLES = {"observed": ("#30343f", "s"), "resolved": ("#0072b2", "o"), "unresolved": ("#e69f00", "^")}
NAMED = 60
"""Up to this many vertices are labelled one by one."""


def _wide_enough(values: Shaped[np.ndarray, "k"]) -> tuple[float, float]:
    """A range of at least a factor of three, so that small differences do not look large and it holds a tick."""
    margin = max(3 * values.min() / values.max(), 1) ** 0.5
    return values.min() / margin, values.max() * margin


def network(
    net: Network,
    estimate: Estimate | None = None,
    *,
    positions: Shaped[ArrayInput, "n 2"] | None = None,
    shade: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph, with its observed, resolved and unresolved vertices.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: A result, which tells the resolved vertices from the others.
        positions: Where to draw each vertex, (n, 2). By default a layout is computed.
        shade: Whether to colour the vertices by their share of the time.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.network(net, estimate, shade=True)
    """
    ax = prepared(ax)
    n = net.structure.size
    weights = np.asarray(net.weights)
    points = layout(net.structure) if positions is None else np.asarray(positions, float)
    scale = min(1, (NAMED / n) ** 0.5)
    widths = (0.4 + 1.6 * np.sqrt(weights / weights.max())) * max(scale, 0.3)
    ax.add_collection(
        LineCollection(
            list(points[net.edges]), colors="#b9bec7", linewidths=widths, zorder=1, rasterized=len(widths) > 10_000
        )
    )
    status = np.full(n, "resolved", object) if estimate is None else estimate.to_pandas()["status"].to_numpy()
    status = np.where(np.isin(np.arange(n), net.observed), "observed", status)
    share = 100 * np.asarray(estimate.share) if shade and estimate is not None else np.full(n, np.nan)
    shades = ScalarMappable(LogNorm(*_wide_enough(share[share > 0])), "viridis") if (share > 0).any() else None
    for name, (colour, marker) in STYLES.items():
        if (count := np.sum(status == name)) > 0:
            label = f"{'hidden' if estimate is None and name != 'observed' else name} ({count:,})"
            ax.scatter(
                points[status == name, 0],
                points[status == name, 1],
                s=max(90 * scale**1.5, 5),
                c=colour if shades is None else shades.to_rgba(share[status == name]),
                marker=marker,
                linewidths=0,
                label=label,
                zorder=2,
                rasterized=n > 10_000,
            )
    for vertex, point in zip(net.labels, points, strict=True) if n <= NAMED else ():
        ax.annotate(short(vertex), point, xytext=(6, 6), textcoords="offset points", fontsize=9, **LITERAL)
    ax.margins(0.1 if n <= NAMED else 0.02)
    ax.set_axis_off()
    add_legend(ax)
    if shades is not None:
        for handle in ax.get_legend().legend_handles:  # type: ignore[union-attr]
            handle.set(color=STYLES["observed"][0])  # type: ignore[union-attr]
        bar = ax.figure.colorbar(shades, ax=ax, label="share of time, %", shrink=0.8, format="{x:g}")
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.minorticks_off()
    return ax


def estimates(
    net: Network, estimate: Estimate, *, truth: Shaped[ArrayInput, "n"] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw mu at the hidden vertices, with 95% intervals. Many are shown in order, and without labels.

    With many vertices, or degrees so unequal that they would hide the intervals, the plot shows mu / degree. If the
    result table has shares of time, it shows those.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods, for a single problem.
        truth: The true mu, (n,), to draw beside it.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.estimates(net, estimate, truth=mu)
    """
    ax = prepared(ax)
    table = estimate.to_pandas().assign(truth=np.nan if truth is None else np.asarray(truth))
    many = len(net.hidden) > NAMED
    degree = host_degree(net)
    shares = "share" in table
    if shares:
        table[["mu", "low", "high"]] = 100 * table[["share", "share_low", "share_high"]]
        table["truth"] *= 100 / table["truth"].sum() if truth is not None else 1
    relative = not shares and (many or degree[net.hidden].max(initial=0) > 5 * degree[net.hidden].min(initial=np.inf))
    if relative:
        table[["mu", "low", "high", "truth"]] /= np.where(degree > 0, degree, np.nan)[:, None]
    table = table.iloc[net.hidden].sort_values("mu") if many else table.iloc[net.hidden]
    table = table.assign(place=np.arange(len(table)))
    for name in ("unresolved", "resolved"):
        rows = table[table["status"] == name]
        (colour, marker) = STYLES[name]
        if len(rows):
            ax.vlines(
                rows["place"],
                rows["low"],
                rows["high"],
                color=colour,
                lw=0.6 if many else 2,
                alpha=0.35 if many else 0.7,
                rasterized=len(table) > 5000,
            )
            ax.plot(
                rows["place"],
                rows["mu"],
                marker,
                color=colour,
                ms=1.5 if many else 5,
                label=name,
                zorder=3,
                rasterized=len(table) > 5000,
            )
    if truth is not None:
        ax.plot(table["place"], table["truth"], "x", color="black", ms=2 if many else 7, label="truth")
    if many:
        ax.set(xlabel="hidden vertices, in order of the estimate")
    else:
        names = [short(label) for label in table["vertex"]]
        ax.set_xticks(
            table["place"], names, rotation=90 if sum(len(x) + 1 for x in names) > 70 else 0, fontsize=9, **LITERAL
        )
        ax.set(
            xlabel="hidden vertex",
        )
    ax.set_ylabel("share of time, %" if shares else "mu / degree" if relative else "mu")
    if len(table) and table["mu"].max() > 50 * table["mu"].min() > 0:
        ax.set_yscale("log")
    if len(table):
        add_legend(ax)
    return ax


def singular_values(
    values: Shaped[ArrayInput, "k"], *, cut: float | None = None, label: str = "singular value", ax: Axes | None = None
) -> Axes:
    """Draw values in descending order on a log scale, and where they were cut.

    Args:
        values: The values, (k,).
        cut: The level of the cut.
        label: The label of the vertical axis.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> jaxbc.plots.singular_values([1.0, 0.1, 1e-9], cut=1e-6).get_yscale()
        'log'
    """
    ax = prepared(ax)
    values = np.sort(np.abs(np.asarray(values, float)))[::-1]
    ax.semilogy(
        np.arange(1, len(values) + 1),
        np.maximum(values, 1e-20 * values[0] + 1e-300),
        "o",
        color=COLOURS[0],
        ms=4 if len(values) < 200 else 1.5,
    )
    if cut:
        ax.axhline(float(cut), color=COLOURS[1], ls="--", lw=1, label="cut")
        add_legend(ax)
    ax.set_xlabel("index")
    ax.set_ylabel(label, **LITERAL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
