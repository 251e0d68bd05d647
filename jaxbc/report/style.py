"""What all plots share. Labels are shown as typed."""

from typing import Any

from matplotlib.axes import Axes

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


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
