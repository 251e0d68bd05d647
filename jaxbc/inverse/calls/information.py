"""The likelihood, the Fisher information and the Cramér-Rao bound, as users call them."""

import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from jaxbc.errors import InputError
from jaxbc.forward.layout import Layout
from jaxbc.forward.passage import require_walk
from jaxbc.inverse.calls.door import require_data
from jaxbc.inverse.information import fisher_matrix, least_errors, log_chance, require_memory
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.model.arrays import PerVertex, real_array
from jaxbc.model.data import Data
from jaxbc.model.network import Network
from jaxbc.model.validation import check_walk, model_status, require_mu, require_network
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.host import concrete, on_host
from jaxbc.numerics.programs import run

Walks = Real[Array | np.ndarray, "#b #b"] | Real[Array | np.ndarray, ""] | float


@entry_point
def fisher_information(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "hidden hidden"]:
    """The information about the hidden mu. Its inverse is the Cramér-Rao bound on their covariance.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The walks for each ordered pair: a number, or (b, b).

    Returns:
        A matrix with a row and a column for each of `net.hidden`, in the unit of 1 / mu².

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> jaxbc.fisher_information(net, mu, steps=9, walks=1000).shape
        (2, 2)
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_fisher_information, net, values, counts, check=check_walk, steps=steps)


@entry_point
def cramer_rao(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "n"]:
    """The least standard error that an unbiased estimate of each mu can have.

    The bound is local, so it does not see that a symmetry may swap two vertices; `check` does.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The walks for each ordered pair: a number, or (b, b).

    Returns:
        Standard errors in the unit of mu, (n,): 0 if observed, and infinite where the data cannot determine mu.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> bool(jaxbc.cramer_rao(net, mu, steps=9, walks=10**6).max() < 0.1)
        True
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_cramer_rao, net, values, counts, check=check_walk, steps=steps)


def _require(
    net: Network, mu: PerVertex, steps: int, walks: Walks
) -> tuple[Float[Array, "n"], Float[Array, "..."], int]:
    values, steps = require_walk(net, mu, steps)
    counts = real_array("walks", walks)
    b = len(net.observed)
    if (
        counts.shape not in ((), (b, b))
        or concrete(counts)
        and not np.all(np.isfinite(counts) & (on_host(counts) >= 0))
    ):
        raise InputError(f"walks must be a number or have shape {(b, b)}, and be finite and not negative")
    require_memory(net.structure, steps)
    return values, counts, steps


def _information(
    layout: Layout, net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "m m"]:
    by_pair = layout.pairs(on_host(walks) + np.zeros((len(net.observed),) * 2, walks.dtype))
    return fisher_matrix(layout.graph(net.weights), layout.pack(mu, 1), by_pair, status, steps)


def _fisher_information(
    net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "hidden hidden"]:
    layout = Layout.of(net)
    logarithmic = on_host(_information(layout, net, mu, walks, status, steps))
    place = layout.slot[net.hidden] - layout.sensors
    hidden = on_host(mu)[net.hidden]
    return logarithmic[place][:, place] / (hidden[:, None] * hidden)


def _cramer_rao(
    net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "n"]:
    layout = Layout.of(net)
    return layout.unpack(least_errors(_information(layout, net, mu, walks, status, steps), layout.pack(mu, 1)))


@entry_point
def log_likelihood(net: Network, mu: PerVertex, data: Data) -> Scalar:
    """The log of the chance of the data, differentiable in `mu` and in `net.weights`.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        data: Histograms or a log. Exact data count as one walk a pair. For `Visits` it is the chance of their
            histograms, if stays are exponential.

    Returns:
        A number, in nats. It is minus infinity for data that cannot happen, and for traced mu below the degree, so that
        a sampler steps back.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> bool(jaxbc.log_likelihood(net, mu, data) > jaxbc.log_likelihood(net, 1.1 * mu, data))
        True
    """
    require_network(net)
    kind = kind_of(data)
    values = require_mu(net, mu, feasible=kind.MOTION.is_bounded)
    require_data(net, kind)
    kind.require_likelihood()
    return run(_log_likelihood, net, values, data, chunk=None, check=_check_model)


def _check_model(net: Network, mu: Float[Array, "n"], data: Data) -> Int[Array, ""]:
    """The data are left out, so that many data sets under one model share its backward pass."""
    return model_status(net, mu, feasible=kind_of(data).MOTION.is_bounded)


def _log_likelihood(net: Network, mu: Float[Array, "n"], data: Data, status: Int[Array, ""]) -> Scalar:
    layout = Layout.of(net)
    return log_chance(layout.graph(net.weights), layout.pack(mu, 1), kind_of(data).in_slots(layout), status)
