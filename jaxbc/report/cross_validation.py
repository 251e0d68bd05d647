"""The table of ``cross_validate`` for people: rounded, and summed up in a sentence."""

from typing import TYPE_CHECKING

from jaxbc.basics.rounding import percent
from jaxbc.model.display import Cells

if TYPE_CHECKING:
    import pandas as pd

CLEAR_LEAD = 0.05
"""On a handful of sensors, an error that is smaller by less than this share is a tie."""


def cross_validation_table(table: "pd.DataFrame") -> Cells:
    """A 95% interval is about four standard errors wide."""
    error = (table["high"] - table["low"]) / 4
    shares = {name: list(map(percent, table[name], error)) for name in table.columns.drop("vertex")}
    return {"vertex": list(map(str, table["vertex"])), **shares}


def cross_validation_sentence(table: "pd.DataFrame") -> str:
    """Whether the method beat the guess by degree, on the sensors that could be hidden."""
    table = table.dropna()
    if not len(table) or not table["measured"].sum():
        return "No sensor could be hidden to test the method."
    method, guess = (abs(table[x] - table["measured"]).sum() / table["measured"].sum() for x in ("share", "by_degree"))
    covered = ((table["low"] <= table["measured"]) & (table["measured"] <= table["high"])).sum()
    outcome = "beats" if method < (1 - CLEAR_LEAD) * guess else "does no better than"
    return (
        f"With each sensor hidden in turn, the method {outcome} a guess by degree: it misses their measured shares by "
        f"{method:.0%}, against {guess:.0%}, and {covered:,} of its {len(table):,} intervals hold."
    )
