"""Whether the chains have run for long enough, by the diagnostics of Vehtari and others (2021)."""

from typing import NamedTuple

import jax
import numpy as np
from blackjax.diagnostics import ess_bulk, rhat
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.posterior.sampler import Run
from jaxbc.inverse.posterior.schedule import SCHEDULE
from jaxbc.model.estimate import Convergence
from jaxbc.numerics.store import jitted


class Demands(NamedTuple):
    """What the chains must show."""

    ample_size: int = 400
    """Sampling stops at this effective size. Its error in a mean is then a twentieth of the posterior's own spread."""
    least_size: int = 200
    """Where the budget ends the sampling, so much will do: five effective draws lie beyond each end of an interval."""
    most_r_hat: float = 1.05
    """Above this the chains disagree. Among dozens of vertices, chains of 100 draws that agree reach 1.02 by chance."""
    rounding: float = 1e-9
    """A time that varies by less than this share is fixed by the log, as for the only vertex between two sensors."""


DEMANDS = Demands()


@jitted()
def _diagnostics(values: Float[Array, "chains draws m"]) -> tuple[Float[Array, "m"], Float[Array, "m"]]:
    return ess_bulk(values).reshape(-1), rhat(values).reshape(-1)


def convergence_of(run: Run, times: Float[np.ndarray, "draws m"]) -> Convergence:
    """From the time at each hidden vertex under each draw, before any chance is added that would hide slow chains."""
    size, r_hat = jax.device_get(_diagnostics(times.reshape(SCHEDULE.chains, -1, times.shape[1])))
    is_fixed = np.ptp(times, 0) <= DEMANDS.rounding * times.max(0)
    size = np.where(is_fixed, len(times), size)
    r_hat = np.where(is_fixed, 1, r_hat)
    is_mixed = (size >= DEMANDS.least_size) & (r_hat < DEMANDS.most_r_hat)
    is_converged = is_fixed | is_mixed & (run.divergent <= SCHEDULE.most_divergent)
    return Convergence(is_converged, size, r_hat, np.int32(run.draws), run.acceptance, run.divergent)


def is_ample(convergence: Convergence) -> bool:
    """Whether sampling on would gain little."""
    return bool(np.all(convergence.is_converged & (convergence.effective_size >= DEMANDS.ample_size)))
