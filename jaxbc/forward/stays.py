"""Random walks in clock time, with a choice of how long they stay."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.rounding import counted
from jaxbc.basics.structure import returned
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.walks import FEW_WALKS, trajectories
from jaxbc.model import Network
from jaxbc.model.arrays import PerVertex
from jaxbc.model.display import Display, displayed, shown_rows, unless_plain
from jaxbc.model.validation import model_status, nan_unless_ok, require_mu, require_network
from jaxbc.numerics import guest
from jaxbc.numerics.arrays import epsilon, in_float32, on_host
from jaxbc.numerics.guest import entry_point_for_draws
from jaxbc.numerics.programs import run
from jaxbc.numerics.store import jitted

LAWS = ("exponential", "lognormal", "gamma", "constant")
COARSEST_TICK = 1e-3
"""The clock of a walk must resolve this share of a mean stay up to its end."""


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
