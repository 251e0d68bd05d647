"""Where the network is wrong, and the estimate once it is mended."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxbc.basics.rounding import amount, counted, rounded, significant
from jaxbc.errors import InputError, MisfitWarning
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls import door
from jaxbc.inverse.calls.mending.search import Search
from jaxbc.inverse.calls.mending.trials import ByPair, Trial, edited, fit, weights_of
from jaxbc.inverse.calls.missed import misses
from jaxbc.inverse.likelihoods.base import Chain, kind_of
from jaxbc.inverse.methods import Options
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.conclusion import conclude
from jaxbc.inverse.stages.restarts import SUSPICION, reported
from jaxbc.model import Data, Estimate, Network, Status, Visits
from jaxbc.model.arrays import PerSensor
from jaxbc.model.display import Cells, Display, displayed, short
from jaxbc.model.estimate import standard_errors
from jaxbc.model.status import STANDARD_ERRORS, TOLERANCE
from jaxbc.model.visits import recut
from jaxbc.numerics.arrays import is_plain
from jaxbc.numerics.guest import entry_point
from jaxbc.timelines.records import Doubts

COLUMNS = ["source", "target", "given", "weight", "low", "high", "evidence", "rivals"]


def edits_table(edits: pd.DataFrame) -> Cells:
    """With few digits. A 95% interval is about four standard errors wide."""
    cells = {x: list(map(significant if x == "given" else short, edits[x])) for x in COLUMNS[:3]}
    cells |= {x: list(map(rounded, edits[x], (edits["high"] - edits["low"]) / 4)) for x in COLUMNS[3:6]}
    rivals = [", ".join(f"{short(x)} – {short(y)}" for x, y in pairs) for pairs in edits["rivals"]]
    return cells | {"evidence": [amount(round(x)) for x in edits["evidence"]], "rivals": rivals}


@displayed
class Mended(NamedTuple):
    """What ``mend`` returns."""

    edits: pd.DataFrame
    network: Network
    estimate: Estimate

    @property
    def message(self) -> str:
        """What was found, in words."""
        if len(self.edits) or int(self.estimate.status) < Status.MISFIT:
            doubt = " A rival may be the true edit in place of the one shown." * any(self.edits["rivals"])
            return f"The data ask for {counted(len(self.edits), 'edit') if len(self.edits) else 'no edit'}.{doubt}"
        return (
            "No few edits explain the data, so nothing was edited. A vertex may be missing, a known mu wrong, or all "
            'the weights rough, which reconstruct allows for with weight_spread="fit" (--weight-spread fit).'
        )

    def _display(self) -> Display:
        cells = edits_table(self.edits) if len(self.edits) else {}
        return Display(f"Mended: {self.network.structure.summary}", self.message, cells, len(self.edits))


@entry_point
def mend(net: Network, mu_observed: PerSensor | None, data: Data, *, prior: Prior | bool | None = True) -> Mended:
    """Find the few pairs whose weight the data contradict: an edge that is missing, not there, or of another weight.

    All other weights are taken as exact. If no few edits explain the data, none is made and a `MisfitWarning` says so.

    Args:
        net: The network as it is believed to be, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), or None to fit it too.
        data: First-passage histograms, or a log in steps or in clock time.
        prior: As for `reconstruct`.

    Returns:
        A named tuple of the `edits` as a data frame, the mended `network` and its `estimate`, with a `message`.

    Raises:
        InputError: If the input is not valid or is traced, or the problem is too large.

    Examples:
        >>> jaxbc.mend(net.with_weights([0.5, 1.0]), [2.0], data).edits[["source", "target"]].to_numpy().tolist()
        [[0, 1]]
    """
    kind = kind_of(data)
    kind.require_likelihood()
    known = door.require_problem(net, mu_observed, kind, feasible=False)
    exact: Any = None if known is None else np.zeros(1)  # as measurements, so that a sensor's degree may be wrong
    request = door.Request(net, known, data, door.require_prior(prior, kind.MOTION.is_bounded), known_spread=exact)
    if not is_plain(request):
        raise InputError("mend changes the edges of a network, so it cannot run under jit, vmap or grad")
    layout = Layout.of(net)
    options = Options("markov" if kind_of(kind.in_slots(layout)).may_be_markov(layout.unweighted.slots) else "any")
    if request.extent(options).is_large:
        raise InputError("this problem is too large to mend; use fewer steps or sensors, or a part of the network")
    options = options._replace(matrix_free=False)
    request = misses(request, "fit" if isinstance(data, Visits) else None, options).request  # lest they pass for edges
    search = Search(request, options)
    as_given = search.fit({}, None)
    found = search.run(as_given)
    mended: Any = found and _mended(request, options, *found)
    if not mended or not mended.estimate.fit.p_value > SUSPICION.stuck_p_value:
        mended = _mended(request, options, as_given, {}, [])
        mended = mended._replace(estimate=door.with_doubts(mended.estimate, Doubts(np.False_, np.True_)))
    if int(mended.estimate.status) == Status.MISFIT:
        warnings.warn(mended.estimate.message if len(mended.edits) else mended.message, MisfitWarning, stacklevel=3)
    return mended


def _mended(request: door.Request, options: Options, best: Trial, evidence: ByPair, rivals: list[Trial]) -> Mended:
    """The whole fit, whose intervals reach to the rivals. An edge goes if the data allow 0 and little more."""
    given = weights_of(request.net)
    dropped = [x for x, w in best.weights.items() if w < STANDARD_ERRORS * best.errors[x] < TOLERANCE * given.get(x, 0)]
    kept = {pair: w for pair, w in best.weights.items() if pair not in dropped}
    net = edited(request.net, kept, dropped)
    weights, errors, _, layout, problem, minima = fit(request, options, kept, best.mu, dropped)
    for rival in (best, *rivals):
        values = reported(Chain(problem.unknowns.graph, layout.pack(rival.mu, 1), 0, False))
        minima = minima._replace(rivals=minima.rivals.joined(values, jnp.zeros(1), jnp.ones(1)))
    estimate: Any = jax.device_put(door.restore(layout, conclude(problem, minima)))

    rows = []
    for pair in sorted(evidence, key=lambda x: -evidence[x]):
        weight, reach = weights.get(pair, 0.0), standard_errors(0.95) * (best.errors | errors)[pair]
        others = dict.fromkeys(x for rival in rivals if pair not in rival.weights for x in rival.weights)
        ends, *named = ((net.labels[x], net.labels[y]) for x, y in (pair, *(x for x in others if x not in evidence)))
        interval = max(weight - reach, 0.0), weight + reach
        rows.append([*ends, given.get(pair, 0.0), weight, *interval, evidence[pair], named])
    if isinstance(log := request.data, Visits):  # the edits decide which of its rows are forbidden
        estimate = door.with_doubts(estimate, (recut(log._records, net)._with_misses if log._records else log)._doubts)
    return Mended(pd.DataFrame(rows, columns=COLUMNS), net.with_weights(estimate.weights), estimate)
