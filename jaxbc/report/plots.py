"""Plots of results, and what all plots share. Each takes an ``ax`` and returns it. Labels are shown as typed."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import Locator, LogLocator, MaxNLocator
from scipy.sparse.csgraph import shortest_path

from jaxbc.basics.structure import ArrayInput, Structure
from jaxbc.errors import InputError
from jaxbc.forward.clock import still_away
from jaxbc.forward.layout import Layout
from jaxbc.forward.passage import arrivals
from jaxbc.forward.split import split
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.moments import excursion_flows
from jaxbc.model import Data, Estimate, Passages, Sightings, Status, Visits
from jaxbc.model.arrays import PerVertex, real_array
from jaxbc.model.display import short
from jaxbc.model.network import Network, host_degree
from jaxbc.model.validation import mu_array
from jaxbc.model.verdict import ASSESSED, vertex_statuses
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program

if TYPE_CHECKING:
    from scipy.sparse import csr_array

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
STYLES = {"observed": ("#30343f", "s"), "resolved": ("#0072b2", "o"), "unresolved": ("#e69f00", "^")}
EDITS = {"added": (2, "-"), "removed": (1, "--"), "changed": (3, "-"), "rival": (5, ":")}
"""The colour and the line of each kind."""
NAMED = 60
"""Up to this many vertices are labelled one by one."""
MOST_COLOURS = 10
"""The vertices with the most time get a colour each, and the rest share grey."""
MOST_NAMED = 40
"""With more bars, only some are labelled."""
_still_away, _flows = program(bookkeeping=True)(still_away), program(bookkeeping=True)(excursion_flows)


def prepared(ax: Axes | None) -> Axes:
    """The given axes or new ones, without their upper and right edges."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Axes) -> None:
    """In a row above the plot."""
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=4, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set(**LITERAL)


def round_numbers(low: float, high: float) -> Locator:
    """Ticks for a log scale, of which this range holds a few."""
    decades = np.log10(high / low)
    if decades < 1:
        return MaxNLocator(5, steps=(1, 2, 5), min_n_ticks=3)
    return LogLocator(subs=(1, 2, 5) if decades < 2 else (1,))


def _as_estimate(net: Network, given: Estimate | PerVertex) -> Estimate:
    """A plain mu has no verdicts and no error bars."""
    if isinstance(given, Estimate):
        return given
    mu = mu_array(net, given)
    is_finite = np.isfinite(np.asarray(mu)[net.structure.neighbours > 0]).all()
    status = np.int32(Status.PARTIAL if is_finite else Status.FAILED)
    fields: Any = mu, ~net.structure.is_hidden, status, np.nan, net.structure, ASSESSED
    return Estimate(*fields)


def _wide_enough(values: Shaped[np.ndarray, "k"]) -> tuple[float, float]:
    """A range of at least a factor of three, so that small differences do not look large."""
    margin = max(3 * values.min() / values.max(), 1) ** 0.5
    return values.min() / margin, values.max() * margin


def network(
    net: Network,
    estimate: Estimate | PerVertex | None = None,
    *,
    positions: Shaped[ArrayInput, "n 2"] | None = None,
    shade: bool = False,
    edits: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph, with its observed, resolved and unresolved vertices.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: A result, which tells the resolved vertices from the others, or a plain mu, (n,).
        positions: Where to draw each vertex, (n, 2). By default a layout is computed.
        shade: Whether to colour the vertices by their share of the time.
        edits: Those of `mend`, to draw with their rivals.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.network(net, estimate, shade=True)
    """
    estimate = None if estimate is None else _as_estimate(net, estimate)
    has_verdicts = estimate is not None and estimate.method != ASSESSED
    ax = prepared(ax)
    n = net.structure.size
    weights = np.asarray(net.weights)
    points = _layout(net.structure) if positions is None else np.asarray(positions, float)
    scale = min(1, (NAMED / n) ** 0.5)
    widths = (0.4 + 1.6 * np.sqrt(weights / weights.max())) * max(scale, 0.3)
    ax.add_collection(
        LineCollection(
            list(points[net.edges]), colors="#b9bec7", linewidths=widths, zorder=1, rasterized=len(widths) > 10_000
        )
    )
    status = vertex_statuses(net.structure, np.asarray(estimate.resolved) if estimate and has_verdicts else np.ones(n))
    share = 100 * np.asarray(estimate.share) if shade and estimate is not None else np.full(n, np.nan)
    shades = ScalarMappable(LogNorm(*_wide_enough(share[share > 0])), "viridis") if (share > 0).any() else None
    share = np.maximum(share, share.min(initial=np.inf, where=share > 0))  # a log scale would hide what is negative
    for name, (colour, marker) in STYLES.items():
        if (count := np.sum(status == name)) > 0:
            label = f"{name if has_verdicts or name == 'observed' else 'hidden'} ({count:,})"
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
    if edits is not None:
        kinds = np.select([edits["given"] == 0, edits["weight"] == 0], ["added", "removed"], "changed")
        for name, (k, line) in EDITS.items():
            pairs: Any = sum(edits["rivals"], []) if name == "rival" else edits.to_numpy()[kinds == name, :2]
            if ends := [points[[net.labels.index(x) for x in pair]] for pair in pairs]:
                ax.add_collection(LineCollection(ends, color=COLOURS[k], ls=line, lw=2.5, label=name, zorder=1.5))
    for vertex, point in zip(net.labels, points, strict=True) if n <= NAMED else ():
        ax.annotate(short(vertex), point, xytext=(6, 6), textcoords="offset points", fontsize=9, **LITERAL)
    ax.margins(0.1 if n <= NAMED else 0.02)
    ax.set_axis_off()
    add_legend(ax)
    if shades is not None:
        for handle in ax.get_legend().legend_handles[: len(set(status))]:  # type: ignore[union-attr]
            handle.set(color=STYLES["observed"][0])  # type: ignore[union-attr]
        bar = ax.figure.colorbar(shades, ax=ax, label="share of time, %", shrink=0.8, format="{x:g}")
        bar.set_ticks(round_numbers(*shades.get_clim()))
        bar.minorticks_off()
    return ax


def estimates(
    net: Network,
    estimate: Estimate | PerVertex,
    *,
    truth: Shaped[ArrayInput, "n"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw mu at the hidden vertices, with 95% intervals. Many are shown in order, and without labels.

    With many vertices, or degrees so unequal that they would hide the intervals, the plot shows mu / degree. If the
    result table has shares of time, it shows those.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods for a single problem, or a plain mu, (n,).
        truth: The true mu, (n,), to draw beside it.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.estimates(net, estimate, truth=mu)
    """
    estimate = _as_estimate(net, estimate)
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
                label="estimate" if estimate.method == ASSESSED else name,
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


def occupancy(table: pd.DataFrame, *, by: str = "walk", ax: Axes | None = None) -> Axes:
    """Stacked bars of the share of time at each vertex.

    Args:
        table: As `jaxbc.occupancy` gives it.
        by: The column that has a bar for each value: "walk", or "start" for the periods.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.occupancy(jaxbc.occupancy(jaxbc.direct(net, None, visits), visits), by="walk")
    """
    ax = prepared(ax)
    times = table.groupby([by, "vertex"], sort=False)["time"].sum().unstack(sort=False)
    times = times.sort_index() if by == "start" else times
    shares = 100 * times.div(times.sum(axis=1), axis=0).fillna(0).to_numpy()
    order = np.argsort(-times.sum().to_numpy(), kind="stable")
    layers = [
        (short(times.columns[x]), shares[:, x], colormaps["tab10"](k)) for k, x in enumerate(order[:MOST_COLOURS])
    ]
    if len(order) > MOST_COLOURS:
        layers.append(("the rest", shares[:, order[MOST_COLOURS:]].sum(1), (0.85, 0.85, 0.85, 1.0)))
    edges = np.arange(len(shares) + 1) - 0.5
    bottom = np.zeros(len(shares))
    for label, share, colour in layers:
        ax.stairs(bottom + share, edges, baseline=bottom, fill=True, color=colour, lw=0, label=f" {label}")
        bottom = bottom + share
    named = np.arange(0, len(shares), -(-len(shares) // MOST_NAMED))
    if len(named) == len(shares):
        ax.vlines(edges, 0, 100, color="white", lw=2)
    names = [short(f"{x:%Y-%m-%d %H:%M}" if isinstance(x, pd.Timestamp) else x) for x in times.index[named]]
    ax.set_xticks(named, names, rotation=90 if sum(len(x) + 1 for x in names) > 60 else 0, fontsize=8, **LITERAL)
    ax.set(xlabel="start of the period" if by == "start" else by, ylabel="share of time, %", ylim=(0, 100))
    ax.set_xlim(edges[0], edges[-1])
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, reverse=True)
    for text in legend.get_texts():
        text.set(**LITERAL)
    return ax


def _layout(structure: Structure) -> Shaped[np.ndarray, "n 2"]:
    """Graph distances laid out in the plane. The largest component fills the frame, and the rest stand below it."""
    points = np.zeros((structure.size, 2))
    adjacency = structure.adjacency()
    sizes = np.bincount(structure.components)
    members = np.split(np.argsort(structure.components, kind="stable"), np.cumsum(sizes)[:-1])
    left = 0.0
    top = 0.0
    height = 0.0
    for vertices in sorted(members, key=len, reverse=True):
        side = np.sqrt(len(vertices) / sizes.max())
        if left + side > 1.01:
            left = 0.0
            top = top - height - 0.06
            height = 0.0
        local = _component(adjacency[vertices][:, vertices]) if len(vertices) > 2 else np.eye(2)[: len(vertices)]
        points[vertices] = (left, top - side) + side * (local - local.min(0)) / (np.ptp(local, axis=0) + 1e-9)
        left = left + side + 0.06
        height = max(height, side)
    return points


def _component(adjacency: "csr_array") -> Shaped[np.ndarray, "k 2"]:
    """Classical scaling on the distances to a few pivots, refined by stress majorisation if the graph is small."""
    n = adjacency.shape[0]
    rng = np.random.default_rng(0)
    pivots = np.arange(n) if n <= 400 else rng.choice(n, 50, replace=False)
    distance = shortest_path(adjacency, unweighted=True, indices=pivots).T
    squares = distance**2 - (distance**2).mean(0)
    vectors, values, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2] / 2)
    if n > 400:
        return points
    points += rng.normal(0, 0.05, points.shape)
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    for _ in range(150):
        offset = points[:, None] - points
        pull = weight * distance / (np.linalg.norm(offset, axis=2) + 1e-9)
        points = (points + (weight @ points + np.einsum("ij,ijk->ik", pull, offset)) / weight.sum(1)[:, None]) / 2
    return points + 0.02 * np.ptp(points) * np.linspace(0, 1, n)[:, None] * (
        np.ptp(points, axis=0) < 0.1 * np.ptp(points)
    )


def _walk(net: Network, estimate: Estimate, data: Any) -> tuple[Network, Float[np.ndarray, "n"], Any]:
    """The network and mu that fit best, and the data; all as the sensors record them, if they miss reads."""
    mu = np.asarray(estimate.mu if estimate.fit is None else estimate.fit.mu)
    if not np.isfinite(mu[net.structure.neighbours > 0]).all():
        raise InputError(f"there is no estimate to draw. {estimate.message}")
    net = net if estimate.weights is None else net.with_weights(estimate.weights)
    degree = host_degree(net)
    least = degree if kind_of(data).MOTION.is_bounded else epsilon() * np.nanmax(mu)
    mu = np.where(degree > 0, np.maximum(mu, least), 1)
    structure, weights, mu = split(net.structure, np.asarray(net.weights), mu, estimate._missed)
    recorded = data if estimate._missed is None else data._with_misses
    return Network(real_array("weights", weights), structure), mu, recorded


def _tables(net: Network, mu: Float[np.ndarray, "n"], data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, and the measured and the fitted frequency of each pair at them."""
    if not isinstance(data, Visits):
        measured = np.asarray(data.frequencies() if isinstance(data, Sightings) else data.frequencies)
        return (
            np.arange(1, data.steps + 1),
            measured,
            np.asarray(arrivals(net, mu, np.array(Status.OK, np.int32), data.steps, isinstance(data, Sightings))),
        )
    layout = Layout.of(net)
    b = len(net.observed)
    hazard = np.asarray(data.counts) / np.maximum(data.at_risk, 1)[..., None]
    going = np.cumprod(np.pad(1 - hazard[:-1].sum(2), ((1, 0), (0, 0)), constant_values=1), 0)
    away = np.asarray(_still_away(layout.graph(net.weights), layout.pack(mu, 1), data.edges))[:, :b, :b].mT
    return np.asarray(data.edges)[1:], hazard * going[..., None], -np.diff(away, axis=0)


@entry_point
def histograms(
    net: Network,
    estimate: Estimate | PerVertex,
    data: Data,
    *,
    pairs: Iterable[tuple[int, int]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw measured frequencies as dots, and fitted ones as lines.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods for a single problem, or a plain mu, (n,).
        data: The data that the estimate was made from.
        pairs: Positions in the observed set, (k, 2). By default these are the two pairs that fit worst and the two with
            the most arrivals.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.histograms(net, estimate, data)
    """
    estimate = _as_estimate(net, estimate)
    ax = prepared(ax)
    b = len(net.observed)
    (times, measured, fitted) = _tables(*_walk(net, estimate, data))
    if pairs is None:
        misfit = np.abs(measured - fitted).sum(0) if estimate.fit is None else np.asarray(estimate.fit.pair_misfit)
        worst = np.argsort(np.where(measured.any(0), -misfit, np.inf), axis=None)[:2]
        busiest = np.argsort(-measured[1:].sum(0), axis=None)[:4]
        pairs = [divmod(k, b) for k in list(dict.fromkeys([*worst, *busiest]))[:4]]
    for k, (i, j) in enumerate(pairs):
        label = " → ".join(short(net.labels[net.observed[x]]) for x in (i, j))
        colour = COLOURS[k % len(COLOURS)]
        line, dots = (np.where(table[:, i, j] > 0, table[:, i, j], np.nan) for table in (fitted, measured))
        ax.plot(times, line, color=colour, lw=1.2, marker="_")
        ax.plot(times, dots, "o", color=colour, ms=3.5, label=f" {label}")
    shown = np.stack([measured[:, i, j] for i, j in pairs], 1)
    if shown.any():
        ax.set(yscale="log", ylim=(max(shown[shown > 0].min(), 1e-9) / 3, shown.max() * 2))
    if isinstance(data, Visits):
        ax.set(xscale="log", xlabel="duration of the excursion, up to", ylabel="frequency")
    else:
        ax.set(xlabel="steps to first passage" if isinstance(data, Passages) else "steps to the next sighting")
        ax.set(ylabel="frequency", xlim=(0.5, times[shown.any(1)].max(initial=1) + 0.5))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(ax)
    return ax


@entry_point
def excursions(
    net: Network, estimate: Estimate | PerVertex, log: Sightings | Visits, *, ax: Axes | None = None
) -> Axes:
    """Draw, for each ordered pair of sensors, the measured number and mean duration of excursions against the fitted.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods for a single problem, or a plain mu, (n,).
        log: The log that the estimate was made from.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.excursions(net, jaxbc.direct(net, None, visits), visits)
    """
    ax = prepared(ax)
    b = len(net.observed)
    net, mu, log = _walk(net, _as_estimate(net, estimate), log)
    totals = log.totals()
    layout = Layout.of(net)
    number = np.asarray(totals.number)[:, :b]
    phi, flow = map(np.asarray, _flows(layout.graph(net.weights)))
    flow = flow[:b, :b]
    time = (phi.T * layout.pack(mu)[layout.sensors :] @ phi)[:b, :b]
    series = {
        "number of excursions": (number, flow * number.sum() / flow.sum()),
        "their mean duration": (np.asarray(totals.means()[0])[:, :b], time / np.where(flow > 0, flow, np.inf)),
    }
    for (label, (measured, fitted)), colour, marker in zip(series.items(), COLOURS, "os", strict=False):
        both = (measured > 0) & (fitted > 0)
        ax.plot(fitted[both], measured[both], marker, color=colour, ms=4, alpha=0.7, label=label, rasterized=b > 100)
    ax.set(xscale="log", yscale="log", xlabel="fitted", ylabel="measured")
    ends = ax.get_xlim()
    ax.plot(ends, ends, color="grey", lw=1, zorder=0)
    add_legend(ax)
    return ax
