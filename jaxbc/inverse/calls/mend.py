"""Where the network is wrong, and the estimate once it is mended."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbc.errors import InputError, MisfitWarning
from jaxbc.forward.layout import Layout, padded_hidden, padded_size
from jaxbc.inverse.calls import door
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.calls.missed import misses
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.mending.search import Explanation, Search
from jaxbc.inverse.mending.trials import MOST_FREE, Pair, Trial, Weights, completed, edited, freed, units, weights_of
from jaxbc.inverse.methods import LikelihoodFit, Options
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.conclusion import conclude
from jaxbc.inverse.stages.descent import Dense, Minimum, descend
from jaxbc.inverse.stages.problem import Problem
from jaxbc.inverse.stages.restarts import SUSPICION, restart
from jaxbc.model import Data, Estimate, Network, Status, Visits
from jaxbc.model.arrays import PerSensor, real_array
from jaxbc.model.mended import Mended
from jaxbc.model.status import STANDARD_ERRORS, TOLERANCE
from jaxbc.model.visits import require_records, visits_of
from jaxbc.numerics.arrays import is_plain
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program
from jaxbc.timelines.stays import tally

TRIAL_ITERATIONS = 40
"""A fit that needs more is crawling along a valley, and gains too little there to change its rank."""
RESTARTS = 4
"""For the network as it is given, so that a local minimum is not taken for a wrong edge."""
_minima = program()(restart)  # as one program, which halves the time of a small fit
STAYS = ["markov"]
_chain_of = program(bookkeeping=True)(lambda best, problem: best.chain(problem))


@entry_point
def mend(net: Network, mu_observed: PerSensor | None, data: Data, *, prior: Prior | bool | None = True) -> Mended:
    """Find the few pairs whose weight the data contradict: an edge that is missing, is not there, or has another weight.

    All other weights are taken as exact. About one right network in a hundred gets an edit. If no few edits explain
    the data, nothing is edited and a `MisfitWarning` says so. It cannot be traced.

    Args:
        net: The network as it is believed to be, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), or None to fit it too.
        data: First-passage histograms, a log in steps, or one in clock time whose stays are exponential.
        prior: As for `reconstruct`.

    Returns:
        A named tuple of the `edits`, the mended `network` and its `estimate`, with a `message` that sums it up. The
        edits are a data frame: the labels `source` and `target`, the `given` weight and the fitted `weight` with its
        95% interval `low` to `high`, the `evidence`, which is the log of the odds that the data give against the given
        weight, and `rivals`, a list of the pairs that would explain the data about as well in its place.

    Raises:
        InputError: If the input is not valid or is traced, the network is too large, or a log's stays have a memory.

    Examples:
        >>> jaxbc.mend(net.with_weights([0.5, 1.0]), [2.0], data).edits[["source", "target"]].to_numpy().tolist()
        [[0, 1]]
    """
    kind = kind_of(data)
    kind.require_likelihood()
    known = door.require_problem(net, mu_observed, kind, feasible=False)
    exactly: Any = (
        None if known is None else np.zeros(1)
    )  # a measurement, so that a degree may be wrong at a sensor too
    request = Request(net, known, data, door.require_prior(prior, kind.MOTION.is_bounded), known_spread=exactly)
    if not is_plain(request):
        raise InputError("mend changes the edges of a network, so it cannot run under jit, vmap or grad")
    if request.extent(Options()).is_large:
        raise InputError("this problem is too large to mend; use fewer steps or sensors, or a part of the network")
    searched = request
    if isinstance(data, Visits):
        require_records(data, "mend")
        layout = Layout.of(net)
        if STAYS[0] == "markov" and not kind_of(kind.in_slots(layout)).may_be_markov(layout.unweighted.slots):
            raise InputError("the stays in this log are not exponential, so mend could not keep false edits rare")
        searched = misses(request, "fit", Options()).request  # missed reads must not pass for edges

    found = Search(net, partial(_trial, searched)).run()
    mended = None if found is None else _mended(request, found)
    if mended is None or len(mended.edits) and not mended.estimate.fit.p_value > SUSPICION.stuck_p_value:
        mended = Mended(_edits(net, None), *_concluded(request, {}, None))
    if int(mended.estimate.status) == Status.MISFIT:
        warnings.warn(mended.estimate.message if len(mended.edits) else mended.message, MisfitWarning, stacklevel=3)
    return mended


def _posed(
    request: Request, weights: Weights, mu: Any, options: Options, dropped: Sequence[Pair] = ()
) -> tuple[Layout, Problem, LikelihoodFit]:
    """The fit from this mu, with these weights free."""
    own = replace(request, net=edited(request.net, weights, dropped), start=mu)
    hidden = padded_hidden(len(request.net.hidden)) + 1  # with a slot for a missing vertex
    layout = Layout.shared(own.net.structure, padded_size(len(own.net.observed)), hidden, fitted_edges=False)
    packed = door.pack(layout, own, np.int32(Status.OK))
    method = LikelihoodFit.of(own.extent(options._replace(stays=STAYS[0], matrix_free=False)), layout, own.dtype, False)
    problem = method.problem(packed._replace(graph=completed(packed.graph, len(own.net.edges))))
    problem = freed(problem, layout, list(weights), units(request.net, list(weights)), MOST_FREE)
    return layout, problem, replace(method, curvature=Dense.blank(len(problem.start), own.dtype))


def _trial(request: Request, weights: Weights, mu: Float[np.ndarray, "n"] | None) -> Trial:
    restarts = 0 if weights else RESTARTS
    layout, problem, method = _posed(request, weights, mu, Options(restarts=restarts, iterations=TRIAL_ITERATIONS))
    best = _minima(problem, method.curvature, method.policy).best
    chain = jax.device_get(_chain_of(best, problem.without_data()))
    fitted = dict(zip(weights, chain.graph.weights[chain.chosen].clip(0).tolist(), strict=False))
    return Trial(fitted, layout.unpack(chain.mu), layout, problem, best)


def _edits(given: Network, found: Explanation | None) -> pd.DataFrame:
    """By pair, the strongest first. An edge goes if the data allow 0, and rule out all but a small part of its weight."""
    columns = ["source", "target", "given", "weight", "low", "high", "evidence", "rivals"]
    if found is None:
        return pd.DataFrame(columns=columns)
    best = found.best
    part = best.problem.unknowns.edges
    errors = np.sqrt(np.diag(best.best.covariance))[part]
    rows = {}
    for pair, x, error, unit in zip(
        best.weights, np.asarray(best.best.x)[part], errors, units(given, list(best.weights))
    ):
        weight, low, high = unit * np.expm1(np.maximum(x + np.array([0, -1.96, 1.96]) * error, 0))
        before = weights_of(given).get(pair, 0.0)
        if x < STANDARD_ERRORS * error and high < TOLERANCE * before:
            weight = low = 0.0
        others = [new for rival in found.rivals if pair not in rival.weights for new in rival.weights]
        rivals = [tuple(given.labels[end] for end in new) for new in dict.fromkeys(others) if new not in best.weights]
        rows[pair] = [*(given.labels[end] for end in pair), before, weight, low, high, found.evidence[pair], rivals]
    return pd.DataFrame(rows.values(), pd.Index(rows, tupleize_cols=False), columns).sort_values(
        "evidence", ascending=False
    )


def _mended(request: Request, found: Explanation) -> Mended:
    edits = _edits(request.net, found)
    dropped = list(edits.index[edits["weight"] == 0])
    weights = {pair: w for pair, w in found.best.weights.items() if pair not in dropped}
    rivals = [rival.mu for rival in (found.best, *found.rivals)]
    return Mended(edits.reset_index(drop=True), *_concluded(request, weights, found.best.mu, dropped, rivals))


def _concluded(
    request: Request, weights: Weights, mu: Any, dropped: Sequence[Pair] = (), rivals: Sequence[np.ndarray] = ()
) -> tuple[Network, Estimate]:
    """The whole fit, with its restarts. Its intervals reach to the mu of other explanations."""
    net = edited(request.net, weights, dropped)
    if isinstance(request.data, Visits):  # the edits decide which moves are forbidden
        with warnings.catch_warnings(action="ignore"):
            log = visits_of(net, tally(net.structure, require_records(request.data, "mend"), "row {}".format))
        request = replace(misses(replace(request, net=net, data=log), None, Options()).request, net=request.net)
    layout, problem, method = _posed(request, weights, mu, Options(), dropped)
    found = _minima(problem, method.curvature, method.policy)
    for other in rivals:
        values = np.log(
            layout.pack(other, 1) / np.array([[1], [other[net.structure.neighbours > 0].sum()]], other.dtype)
        )
        found = found._replace(rivals=found.rivals.joined(values, np.zeros(1), np.ones(1)))
    estimate = jax.device_put(door.restore(layout, conclude(problem, found)))
    estimate = door.with_doubts(estimate, kind_of(request.data).doubts())
    return net.with_weights(estimate.weights), estimate
