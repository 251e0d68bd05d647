"""Step 5 on a log. The time that excursions spend between two sensors is its right-hand side, with no controls."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.forward.graph import Graph
from jaxbc.inverse.control import refinement
from jaxbc.inverse.control.shrinkage import Equations, relative_to, shrink, with_error_bars
from jaxbc.inverse.likelihoods.moments import MomentLikelihood, excursion_flows
from jaxbc.inverse.likelihoods.testimony import testimony
from jaxbc.inverse.motion import Clock, Steps
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.unknowns import Unknowns, log_ratios
from jaxbc.model.estimate import Estimate, Inexact
from jaxbc.model.status import Status
from jaxbc.model.totals import Totals
from jaxbc.model.validation import first_status
from jaxbc.numerics.linalg import dot
from jaxbc.numerics.programs import program

PRIOR_PRECISION = 4.0
"""A mean sets its own weight once its precision is well above this. Before, a low mean would weigh too much."""


@program("in_steps", "measured", "refine")
def solve(
    graph: Graph,
    known: Float[Array, "b"],
    totals: Totals,
    prior: Prior,
    status: Int[Array, ""],
    in_steps: bool,
    measured: bool,
    refine: int,
) -> Estimate:
    """By slot. ``measured`` says that ``known`` came from the log's own stays."""
    b = graph.sensors
    motion = Steps() if in_steps else Clock.of(graph, totals)
    phi, flow = excursion_flows(graph)
    mean, precision = totals.means()
    degree = graph.divisor
    hypotheses = motion.hypotheses(prior, log_ratios(graph, known), graph.degree[:b] > 0)
    guess = jnp.concatenate([known, degree[b:] * jnp.exp(hypotheses.centre)])

    # time_jk = sum over x of guess_x (1 + z_x) phi_j(x) phi_k(x), each with the relative variance of its mean
    design = (guess[b:, None, None] * phi[:, :, None] * phi[:, None]).reshape(len(phi), -1)
    time = jnp.ravel(mean[:, :b] * flow)
    expected = design.sum(0)
    pair_precision = precision[:, :b].ravel()
    usual = (pair_precision * time + PRIOR_PRECISION * expected) / (pair_precision + PRIOR_PRECISION)
    weight = pair_precision / jnp.where(usual > 0, usual, jnp.inf) ** 2
    equations = Equations(dot(design * weight, design.T), dot(design, weight * (time - expected)))
    mu, posterior = relative_to(graph, guess, shrink(equations, hypotheses, prior, graph.unknown), in_steps)
    if refine:
        unknowns = Unknowns(graph, known, bounded=in_steps)
        mu, equations, posterior = refinement.refine(
            unknowns, MomentLikelihood.from_totals(totals), mu, posterior, hypotheses, prior, refine
        )

    is_misfit, may_miss_reads = testimony(graph, totals, None if measured else known, any_unit=False)
    status = first_status((status != Status.OK, status), (is_misfit, Status.MISFIT))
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
        unresolvable=may_miss_reads & (not in_steps),
        _inexact=inexact,
        _markov=jnp.array(False),
    )
