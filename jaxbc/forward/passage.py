"""Exact first-passage probabilities, and histograms drawn from them."""

from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.graph import Graph
from jaxbc.forward.layout import Layout
from jaxbc.forward.multinomial import draw_counts
from jaxbc.forward.recursion import arrival_table
from jaxbc.model.arrays import PerVertex
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.validation import check_walk, nan_unless_ok, require_mu, require_network
from jaxbc.numerics.arrays import Numbers, epsilon, in_float32
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.host import on_host
from jaxbc.numerics.programs import program, run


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
