"""Exact first-passage probabilities, and histograms drawn from them.

A multinomial draw is a binomial one for each step: of the walks still under way, how many arrive.
``jax.random.binomial`` would repeat each step for all pairs until the last has been accepted, and take five times as
long. Here every pair goes on at its own pace.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.basics import limits
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Graph, Layout
from jaxbc.forward.recursion import arrival_table
from jaxbc.model import Network, Passages
from jaxbc.model.arrays import PerVertex
from jaxbc.model.validation import check_walk, nan_unless_ok, require_mu, require_network
from jaxbc.numerics.arrays import Numbers, Scalar, epsilon, in_float32, on_host
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program, run
from jaxbc.numerics.rules import differentiated_as

LEAST_REJECTED_MEAN = 10
"""Transformed rejection holds from this mean on. Below it, the distribution function is inverted."""
INVERTED_TERMS = 44
"""With a mean below 10, a greater count has a chance of less than 1e-15."""
ATTEMPTS_AT_ONCE = 6
"""Random numbers are drawn for so many attempts in one call, which costs little more than for one."""


@entry_point
def first_passage(net: Network, mu: PerVertex, steps: int) -> Float[Array, "steps b b"]:
    """The exact chances of first passage between the observed vertices.

    With P the transition matrix,

        r(1, x, y) = P[x, y]
        r(t, x, y) = sum over z != y of P[x, z] r(t - 1, z, y)

    The diagonal holds first returns, and staying put is a return at t = 1.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.

    Returns:
        (steps, b, b), where `r[t - 1, i, j]` is the chance that a walk from observed vertex i first stands on observed
        vertex j at step t. Bad traced input gives NaN, which every method reports as bad data.

    Raises:
        InputError: If a concrete mu is below the degree, or a shape is wrong.

    Examples:
        >>> edge = jaxbc.Network.from_edges([(0, 1)], observed=[1])
        >>> jaxbc.first_passage(edge, [2.0, 4.0], steps=3).ravel().tolist()
        [0.75, 0.125, 0.0625]
    """
    values, steps = require_walk(net, mu, steps)
    return run(arrivals, net, values, chunk=None, check=check_walk, steps=steps, to_set=False)


@entry_point
def sample(key: Array, net: Network, mu: PerVertex, steps: int, walks: int) -> Passages:
    """Histograms with the same distribution as `simulate` gives, at a cost that does not depend on `walks`.

    Their derivatives in the weights and in mu hold the standardised noise of each bin fixed.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The number of walks for each ordered pair of observed vertices.

    Returns:
        The histograms.

    Raises:
        InputError: If concrete input is not valid, or float32 cannot count so many walks.

    Examples:
        >>> jaxbc.sample(jax.random.key(0), net, mu, steps=9, walks=1000).walks.tolist()
        [[1000.0]]
    """
    walks = whole_number("walks", walks)
    if walks > 2 / epsilon():
        raise InputError(
            f"{walks:,} walks cannot be counted exactly in this float type, whose limit is {int(2 / epsilon()):,}."
            + in_float32(" Switch on jax_enable_x64.")
        )
    return run(draw_counts, key, first_passage(net, mu, steps), float(walks), chunk=None)


def require_walk(net: Network, mu: object, steps: int) -> tuple[Float[Array, "n"], int]:
    """Check the arguments that the forward functions share."""
    require_network(net)
    steps = whole_number("steps", steps, most=limits.STEPS)
    limits.require_cells(steps, len(net.observed))
    return require_mu(net, mu), steps


def arrivals(
    net: Network, mu: Float[Numbers, "n"], status: Int[Numbers, ""], steps: int, to_set: bool
) -> Float[Array, "steps b b"]:
    """``arrival_table`` for a network."""
    layout = Layout.of(net)
    b = len(net.observed)
    table = _arrival_table(layout.graph(net.weights), layout.pack(mu, 1), status, steps, to_set)
    return table if layout.sensors == b else on_host(table)[:, :b, :b]


@program("steps", "to_set")
def _arrival_table(
    graph: Graph, mu: Float[Array, "n"], status: Int[Numbers, ""], steps: int, to_set: bool
) -> Float[Array, "steps b b"]:
    return arrival_table(graph, nan_unless_ok(status, mu), steps, to_set)


@program()
def draw_counts(key: Array, r: Float[Array, "steps b b"], walks: Float[Array, ""]) -> Passages:
    """One multinomial draw for each pair, in which the walks that never arrive have the rest of the chance."""
    ahead = jnp.maximum(1 - r.sum(0), 0) + lax.cumsum(r, reverse=True)
    hazard = jnp.clip(jnp.nan_to_num(r / ahead), 0, 1)
    totals = jnp.full(r.shape[1:], walks, r.dtype)
    counts = _at_own_pace(key, lax.stop_gradient(hazard), totals)
    counts = jnp.where(jnp.isnan(r), jnp.nan, counts)
    return Passages(differentiated_as(with_fixed_noise)(lambda counts, *_: counts)(counts, r, walks), totals)


def with_fixed_noise(
    counts: Float[Array, "steps b b"], r: Float[Array, "steps b b"], walks: Scalar | float
) -> Float[Array, "steps b b"]:
    """Counts that were drawn from the chances r, as a function of r for its derivatives. Each bin keeps its noise z in

        count = walks r + z sqrt(walks r)

    That includes the bin of the walks that never arrive, and all are scaled so that they still add up to the walks.
    """

    def with_rest(table: Float[Array, "steps b b"], total: Array | float) -> Float[Array, "bins b b"]:
        return jnp.concatenate([table, jnp.maximum(total - table.sum(0, keepdims=True), 0)])

    expected = walks * with_rest(r, 1)
    is_possible = expected > walks * epsilon() ** 2  # below that, the derivatives of the root overflow
    deviation = jnp.sqrt(jnp.where(is_possible, expected, 1))
    z = lax.stop_gradient((with_rest(counts, walks) - expected) / deviation)
    bins = expected + z * deviation
    return (walks * bins / bins.sum(0))[:-1]


class _Lanes(NamedTuple):
    """For each pair: the cell of the table that it is at, the walks under way, and the last attempt's count."""

    cell: Int[Array, "pairs"]
    left: Float[Array, "pairs"]
    drawn: Float[Array, "pairs"]


def _at_own_pace(
    key: Array, hazard: Float[Array, "steps b b"], totals: Float[Array, "b b"]
) -> Float[Array, "steps b b"]:
    steps = len(hazard)
    pair = np.arange(totals.size, dtype=np.int32)
    cell_count = steps * totals.size

    def attempt(last: _Lanes, uniform: Float[Array, "2 pairs"]) -> tuple[_Lanes, Any]:
        """Book the last attempt and make the next. In this order XLA works out each attempt only once."""
        is_accepted = last.drawn >= 0
        cell = last.cell + is_accepted * np.int32(totals.size)
        left = last.left - jnp.maximum(last.drawn, 0)
        chance = hazard.ravel().at[cell].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        booked = jnp.where(is_accepted, last.cell, cell_count), last.drawn
        return _Lanes(cell, left, binomial_attempt(left, chance, *uniform)), booked

    def attempts(loop: tuple[Array, _Lanes, Array]) -> tuple[Array, _Lanes, Array]:
        turn, lanes, counts = loop
        uniforms = jax.random.uniform(jax.random.fold_in(key, turn), (ATTEMPTS_AT_ONCE, 2, totals.size), hazard.dtype)
        lanes, (cells, drawn) = lax.scan(attempt, lanes, uniforms)
        return turn + 1, lanes, counts.at[cells].set(drawn, mode="drop", wrap_negative_indices=False)

    lanes = _Lanes(jnp.asarray(pair), totals.ravel(), jnp.full(totals.size, -1, hazard.dtype))
    start = jnp.uint32(0), lanes, jnp.zeros(cell_count, hazard.dtype)
    return lax.while_loop(lambda loop: loop[1].cell.min() < cell_count, attempts, start)[2].reshape(hazard.shape)


def _log1p(x: Array) -> Array:
    return _log(1 + x, x)


def _log(y: Array, excess: Array) -> Array:
    """log y, given y - 1 with all its digits. XLA's own is not vectorised in float64, and would dominate a draw.

    With y = 2^e m and m near 1, it is e log 2 + 2 artanh(s) for s = (m - 1) / (m + 1).
    """
    info = jnp.finfo(y.dtype)
    whole = jnp.int64 if info.bits == 64 else jnp.int32
    bits = lax.bitcast_convert_type(y, whole)
    exponent = (bits - np.sqrt(0.5).astype(y.dtype).view(whole)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), y.dtype)
    s = jnp.where(exponent == 0, excess, m - 1) / (m + 1)
    series = reduce(lambda total, k: total * s**2 + 2 / k, range(19, 0, -2), 0 * s)  # s^20 is below 1e-15
    return exponent.astype(jnp.int32) * np.log(2).item() + s * series


def binomial_attempt(n: Array, chance: Array, u: Array, v: Array) -> Float[Array, "*shape"]:
    """A binomial draw from two uniform numbers, or -1 if they are rejected."""
    p = jnp.minimum(chance, 1 - chance)
    proposed, is_accepted = _transformed_rejection(n, p, u - 0.5, v)
    is_small = n * p < LEAST_REJECTED_MEAN
    count = jnp.where(is_small, _inversion(n, p, u), proposed)
    return jnp.where(is_small | is_accepted, jnp.where(chance > 0.5, n - count, count), -1)


def _inversion(n: Array, p: Array, u: Array) -> Array:
    """The number of values of the distribution function below u, by f(k + 1) = f(k) (n - k) p / ((k + 1) (1 - p))."""
    odds = p / (1 - p)
    mass = jnp.exp(n * _log1p(-p))
    count = jnp.zeros_like(u)
    for k in range(INVERTED_TERMS):
        u -= mass
        count += (u >= 0) & (mass > jnp.finfo(u.dtype).eps / 4)  # rounding may leave a sum just short of 1
        mass *= (n - k) * odds * (1 / (k + 1))
    return jnp.minimum(count, n)


def _stirling_rest(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, for whole x from 1."""
    inverse = 1 / x
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680)))
    return jnp.where(x == 1, 1 - np.log(2 * np.pi).item() / 2, series)


def _transformed_rejection(n: Array, p: Array, u: Array, v: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """Algorithm BTRS of Hörmann, J. Stat. Comput. Simul. 46 (1993) 101, with its constants.

    It accepts k if v times the hat is below f(k) / f(m), for the mode m. That ratio is written with log1p, so that it
    keeps its digits in float32.
    """
    sd = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    margin = 0.5 - jnp.abs(u)
    m = jnp.floor((n + 1) * p)
    d = jnp.floor((2 * a / margin + b) * u + (n * p - m) + 0.5)
    k = m + d
    hat = v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)
    log_ratio = d * _log1p((p * (n + 2) - (m + 1)) / ((1 - p) * (m + 1)))
    log_ratio -= (k + 0.5) * _log1p(d / (m + 1)) + (n - k + 0.5) * _log1p(-d / (n - m + 1))
    log_ratio += _stirling_rest(m + 1) + _stirling_rest(n - m + 1) - _stirling_rest(k + 1) - _stirling_rest(n - k + 1)
    return k, (k >= 0) & (k <= n) & (_log(hat, hat - 1) <= log_ratio)
