"""Whether a fit allows for missed reads: as the caller says, or as the log shows."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.likelihoods import moments
from jaxbc.inverse.likelihoods.goodness import deviance_terms
from jaxbc.inverse.methods import Options
from jaxbc.inverse.prior import BELIEFS
from jaxbc.inverse.stages.descent import newton_step
from jaxbc.inverse.stages.problem import OFF_BOUND
from jaxbc.model import Visits
from jaxbc.model.arrays import PerSensor
from jaxbc.model.totals import Totals
from jaxbc.model.validation import require_detection
from jaxbc.numerics.arrays import Flag, concrete, frozen, namespace, on_host, select
from jaxbc.numerics.linalg import dot, with_ridge
from jaxbc.numerics.programs import program, run

STEPS = 8
"""Of Fisher scoring on the counts, which are nearly linear in the detection."""


class Misses(NamedTuple):
    """The request with the detection, and with the reading of the log that goes with it."""

    request: Request
    guess: Float[Any, "b"] | None = None
    """As given, or as the counts have it under the given weights."""
    is_stated: bool = False
    is_forbidden: Any = False
    is_doubtful: Any = False
    """Whether the log has forbidden moves; and whether only those speak for missed reads, as a missing edge would."""


@program(bookkeeping=True)
def _by_counts(graph: Graph, totals: Totals) -> tuple[Float[Array, "b"], Flag]:
    """The detection that explains the counts of the excursions best, and whether it does so and none would not.

    With x = -log q, the chances R of ``moments.next_reads`` have the derivatives dR_ij / dx_k = R_ik (R_kj - [k = j]).
    """
    b = graph.sensors
    counts = totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    precision = jnp.full(b, BELIEFS.missed_spread**-2)

    def step(x: Float[Array, "b"], _: None) -> tuple[Array, Array]:
        chance = moments.next_reads(graph, jnp.exp(-x))
        terms = deviance_terms(chance, counts, trials)
        jacobian = (chance.T[:, :, None] * (chance - jnp.eye(b))[:, None]).reshape(b, -1)
        fisher = with_ridge(dot(jacobian * terms.weight.ravel(), jacobian.T), precision)
        change = newton_step(fisher, dot(jacobian, terms.slope.ravel()) + precision * x, x)
        return jnp.maximum(x + jnp.log1p(change), x / 10), terms.loss.sum()  # at the bound, some moves cannot happen

    x, losses = lax.scan(step, jnp.full(b, OFF_BOUND), length=STEPS)
    gain = (deviance_terms(moments.next_reads(graph), counts, trials).loss.sum() - losses[-1]) / 2
    is_needed = gain > moments.DECISIVE + b / 2  # chance gives that to one complete log in a hundred
    without, allowing = (moments.testimony(graph, totals, None, False, q).contradicts for q in (None, jnp.exp(-x)))
    return jnp.exp(-x), (is_needed | without) & ~allowing


def misses(request: Request, detection: PerSensor | float | str | None, options: Options) -> Misses:
    """A traced log cannot choose the program, so there the detection is always in it, and is fitted or stays at 1."""
    net, log = request.net, request.data
    is_stated = detection is not None
    is_given = is_stated and not (isinstance(detection, str) and detection == "fit")
    given = require_detection(net, detection) if is_given else np.ones(len(net.observed), request.dtype)
    if is_given and concrete(given) and np.all(given == 1):
        return Misses(request)
    if not isinstance(log, Visits) or request.extent(options).is_large:
        if is_stated:
            raise InputError("detection needs Visits, a log in clock time, and a fit that is not matrix-free")
        return Misses(request)
    other = log._with_misses
    if is_given:
        return Misses(replace(request, data=other, detection=namespace(given).nan_to_num(given)), given, True)
    layout = Layout.of(net)
    counted = frozen((layout.graph(net.weights), other.totals().padded(layout.sensors)))
    guess, is_shown = on_host(run(_by_counts, *counted))
    is_forbidden = on_host(log._doubts.is_misfit) & ~on_host(other._doubts.is_misfit)  # type: ignore[union-attr]
    is_fitted = is_forbidden | is_shown | is_stated
    if concrete(is_fitted) and not is_fitted:
        return Misses(request)
    log = other if concrete(is_fitted) else select(is_fitted, other, replace(log, _with_misses=None))
    request = replace(request, data=log, detection=namespace(is_fitted).where(is_fitted, np.nan, given))
    return Misses(request, guess[: len(given)], is_stated, is_forbidden, is_forbidden & ~is_shown & (not is_stated))
