"""Clock time, in which a walk moves from x to y at the rate w_xy / mu_x: exact chances, and random walks.

The chances of excursions are forms v^T A^-1 exp(-t A) v of a positive definite matrix, whose cost does not
depend on t. The random walks have a choice of how long they stay.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxbc.basics.rounding import counted
from jaxbc.basics.structure import returned
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Graph
from jaxbc.forward.walks import FEW_WALKS, trajectories
from jaxbc.model import Network
from jaxbc.model.arrays import PerVertex
from jaxbc.model.display import Display, displayed, shown_rows, unless_plain
from jaxbc.model.validation import model_status, nan_unless_ok, require_mu, require_network
from jaxbc.numerics import guest
from jaxbc.numerics.arrays import epsilon, frozen, in_float32, on_host, tangent_of
from jaxbc.numerics.guest import entry_point_for_draws
from jaxbc.numerics.linalg import dot, eigh, solve_positive
from jaxbc.numerics.programs import run
from jaxbc.numerics.rules import with_slope
from jaxbc.numerics.store import jitted

LAWS = ("exponential", "lognormal", "gamma", "constant")
COARSEST_TICK = 1e-3
"""The clock of a walk must resolve this share of a mean stay up to its end."""


def still_away(
    graph: Graph, mu: Float[Array, "n"], times: Float[Array, "k"], smooth: bool = False
) -> Float[Array, "k b b"]:
    """The chance that an excursion from sensor j lasts longer than each time and then ends on sensor i, at [k, i, j].

    ``times`` starts at 0, where direct moves between neighbouring sensors count too. The flow through the hidden
    vertices is a^T A^-1 exp(-t A) a, with A = mu^-1/2 L mu^-1/2 between them and a = mu^-1/2 w from the sensors.
    """
    b = graph.sensors
    laplacian = graph.laplacian()
    scale = lax.rsqrt(mu[b:])[:, None]
    rates = scale * graph.grounded() * scale.T
    idle = lax.stop_gradient(jnp.max(jnp.diagonal(rates) * graph.unknown))  # padding must not set the scale of rounding
    rates = jnp.where(jnp.diag(~graph.unknown), jnp.where(idle > 0, idle, 1), rates)
    flow = decayed_forms(rates, -scale * laplacian[b:, :b], times, smooth)
    flow += jax.nn.one_hot(0, len(times))[:, None, None] * (jnp.diag(graph.degree[:b]) - laplacian[:b, :b])
    return flow / graph.divisor[:b]


def _modes(a: Float[Array, "m m"]) -> tuple[Float[Array, "m"], Float[Array, "m m"]]:
    rates, modes = eigh(jnp.nan_to_num(lax.stop_gradient(a)))
    return jnp.where(jnp.isfinite(a).all(), jnp.maximum(rates, epsilon() * rates[0]), jnp.nan), modes


def _by_modes_slope(_: Array, args: tuple[Any, ...], moved: tuple[Any, ...]) -> Float[Array, "k b b"]:
    """The formula of Daleckii and Krein, with divided differences that hold at equal rates."""
    _, v, times, rates, modes = args
    da, dv = moved[:2]  # the formula is linear in them
    amplitude = dot(modes.T, v)
    decay = jnp.exp(-times[:, None] * rates) / rates
    slow = jnp.minimum(rates[:, None], rates)
    fast = jnp.maximum(rates[:, None], rates)
    t = times[:, None, None]
    rise = jnp.where(fast > slow, -jnp.expm1(-t * (fast - slow)) / jnp.where(fast > slow, fast - slow, 1), t)
    divided = -jnp.exp(-t * slow) * (1 / slow + rise) / fast
    half = dot(divided * dot(modes.T, dot(da, modes)), amplitude) / 2 + decay[..., None] * dot(modes.T, dv)
    half = dot(amplitude.T, half)
    return half + half.mT


@with_slope(_by_modes_slope)
def _by_modes(
    a: Float[Array, "m m"],
    v: Float[Array, "m b"],
    times: Float[Array, "k"],
    rates: Float[Array, "m"],
    modes: Float[Array, "m m"],
) -> Float[Array, "k b b"]:
    amplitude = dot(modes.T, v)
    return dot(amplitude.T * (jnp.exp(-times[:, None] * rates) / rates)[:, None], amplitude)


def _talbot() -> tuple[Complex[Array, "nodes"], Complex[Array, "nodes"]]:
    """z and c with exp(-s) = Re sum c / (z + s) for all s >= 0: the trapezoid rule on the upper half of a contour.

    Its constants are from Trefethen, Weideman and Schmelzer (BIT 46, 2006). Each node divides the error by 15.
    """
    nodes = round(-np.log(epsilon()) / np.log(15))
    angle = np.pi * (np.arange(nodes) + 0.5) / nodes
    z = 2 * nodes * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2) + 0.2645j
    return jnp.asarray(z), jnp.asarray(-2j * np.exp(z) * slope)


def _by_contour(a: Float[Array, "m m"], v: Float[Array, "m b"], times: Float[Array, "k"]) -> Float[Array, "k b b"]:
    """By solves with z + t A, which the modes make diagonal. The slowest decay is taken out, so tails keep digits."""
    rates, modes = _modes(a)
    z, c = _talbot()
    shifted = dot(modes.T, dot(a, modes)) - rates[-1] * jnp.eye(len(a))
    amplitude = dot(modes.T, v)
    shifted, t, excess, rhs = (x.astype(z.dtype) for x in (shifted, times[:, None], rates - rates[-1], amplitude))
    x = lax.custom_linear_solve(
        lambda x: z * x + t * dot(shifted, x.reshape(len(a), -1)).reshape(x.shape),
        jnp.broadcast_to(rhs[..., None, None], (*v.shape, len(times), len(z))),
        lambda _, y: y / (z + t * excess[:, None, None, None]),
        symmetric=True,
    )
    decayed = jnp.sum(c * x, -1).real * jnp.exp(-times * rates[-1])
    forms = dot(dot(modes.T, solve_positive(a, v)).T, jnp.moveaxis(decayed, -1, 0))
    return _by_modes(*frozen((a, v, times, rates, modes))) + tangent_of(forms)  # whose values round less


def decayed_forms(
    a: Float[Array, "m m"], v: Float[Array, "m b"], times: Float[Array, "k"], smooth: bool = False
) -> Float[Array, "k b b"]:
    """From one eigendecomposition, with a first derivative alone; or, if ``smooth``, slowly and with all."""
    return _by_contour(a, v, times) if smooth else _by_modes(a, v, times, *_modes(a))


@displayed
class Stays(NamedTuple):
    """A row for each stay, at hidden vertices too. ``Visits.from_events(net, *stays)`` takes it."""

    walk: Int[Array, "rows"]
    vertex: Int[Array, "rows"]
    enter: Float[Array, "rows"]
    leave: Float[Array, "rows"]

    def _display(self) -> Display:
        count = self.walk.shape[-1]
        title = f"Stays: {counted(count, 'row')}"
        if (other := unless_plain(self, title, self.walk, 1)) is not None:
            return other
        walk, vertex, enter, leave = (np.asarray(column)[shown_rows(count)] for column in self)
        times = {name: [f"{x:,.3f}" for x in column] for name, column in (("enter", enter), ("leave", leave))}
        return Display(title, "", {"walk": list(map(str, walk)), "vertex": list(map(str, vertex)), **times}, count)


@entry_point_for_draws
def simulate_visits(
    key: Array,
    net: Network,
    mu: PerVertex,
    moves: int,
    walks: int = 1,
    *,
    stays: Literal["exponential", "lognormal", "gamma", "constant"] = "exponential",
    spread: float = 1.0,
) -> Stays:
    """Run walks in clock time. A stay at x has the mean mu / deg, and ends with a move to y with chance w / deg.

    Args:
        key: A JAX random key.
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,). In clock time it may be below the degree.
        moves: The stays of each walk.
        walks: The number of walks.
        stays: The law of a stay's length.
        spread: The standard deviation of the log of a log-normal stay, or that of a gamma stay over its mean.

    Returns:
        A named tuple `walk, vertex, enter, leave`, each (walks * moves,). Bad traced input gives the vertex -2 and NaN
        times, which `Visits` refuses.

    Raises:
        InputError: If concrete input is not valid, or the float type cannot time so long a walk; or under
            a derivative in the weights. That in mu stretches the stays of the same path.

    Examples:
        >>> jaxbc.simulate_visits(jax.random.key(0), net, mu, moves=50, walks=2).enter.shape
        (100,)
    """
    require_network(net, observed=False)
    values = require_mu(net, mu, feasible=False)
    moves = whole_number("moves", moves)
    walks = whole_number("walks", walks)
    if stays not in LAWS or not isinstance(spread, int | float) or not 0 < spread < np.inf:
        raise InputError(
            f"stays must be one of {', '.join(LAWS)} and spread a positive number, not {stays!r} and {spread}"
        )
    if moves * walks >= 2**31:
        raise InputError(f"{walks:,} walks of {moves:,} moves need {walks * moves / 2**25:,.0f} GB; draw them in parts")
    if moves * epsilon() > COARSEST_TICK:
        raise InputError(
            f"this float type cannot time a walk of {moves:,} moves; "
            f"draw more walks{in_float32(', or switch on jax_enable_x64')}"
        )
    with guest.on_cpu_if(walks <= FEW_WALKS):
        found = run(
            _simulate,
            net,
            values,
            key,
            chunk=None,
            check=_check,
            moves=moves,
            walks=walks,
            law=stays,
            spread=float(spread),
        )
    return found._replace(vertex=returned(found.vertex))


def _check(net: Network, mu: Float[Array, "n"], key: Array) -> Int[Array, ""]:
    return model_status(net, mu, feasible=False)


def _simulate(
    net: Network,
    mu: Float[Array, "n"],
    key: Array,
    status: Int[Array, ""],
    moves: int,
    walks: int,
    law: str,
    spread: float,
) -> Stays:
    (path_key, time_key) = jax.random.split(key)
    degree, mu = on_host((net.degree, mu))
    mu_without_stays = degree + (degree == 0)  # a walk in steps that never stays
    path = trajectories(net, mu_without_stays, path_key, degree, status, moves, walks)
    return _timed(time_key, path, mu / mu_without_stays, status, law, spread)


@jitted("law", "spread")
def _timed(
    key: Array,
    path: Int[Array, "walks moves"],
    mean: Float[Array, "n"],
    status: Int[Array, ""],
    law: str,
    spread: float,
) -> Stays:
    mean = nan_unless_ok(status, mean)
    draw = {
        "exponential": lambda: jax.random.exponential(key, path.shape),
        "lognormal": lambda: jnp.exp(spread * jax.random.normal(key, path.shape) - spread**2 / 2),
        "gamma": lambda: jax.random.gamma(key, spread**-2, path.shape) * spread**2,
        "constant": lambda: jnp.ones(path.shape),
    }[law]
    leave = jax.lax.cummax(jnp.cumsum(mean[path] * draw(), 1), 1)  # a parallel sum may step back by a rounding
    enter = jnp.pad(leave[:, :-1], ((0, 0), (1, 0)))
    return Stays(
        jnp.repeat(jnp.arange(len(path), dtype=jnp.int32), path.shape[1]), path.ravel(), enter.ravel(), leave.ravel()
    )
