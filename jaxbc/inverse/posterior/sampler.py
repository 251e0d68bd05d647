"""Hamiltonian Monte Carlo by BlackJAX, in several chains that share their step size and metric."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.inverse.posterior.model import Evidence, Position, Walk, log_density, walk_at
from jaxbc.numerics.parallel import batch


class Schedule(NamedTuple):
    """How long the chains run. Many short ones find more of the modes than a few long ones."""

    chains: int = 8
    segment: int = 25
    """Transitions in one call, after which the metric is adapted and the progress shown."""
    warm_segments: int = 3
    kept_segments: int = 2
    leapfrog_steps: int = 40
    """With the usual step of 0.05, a trajectory then crosses the prior, which is as wide as the posterior gets."""
    acceptance: float = 0.8
    first_step: float = 0.02
    start_spread: float = 0.7
    """Chains start this many prior standard deviations apart, so that their agreement means something."""


SCHEDULE = Schedule()


def _segment(
    key: Array,
    start: Float[Array, "p"],
    step_size: Float[Array, ""],
    metric: Float[Array, "p"],
    adapts: Bool[Array, ""],
    evidence: Evidence,
) -> tuple[Float[Array, "draws p"], Float[Array, ""], Walk]:
    """The positions of one chain, its step size for the next segment, and what the positions mean."""

    def density(flat: Float[Array, "p"]) -> Array:
        return log_density(flat, evidence)

    kernel = blackjax.hmc.build_kernel()
    init, update, final = dual_averaging_adaptation(SCHEDULE.acceptance)

    def transition(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Array]:
        state, adaptation = carry
        move_key, jitter_key = jax.random.split(key)
        size = jnp.where(adapts, jnp.exp(adaptation.log_step_size), step_size)
        size *= jax.random.uniform(jitter_key, minval=0.5, maxval=1.2)  # a fixed length could resonate
        state, info = kernel(move_key, state, density, size, metric, SCHEDULE.leapfrog_steps)
        return (state, update(adaptation, info.acceptance_rate)), state.position

    first = blackjax.hmc.init(start, density), jax.tree.map(jnp.asarray, init(step_size))
    (_, adaptation), positions = lax.scan(transition, first, jax.random.split(key, SCHEDULE.segment))

    walks = jax.vmap(lambda flat: walk_at(Position.split(flat, evidence), evidence))(positions)
    return positions, jnp.where(adapts, final(adaptation), step_size), walks


@cache
def _chains() -> Callable[..., Any]:
    """One batched function, so that all logs of a size share its program."""
    return batch(_segment, in_axes=(0, 0, 0, None, None, None))


def sample(key: Array, evidence: Evidence, progress: Callable[[int, int], None]) -> Walk:
    """Warm up, and then keep every draw. Each field has a row for each chain, and a column for each draw."""
    segments = SCHEDULE.warm_segments + SCHEDULE.kept_segments
    start_key, *keys = jax.random.split(key, 1 + segments)
    shape = SCHEDULE.chains, Position.size(evidence)
    position = SCHEDULE.start_spread * np.asarray(jax.random.normal(start_key, shape))
    step_size = np.full(SCHEDULE.chains, SCHEDULE.first_step)
    metric = np.ones(shape[1])
    retained = []
    for number, segment_key in enumerate(keys):
        adapts = number < SCHEDULE.warm_segments
        chain_keys = jax.random.split(segment_key, SCHEDULE.chains)
        positions, step_size, draws = jax.device_get(
            _chains()(chain_keys, position, step_size, metric, adapts, evidence)
        )
        position = positions[:, -1]
        if number < SCHEDULE.warm_segments - 1:  # the last warm segment only fits the step size to the metric
            metric = np.clip(positions[:, SCHEDULE.segment // 2 :].var((0, 1)), 1e-3, 1)
        retained += [] if adapts else [draws]
        progress((number + 1) * SCHEDULE.segment, segments * SCHEDULE.segment)
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *retained)


def r_hat(values: Float[np.ndarray, "chains draws n"]) -> Float[np.ndarray, "n"]:
    """Gelman and Rubin's factor, over the halves of the chains. Near 1, the chains agree."""
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, half : 2 * half]])
    with np.errstate(invalid="ignore", divide="ignore"):  # a value that never moves has no variance
        factor = np.asarray(blackjax.diagnostics.potential_scale_reduction(halves))
    return np.nan_to_num(factor, nan=1.0).reshape(-1)
