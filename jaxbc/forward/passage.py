"""Exact first-passage probabilities, and histograms drawn from them."""

from typing import Annotated, Any, NamedTuple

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


def block_width(structure: Structure) -> int:
    """How many targets to advance together: few enough to stay in a CPU's cache."""
    return 40 if is_sparse(structure) and jax.default_backend() == "cpu" else 256


class Course(NamedTuple):
    """Walks towards a block of targets, a column each. They stop on their target or, ``to_set``, on any source."""

    walk: Transition
    sources: Annotated[Array, "b"]
    """The rows of the observed vertices."""
    targets: Annotated[Array, "k"]
    """Positions in ``sources``."""
    to_set: bool

    @property
    def unroll(self) -> int:
        """With neighbour tables, two buffers take turns in a loop, which saves a copy."""
        return 2 if 0 < len(self.walk.tables) <= 2 else 1

    def start(self) -> Annotated[Array, "n k"]:
        """The indicator of each target."""
        return (jnp.arange(len(self.walk.row))[:, None] == self.sources[self.targets]).astype(float)

    def stop(
        self, values: Annotated[Array, "n k ..."], seen: Annotated[Array, "b k ..."]
    ) -> Annotated[Array, "n k ..."]:
        """Zero ``values`` where walks stop. ``seen`` must be ``values[sources]``."""
        if self.walk.matrix is not None:
            stops = (
                jnp.any(jnp.arange(len(values))[:, None] == self.sources, 1)[:, None] if self.to_set else self.start()
            )
            return jnp.where(jnp.expand_dims(stops > 0, range(2, values.ndim)), 0, values)
        # An update that depends on what was read happens after the read, and so in place.
        columns = jnp.arange(len(self.targets))
        where: Any
        if self.to_set:
            where, arrived = self.sources, seen
        else:
            where, arrived = (self.sources[self.targets], columns), seen[self.targets, columns]
        return values.at[where].subtract(arrived, mode="promise_in_bounds", wrap_negative_indices=False)

    def advance(self, values: Annotated[Array, "n k"]) -> tuple[Annotated[Array, "n k"], Annotated[Array, "b k"]]:
        """One step: the values of the walks that go on, and what the sources see."""
        moved = self.walk.apply(values)
        seen = take_rows(moved, self.sources)
        return self.stop(moved, seen), seen

    def arrivals(self, steps: int) -> Annotated[Array, "steps b k"]:
        """The chance that a walk from each source stops on each target at each step."""
        return lax.scan(lambda values, _: self.advance(values), self.start(), length=steps, unroll=self.unroll)[1]


def arrival_table(net: Network, mu: Annotated[Array, "n"], steps: int, to_set: bool) -> Annotated[Array, "steps b b"]:
    """First passages between all observed pairs or, with ``to_set``, first arrivals at the observed set."""
    walk, b = transition(net, mu), len(net.observed)
    width = min(block_width(net.structure), b)

    def block(first: Any) -> Annotated[Array, "steps b k"]:
        return Course(walk, walk.row[net.observed], first + jnp.arange(width), to_set).arrivals(steps)

    def fill(table: Annotated[Array, "steps b b"], first: Any) -> tuple[Array, None]:
        return lax.dynamic_update_slice_in_dim(table, jax.checkpoint(block)(first), first, 2), None

    if width == b:
        return block(0)
    return lax.scan(fill, jnp.zeros((steps, b, b)), np.minimum(np.arange(0, b, width), b - width))[0]


@jax.jit(static_argnums=2)
def _first_passage(net: Network, mu: Annotated[Array, "n"], steps: int) -> Annotated[Array, "steps b b"]:
    return arrival_table(net, jnp.where(model_status(net, mu) == Status.OK, mu, jnp.nan), steps, False)
