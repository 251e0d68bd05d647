"""Exact first-passage probabilities, and histograms drawn from them."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.forward.transition import Transition, is_sparse, take_rows, transition
from jaxbc.model import limits
from jaxbc.model.arrays import epsilon
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.estimate import Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.structure import Structure
from jaxbc.model.validation import model_status, require_mu, require_network


def first_passage(net: Network, mu: Annotated[Any, "n"], steps: int) -> Annotated[Array, "steps b b"]:
    """``r[t - 1, i, j]``: the chance that a walk from observed vertex i first stands on observed vertex j at step t.

    r(1, x, y) = P[x, y] and r(t, x, y) = sum over z != y of P[x, z] r(t - 1, z, y). The diagonal holds first
    returns, and staying put returns at t = 1. Bad traced input gives NaN, which every method reports as bad data.

    >>> import jaxbc
    >>> edge = jaxbc.Network.from_edges([(0, 1)], observed=[1])
    >>> jaxbc.first_passage(edge, [2.0, 4.0], steps=3).ravel().tolist()
    [0.75, 0.125, 0.0625]
    """
    return _first_passage(net, *require_walk(net, mu, steps))


def sample(key: Array, net: Network, mu: Annotated[Any, "n"], steps: int, walks: int) -> Passages:
    """Histograms with the same distribution as ``simulate`` gives, at a cost that does not depend on ``walks``."""
    walks = whole_number("walks", walks)
    if walks > 2 / epsilon():
        raise InputError(
            f"{walks:,} walks cannot be counted exactly in this float type, whose limit is {int(2 / epsilon()):,}. "
            "In float32, switch on jax_enable_x64."
        )
    return draw_counts(key, first_passage(net, mu, steps), float(walks))


def require_walk(net: Network, mu: Any, steps: int) -> tuple[Annotated[Array, "n"], int]:
    """Check the arguments that the forward functions share."""
    require_network(net)
    steps = whole_number("steps", steps, most=limits.STEPS)
    limits.require_cells(steps, len(net.observed))
    return require_mu(net, mu), steps


@jax.jit
def draw_counts(key: Array, r: Annotated[Array, "steps b b"], walks: Annotated[Any, ""]) -> Passages:
    """One multinomial draw per pair, never-arrived bin included, as a binomial draw per step."""
    ahead = jnp.maximum(1 - r.sum(0), 0) + lax.cumsum(r, reverse=True)
    hazard = jnp.clip(jnp.nan_to_num(r / ahead), 0, 1)

    def draw(left: Annotated[Array, "b b"], step: tuple[Array, Array]) -> tuple[Array, Array]:
        arrived = jax.random.binomial(step[0], left, step[1], dtype=r.dtype)
        return left - arrived, arrived

    totals = jnp.full(r.shape[1:], walks, r.dtype)
    counts = lax.scan(draw, totals, (jax.random.split(key, len(r)), hazard))[1]
    return Passages(jnp.where(jnp.isnan(r), jnp.nan, counts), totals)


def target_blocks(count: int, most: int) -> Annotated[np.ndarray, "blocks width"]:
    """Split ``range(count)`` into even blocks of at most ``most``; the padding counts on from ``count``."""
    blocks = -(-count // max(most, 1))
    return np.arange(blocks * -(-count // blocks)).reshape(blocks, -1)


def block_width(structure: Structure) -> int:
    """How many targets to advance together: few enough to stay in a CPU's cache."""
    return 32 if is_sparse(structure) and jax.default_backend() == "cpu" else 256


def start_and_mask(
    walk: Transition, targets: Annotated[Array, "k"], barrier: Annotated[Array, "b"] | None = None
) -> tuple[Annotated[Array, "n k"], Annotated[Array, "n #k"]]:
    """The indicator of each target, and where a walk stops: on its target, or on any vertex of ``barrier``."""
    rows = jnp.arange(len(walk.row))[:, None]
    start = rows == walk.row[targets]
    return start.astype(float), start if barrier is None else jnp.any(rows == walk.row[barrier], 1, keepdims=True)


def arrivals(
    walk: Transition,
    sources: Annotated[Array, "b"],
    targets: Annotated[Array, "k"],
    steps: int,
    barrier: Annotated[Array, "b"] | None = None,
) -> Annotated[Array, "steps b k"]:
    """The chance that a walk from each source stops on each target at each step."""
    start, stops = start_and_mask(walk, targets, barrier)
    rows = walk.row[sources]

    def advance(values: Annotated[Array, "n k"], _: None) -> tuple[Array, Array]:
        values = walk.apply(values)
        return jnp.where(stops, 0, values), take_rows(values, rows)

    return lax.scan(advance, start, length=steps)[1]


def arrival_table(net: Network, mu: Annotated[Array, "n"], steps: int, to_set: bool) -> Annotated[Array, "steps b b"]:
    """First passages between all observed pairs or, with ``to_set``, first arrivals at the observed set."""
    walk, observed, b = transition(net, mu), jnp.asarray(net.observed), len(net.observed)
    targets = observed[np.minimum(target_blocks(b, block_width(net.structure)), b - 1)]

    def block(some: Annotated[Array, "k"]) -> Annotated[Array, "steps b k"]:
        return arrivals(walk, observed, some, steps, observed if to_set else None)

    if len(targets) == 1:
        return block(targets[0])
    table = lax.map(jax.checkpoint(block), targets)
    return table.transpose(1, 2, 0, 3).reshape(steps, b, -1)[..., :b]


@jax.jit(static_argnums=2)
def _first_passage(net: Network, mu: Annotated[Array, "n"], steps: int) -> Annotated[Array, "steps b b"]:
    return jnp.where(model_status(net, mu) == Status.OK, arrival_table(net, mu, steps, False), jnp.nan)
