"""The plot of where each walk spent its time."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxbc.model.display import short
from jaxbc.report.style import LITERAL, prepared

MOST_COLOURS = 10
"""The vertices with the most time get a colour each, and the rest share grey."""
MOST_NAMED = 40
"""With more bars, only some are labelled."""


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
