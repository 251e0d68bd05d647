"""Step 5 on a log. The time that excursions spend between two sensors is its right-hand side, with no controls."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.inverse.control import scoring
from jaxbc.inverse.control.shrinkage import Equations, relative_to, shrink, with_error_bars
from jaxbc.inverse.fit import goodness
from jaxbc.inverse.fit.objectives.base import Misfit, deviance_terms
from jaxbc.inverse.fit.objectives.moments import Moments, excursion_flows
from jaxbc.inverse.fit.prior import Prior, stay_hypotheses, vertex_hypotheses
from jaxbc.inverse.fit.unknowns import Unknowns, log_ratios
from jaxbc.model.data import hidden_stay
from jaxbc.model.estimate import Estimate, Inexact, Status
from jaxbc.model.graph import Graph
from jaxbc.model.totals import Totals
from jaxbc.model.validation import first_status
from jaxbc.numerics.linalg import dot
from jaxbc.numerics.programs import program

TRUSTED = 4.0
"""A mean sets its own weight once its precision is well above this. Before, a low mean would weigh too much."""


@program("measured", "in_steps", "refine")
def solve(
    graph: Graph,
    known: Float[Array, "b"],
    totals: Totals,
    prior: Prior,
    status: Int[Array, ""],
    measured: bool,
    in_steps: bool,
    refine: int,
) -> Estimate:
    """By slot. ``measured`` says that ``known`` came from the log's own stays."""
    b, (phi, flow), (mean, precision) = graph.sensors, excursion_flows(graph), totals.means()
    degree = jnp.where(graph.degree > 0, graph.degree, 1)
    if in_steps:
        hypotheses = vertex_hypotheses(prior, log_ratios(graph, known), graph.degree[:b] > 0)
    else:
        hypotheses = stay_hypotheses(prior, jnp.log(hidden_stay(graph, totals)))
    guess = jnp.concatenate([known, degree[b:] * jnp.exp(hypotheses.centre)])

    design = (guess[b:, None, None] * phi[:, :, None] * phi[:, None]).reshape(len(phi), -1)
    time, trust, expected = jnp.ravel(mean[:, :b] * flow), precision[:, :b].ravel(), design.sum(0)
    usual = (trust * time + TRUSTED * expected) / (trust + TRUSTED)
    weight = trust / jnp.where(usual > 0, usual, jnp.inf) ** 2
    equations = Equations(dot(design * weight, design.T), dot(design, weight * (time - expected)))
    mu, posterior = relative_to(graph, guess, shrink(equations, hypotheses, prior, graph.unknown), in_steps)
    if refine:
        unknowns = Unknowns(graph, known, bounded=in_steps)
        mu, equations, posterior = scoring.refine(
            unknowns, Moments.of(totals), mu, posterior, hypotheses, prior, refine
        )

    # The counts do not depend on mu, so they test the weights.
    chance, counts = flow / degree[:b, None], totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    misfit = Misfit(*goodness.count_misfit(chance, counts, trials, deviance_terms(chance, counts, trials).loss))
    p_value = goodness.judge(misfit, jnp.zeros(()), graph.reached[:b].sum() ** 2)[0]
    status = first_status((status != Status.OK, status), (p_value < goodness.LEVEL, Status.MISFIT))
    variance = measured * (graph.degree[:b] > 0) / jnp.where(precision[:, b] > 0, precision[:, b], 1)
    inexact = Inexact(jnp.zeros(()), jnp.ones(()), jnp.array(False), jnp.array(measured or not in_steps))
    return with_error_bars(
        graph,
        mu,
        equations,
        posterior,
        variance,
        status,
        in_steps=in_steps,
        _inexact=inexact,
        _markov=jnp.array(False),
    )
