"""The methods by slot, as sequences of stages, and how the size of a problem chooses their parts.

A method is a pytree of what it works out from a network's structure and the sizes of the data, and from no value. It
solves a ``Packed``. A public call makes one for its network, and a sweep stacks them with a row for each draw.
"""

from dataclasses import field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from optax import GradientTransformation

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import TABLE_COST, Layout, is_sparse
from jaxbc.inverse import baseline
from jaxbc.inverse.control import around, formula
from jaxbc.inverse.likelihoods.base import Cost, kind_of
from jaxbc.inverse.stages.conclusion import conclude
from jaxbc.inverse.stages.descent import Curvature, Dense, Progress, descend
from jaxbc.inverse.stages.large import WINDOWING, RegionalRestarts, Sketched
from jaxbc.inverse.stages.problem import Budget, Packed, Problem, pose
from jaxbc.inverse.stages.restarts import Policy, WholeRestarts, restart, without_restarts
from jaxbc.inverse.symmetry import has_lookalikes
from jaxbc.model import Estimate, Network
from jaxbc.numerics.arrays import frozen, pytree

IS_WANTED = jax.make_user_context(True)
"""Whether a fit checks the other methods. Set it to False to time one, or on data that were made from the network.
A new context voids all that JAX has traced, so this one is made before any fit or sweep."""
ITERATIONS = 3000
"""The default limit of least squares, which an optimiser without a line search may need."""
CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""
MOST_DENSE_WORK = 4e10
"""With more multiplications a Jacobian takes many seconds."""
MOST_DENSE_UNKNOWNS = 1000
"""With more unknowns the factorisations take longer still."""
MOST_DENSE_COLUMN = 4e7
"""With more entries, one column of the Jacobian takes over 300 MB."""
MOST_JACOBIAN_ENTRIES = 1e8
"""A likelihood that holds its whole Jacobian is sketched beyond this size."""
REPAIRS = 4
"""Further restarts for a sketched fit that stays stuck, in which only the neighbours of poor sensors start anew."""
UNKNOWNS_A_PAIR = 2
"""Each pair of sensors gives one equation that is linear in mu, and the rest of the data are not. With more hidden
vertices than this for each, the usual restarts miss so many rivals that up to 5% of the resolved values are wrong."""


class Allowance(NamedTuple):
    """Restarts for about so much ``work`` in each of their iterations, within limits."""

    work: float
    fewest: int
    most: int

    def count(self, work: float) -> int:
        """For restarts whose iterations take ``work`` multiplications."""
        return int(np.clip(self.work / work, self.fewest, self.most))


STUCK = Allowance(1e10, 3, 24)
"""The fewest try each kind of start, and beyond the most hardly any finds a new minimum."""
PASSING = Allowance(3e9, 1, 12)
"""Suspected rivals that are left untried widen the intervals."""
SKETCHED_STUCK = Allowance(5e8, 1, 8)
SKETCHED_PASSING = Allowance(5e7, 1, 3)
"""For a sketched fit, whose work is that of a forward pass."""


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


class Extent(NamedTuple):
    """What is unknown, and what it costs to learn."""

    structure: Structure
    cost: Cost
    options: Options
    fits_sensors: bool
    fits_weights: bool
    learns_weights: bool
    """Whether the spread of the weights is unknown too."""
    misses_reads: bool = False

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
        return is_large(self.structure, self.cost.steps, p) or self.cost.cells_held * p > MOST_JACOBIAN_ENTRIES

    def layout(self, net: Network) -> Layout:
        """That of a public call."""
        return Layout.of(net, pad=not self.is_large, fitted_edges=self.fits_weights, dense=not self.is_large)

    def require_memory(self) -> None:
        """Refuse a fit that would take too much."""
        n = self.structure.size
        b = len(self.structure.observed)
        p = self.unknowns
        cost = self.cost
        limits.require_memory("this kind of fit", cost.matrices * n * n, cost.advice)
        if self.is_large:
            numbers = cost.steps * (3 * b * b + 16 * n) + 2 * WINDOWING.fewest_rows * p
            limits.require_memory("reconstruct", numbers, "Use fewer steps.")
        else:
            numbers = 12 * p * p + 12 * cost.steps * b * max(p, n) + 4 * cost.cells_held * p
            limits.require_memory("the Jacobian", numbers, "Use matrix_free=True.")


@pytree
class Direct:
    """The boundary control formula."""

    subspace: formula.Subspace = None
    prior: bool = field(default=False, metadata={"static": True})
    """Whether it solves around a guess. On a log it always does."""
    refine: int = field(default=0, metadata={"static": True})

    @staticmethod
    def of(
        layout: Layout, steps: int, is_exact: bool, dtype: np.dtype, prior: bool = False, refine: int = 0
    ) -> "Direct":
        """For histograms. Around a guess, only exact ones take the paper's own formula too."""
        return Direct(formula.first_subspace(layout, steps, dtype) if is_exact or not prior else None, prior, refine)

    def solve(self, packed: Packed) -> Estimate:
        """The estimate, by slot."""
        if kind_of(packed.data).is_log:
            return around.on_log(packed, self.refine)
        if self.prior:
            return around.on_passages(packed, self.subspace, self.refine)
        return formula.estimate(packed, self.subspace)


@pytree
class LeastSquares:
    """The baseline."""

    is_large: bool = field(metadata={"static": True})
    most: int = ITERATIONS
    optimizer: GradientTransformation | None = field(default=None, metadata={"static": True})

    def solve(self, packed: Packed) -> Estimate:
        """The estimate, by slot."""
        return baseline.solve(packed, self.most, self.is_large, self.optimizer)


@pytree
class LikelihoodFit:
    """The best fit under one likelihood. It holds the parts of a search, as they are before the first step."""

    curvature: Curvature
    policy: Policy
    budget: Budget
    first: Direct | None
    """The formula, if the fit starts from it."""
    options: Options = field(metadata={"static": True})
    learns_weights: bool = field(metadata={"static": True})

    @staticmethod
    def of(extent: Extent, layout: Layout, dtype: np.dtype, wants_formula: bool) -> "LikelihoodFit":
        """A fit of exact data ``wants_formula`` unless it has a start, since that often gives the answer."""
        first = 0 if extent.fits_sensors else layout.sensors
        size = layout.size - first + extent.fits_weights * layout.edges + extent.misses_reads * layout.sensors
        if extent.is_large:
            budget, whole_starts = _sketched_budget(extent)
            sketch = Sketched.blank(layout, first, extent.fits_weights, size, dtype)
            regional = RegionalRestarts.blank(whole_starts, size, dtype)
            return LikelihoodFit(sketch, regional, budget, None, extent.options, extent.learns_weights)
        steps = extent.cost.steps
        is_cheap = formula.working_numbers(extent.structure, steps) < CHEAP_FORMULA
        takes_formula = wants_formula and is_cheap and not extent.fits_sensors
        return LikelihoodFit(
            curvature=Dense.blank(size, dtype),
            policy=WholeRestarts.blank(layout.hidden),
            budget=_dense_budget(extent),
            first=Direct.of(layout, steps, True, dtype) if takes_formula else None,
            options=extent.options,
            learns_weights=extent.learns_weights,
        )

    def problem(self, packed: Packed) -> Problem:
        """What is to be minimised. The formula gives the start where it resolves mu."""
        if self.first is not None:
            found = self.first.solve(frozen(packed))
            packed = packed._replace(start=jnp.where(found.resolved, found.mu, jnp.nan))
        likelihood = kind_of(packed.data).LIKELIHOODS[self.options.stays]
        problem = pose(packed, likelihood, self.budget, self.learns_weights, isinstance(self.curvature, Sketched))
        problem = replace(problem, likelihood=problem.likelihood.sharing(packed.data))
        return problem.on_all_devices() if self.options.on_all_devices else problem

    def solve(self, packed: Packed, progress: Progress | None = None) -> Estimate:
        """The estimate, by slot. The search has no derivative, and its end follows the problem."""
        options = self.options
        problem = self.problem(packed)
        fixed = frozen(problem)
        if options.restarts == 0:
            found = without_restarts(fixed, descend(fixed, self.curvature, progress), self.policy)
        else:
            found = restart(fixed, self.curvature, self.policy, progress)
        estimate = conclude(problem, found, options.error_bars)
        return replace(estimate, _markov=np.bool_(options.stays == "markov") if kind_of(packed.data).is_log else None)


Method = Direct | LeastSquares | LikelihoodFit


def jacobian_work(structure: Structure, steps: int, unknowns: int) -> float:
    """About how many multiplications a Fisher matrix takes."""
    n = structure.size
    b = len(structure.observed)
    step = TABLE_COST * (2 * len(structure.edges) + n) if is_sparse(structure) else n * n
    return float(steps * b * (unknowns + 1) * (b * unknowns + step))


def is_large(structure: Structure, steps: int, unknowns: int) -> bool:
    """Whether the Jacobian costs too much, so that the fit goes by gradients alone."""
    is_wide = unknowns > MOST_DENSE_UNKNOWNS or steps * len(structure.observed) * unknowns > MOST_DENSE_COLUMN
    return is_wide or jacobian_work(structure, steps, unknowns) > MOST_DENSE_WORK


def _has_few_sensors(structure: Structure) -> bool:
    """Whether a fit has so many minima that only a search from all sides can rule out the rivals."""
    b = len(structure.observed)
    return len(structure.unknown) > UNKNOWNS_A_PAIR * b * (b + 1) / 2


def _dense_budget(extent: Extent) -> Budget:
    """Fewer restarts when they cost more, unless the caller sets their number."""
    restarts = extent.options.restarts
    iterations = extent.options.iterations
    work = jacobian_work(extent.structure, extent.cost.steps, extent.unknowns)
    from_afar = STUCK.count(work) * _has_few_sensors(extent.structure)
    if restarts is not None:
        return _budget(iterations, restarts, from_afar + PASSING.most, from_afar)
    return _budget(iterations, from_afar + STUCK.count(work), from_afar + PASSING.count(work), from_afar)


def _sketched_budget(extent: Extent) -> tuple[Budget, int]:
    """The budget, and how many of its restarts are whole. Lookalikes, chains and few sensors call for those."""
    structure = extent.structure
    restarts = extent.options.restarts
    work = float(extent.cost.steps * len(structure.observed) * (2 * len(structure.edges) + structure.size))
    from_afar = SKETCHED_STUCK.count(work) * _has_few_sensors(structure)
    has_rivals = has_lookalikes(structure) or bool(np.any(structure.neighbours[structure.unknown] <= 2))
    whole = max(SKETCHED_STUCK.count(work) * has_rivals, from_afar)
    if_stuck = whole + REPAIRS if restarts is None else restarts
    if_passing = max(SKETCHED_PASSING.count(work) * has_rivals, from_afar)
    return _budget(extent.options.iterations, if_stuck, if_passing, from_afar), whole


def _budget(iterations: int, if_stuck: int, if_passing: int, from_afar: int) -> Budget:
    counts = np.minimum([iterations, if_stuck, min(if_passing, if_stuck), from_afar], np.iinfo(np.int32).max)
    return Budget(*counts.astype(np.int32))
