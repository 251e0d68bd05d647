"""When a vertex is resolved: when the data, and not a prior, put its value within a tolerance of the truth.

Each method works out a variance of log mu and passes it to ``is_resolved``. The variance is taken under a prior as
wide as the reference spread, so that a narrow prior cannot resolve anything, and it includes the way to every rival
minimum. ``outcome.assemble`` then withdraws all verdicts after a misfit or a fit that did not converge. On
histograms, the verdicts of the formula and of least squares must also be borne out by the likelihood fit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.model.status import Status
from jaxbc.numerics.arrays import Numbers, Scalar, epsilon
from jaxbc.numerics.host import namespace, on_host

TOLERANCE = 0.25
"""On noisy data a resolved value is within this fraction of the truth, but for one in a hundred."""
EXACT_TOLERANCE = 1e-3
"""The same on exact data."""
STANDARD_ERRORS = 2.6
"""So many standard errors must fit within the tolerance: a normal error exceeds them once in a hundred."""
EXACT_STANDARD_ERRORS = 10
"""Rounding errors are not normal, so exact data get a wider margin."""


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
