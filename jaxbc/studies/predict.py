"""Before any data are taken: the errors that an experiment will have, and what each method can determine at all."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.basics import limits
from jaxbc.basics.rounding import counted, rough_percent
from jaxbc.basics.structure import ArrayInput, Structure, by_label
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Graph, Layout
from jaxbc.forward.passage import arrivals, first_passage, require_walk
from jaxbc.inverse.calls import checked
from jaxbc.inverse.calls.door import require_prior
from jaxbc.inverse.calls.information import planned
from jaxbc.inverse.control import formula
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import is_large, jacobian_work
from jaxbc.inverse.prior import BELIEFS, Prior
from jaxbc.inverse.stages import large
from jaxbc.inverse.symmetry import alike_gap, colours
from jaxbc.inverse.unknowns import Unknowns, log_ratios, point_and_fisher, theta_at
from jaxbc.model import Passages, Sightings
from jaxbc.model.arrays import WeightSpread, real_array, slack
from jaxbc.model.display import Display, displayed, short, shown_rows
from jaxbc.model.network import Network, host_degree
from jaxbc.model.status import Status, greatest_error
from jaxbc.model.validation import require_mu, require_network, require_spread
from jaxbc.numerics.arrays import epsilon, padded
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program

MOST = 1e15
"""More walks than this count as no number of walks."""
WORK, MOST_DRAWS = 1e10, 16
"""A prediction averages as many draws of mu as these multiplications pay for; more would change it little."""
DETERMINED = "determined"
_REASONS = {
    "unreachable": "No walk from an observed vertex reaches them. Observe a vertex of their component.",
    "symmetric": "A symmetry swaps them and leaves the data unchanged. Observe all but one of each group.",
    "too far": "No walk gets there and back within the horizon. Use more steps.",
    "outside H": "They lie outside the range of H, so the formula gives only a projection. Use reconstruct.",
    "short horizon": "The controls miss their targets, or rounding swamps them. Use more steps, or reconstruct.",
    "not identifiable": "No number of walks would do at this horizon. Use more steps, or observe a vertex near them.",
    "too few walks": "The prior would decide them. Use more walks, or observe a vertex near them.",
    "rough weights": "The formula takes the weights as exact. Use reconstruct, with their spread.",
    "too large": "The network is too large to work this out.",
}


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
    if (count := unknown_count(net, spreads)) > large.SKETCHING.whole:
        what = "hidden vertices" if spreads is None else "vertices and uncertain weights"
        raise InputError(
            f"predicting takes at most {large.SKETCHING.whole:,} {what}, not {count:,}. Use a sweep instead."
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
    is_sketched = is_large(net.structure, data.steps, unknown_count(net, spreads))
    values = np.asarray(real_array("mu", mu))
    layout = Layout.of(net, pad=not is_sketched, fitted_edges=spreads is not None)
    edge_scale = None if spreads is None else padded(spreads, (layout.edges,))
    given = layout.graph(net.weights), layout.pack(values, 1), kind_of(data).in_slots(layout), edge_scale
    fisher, widths, in_log_mu = jax.device_get(_information(*given, spread, is_sketched))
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
        fisher = large.patch_fisher(unknowns, likelihood, x, np.arange(len(x))[None], 0, large.SKETCHING.fine)[0]
    else:
        fisher = point_and_fisher(unknowns, likelihood, x)[1]
    in_log_mu = None if edge_scale is None else unknowns.push(unknowns.chain(x), jnp.eye(len(x)))
    return fisher, unknowns.join(BELIEFS.sensor_spread, spread, 1.0), in_log_mu


@displayed
@dataclass(frozen=True, eq=False)
class Check:
    """``print`` it for the explanation. A field is None if the network is too large to work it out."""

    structure: Structure
    steps: int
    walks: int
    below_degree: Shaped[np.ndarray, "_"]
    """The vertices whose given mu is less than their degree."""
    vanishing_eigenfunctions: int | None
    """How many eigenfunctions vanish on the observed set; the paper assumes none."""
    singular_values: Shaped[np.ndarray, "m"] | None
    """Of H."""
    rank: int | None
    direct: Shaped[np.ndarray, "n"]
    """For each vertex, "observed", "determined" (from exact data) or the reason why not."""
    reconstruct: Shaped[np.ndarray, "n"]
    """The same for the fits, at this many walks."""
    errors: Shaped[np.ndarray, "n"] | None
    """The relative error that ``reconstruct`` is predicted to have."""

    def _display(self) -> Display:
        structure = self.structure
        rows = shown_rows(structure.size)
        cells = {"vertex": [short(structure.labels[x]) for x in rows]}
        cells |= {"direct": self.direct[rows].tolist(), "reconstruct": self.reconstruct[rows].tolist()}
        if self.errors is not None:
            cells["error"] = list(map(rough_percent, self.errors[rows]))
        by_formula, by_fit = (np.sum(verdicts == DETERMINED) for verdicts in (self.direct, self.reconstruct))
        sentences = (
            f"Of {counted(len(structure.hidden), 'hidden vertex', 'hidden vertices')}, direct determines "
            f"{by_formula:,} from exact data, and reconstruct {by_fit:,} from {counted(self.walks, 'walk')} a pair."
        )
        title = f"Check: {structure.summary}, {counted(self.steps, 'step')}"
        return Display(title, sentences, cells, structure.size, "print() gives the reasons, and what would help.")

    def __str__(self) -> str:
        structure = self.structure
        m = len(self.structure.unknown)
        below = (
            f"FAILS at {structure.names(self.below_degree)}" if self.below_degree.size else "holds where mu is given"
        )
        count = self.vanishing_eigenfunctions
        vanishing = "not checked at this size" if count is None else f"fails for {count}" if count else "holds"
        rank = "not checked at this size" if self.rank is None else f"{self.rank} of {m}"
        lines = [
            f"{structure.size:,} vertices, {len(structure.observed):,} observed, {self.steps} steps",
            "",
            "The paper's assumptions",
            f"  mu >= degree: {below}",
            f"  no eigenfunction vanishes on the observed set: {vanishing}",
            f"  rank of H: {rank}",
        ]
        fits = f"reconstruct (--method best) and least squares, from {self.walks:,} walks a pair"
        for title, verdicts in (("direct, from exact data", self.direct), (fits, self.reconstruct)):
            lines += [
                "",
                f"{title}: {np.sum(verdicts == DETERMINED):,} of {len(structure.hidden):,} hidden vertices determined",
            ]
            for reason, advice in _REASONS.items():
                if np.any(verdicts == reason):
                    lines += [f"  {reason}: {structure.names(np.flatnonzero(verdicts == reason))}", f"    {advice}"]
        good = self.reconstruct == DETERMINED
        if self.errors is not None and good.any():
            typical = np.median(self.errors[good])
            worst = self.errors[good].max()
            lines.append(f"  predicted error where determined: median {typical:.2%}, at most {worst:.2%}")
        return "\n".join(lines)


@entry_point
def check(
    net: Network,
    mu_observed: Shaped[ArrayInput, "b"] | None = None,
    *,
    mu: Shaped[ArrayInput, "n"] | None = None,
    steps: int | None = None,
    walks: int = 10**6,
    weight_spread: WeightSpread = 0,
) -> Check:
    """Test the paper's assumptions, and say which vertices each method can determine, and why not the others.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), if it is known.
        mu: A guess at all of mu, (n,). What depends on the hidden mu is otherwise worked out at a typical, generic
            value.
        steps: The horizon to judge. By default it follows from the size of the network.
        walks: The number of walks for each ordered pair of observed vertices.
        weight_spread: As for `reconstruct`, which is the one method that can allow for it.

    Returns:
        The findings. Print them for an explanation. The fields `direct` and `reconstruct` hold, for each vertex,
        "observed", "determined" or the reason why not, and `errors` holds the predicted relative errors.

    Raises:
        InputError: If the input is not valid.

    Examples:
        >>> jaxbc.check(net, [2.0]).reconstruct.tolist()
        ['observed', 'determined', 'determined']
    """
    from scipy.sparse.csgraph import dijkstra

    require_network(net)
    structure = net.structure
    degree = host_degree(net)
    walks = whole_number("walks", walks)
    distance = dijkstra(structure.adjacency(), unweighted=True, indices=net.observed, min_only=True)
    if steps is None:
        steps = max(31, 2 * int(distance[np.isfinite(distance)].max()) + 15)
    steps = whole_number("steps", steps, most=limits.STEPS)
    given = np.full(structure.size, np.nan)
    for name, values, where in (("mu", mu, np.arange(structure.size)), ("mu_observed", mu_observed, net.observed)):
        if values is not None:
            values = np.asarray(real_array(name, by_label(name, values, net.labels, where)))
            if values.shape != where.shape or not np.all(np.isfinite(values) & (values > 0)):
                raise InputError(f"{name} must be {len(where)} positive, finite numbers")
            given[where] = values
    seen = np.log(np.maximum(given / np.where(degree > 0, degree, np.nan), 1))
    prior = Prior(np.exp(np.nanmean(seen))) if np.isfinite(seen).any() else Prior()
    typical = np.where(np.isnan(given), plausible_mu(net, *planning_prior(prior), seed=0), np.maximum(given, degree))

    common = np.full(structure.size, "", dtype=object)
    spreads = planning_spreads(net, weight_spread)
    classes = colours(net, alike_gap(0 if spreads is None else spreads.max()))
    common[np.bincount(classes)[classes] > 1] = "symmetric"
    common[2 * distance > steps] = "too far"
    common[structure.unreachable] = "unreachable"
    common[net.observed] = "observed"
    values, rank, by_formula = _formula(net, typical, steps)
    errors = None
    by_fit = np.full(structure.size, "too large", dtype=object)
    if spreads is not None:
        by_formula[by_formula == DETERMINED] = "rough weights"
    if unknown_count(net, spreads) <= large.SKETCHING.whole:
        prediction = predict(net, typical, steps=steps, walks=walks, prior=prior, weight_spread=weight_spread)
        errors = prediction.errors()
        half = min(prediction.spread / 2, greatest_error(is_exact=False))
        by_fit = np.where(
            errors < half, DETERMINED, np.where(prediction.errors(MOST) < half, "too few walks", "not identifiable")
        )
    by_formula, by_fit = (np.where(common == "", verdicts, common).astype(str) for verdicts in (by_formula, by_fit))
    below = np.flatnonzero(given < degree * (1 - slack()))
    return Check(structure, steps, walks, below, _vanishing(net, typical), values, rank, by_formula, by_fit, errors)


def _formula(net: Network, mu: np.ndarray, steps: int) -> tuple[np.ndarray | None, int | None, np.ndarray]:
    """The singular values and rank of H, and the verdict of the formula on exact data."""
    unknown = net.structure.unknown
    verdicts = np.full(len(mu), "too large", dtype=object)
    if not len(unknown):
        return np.zeros(0), 0, verdicts
    if formula.working_numbers(net.structure, steps) > 2e8:
        return None, None, verdicts
    data = Passages.exact(first_passage(net, mu, steps))
    with checked.IS_WANTED(False):
        parts = checked.boundary_control(net, mu[net.observed], data)
    products = np.asarray(parts.products, float)
    vectors, values, _ = np.linalg.svd(products, full_matrices=False)
    rank = int(np.sum(values > 4 * epsilon() * np.sqrt(max(products.shape)) * np.linalg.norm(values)))
    inside = np.sum(vectors[:, :rank] ** 2, 1) > 1 - epsilon() ** 0.5
    verdicts[unknown] = np.where(
        np.asarray(parts.estimate.resolved)[unknown], DETERMINED, np.where(inside, "short horizon", "outside H")
    )
    return np.pad(values, (0, len(unknown) - len(values))), rank, verdicts


def _vanishing(net: Network, mu: np.ndarray) -> int | None:
    """Within each eigenspace of the Laplacian, the dimension that the observed vertices do not see."""
    if len(mu) > 3000:
        return None
    laplacian = np.diag(host_degree(net)) - np.asarray(net.to_dense(), float)
    values, vectors = np.linalg.eigh(laplacian / np.sqrt(np.outer(mu, mu)))
    spaces = np.split(vectors[net.observed], 1 + np.flatnonzero(np.diff(values) > 1e3 * epsilon()), axis=1)
    return sum(space.shape[1] - int(np.linalg.matrix_rank(space, tol=epsilon() ** 0.7)) for space in spaces)
