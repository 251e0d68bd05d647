"""The No-U-Turn sampler of BlackJAX, in chains that warm up apart and then share one step size and metric."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np
from blackjax.adaptation.staged_adaptation import build_schedule
from blackjax.diagnostics import ess_bulk, rhat
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.inverse.posterior.model import Evidence, Position, Walk, log_density, walk_at
from jaxbc.inverse.posterior.schedule import SCHEDULE
from jaxbc.model.estimate import Convergence
from jaxbc.numerics.arrays import Numbers
from jaxbc.numerics.parallel import batch
from jaxbc.numerics.rules import unbatched_on_cpu
from jaxbc.numerics.store import jitted


class Chain(NamedTuple):
    """Where a chain stands, and what it has adapted."""

    state: HMCState
    step_size: Float[Numbers, ""]
    metric: Float[Numbers, "p"]


class Transitions(NamedTuple):
    """What each transition of a chain gave."""

    walk: Walk
    acceptance: Float[Array, "draws"]
    is_divergent: Bool[Array, "draws"]


class Run(NamedTuple):
    """The chains so far, without their warm-up."""

    walks: Walk
    """Evenly spaced draws. Each field has a row for each chain, and a column for each draw."""
    draws: int
    """How many all chains have made."""
    acceptance: float
    divergent: float
    """The share of the transitions whose integration broke down."""


def _warm_up(key: Array, start: Float[Array, "p"], evidence: Evidence) -> Chain:
    """The metric comes from the spread of the gradients as well as of the draws, which a short warm-up needs."""
    windows = partial(build_schedule, initial_buffer_size=SCHEDULE.settling, final_buffer_size=SCHEDULE.tuning)
    adaptation = blackjax.staged_adaptation(
        blackjax.nuts,
        partial(log_density, evidence=evidence),
        metric="fisher_diag",
        initial_step_size=SCHEDULE.first_step,
        target_acceptance_rate=SCHEDULE.acceptance,
        schedule_fn=windows,
        max_num_doublings=SCHEDULE.doublings,
    )
    (state, parameters), _ = adaptation.run(key, start, SCHEDULE.warm_up)
    return Chain(state, parameters["step_size"], parameters["inverse_mass_matrix"])


def _segment(key: Array, chain: Chain, evidence: Evidence) -> tuple[Chain, Transitions]:
    density = partial(log_density, evidence=evidence)
    nuts = blackjax.nuts(density, chain.step_size, chain.metric, max_num_doublings=SCHEDULE.doublings)

    def transition(state: HMCState, key: Array) -> tuple[HMCState, Transitions]:
        state, info = nuts.step(key, state)
        walk = walk_at(Position.split(state.position, evidence), evidence)
        return state, Transitions(walk, info.acceptance_rate, info.is_divergent)

    state, transitions = lax.scan(transition, chain.state, jax.random.split(key, SCHEDULE.segment))
    return chain._replace(state=state), transitions


@cache
def _in_all_chains(function: Callable[..., Any]) -> Callable[..., Any]:
    """One batched function, so that all logs of a size share its program."""
    return batch(unbatched_on_cpu(function), in_axes=(0, 0, None))


def _pooled(chains: Chain) -> Chain:
    """A chain that warmed up in a wide part of the posterior would diverge in the narrow ones."""
    step_size = np.median(chains.step_size)
    metric = np.exp(np.log(chains.metric).mean(0))
    return Chain(chains.state, np.full_like(chains.step_size, step_size), np.broadcast_to(metric, chains.metric.shape))


def runs(key: Array, evidence: Evidence, most_draws: int, progress: Callable[[int, int], None]) -> Iterator[Run]:
    """Ever better runs, while all their draws stay within ``most_draws``.

    Each goes on from the one before, to twice its length. But one that diverged is dropped, and the step is shortened.
    ``progress`` is called with the transitions that each chain has made, and with those at the end of this run.
    """

    def keys(number: int) -> Array:
        return jax.random.split(jax.random.fold_in(key, number), SCHEDULE.chains)

    key, start_key = jax.random.split(key)
    shape = SCHEDULE.chains, Position.size(evidence)
    start = SCHEDULE.start_spread * np.asarray(jax.random.normal(start_key, shape))
    progress(0, SCHEDULE.warm_up + SCHEDULE.kept)
    chains = _pooled(jax.device_get(_in_all_chains(_warm_up)(keys(0), start, evidence)))

    segments: list[Transitions] = []
    made = 0
    goal = SCHEDULE.kept
    while SCHEDULE.chains * goal <= most_draws:
        while made < goal:
            chains, segment = jax.device_get(_in_all_chains(_segment)(keys(1 + made), chains, evidence))
            segments.append(segment)
            made += SCHEDULE.segment
            progress(SCHEDULE.warm_up + made, SCHEDULE.warm_up + goal)
        whole = jax.tree.map(lambda *fields: np.concatenate(fields, 1), *segments)
        length = len(segments) * SCHEDULE.segment
        walks = jax.tree.map(itemgetter(np.s_[:, :: length // SCHEDULE.kept]), whole.walk)
        run = Run(walks, SCHEDULE.chains * made, float(whole.acceptance.mean()), float(whole.is_divergent.mean()))
        yield run
        goal += length
        if run.divergent > SCHEDULE.most_divergent:
            segments = []
            chains = chains._replace(step_size=SCHEDULE.shortening * chains.step_size)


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
