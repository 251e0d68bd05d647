"""How a fit is searched. It follows from the network's structure and the sizes of the data, and from no value."""

from typing import Any, NamedTuple

import numpy as np

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.graph import Layout
from jaxbc.inverse import sizes
from jaxbc.inverse.control import direct
from jaxbc.inverse.fit import budget
from jaxbc.inverse.fit.curvature import windows
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.curvature.dense import Dense
from jaxbc.inverse.fit.curvature.sketched import Sketched
from jaxbc.inverse.fit.problem import Budget
from jaxbc.inverse.fit.restarts.base import Restarts
from jaxbc.inverse.fit.restarts.regions import RegionalRestarts
from jaxbc.inverse.fit.restarts.whole import WholeRestarts
from jaxbc.inverse.likelihoods.base import Cost

CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""
MOST_JACOBIAN_ENTRIES = 1e8
"""A likelihood that holds its whole Jacobian is sketched beyond this size."""


class Options(NamedTuple):
    """The arguments that shape the program."""

    stays: str = "markov"
    """Which of the data's likelihoods is fitted."""
    learns_weights: bool = False
    matrix_free: bool | None = None
    restarts: int | None = None
    iterations: int = 300


class Strategy(NamedTuple):
    """The curvature and the restarts as they are before the first round, and how long the search may go on."""

    curvature: Curvature
    restarts: Restarts
    budget: Budget


class Extent(NamedTuple):
    """What is unknown, and what it costs to learn."""

    structure: Structure
    cost: Cost
    options: Options
    fits_sensors: bool
    fits_weights: bool

    @property
    def unknowns(self) -> int:
        """Their number, without padding."""
        structure = self.structure
        beside = self.fits_sensors * len(structure.observed) + self.fits_weights * len(structure.edges)
        return len(structure.unknown) + beside

    @property
    def is_large(self) -> bool:
        """Whether the curvature is sketched."""
        if self.options.matrix_free is not None:
            return self.options.matrix_free
        p = self.unknowns
        return sizes.is_large(self.structure, self.cost.steps, p) or self.cost.cells_held * p > MOST_JACOBIAN_ENTRIES

    @property
    def affords_formula(self) -> bool:
        """Whether a fit of exact data starts from the direct formula, which often gives the answer itself."""
        if self.fits_sensors or self.is_large:
            return False
        return direct.working_numbers(self.structure, self.cost.steps) < CHEAP_FORMULA

    def require_memory(self) -> None:
        """Refuse a fit that would take too much."""
        n = self.structure.size
        b = len(self.structure.observed)
        p = self.unknowns
        cost = self.cost
        limits.require_memory("this kind of fit", cost.matrices * n * n, cost.advice)
        if self.is_large:
            numbers = cost.steps * (3 * b * b + 16 * n) + 2 * windows.FEWEST_ROWS * p
            limits.require_memory("reconstruct", numbers, "Use fewer steps.")
        else:
            numbers = 12 * p * p + 12 * cost.steps * b * max(p, n) + 4 * cost.cells_held * p
            limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")

    def strategy(self, layout: Layout, dtype: np.dtype) -> Strategy:
        """Choose between a whole and a sketched curvature."""
        first = 0 if self.fits_sensors else layout.sensors
        size = layout.size - first + self.fits_weights * layout.edges
        limit = self.options.restarts, self.options.iterations
        if self.is_large:
            allowed, whole_starts = budget.sketched_budget(self.structure, self.cost.steps, *limit)
            regional = RegionalRestarts.blank(whole_starts, size, dtype)
            return Strategy(Sketched.blank(layout, first, self.fits_weights, size, dtype), regional, allowed)
        allowed = budget.dense_budget(self.structure, self.cost.steps, self.unknowns, *limit)
        fisher: Any = np.zeros((size, size), dtype)
        return Strategy(Dense(fisher), WholeRestarts.blank(layout.hidden, dtype), allowed)
