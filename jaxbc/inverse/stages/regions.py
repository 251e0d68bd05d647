"""Restarts for a large network, whose fits are compared region by region.

Each start ends in a poor minimum somewhere, so the better fit overall is seldom better everywhere. Two minima differ
in a few clusters of vertices, and the sensors nearest to a cluster tell which is right there. If some regions favour
the trial and some the best fit, the next trial starts from their merger.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.layout import Graph
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Misfit
from jaxbc.inverse.stages.descent import State
from jaxbc.inverse.stages.problem import Problem
from jaxbc.inverse.stages.restarts import Minima, Rivals, Start, Trial, drawn, overall_lead, start_from, with_loser
from jaxbc.numerics.arrays import Flag, Scalar, pytree, select

LEAST_APART = 0.03
"""Two fits agree at a vertex if theta differs by less, or by less than two standard errors."""


def around(graph: Graph, values: Int[Array, "n"]) -> Int[Array, "n"]:
    """The greatest value at each vertex and its neighbours."""
    return values.at[graph.ends.ravel()].max(values[graph.ends[:, ::-1].ravel()])


def regions(graph: Graph, marked: Bool[Array, "n"]) -> Int[Array, "n"]:
    """Number the clusters of marked vertices from 1, and give every vertex the number of the nearest."""
    member = around(graph, marked.astype(jnp.int32)) > 0

    def flood(labels: Int[Array, "n"], joining: bool) -> Int[Array, "n"]:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = jnp.where(member if joining else state[0] == 0, around(graph, state[0]), state[0])
            return new, jnp.any(new != state[0])

        return lax.while_loop(lambda state: state[1], step, (labels, jnp.array(True)))[0]

    return flood(flood(member * jnp.arange(1, len(member) + 1), True), False)


def regional_sum(
    graph: Graph, marked: Bool[Array, "n"], on_pairs: Float[Array, "b b"], on_vertices: Float[Array, "n"]
) -> Float[Array, "n"]:
    """At each vertex, the sum over its region. A pair counts half at each of its ends."""
    labels = regions(graph, marked)
    values = on_vertices.at[: graph.sensors].add((on_pairs.sum(0) + on_pairs.sum(1)) / 2)
    return jax.ops.segment_sum(values, labels, len(labels) + 1)[labels]


def _regional_lead(problem: Problem, found: Minima, trial: Trial) -> tuple[Float[Array, "n"], Flag]:
    """By how much the trial leads in each slot's region, and whether some regions favour each of the two."""
    assert trial.misfit is not None
    unknowns = problem.unknowns
    best = found.best
    differs = (trial.point.x - best.point.x) ** 2 > jnp.maximum(4 * best.covariance, LEAST_APART**2)
    by_prior = best.objective.penalty(best.point.x) - best.objective.penalty(trial.point.x)
    by_slot = jax.ops.segment_sum(jnp.stack([differs, by_prior], 1), unknowns.slots(), len(unknowns.graph.reached))
    is_marked = by_slot[:, 0] > 0
    dispersion = best.objective.hyperparameters.dispersion(jnp.minimum(trial.point.loss, best.point.loss))
    by_data = (found.check.misfit.deviance - trial.misfit.deviance) / (2 * dispersion)
    lead = regional_sum(unknowns.graph, is_marked, by_data, by_slot[:, 1])
    return lead, jnp.any(is_marked & (lead > 0)) & jnp.any(is_marked & (lead < 0))


@pytree
class RegionalRestarts:
    """A ``Policy``: first whole starts, and then repairs of what lies beside the poorly fitted sensors."""

    whole_starts: Int[Array, ""]
    merger: Float[Array, "p"]
    """The better of the last trial and the best fit, in each region."""
    is_due: Flag
    """Whether the next trial starts from that."""
    is_merging: Flag
    """Whether the present one did. It then holds no rival that is not known."""

    @staticmethod
    def blank(whole_starts: int, size: int, dtype: np.dtype) -> "RegionalRestarts":
        """Before the first start."""
        blanks = np.int32(whole_starts), np.zeros(size, dtype), np.False_, np.False_
        return RegionalRestarts(*blanks)  # type: ignore[arg-type]

    def abandons(self, problem: Problem, found: Minima, trial: State) -> tuple[Flag, Flag]:
        """Never: a trial may lag overall and still win a region."""
        return jnp.array(False), jnp.array(False)

    def trial_misfit(self, problem: Problem, x: Float[Array, "p"]) -> Misfit:
        return problem.misfit(x)

    def compare(self, problem: Problem, found: Minima, trial: Trial) -> tuple["RegionalRestarts", Rivals, Scalar]:
        best = found.best
        lead, is_divided = _regional_lead(problem, found, trial)
        merger = jnp.where(lead[problem.unknowns.slots()] > 0, trial.point.x, best.point.x)
        policy = replace(self, merger=merger, is_due=is_divided & ~self.is_merging)
        rivals = select(self.is_merging, found.rivals, with_loser(problem, found, trial, lead))
        return policy, rivals, jnp.where(policy.is_due, 0, overall_lead(best, trial.point))

    def reopened(self, starts: Int[Array, ""]) -> "RegionalRestarts":
        return self

    def next_start(self, problem: Problem, found: Minima) -> tuple["RegionalRestarts", Start]:
        best = found.best
        check = found.check
        attempt = found.starts
        graph = problem.unknowns.graph
        by_chance = jnp.sqrt(2 * jnp.log(problem.pairs) + 1)  # about the greatest of so many normal scores
        is_poor = jnp.maximum(check.scores, check.scores.T).max(0) > by_chance
        is_beside = around(graph, jnp.pad(is_poor, (0, len(graph.unknown))).astype(jnp.int32))[graph.sensors :] > 0
        is_whole = (attempt <= self.whole_starts) | ~is_beside.any()
        fresh = drawn(problem, best, jnp.where(is_whole, attempt - 1, attempt))[0]
        theta = jnp.where(is_whole | is_beside, fresh, best.point.x[problem.unknowns.hidden])
        allowed = jnp.where(check.fails(problem, goodness.LEVEL), problem.budget.if_stuck, problem.budget.if_passing)
        is_wanted = (attempt <= allowed) & best.converged & graph.unknown.any()
        x = jnp.where(self.is_due, self.merger, start_from(problem, best, theta, is_whole))
        is_anchored = (attempt > 1) & (attempt <= problem.budget.from_afar) & ~self.is_due
        policy = replace(self, is_due=jnp.array(False), is_merging=self.is_due)
        return policy, Start(
            x, is_wanted | self.is_due, found.suspected, is_further=~self.is_due, is_anchored=is_anchored
        )
