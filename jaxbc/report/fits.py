"""Plots of what was measured against what the estimate predicts."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxbc.errors import InputError
from jaxbc.forward.clock import still_away
from jaxbc.forward.layout import Layout
from jaxbc.forward.passage import arrivals
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.moments import excursion_flows
from jaxbc.model.data import Data
from jaxbc.model.display import short
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network, host_degree
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.status import Status
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program
from jaxbc.report.style import COLOURS, add_legend, prepared

_still_away, _flows = program(bookkeeping=True)(still_away), program(bookkeeping=True)(excursion_flows)


def _walk(net: Network, estimate: Estimate, data: Data) -> tuple[Network, Float[np.ndarray, "n"]]:
    """The network and mu that fit best."""
    mu = np.asarray(estimate.mu if estimate.fit is None else estimate.fit.mu)
    if not np.isfinite(mu[net.structure.neighbours > 0]).all():
        raise InputError(f"there is no estimate to draw. {estimate.message}")
    net = net if estimate.weights is None else net.with_weights(estimate.weights)
    degree = host_degree(net)
    least = degree if kind_of(data).MOTION.is_bounded else epsilon() * np.nanmax(mu)
    return net, np.where(degree > 0, np.maximum(mu, least), 1)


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
    estimate: Estimate,
    data: Data,
    *,
    pairs: Iterable[tuple[int, int]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw measured frequencies as dots, and fitted ones as lines.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods, for a single problem.
        data: The data that the estimate was made from.
        pairs: Positions in the observed set, (k, 2). By default these are the two pairs that fit worst and the two with
            the most arrivals.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.histograms(net, estimate, data)
    """
    ax = prepared(ax)
    b = len(net.observed)
    (times, measured, fitted) = _tables(*_walk(net, estimate, data), data)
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
def excursions(net: Network, estimate: Estimate, log: Sightings | Visits, *, ax: Axes | None = None) -> Axes:
    """Draw, for each ordered pair of sensors, the measured number and mean duration of excursions against the fitted.

    Args:
        net: The network, with its n vertices, of which b are observed.
        estimate: The result of one of the methods, for a single problem.
        log: The log that the estimate was made from.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxbc.plots.excursions(net, jaxbc.direct(net, None, visits), visits)
    """
    ax = prepared(ax)
    b = len(net.observed)
    (net, mu) = _walk(net, estimate, log)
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
