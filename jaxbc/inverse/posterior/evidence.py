"""From the totals of a log to the arrays that the posterior's density takes."""

import numpy as np

from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.moments import CROSSINGS
from jaxbc.inverse.posterior.model import HYPERPRIOR, Evidence
from jaxbc.inverse.prior import Clock, Prior
from jaxbc.model.network import Network
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Numbers
from jaxbc.timelines.excursions import ways_between

PAIRS_AT_ONCE = 64
"""The list of pairs is padded to a multiple of this, so that most sets of sensors on a graph share a program."""
WIDEST = 3.0
"""A posterior needs a prior. This spread, which allows stays to differ by five decades, stands for none."""


def _both_ways(totals: Totals) -> Totals:
    """Book the excursions between two sensors on the upper of their two entries."""

    def folded(table: Numbers) -> np.ndarray:
        pairs = table[:, :-1]
        return np.column_stack([np.triu(pairs) + np.tril(pairs, -1).T, table[:, -1]])

    # Unfinished time goes to its source's pairs first, as folding would lose the source.
    stretch = totals.means()[0] * totals.number / np.where(totals.time > 0, totals.time, 1)
    tables = totals.number, totals.lasting, totals.time * stretch, totals.squares * stretch**2
    return Totals._make([*map(folded, tables), 0 * totals.unfinished])


def evidence_of(net: Network, totals: Totals, prior: Prior) -> tuple[Evidence, float]:
    """The evidence, and the unit of its times."""
    layout = Layout.of(net, pad=False)
    b = layout.sensors
    graph = layout.graph(np.asarray(net.weights, float))
    unit = float(np.exp(Clock.of(graph, totals, np).log_hidden_stay) if prior.ratio is None else prior.ratio)
    totals = _both_ways(totals)
    mean, precision = totals.means()

    one, other = np.triu_indices(b)
    is_possible = np.logical_or(*ways_between(net.structure, one, other))
    size = min(-(-is_possible.sum() // PAIRS_AT_ONCE) * PAIRS_AT_ONCE, len(one))
    order = np.argsort(~is_possible, kind="stable")[:size]
    one = one[order]
    other = other[order]
    counts = totals.number[one, other] / CROSSINGS

    ends = layout.slot[net.edges]
    adjacency = np.zeros((layout.size,) * 2)
    adjacency[ends[:, 0], ends[:, 1]] = adjacency[ends[:, 1], ends[:, 0]] = 1
    averaging = adjacency / np.maximum(adjacency.sum(1, keepdims=True), 1)
    smoother = np.linalg.inv((1 + HYPERPRIOR.smoothing) * np.eye(layout.size) - HYPERPRIOR.smoothing * averaging)
    evidence = Evidence(
        ends=ends,
        weights=np.asarray(graph.weights),
        is_reached=np.asarray(graph.reached),
        smoother=smoother / np.linalg.norm(smoother, axis=1, keepdims=True),
        pairs=np.column_stack([one, other]),
        is_pair=is_possible[order],
        counts=counts,
        log_duration=np.log(np.where(precision[one, other] > 0, mean[one, other] / unit, 1)),
        duration_precision=precision[one, other],
        log_stay=np.log(np.where(precision[:, b] > 0, mean[:, b] / unit, 1)),
        stay_precision=precision[:, b],
        stay_spread=np.float64(np.nan if prior.spread is None else min(float(prior.spread), WIDEST)),
        centre_spread=np.float64(HYPERPRIOR.centre if prior.ratio is None else 0),
    )
    return evidence, unit
