"""How a fit is searched. It follows from the network's structure and the sizes of the data, and from no value."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Layout
from jaxbc.inverse import sizes
from jaxbc.inverse.fit import budget, errors
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.curvature import windows
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.curvature.dense import Dense
from jaxbc.inverse.fit.curvature.sketched import Sketched
from jaxbc.inverse.fit.errors import Errors
from jaxbc.inverse.fit.problem import Budget, Problem
from jaxbc.inverse.fit.restarts.base import Restarts
from jaxbc.inverse.fit.restarts.regions import RegionalRestarts
from jaxbc.inverse.fit.restarts.whole import WholeRestarts
from jaxbc.inverse.likelihoods.base import Cost

MOST_JACOBIAN_ENTRIES = 1e8
"""A likelihood that holds its whole Jacobian is sketched beyond this size."""


class Options(NamedTuple):
    """The arguments that shape the program."""

    stays: str = "markov"
    """Which of the data's likelihoods is fitted."""
    matrix_free: bool | None = None
    restarts: int | None = None
    iterations: int = 300
    error_bars: bool = True
    on_all_devices: bool = False
    """Whether a sketched fit shares out its blocks of cells. Only a plain call can."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Strategy:
    """The parts that a search is handed, as they are before its first round, and how long it may go on."""

    curvature: Curvature
    restarts: Restarts
    budget: Budget
    options: Options = field(metadata={"static": True})
    learns_weights: bool = field(metadata={"static": True})
    is_large: bool = field(metadata={"static": True})

    def errors(self, problem: Problem, best: Best) -> Errors:
        """In the way that suits the curvature."""
        if not self.is_large:
            return errors.from_fisher_matrix(problem, best)
        return errors.from_finer_sketch(problem, best) if self.options.error_bars else errors.unknown(problem, best)


class Extent(NamedTuple):
    """What is unknown, and what it costs to learn."""

    structure: Structure
    cost: Cost
    options: Options
    fits_sensors: bool
    fits_weights: bool
    learns_weights: bool
    """Whether the spread of the weights is unknown too."""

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

    def require_memory(self) -> None:
        """Refuse a fit that would take too much."""
        n = self.structure.size
        b = len(self.structure.observed)
        p = self.unknowns
        cost = self.cost
        limits.require_memory("this kind of fit", cost.matrices * n * n, cost.advice)
        if self.is_large:
            numbers = cost.steps * (3 * b * b + 16 * n) + 2 * windows.WINDOWING.fewest_rows * p
            limits.require_memory("reconstruct", numbers, "Use fewer steps.")
        else:
            numbers = 12 * p * p + 12 * cost.steps * b * max(p, n) + 4 * cost.cells_held * p
            limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")

    def strategy(self, layout: Layout, dtype: np.dtype) -> Strategy:
        """Choose between a whole and a sketched curvature."""
        first = 0 if self.fits_sensors else layout.sensors
        size = layout.size - first + self.fits_weights * layout.edges
        options = self.options
        limit = options.restarts, options.iterations
        curvature: Curvature
        restarts: Restarts
        if self.is_large:
            allowed, whole_starts = budget.sketched_budget(self.structure, self.cost.steps, *limit)
            curvature = Sketched.blank(layout, first, self.fits_weights, size, dtype)
            restarts = RegionalRestarts.blank(whole_starts, size, dtype)
        else:
            allowed = budget.dense_budget(self.structure, self.cost.steps, self.unknowns, *limit)
            curvature = Dense.blank(size, dtype)
            restarts = WholeRestarts.blank(layout.hidden, dtype)
        return Strategy(curvature, restarts, allowed, options, self.learns_weights, self.is_large)
