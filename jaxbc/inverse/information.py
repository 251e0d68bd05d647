"""The likelihood itself, and how much an experiment can tell: the Fisher information and the Cramér-Rao bound."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float, Real

from jaxbc.forward.passage import require_walk
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.curvature.dense import measure
from jaxbc.inverse.fit.objectives.arrivals import Arrivals
from jaxbc.inverse.fit.objectives.base import Block, Cells, Terms
from jaxbc.inverse.fit.objectives.durations import Durations
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.model import limits
from jaxbc.model.arrays import PerVertex, real_array
from jaxbc.model.data import Data
from jaxbc.model.errors import InputError
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import nan_unless_valid, require_data, require_mu, require_network
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import Scalar, concrete, epsilon, namespace, root
from jaxbc.numerics.batching import run
from jaxbc.numerics.linalg import dot, reciprocal_above, truncated_solve
from jaxbc.numerics.programs import program

Walks = Real[Array | np.ndarray, "#b #b"] | Real[Array | np.ndarray, ""] | float


def information_terms(chance: Cells, counts: Cells, trials: Float[Array, "..."]) -> Terms:
    """The multinomial weight trials / chance. A cell that cannot happen is left out."""
    weight = trials * reciprocal_above(chance, 8 * epsilon())
    return Terms(jnp.zeros_like(weight), jnp.zeros_like(weight), weight)


def planned(layout: Layout, data: Passages | Sightings, directions: int | None) -> Arrivals:
    """An experiment that has its trials and no counts yet."""
    return replace(Arrivals.of(data, layout, directions), rule=information_terms)


def at_mu(layout: Layout, net: Network, mu: Float[Any, "n"]) -> tuple[Unknowns, Float[Any, "m"]]:
    """The hidden theta as the unknowns, and their values at ``mu``."""
    xp, graph, b = namespace(net, mu), layout.graph(net.weights), layout.sensors
    values = layout.pack(mu, 1)
    return Unknowns(graph, values[:b]), xp.log(values / xp.where(graph.degree > 0, graph.degree, values))[b:]


def fisher_information(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "hidden hidden"]:
    """The information about mu at ``net.hidden`` in ``walks`` walks for each ordered pair.

    Its inverse is the Cramér-Rao bound on the covariance of an unbiased estimate.
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_fisher_information, net, values, counts, steps=steps)


def cramer_rao(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "n"]:
    """The least standard error of an unbiased estimate: 0 if observed, infinite if the data cannot determine mu.

    The bound is local, so it does not see that a symmetry may swap two vertices; ``check`` does.
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_cramer_rao, net, values, counts, steps=steps)


def _require(net: Network, mu: Any, steps: int, walks: Any) -> tuple[Float[Array, "n"], Float[Array, "..."], int]:
    mu, steps = require_walk(net, mu, steps)
    walks, b, m = real_array("walks", walks), len(net.observed), len(net.structure.unknown)
    if walks.shape not in ((), (b, b)) or concrete(walks) and not np.all(np.isfinite(walks) & (np.asarray(walks) >= 0)):
        raise InputError(f"walks must be a number or have shape {(b, b)}, and be finite and not negative")
    numbers = 6 * m * m + 12 * steps * b * len(mu)
    limits.require_memory("the Fisher matrix", numbers, "Use predict, which approximates it.")
    return mu, walks, steps


def _information(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> tuple[Layout, Float[Any, "m m"]]:
    """About log mu at the hidden slots."""
    xp, layout, b = namespace(net, mu, walks), Layout.of(net), len(net.observed)
    most = xp.maximum(xp.asarray(walks).max(), 1)
    data = Passages(xp.zeros((steps, b, b), mu.dtype), xp.broadcast_to(xp.asarray(walks) / most, (b, b)))
    unknowns, theta = at_mu(layout, net, nan_unless_valid(net, mu))
    return layout, most * xp.asarray(measure(unknowns, planned(layout, data, len(theta)), theta)[1])


def _fisher_information(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> Float[Any, "hidden hidden"]:
    layout, logarithmic = _information(net, mu, walks, steps)
    place, hidden = layout.slot[net.hidden] - layout.sensors, namespace(mu).asarray(mu)[net.hidden]
    return logarithmic[place][:, place] / (hidden[:, None] * hidden)


def _cramer_rao(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> Float[Any, "n"]:
    layout, logarithmic = _information(net, mu, walks, steps)
    return layout.unpack(_least_errors(logarithmic, layout.pack(mu, 1)))


@program(bookkeeping=True)
def _least_errors(fisher: Float[Array, "m m"], mu: Float[Array, "n"]) -> Float[Array, "n"]:
    floor = 8 * epsilon() * jnp.linalg.norm(lax.stop_gradient(fisher))
    covariance, factors = truncated_solve(fisher, jnp.eye(len(fisher)), floor, True)
    flat = dot(factors.right**2, (factors.values <= floor).astype(float)) > epsilon() ** 0.5
    errors = jnp.where(flat, jnp.inf, mu[-len(fisher) :] * root(jnp.diagonal(covariance)))
    return jnp.pad(errors, (len(mu) - len(fisher), 0))


def log_likelihood(net: Network, mu: PerVertex, data: Data) -> Scalar:
    """The log of the chance of the data, differentiable in ``mu`` and in ``net.weights``.

    It is minus infinity for data that cannot happen, and for traced mu below the degree, so a sampler steps back.
    Exact data count as one walk a pair. For ``Visits`` it is the chance of their histograms, if stays are exponential.
    """
    require_network(net)
    values = require_mu(net, mu, feasible=not isinstance(data, Visits))
    require_data(net, data)
    if isinstance(data, Passages) and not data.independent:
        raise InputError("these histograms share their walks, so they have no likelihood; pass the Sightings")
    return run(_log_likelihood, net, values, data, chunk=None)


def _log_likelihood(net: Network, mu: Float[Any, "n"], data: Data) -> Scalar:
    layout = Layout.of(net)
    cells: Any
    if isinstance(data, Visits):
        cells = Durations.of(data, layout).smooth()
    else:
        cells = Arrivals.of(data, layout, None)
        cells = replace(cells, scale=namespace(cells).ones_like(cells.scale))
    usable = nan_unless_valid(net, mu, feasible=not isinstance(data, Visits))
    chain = Chain(layout.graph(net.weights), layout.pack(usable, 1), 0, False)
    value = _multinomials(cells, chain)
    return value if concrete(value) else jnp.where(data.is_valid(), value, jnp.nan)


@program()
def _multinomials(objective: Arrivals | Durations, chain: Chain) -> Scalar:
    def add(objective: Any, chain: Chain, total: Scalar, block: Block) -> Scalar:
        chances, (counts, trials) = objective.predict(chain, block), objective.data(block)
        possible, share = chances > 0, counts / jnp.where(trials > 0, trials, 1)
        logs = jnp.where(possible, jnp.log(jnp.where(possible, chances, 1)), -jnp.inf)
        terms = counts * jnp.where(counts > 0, logs, 0) + share * gammaln(trials + 1) - gammaln(counts + 1)
        return total + terms.sum()

    return objective.summed(jax.checkpoint(add) if objective.blocks > 1 else add, chain, jnp.zeros(()))
