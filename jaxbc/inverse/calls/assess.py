"""Whether a mu from anywhere explains the data: the check of a fit, with nothing fitted."""

from dataclasses import replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout
from jaxbc.inverse.calls import door
from jaxbc.inverse.likelihoods import goodness, kind_of
from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.inverse.stages.conclusion import assemble
from jaxbc.model import Data, Estimate, Network, Status
from jaxbc.model.arrays import PerVertex, slack
from jaxbc.model.estimate import Fit, Inexact
from jaxbc.model.validation import first_status, mu_array, require_network
from jaxbc.model.verdict import ASSESSED
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program, run

ON_BOUND = 1e-6
"""A mu that lies less than this fraction below the degree stands for the degree, as an exact method may round so."""


@entry_point
def assess(net: Network, mu: PerVertex, data: Data, *, stays: Literal["markov", "any"] | None = None) -> Estimate:
    """Test whether a mu from anywhere explains the data, over all and pair by pair.

    Nothing is fitted, and the weights are taken as exact. The result has no error bars and resolves no hidden vertex,
    since other values may explain the data as well. Its status is `MISFIT` if the p-value is below 0.01, `FAILED` if mu
    is not finite where walks go, and otherwise `PARTIAL`.

    No walk in steps has a mu below the degree. Such a mu is a misfit with the p-value 0, and its pairs are judged at
    `fit.mu`, which is raised to the degree.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights.
        data: First-passage histograms, or a log in steps or in clock time.
        stays: For a log. "markov" tests the full likelihood, and "any" only the counts and mean durations of the
            excursions. The default is "any" for `Visits`, and "markov" for `Sightings`.

    Returns:
        An estimate with this mu, and with its `fit`. It can be displayed, plotted and written into a report.

    Raises:
        InputError: If a shape is wrong, or concrete weights or data are not valid.

    Examples:
        >>> [jaxbc.Status(int(jaxbc.assess(net, x, data).status)).name for x in (mu, 1.1 * mu)]
        ['PARTIAL', 'MISFIT']
    """
    require_network(net)
    kind = kind_of(data)
    values = mu_array(net, mu)
    door.require_data(net, kind)
    kind.require_likelihood()
    if stays is None:
        stays = "markov" if kind.DEFAULT_STAYS == "markov" else "any"
    if stays not in tuple(kind.LIKELIHOODS):
        raise InputError(f"for these data, stays must be {' or '.join(map(repr, kind.LIKELIHOODS))}, not {stays!r}")
    cost = kind.LIKELIHOODS[stays].cost(data)
    limits.require_memory("assess", cost.matrices * net.structure.size**2, "Use a part of the network.")
    return door.with_doubts(run(_assess, net, values, data, check=_check, stays=stays), kind.doubts())


def _check(net: Network, _: Float[Array, "n"], data: Data) -> Int[Array, ""]:
    """That of a fit which is given no mu, as any mu may be assessed."""
    return door.Request(net, None, data).check()


def _assess(net: Network, mu: Float[Array, "n"], data: Data, status: Int[Array, ""], stays: str) -> Estimate:
    layout = Layout.of(net)
    in_slots = layout.graph(net.weights), layout.pack(mu, 1), kind_of(data).in_slots(layout)
    return door.restore(layout, _assessed(*in_slots, status, stays))


@program("stays")
def _assessed(graph: Graph, mu: Float[Array, "n"], data: Data, status: Int[Array, ""], stays: str) -> Estimate:
    """By slot."""
    kind = kind_of(data)
    is_visited = graph.reached & (graph.degree > 0)
    is_finite = jnp.all(jnp.isfinite(mu) | ~is_visited)
    least = graph.degree if kind.MOTION.is_bounded else epsilon() * jnp.max(mu, initial=0, where=is_visited)
    is_too_low = is_visited & ((mu < least * (1 - max(slack(), ON_BOUND))) | (mu <= 0))

    likelihood = kind.LIKELIHOODS[stays].of(data, graph.slots, True).smooth()
    walk = Chain(graph, jnp.where(is_visited, jnp.where(mu < least, least, mu), graph.divisor), 0, False)
    misfit = likelihood.misfit(walk)
    pairs = jnp.sum(graph.reached[: graph.sensors]) ** 2
    scale = goodness.deviance_scale(likelihood.noise, goodness.EXACT_WALKS)
    p_value, scores = goodness.judge(lax.stop_gradient(misfit), jnp.zeros(()), pairs, scale)
    p_value = jnp.where(is_too_low.any(), 0, p_value)

    status = first_status((status != Status.OK, status), (~is_finite, Status.FAILED))
    complaint = first_status((~(p_value >= goodness.LEVEL), Status.MISFIT))
    is_sensor = jnp.arange(len(mu)) < graph.sensors
    absent = jnp.array(jnp.nan, float)
    estimate = assemble(ASSESSED, graph, mu, is_sensor, is_sensor, status, complaint, absent)
    nearest = jnp.where(is_too_low, least, mu)
    judged = (jnp.where(status == Status.OK, x, absent) for x in (nearest, misfit.deviance.sum(), p_value, scores))
    fit = Fit._make([*judged, None, None, jnp.int32(0)])
    inexact = Inexact(jnp.zeros(()), jnp.ones(()), jnp.array(False), jnp.array(not kind.MOTION.is_bounded))
    return replace(estimate, fit=fit, _inexact=inexact, _markov=np.bool_(stays == "markov") if kind.is_log else None)
