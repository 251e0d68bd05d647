"""Real random walks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxbc.basics.structure import vertex_indices
from jaxbc.errors import InputError, whole_number
from jaxbc.forward import alias
from jaxbc.forward.passage import require_walk
from jaxbc.model.arrays import PerVertex
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.status import Status
from jaxbc.model.validation import check_walk, nan_unless_ok, require_mu, require_network
from jaxbc.numerics.arrays import Numbers, scramble, take_rows
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import run

CHUNK = 2**16
"""Walks advanced together. Memory depends on this, not on the number of walks."""


def _arrival_times(
    key: Array, moves: alias.Moves, sources: UInt32[Array, "lanes"], target: UInt32[Array, ""], steps: int
) -> Int[Array, "lanes"]:
    """The step at which each walk first stands on the target, or 0.

    Fresh random words would take most of the time. So each walk gets one and each step one, and a walk's word at a
    step is the scrambled sum of the two. Walks are then independent, given the words of the steps.
    """
    seeds, shifts = jnp.split(jax.random.bits(key, (len(sources) + steps,), jnp.uint32), [len(sources)])

    def advance(state: Int[Array, "lanes"], step: tuple[Array, Array]) -> tuple[Array, None]:
        t, shift = step  # a walk that arrived at step t holds -t for ever
        moved = moves.step(jnp.maximum(state, 0).astype(jnp.uint32), scramble(seeds + shift)).astype(jnp.int32)
        return jnp.where(state < 0, state, jnp.where(moved == target.astype(jnp.int32), -t, moved)), None

    times = jnp.arange(1, steps + 1, dtype=jnp.int32)
    return jnp.maximum(-lax.scan(advance, sources.astype(jnp.int32), (times, shifts))[0], 0)


@entry_point
def simulate(key: Array, net: Network, mu: PerVertex, steps: int, walks: int) -> Passages:
    """Run independent walks for each ordered pair of observed vertices, and count their first passages.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The number of walks for each ordered pair of observed vertices.

    Returns:
        The histograms.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> jaxbc.simulate(jax.random.key(0), net, mu, steps=9, walks=1000).counts.shape
        (9, 1, 1)
    """
    values, steps = require_walk(net, mu, steps)
    walks = whole_number("walks", walks, most=2**31 - 1 - CHUNK)
    return run(_simulate, net, values, key, chunk=None, check=check_walk, steps=steps, walks=walks)


def _simulate(
    net: Network, mu: Float[Array, "n"], key: Array, status: Int[Array, ""], steps: int, walks: int
) -> Passages:
    sensors = alias.states(net.structure)[net.observed]
    return _histograms(key, alias.slots(net, mu), sensors, status, steps, walks)


@jax.jit(static_argnums=(4, 5))
def _histograms(
    key: Array, slots: alias.Slots, sensors: UInt32[Array, "b"], status: Int[Array, ""], steps: int, walks: int
) -> Passages:
    moves = alias.balance(slots)
    b = len(sensors)
    chunks = -(-walks // CHUNK)
    lanes = -(-walks // chunks)

    def histogram(job: tuple[Array, Array, Array]) -> Int[Array, "steps"]:
        pair_key, source, target = job

        def add_chunk(chunk: Array, total: Int[Array, "steps+1"]) -> Int[Array, "steps+1"]:
            times = _arrival_times(jax.random.fold_in(pair_key, chunk), moves, jnp.full(lanes, source), target, steps)
            wanted = jnp.arange(lanes) < walks - chunk * lanes
            return total.at[jnp.where(wanted, times, 0)].add(1, mode="promise_in_bounds")

        return lax.fori_loop(0, chunks, add_chunk, jnp.zeros(steps + 1, jnp.int32))[1:]

    jobs = jax.random.split(key, b * b), jnp.repeat(sensors, b), jnp.tile(sensors, b)
    together = CHUNK // lanes
    counts = lax.map(histogram, jobs, batch_size=together if together > 1 else None).T.reshape(steps, b, b)
    return Passages(nan_unless_ok(status, counts.astype(float)), jnp.full((b, b), walks, float))


@entry_point
def simulate_trajectories(
    key: Array, net: Network, mu: PerVertex, length: int, walks: int = 1, *, start: int | None = None
) -> Int[Array, "walks length"]:
    """Run walks, and keep the vertex of each at each step.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        length: The steps of each walk.
        walks: The number of walks.
        start: The index of the first vertex. By default it is drawn from the stationary distribution mu / sum(mu).

    Returns:
        Vertex indices, (walks, length). Bad traced input gives -2 throughout, which `Sightings` refuses.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> jaxbc.simulate_trajectories(jax.random.key(0), net, mu, length=50, walks=2).shape
        (2, 50)
    """
    require_network(net, observed=False)
    values = require_mu(net, mu)
    length = whole_number("length", length)
    walks = whole_number("walks", walks)
    if length * walks >= 2**31:
        raise InputError(
            f"{walks:,} walks of {length:,} steps need {walks * length / 2**28:,.0f} GB; draw them in parts"
        )
    if start is not None:
        vertex_indices([start], len(values), "start")
    odds = values if start is None else (np.arange(len(values)) == start).astype(values.dtype)
    return run(trajectories, net, values, key, odds, chunk=None, check=check_walk, length=length, walks=walks)


def trajectories(
    net: Network,
    mu: Float[Numbers, "n"],
    key: Array,
    odds: Float[Numbers, "n"],
    status: Int[Array, ""],
    length: int,
    walks: int,
) -> Int[Array, "walks length"]:
    """Walks that start on each vertex in proportion to ``odds``."""
    return _paths(key, alias.slots(net, mu), alias.states(net.structure), odds, status, length, walks)


@jax.jit(static_argnums=(5, 6))
def _paths(
    key: Array,
    slots: alias.Slots,
    states: UInt32[Array, "n"],
    odds: Float[Array, "n"],
    status: Int[Array, ""],
    length: int,
    walks: int,
) -> Int[Array, "walks length"]:
    moves = alias.balance(slots)
    (start_key, step_key) = jax.random.split(key)
    origin = jax.random.choice(start_key, states, (walks,), p=odds / odds.sum())
    vertex = jnp.zeros(len(slots.owner), jnp.int32).at[states >> alias.SHIFT].set(np.arange(len(odds), dtype=np.int32))

    def advance(state: UInt32[Array, "walks"], words: UInt32[Array, "walks"]) -> tuple[Array, Array]:
        return moves.step(state, words), take_rows(vertex, state >> alias.SHIFT)

    path = lax.scan(advance, origin, jax.random.bits(step_key, (length, walks), jnp.uint32))[1].T
    return jnp.where(status == Status.OK, path, -2)
