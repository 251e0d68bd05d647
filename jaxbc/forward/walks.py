"""Real random walks, one table lookup a step."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.forward.passage import require_walk
from jaxbc.forward.transition import take_rows
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.estimate import Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.structure import vertex_indices
from jaxbc.model.validation import model_status, require_mu, require_network

CHUNK = 2**16
"""Walks advanced together. Memory depends on this, not on the number of walks."""
FEW_SLOTS = 64
"""Up to this many moves in the whole network, comparing with every threshold beats looking any up."""


class Moves(NamedTuple):
    """Each vertex's moves side by side, its stay first, with cumulative chances in units of 2**-32."""

    first: Annotated[Array, "n"]
    last: Annotated[Array, "n"]
    threshold: Annotated[Array, "slots"]
    """The least random word that picks this slot or a later one of the same vertex."""
    destination: Annotated[Array, "slots"]
    owner: Annotated[Array, "slots"]
    depth: int

    @property
    def are_few(self) -> bool:
        """Whether all thresholds fit in one chain of comparisons."""
        return len(self.threshold) <= FEW_SLOTS and len(self.first) <= 16

    def step(self, vertex: Annotated[Array, ""], word: Annotated[Array, ""]) -> Annotated[Array, ""]:
        """Where a walk goes, by binary search. It cannot leave the vertex's own slots, whatever the rounding."""
        if self.are_few:
            return self._step_by_comparing(vertex, word)
        slot, last = take_rows(self.first, vertex), take_rows(self.last, vertex)
        for level in reversed(range(self.depth)):
            probe = jnp.minimum(slot + 2**level, last)
            slot = jnp.where(word >= take_rows(self.threshold, probe), probe, slot)
        return take_rows(self.destination, slot)

    def _step_by_comparing(self, vertex: Annotated[Array, ""], word: Annotated[Array, ""]) -> Annotated[Array, ""]:
        """The same move in vector registers alone. The vertex takes the place of the word's last four bits."""

        def code(x: Array, bits: Array) -> Array:
            return ((x - 8) << 28) | (bits >> 4).astype(jnp.int32)

        position, bounds = code(vertex, word), code(self.owner, self.threshold)
        moved = self.destination[0]
        for slot in range(1, len(bounds)):
            moved = lax.select(position >= bounds[slot], self.destination[slot], moved)
        return moved


def _moves(net: Network, mu: Annotated[Array, "n"]) -> Moves:
    tail, head, edge = net.structure.arcs
    count, vertices = net.structure.neighbours, np.arange(len(mu))
    before = np.cumsum(count) - count
    first, owner = before + vertices, np.repeat(vertices, count + 1)
    depth = int(count.max()).bit_length()
    source = np.insert(len(mu) + np.arange(len(tail)), before, vertices)
    chance = jnp.concatenate([jnp.maximum(1 - net.degree / mu, 0), net.weights[edge] / mu[tail]])[source]
    position = np.arange(len(owner)) - first[owner]
    below = jnp.where(position > 0, jnp.roll(chance, 1), 0)
    for level in range(depth):  # a running sum within each vertex, so that its error does not grow with n
        below += jnp.where(position >= 2**level, jnp.roll(below, 2**level), 0)
    threshold = jnp.where(below < 1 - 2.0**-32, jnp.round(below * 2.0**32).astype(jnp.uint32), np.uint32(2**32 - 1))
    tables = (jnp.asarray(table, jnp.int32) for table in (first, first + count, np.insert(head, before, vertices)))
    start, end, destination = tables
    return Moves(start, end, threshold, destination, jnp.asarray(owner, jnp.int32), depth)


def fast_key(key: Array) -> Array:
    """A Philox key drawn from any key: its words cost half as much as the default generator's."""
    impl = "philox4x32"
    shape = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=impl))).shape
    return jax.random.wrap_key_data(jax.random.bits(key, shape, jnp.uint32), impl=impl)


def _arrival_times(
    key: Array, moves: Moves, sources: Annotated[Array, "lanes"], target: Annotated[Array, ""], steps: int
) -> Annotated[Array, "lanes"]:
    """The step at which each walk first stands on the target, or 0. A 64-bit draw, if JAX has them, pays two steps."""
    bits = jax.dtypes.canonicalize_dtype(jnp.uint64)
    stride = bits.itemsize // 4
    times = jnp.arange(1, steps + 1, stride, dtype=jnp.int32)
    keys = jax.random.split(key, len(times) + 1)

    def advance(walkers: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (vertex, carried), (t, step_key) = walkers, step  # a walk that arrived at step t holds -t for ever
        words = jax.random.bits(step_key, sources.shape, bits)
        if not moves.are_few:  # drawn a step ahead, or XLA would draw them again for each lookup
            words, carried = carried, words
        for part in range(stride):
            moved = jax.vmap(moves.step)(jnp.maximum(vertex, 0), (words >> 32 * part).astype(jnp.uint32))
            vertex = jnp.where(vertex < 0, vertex, jnp.where(moved == target, -t - part, moved))
        return (vertex, carried), None

    vertex = lax.scan(advance, (sources, jax.random.bits(keys[0], sources.shape, bits)), (times, keys[1:]))[0][0]
    return jnp.where((vertex < 0) & (vertex >= -steps), -vertex, 0)


def simulate(key: Array, net: Network, mu: Annotated[Any, "n"], steps: int, walks: int) -> Passages:
    """Run ``walks`` independent walks for each ordered pair of observed vertices, and count first passages."""
    mu, steps = require_walk(net, mu, steps)
    return _simulate(key, net, mu, steps, whole_number("walks", walks, most=2**31 - 1 - CHUNK))


@jax.jit(static_argnums=(3, 4))
def _simulate(key: Array, net: Network, mu: Annotated[Array, "n"], steps: int, walks: int) -> Passages:
    moves, b = _moves(net, mu), len(net.observed)
    chunks = -(-walks // CHUNK)
    lanes = -(-walks // chunks)

    def histogram(job: tuple[Array, Array, Array]) -> Annotated[Array, "steps"]:
        pair_key, source, target = job

        def add_chunk(chunk: Array, total: Annotated[Array, "steps+1"]) -> Annotated[Array, "steps+1"]:
            times = _arrival_times(jax.random.fold_in(pair_key, chunk), moves, jnp.full(lanes, source), target, steps)
            wanted = jnp.arange(lanes) < walks - chunk * lanes
            return total.at[jnp.where(wanted, times, 0)].add(1, mode="promise_in_bounds")

        return lax.fori_loop(0, chunks, add_chunk, jnp.zeros(steps + 1, jnp.int32))[1:]

    observed = jnp.asarray(net.observed, jnp.int32)
    jobs = jax.random.split(fast_key(key), b * b), jnp.repeat(observed, b), jnp.tile(observed, b)
    together = CHUNK // lanes
    counts = lax.map(histogram, jobs, batch_size=together if together > 1 else None).T.reshape(steps, b, b)
    valid = model_status(net, mu) == Status.OK
    return Passages(jnp.where(valid, counts.astype(mu.dtype), jnp.nan), jnp.full((b, b), walks, mu.dtype))


def simulate_trajectories(
    key: Array, net: Network, mu: Annotated[Any, "n"], length: int, walks: int = 1, *, start: int | None = None
) -> Annotated[Array, "walks length"]:
    """The vertex of each walk at each step, from ``start`` or else from the stationary distribution mu / sum(mu).

    Bad traced input gives -2 throughout, which ``Sightings`` refuses.
    """
    require_network(net, observed=False)
    mu = require_mu(net, mu)
    length, walks = whole_number("length", length), whole_number("walks", walks)
    if length * walks >= 2**31:
        raise InputError(
            f"{walks:,} walks of {length:,} steps need {walks * length / 2**28:,.0f} GB; draw them in parts"
        )
    if start is not None:
        vertex_indices([start], len(mu), "start")
    return _trajectories(key, net, mu, start, length, walks)


@jax.jit(static_argnums=(4, 5))
def _trajectories(
    key: Array, net: Network, mu: Annotated[Array, "n"], start: Array | None, length: int, walks: int
) -> Annotated[Array, "walks length"]:
    moves = _moves(net, mu)
    start_key, step_key = jax.random.split(key)
    origin = jax.random.choice(start_key, len(mu), (walks,), p=mu / mu.sum()) if start is None else start

    def advance(vertex: Annotated[Array, "walks"], words: Annotated[Array, "walks"]) -> tuple[Array, Array]:
        return jax.vmap(moves.step)(vertex, words), vertex

    words = jax.random.bits(fast_key(step_key), (length, walks), jnp.uint32)
    path = lax.scan(advance, jnp.full(walks, origin, jnp.int32), words)[1].T
    return jnp.where(model_status(net, mu) == Status.OK, path, -2)
