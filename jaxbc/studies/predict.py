"""The errors that an experiment will have, worked out before it is run."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.basics.rounding import rough_percent
from jaxbc.basics.structure import Structure
from jaxbc.basics.types import ArrayInput
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.graph import Graph
from jaxbc.forward.layout import Layout
from jaxbc.forward.passage import arrivals, require_walk
from jaxbc.inverse.calls.door import require_prior
from jaxbc.inverse.information import planned
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import is_large, jacobian_work
from jaxbc.inverse.prior import BELIEFS, Prior
from jaxbc.inverse.stages import sketch
from jaxbc.inverse.symmetry import alike_gap, colours
from jaxbc.inverse.unknowns import Unknowns, log_ratios, point_and_fisher, theta_at
from jaxbc.model.arrays import WeightSpread, real_array
from jaxbc.model.display import Display, displayed, short, shown_rows
from jaxbc.model.network import Network, host_degree
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.status import Status
from jaxbc.model.validation import require_mu, require_network, require_spread
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.host import padded
from jaxbc.numerics.programs import program

MOST = 1e15
"""More walks than this count as no number of walks."""
WORK, MOST_DRAWS = 1e10, 16
"""A prediction averages as many draws of mu as these multiplications pay for; more would change it little."""


def planning_prior(prior: Prior | None) -> tuple[float, float]:
    """The ratio and spread to plan for. The default spread is the one that the fit starts from."""
    ratio, spread = require_prior(prior or Prior())
    return 1.5 if ratio is None else float(ratio), BELIEFS.typical_spread if spread is None else float(spread)


def planning_spreads(net: Network, weight_spread: WeightSpread) -> Float[np.ndarray, "edges"] | None:
    """The spread of each log weight to plan for; None if they are exact. One that is to be learnt is taken as rough."""
    is_learnt = isinstance(weight_spread, str) and weight_spread == "fit"
    spreads = require_spread("weight_spread", BELIEFS.rough_weights if is_learnt else weight_spread, len(net.edges))
    return None if spreads is None else np.broadcast_to(np.asarray(spreads), len(net.edges))


def unknown_count(net: Network, spreads: Float[np.ndarray, "edges"] | None) -> int:
    """With uncertain weights, mu at the sensors is fitted too."""
    return len(net.structure.unknown) + (0 if spreads is None else len(net.observed) + len(net.edges))


def plausible_mu(net: Network, ratio: float, spread: float, seed: int) -> Shaped[np.ndarray, "n"]:
    """A draw from the prior, reflected at the bound."""
    degree = host_degree(net)
    theta = np.abs(np.random.default_rng(seed).normal(np.log(ratio), spread, len(degree)))
    return np.where(degree > 0, degree, 1) * np.exp(theta)


@displayed
@dataclass(frozen=True, eq=False)
class Prediction:
    """Errors are posterior standard deviations of log mu, which are relative errors while they are small.

    With uncertain weights they are those of each vertex's share of the total.
    """

    amount: float
    """The walks for each pair, or the steps of log, that were planned."""
    spread: float
    """The error without any data."""
    structure: Structure
    _values: Shaped[np.ndarray, "draws p"] = field(repr=False)
    """The information in a unit of data along each of its axes, over that of the prior."""
    _shares: Shaped[np.ndarray, "draws m p"] = field(repr=False)
    """The prior's variance at each vertex, by axis."""
    _swapped: Shaped[np.ndarray, "m"] = field(repr=False)

    def _display(self) -> Display:
        structure = self.structure
        rows = shown_rows(structure.size)
        cells = {
            "vertex": [short(structure.labels[x]) for x in rows],
            "status": ["observed" if x in structure.observed else "hidden" for x in rows],
            "error": list(map(rough_percent, self.errors()[rows])),
        }
        sentences = (
            f"With {self.amount:,.0f} walks a pair or steps of log, the error at the hidden vertices is "
            f"{rough_percent(self.error())}. With no data it is {self.spread:.0%}."
        )
        return Display(f"Prediction: {structure.summary}", sentences, cells, structure.size)

    def errors(self, amount: float | None = None) -> Shaped[np.ndarray, "n"]:
        """The error at each vertex with ``amount`` of data, by default the planned one."""
        precision = min(self.amount if amount is None else amount, MOST) * self._values + 1
        variance = np.einsum("dxk,dk->x", self._shares, 1 / precision) / len(precision)
        errors = np.full(self.structure.size, self.spread)
        errors[self.structure.observed] = 0
        errors[self.structure.unknown] = np.sqrt(np.maximum(variance, self._swapped * self.spread**2))
        return errors

    def error(self, amount: float | None = None) -> float:
        """The root mean square of ``errors`` over the hidden vertices."""
        hidden = self.errors(amount)[self.structure.hidden]
        return float(np.sqrt(np.mean(hidden**2))) if hidden.size else 0.0

    def needed(self, precision: float, *, each: bool = False) -> Any:
        """The least amount of data that brings ``error`` down to ``precision``; infinite if none would.

        With ``each``, an array of the amounts that each vertex needs.
        """
        if not 0 < precision < np.inf:
            raise InputError(f"precision must be a positive relative error such as 0.01, not {precision}")
        amounts = np.geomspace(1, MOST, 151)
        errors = np.array([self.errors(amount) if each else [self.error(amount)] for amount in amounts])
        reached = np.array([np.interp(-precision, -curve, np.log(amounts), right=np.inf) for curve in errors.T])
        needed = np.where(errors[0] == 0, 0, np.ceil(np.exp(reached)))
        return needed if each else float(needed[0])


@entry_point
def predict(
    net: Network,
    mu: Shaped[ArrayInput, "n"] | None = None,
    *,
    steps: int = 31,
    walks: float = 10**6,
    length: float | None = None,
    prior: Prior | None = None,
    weight_spread: WeightSpread = 0,
) -> Prediction:
    """Predict the errors of `reconstruct` before anything is measured.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: A guess at the truth, (n,). Without one, the prediction is an average over draws from `prior`.
        steps: The horizon: for how many steps a walk is followed.
        walks: The number of walks for each ordered pair of observed vertices.
        length: The steps of a log. If it is given, the prediction is for that log and not for histograms.
        prior: The prior to plan for.
        weight_spread: As for `reconstruct`. With it, mu at the sensors is taken as unknown too.

    Returns:
        A prediction. Its `errors(amount)` are standard deviations of log mu, (n,), and so relative errors while they
        are small. `error(amount)` is their root mean square over the hidden vertices, and `needed(precision)` the walks
        or steps that bring it down to `precision`.

    Raises:
        InputError: If the input is not valid, or the network is too large to plan for.

    Examples:
        >>> plan = jaxbc.predict(net, mu, steps=9, walks=10**4)
        >>> plan.error(10**6) < plan.error()
        True
    """
    require_network(net)
    structure = net.structure
    (ratio, spread) = planning_prior(prior)
    amount = float(whole_number("walks", walks) if length is None else whole_number("length", length))
    m = len(structure.unknown)
    typical = plausible_mu(net, ratio, 0, 0) if mu is None else np.asarray(require_mu(net, mu))
    steps = require_walk(net, typical, steps)[1]
    if length is not None:  # long enough for nearly all excursions
        steps = int(np.clip(2 ** np.ceil(np.log2(12 * typical.sum() / typical[net.observed].sum())), 16, 512))
    spreads = planning_spreads(net, weight_spread)
    if (count := unknown_count(net, spreads)) > sketch.SKETCHING.whole:
        what = "hidden vertices" if spreads is None else "vertices and uncertain weights"
        raise InputError(
            f"predicting takes at most {sketch.SKETCHING.whole:,} {what}, not {count:,}. Use a sweep instead."
        )
    if not m:
        return Prediction(amount, spread, structure, np.zeros((1, 0)), np.zeros((1, 0, 0)), np.zeros(0))
    draws = int(np.clip(WORK / jacobian_work(structure, steps, count), 1, MOST_DRAWS))
    cases = [typical] if mu is not None else [plausible_mu(net, ratio, spread, seed) for seed in range(draws)]
    axes = [_axes(net, x, _experiment(net, x, steps, length is not None), spread, spreads) for x in cases]
    classes = colours(net, alike_gap(0 if spreads is None else spreads.max()))
    swapped = 1 - 1 / np.bincount(classes)[classes[structure.unknown]]
    values, shares = map(np.array, zip(*axes, strict=True))
    return Prediction(amount, spread, structure, values, shares, swapped)


def _experiment(net: Network, mu: Float[np.ndarray, "n"], steps: int, log: bool) -> Passages | Sightings:
    """One walk for each pair, or one step of a stationary log, without counts."""
    b = len(net.observed)
    values = np.asarray(real_array("mu", mu))
    empty: Any = np.zeros((steps, b, b), values.dtype)
    if not log:
        return Passages(empty, empty[0] + 1)
    ending = np.asarray(arrivals(net, values, np.array(Status.OK, np.int32), steps, True)).sum(2)
    going = 1 - np.cumsum(ending, 0) + ending
    visits = values[net.observed] / (values.sum() - values[net.structure.unreachable].sum())
    return Sightings(empty, visits * np.where(going > 1e3 * epsilon(), going, 0), ())


def _axes(
    net: Network,
    mu: Float[np.ndarray, "n"],
    data: Passages | Sightings,
    spread: float,
    spreads: Float[np.ndarray, "edges"] | None,
) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "m p"]]:
    """The fields of a ``Prediction`` for one mu."""
    large = is_large(net.structure, data.steps, unknown_count(net, spreads))
    values = np.asarray(real_array("mu", mu))
    layout = Layout.of(net, pad=not large, fitted_edges=spreads is not None)
    edge_scale = None if spreads is None else padded(spreads, (layout.edges,))
    given = layout.graph(net.weights), layout.pack(values, 1), kind_of(data).in_slots(layout), edge_scale
    fisher, widths, in_log_mu = jax.device_get(_information(*given, spread, large))
    information, axes = np.linalg.eigh(widths[:, None] * np.asarray(fisher, float) * widths)
    information[information <= 8 * epsilon() * information[-1]] = 0
    effect = widths[:, None] * axes
    if in_log_mu is not None:
        effect = in_log_mu.T @ effect
        effect = (effect - layout.pack(values / values.sum()) @ effect)[layout.sensors :]
    return information, effect[: len(net.structure.unknown)] ** 2


@program("is_large")
def _information(
    graph: Graph,
    mu: Float[Array, "n"],
    data: Passages | Sightings,
    edge_scale: Float[Any, "edges"] | None,
    spread: float,
    is_large: bool,
) -> tuple[Float[Array, "p p"], Float[Array, "p"], Float[Array, "p n"] | None]:
    """The Fisher matrix, the prior's spreads and, with uncertain weights, what each unknown does to log mu."""
    b = graph.sensors
    unknowns = Unknowns(graph, mu[:b] if edge_scale is None else None, edge_scale=edge_scale)
    x = unknowns.join(log_ratios(graph, mu[:b]), theta_at(graph, mu)[b:], 0.0)
    likelihood = planned(graph.slots, data, is_large)
    if is_large:
        fisher = sketch.patch_fisher(unknowns, likelihood, x, np.arange(len(x))[None], 0, sketch.SKETCHING.fine)[0]
    else:
        fisher = point_and_fisher(unknowns, likelihood, x)[1]
    in_log_mu = None if edge_scale is None else unknowns.push(unknowns.chain(x), jnp.eye(len(x)))
    return fisher, unknowns.join(BELIEFS.sensor_spread, spread, 1.0), in_log_mu
