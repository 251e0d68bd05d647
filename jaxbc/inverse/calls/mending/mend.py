"""Where the network is wrong, and the estimate once it is mended."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxbc.basics.rounding import amount, counted, rounded, significant
from jaxbc.errors import InputError, MisfitWarning
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls import door
from jaxbc.inverse.calls.mending.search import Explanation, Search
from jaxbc.inverse.calls.mending.trials import edited, fit, weights_of
from jaxbc.inverse.calls.missed import misses, with_complete_reads
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import Options
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.conclusion import conclude
from jaxbc.inverse.stages.restarts import SUSPICION
from jaxbc.model import Data, Estimate, Network, Status, Visits
from jaxbc.model.arrays import PerSensor
from jaxbc.model.display import Cells, Display, displayed, short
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
        if len(self.edits) or int(self.estimate.status) != Status.MISFIT:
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
        A named tuple of the `edits`, the mended `network` and its `estimate`, with a `message`. The edits are a data
        frame of `source`, `target`, the `given` and the fitted `weight`, its 95% interval `low` to `high`, the
        `evidence`, which is the log of the likelihood ratio, and `rivals`, the pairs that would do about as well.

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
    searched = misses(request, "fit" if isinstance(data, Visits) else None, options)  # which must not pass for edges
    found = Search(searched.request, options).run()
    mended: Any = found and _mended(request, options, found)
    if not mended or not mended.estimate.fit.p_value > SUSPICION.stuck_p_value:
        mended = _mended(request, options, Explanation(fit(request, options, {}, None), [], []))
        mended = mended._replace(estimate=door.with_doubts(mended.estimate, Doubts(np.False_, np.True_)))
    if int(mended.estimate.status) == Status.MISFIT:
        warnings.warn(mended.estimate.message if len(mended.edits) else mended.message, MisfitWarning, stacklevel=3)
    return mended


def _mended(request: door.Request, options: Options, found: Explanation) -> Mended:
    """The whole fit, whose intervals reach to the rivals. An edge goes if the data allow 0 and little more."""
    given, labels, best = request.net, request.net.labels, found.best
    rows, weights, dropped = [], {}, []
    for (pair, weight), error, evidence in zip(best.weights.items(), best.errors, found.evidence, strict=True):
        before = weights_of(given).get(pair, 0.0)
        low, high = max(weight - 1.96 * error, 0), weight + 1.96 * error
        if weight < STANDARD_ERRORS * error and high < TOLERANCE * before:
            weight = low = 0.0
            dropped.append(pair)
        else:
            weights[pair] = weight
        others = dict.fromkeys(x for rival in found.rivals if pair not in rival.weights for x in rival.weights)
        rivals = [(labels[x], labels[y]) for x, y in others if (x, y) not in best.weights]
        rows.append([labels[pair[0]], labels[pair[1]], before, weight, low, high, evidence, rivals])
    edits = pd.DataFrame(rows, columns=COLUMNS).sort_values("evidence", ascending=False, ignore_index=True)

    net = edited(given, weights, dropped)
    if isinstance(request.data, Visits):  # the edits decide which moves are forbidden, and so whether reads are missed
        request = replace(
            misses(replace(request, net=net, data=recut(request.data, net)), None, options).request, net=given
        )
    _, _, _, layout, problem, minima = fit(request, options, weights, best.mu, dropped)
    for rival in (best, *found.rivals):
        values = np.log(layout.pack(rival.mu, 1)) - np.log(
            [[1], [rival.mu[net.structure.neighbours > 0].sum()]], dtype=request.dtype
        )
        minima = minima._replace(rivals=minima.rivals.joined(values, *np.array([[0], [1]], request.dtype)))
    estimate = door.with_doubts(
        jax.device_put(door.restore(layout, conclude(problem, minima))), kind_of(request.data).doubts()
    )
    return Mended(edits, net.with_weights(estimate.weights), with_complete_reads(estimate, request.data))
