"""How a reconstruction ended, as a code and in words, and when a vertex is resolved.

That is when the data, and not a prior, put its value within a tolerance of the truth.

Each method works out a variance of log mu and passes it to ``is_resolved``. The variance is taken under a prior as
wide as the reference spread, so that a narrow prior cannot resolve anything, and it includes the way to every rival
minimum. ``conclusion.assemble`` then withdraws all verdicts after a misfit or a fit that did not converge. On
histograms, the verdicts of the formula and of least squares must also be borne out by the likelihood fit.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.numerics.arrays import Numbers, Scalar, epsilon, in_float32, namespace, on_host

TOLERANCE = 0.25
"""On noisy data a resolved value is within this fraction of the truth, but for one in a hundred."""
EXACT_TOLERANCE = 1e-3
"""The same on exact data."""
STANDARD_ERRORS = 2.6
"""So many standard errors must fit within the tolerance: a normal error exceeds them once in a hundred."""
EXACT_STANDARD_ERRORS = 10
"""Rounding errors are not normal, so exact data get a wider margin."""


class Status(IntEnum):
    """How a reconstruction ended. From `FAILED` on there is no estimate, and hidden mu are NaN.

    Attributes:
        OK: Every hidden vertex is resolved.
        PARTIAL: Some are not.
        MISFIT: The model cannot explain the data.
        NOT_CONVERGED: The fit stopped early.
        FAILED: The values are not finite.
        BAD_WEIGHTS: Traced weights were not valid.
        BAD_MU: A traced known mu was not valid.
        BAD_DATA: Traced data were not valid.
        MISSING_PAIRS: `direct` needs every ordered pair, and some were not measured.

    Examples:
        >>> jaxbc.Status(int(estimate.status)).name
        'OK'
    """

    OK = 0
    PARTIAL = 1
    MISFIT = 2
    NOT_CONVERGED = 3
    FAILED = 4
    BAD_WEIGHTS = 5
    BAD_MU = 6
    BAD_DATA = 7
    MISSING_PAIRS = 8

    @property
    def message(self) -> str:
        """What the code means, and what to try next."""
        return _MESSAGES[self] + in_float32(_FLOAT64 * (self in (Status.PARTIAL, Status.NOT_CONVERGED, Status.FAILED)))


_FLOAT64 = " float64 may help too: switch on jax_enable_x64."
_MESSAGES = {
    Status.OK: "The data determine every hidden vertex.",
    Status.PARTIAL: "This method cannot determine every hidden vertex from these data; rely on the resolved ones only. "
    "Try more walks, more steps or other observed vertices; `check` says which would help.",
    Status.MISFIT: "The model cannot explain the data, so the estimate is not to be trusted. "
    "jaxbc.mend (--mend) looks for a few wrong or missing edges. If no weight is exact, try reconstruct with "
    'weight_spread="fit" (--weight-spread fit); if the known mu are not, known_spread; for a log, stays="any" or, for '
    'missed reads, detection="fit". What remains is chance or a stuck fit: try a start or more restarts.',
    Status.NOT_CONVERGED: "The fit stopped before it converged. Raise max_iterations or give a start.",
    Status.FAILED: "The computation gave values that are not finite. "
    "Check that no zero weight cuts vertices off from the observed ones.",
    Status.BAD_WEIGHTS: "The weights must be finite, symmetric and at least 0, and not all 0 at a vertex.",
    Status.BAD_MU: "Each known mu must be finite, positive and at least the vertex's degree.",
    Status.BAD_DATA: "Counts must be finite, not negative and at most the walks, and some pair must be measured.",
    Status.MISSING_PAIRS: "The direct formula needs every ordered pair of observed vertices. Use reconstruct.",
}


def tolerance(is_exact: bool) -> float:
    """How wrong a resolved value may be. On exact data, float32 sets a wider limit."""
    if not is_exact:
        return TOLERANCE
    return min(max(EXACT_TOLERANCE, EXACT_STANDARD_ERRORS * epsilon() ** 0.3), TOLERANCE)


def greatest_error(is_exact: bool) -> float:
    """The standard deviation of log mu that a resolved value may have: log(1 + tolerance) / standard errors."""
    return np.log1p(tolerance(is_exact)).item() / (EXACT_STANDARD_ERRORS if is_exact else STANDARD_ERRORS)


def is_resolved(variance: Float[Array, "n"], reference_spread: Scalar | float, is_exact: bool) -> Bool[Array, "n"]:
    """Whether the standard deviation of log mu is below that, and below half the reference spread."""
    return variance < jnp.minimum(reference_spread / 2, greatest_error(is_exact)) ** 2


def lowered_status(
    status: Int[Numbers, "*batch"], has_lost: Bool[Any, "*batch"], is_misfit: Bool[Any, "*batch"]
) -> Int[Any, "*batch"]:
    """After a later check, in which an estimate ``has_lost`` some verdicts. A status worse than a misfit stays."""
    xp = namespace(status, has_lost, is_misfit)
    status, has_lost, is_misfit = on_host((status, has_lost, is_misfit))
    status = xp.where(has_lost & (status == Status.OK.value), np.int32(Status.PARTIAL), status)
    return xp.where(is_misfit & (status <= Status.PARTIAL.value), np.int32(Status.MISFIT), status)


class Verdicts(NamedTuple):
    """What a method claims, for one problem or for a batch."""

    mu: Float[Numbers, "*batch n"]
    resolved: Bool[Numbers, "*batch n"]
    status: Int[Numbers, "*batch"]

    def borne_out(self, by: "Verdicts", is_hidden: Bool[Numbers, "n"], is_exact: bool) -> "Verdicts":
        """A hidden vertex stays resolved if the other resolves it at about the same value. Its misfit counts too."""
        (mu, resolved, status), other = on_host((self, by))
        factor = 1 + tolerance(is_exact)
        agrees = other.resolved & (mu < factor * other.mu) & (other.mu < factor * mu)
        withdrawn = resolved & is_hidden & ~agrees
        status = lowered_status(status, withdrawn.any(-1), other.status == Status.MISFIT.value)
        return Verdicts(mu, resolved & ~withdrawn, status)
