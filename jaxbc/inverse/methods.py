"""The methods by slot. Each is a pytree of what it works out from a network's structure, and solves a ``Packed``.

A public call makes one for its network, and a sweep stacks them with a row for each draw.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from optax import GradientTransformation

from jaxbc.forward.layout import Layout
from jaxbc.inverse.baseline import solve as baseline
from jaxbc.inverse.control import around, formula, on_logs
from jaxbc.inverse.fit import derivatives, search, suspects
from jaxbc.inverse.fit.posing import pose
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.search import Progress
from jaxbc.inverse.fit.strategy import Extent, Strategy
from jaxbc.inverse.fit.uncertainty import conclude
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.packed import Packed
from jaxbc.model.estimate import Estimate
from jaxbc.numerics.arrays import Numbers
from jaxbc.numerics.host import frozen

ITERATIONS = 3000
"""The default limit of least squares, which an optimiser without a line search may need."""
CHEAP_FORMULA = 3e7
"""Up to this many numbers in memory, the direct formula costs no more than a fit."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Direct:
    """The boundary control formula."""

    subspace: Float[Numbers, "Tb n"] | None = None
    prior: bool = field(default=False, metadata={"static": True})
    """Whether it solves around a guess. On a log it always does."""
    refine: int = field(default=0, metadata={"static": True})

    @staticmethod
    def of(
        layout: Layout, steps: int, is_exact: bool, dtype: np.dtype, prior: bool = False, refine: int = 0
    ) -> "Direct":
        """For histograms. Around a guess, only exact ones take the paper's own formula too."""
        return Direct(formula.first_subspace(layout, steps, dtype) if is_exact or not prior else None, prior, refine)

    def inputs(self, packed: Packed) -> formula.Inputs:
        """What the formula reads of histograms."""
        return formula.Inputs(packed.graph, packed.sensor_mu(), packed.data, self.subspace, packed.status)

    def solve(self, packed: Packed) -> Estimate:
        """The estimate, by slot."""
        kind = kind_of(packed.data)
        is_measured = packed.known is None
        if kind.is_log:
            given = packed.graph, packed.sensor_mu(), kind.totals(), packed.prior, packed.status
            return on_logs.solve(*given, kind.MOTION.is_bounded, is_measured, self.refine)
        if not self.prior:
            return formula.estimate(self.inputs(packed), packed.tol)
        return around.estimate(
            self.inputs(packed), packed.lookalikes, packed.prior, packed.tol, is_measured, self.refine
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The baseline."""

    is_large: bool = field(metadata={"static": True})
    most: int = ITERATIONS
    optimizer: GradientTransformation | None = field(default=None, metadata={"static": True})

    def solve(self, packed: Packed) -> Estimate:
        """The estimate, by slot."""
        return baseline.solve(packed._replace(known=packed.sensor_mu()), self.most, self.is_large, self.optimizer)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """The best fit under one likelihood."""

    strategy: Strategy
    first: Direct | None
    """The formula, if the fit starts from it."""

    @staticmethod
    def of(extent: Extent, layout: Layout, dtype: np.dtype, wants_formula: bool) -> "LikelihoodFit":
        """A fit of exact data ``wants_formula`` unless it has a start, since that often gives the answer."""
        steps = extent.cost.steps
        is_cheap = formula.working_numbers(extent.structure, steps) < CHEAP_FORMULA
        takes_formula = wants_formula and is_cheap and not extent.fits_sensors and not extent.is_large
        return LikelihoodFit(
            extent.strategy(layout, dtype), Direct.of(layout, steps, True, dtype) if takes_formula else None
        )

    def problem(self, packed: Packed) -> Problem:
        """What is to be minimised. The formula gives the start where it resolves mu."""
        if self.first is not None:
            found = self.first.solve(frozen(packed))
            packed = packed._replace(start=jnp.where(found.resolved, found.mu, jnp.nan))
        strategy = self.strategy
        problem = pose(packed, strategy.budget, strategy.options.stays, strategy.learns_weights, strategy.is_large)
        return replace(problem, likelihood=problem.likelihood.sharing(packed.data))

    def solve(self, packed: Packed, progress: Progress | None = None) -> Estimate:
        """The estimate, by slot. The search has no derivative, and its end follows the problem."""
        strategy = self.strategy
        options = strategy.options
        problem = self.problem(packed)
        if options.on_all_devices:
            problem = problem.on_all_devices()
        found = search.run(frozen(problem), strategy.curvature, strategy.restarts, progress)
        tests_weights = problem.unknowns.edge_scale is None and not problem.noise.is_exact and not strategy.is_large
        by_weights = suspects.reach(frozen(problem), found.best) if tests_weights else None
        found = found._replace(best=derivatives.following(problem, found.best))
        errors = strategy.errors(problem, found.best)
        estimate = conclude(problem.without_data(), found, by_weights, errors, options.error_bars)
        return replace(estimate, _markov=np.bool_(options.stays == "markov") if kind_of(packed.data).is_log else None)


Method = Direct | LeastSquares | LikelihoodFit
