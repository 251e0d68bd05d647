"""What a network and an observed set can determine, by each method, before any data are taken."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Shaped

from jaxbc.basics import limits
from jaxbc.basics.labelled import by_label
from jaxbc.basics.rounding import counted, rough_percent
from jaxbc.basics.structure import Structure
from jaxbc.basics.types import ArrayInput
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.passage import first_passage
from jaxbc.inverse.calls import direct, reference
from jaxbc.inverse.control import formula
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages import sketch
from jaxbc.inverse.symmetry import alike_gap, colours
from jaxbc.model.arrays import WeightSpread, real_array, slack
from jaxbc.model.display import Display, displayed, short, shown_rows
from jaxbc.model.network import Network, host_degree
from jaxbc.model.passages import Passages
from jaxbc.model.resolved import greatest_error
from jaxbc.model.validation import require_network
from jaxbc.numerics.arrays import epsilon
from jaxbc.numerics.guest import entry_point
from jaxbc.studies.predict import MOST, planning_prior, planning_spreads, plausible_mu, predict, unknown_count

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
    if unknown_count(net, spreads) <= sketch.SKETCHING.whole:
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
    with reference.IS_WANTED(False):
        parts = direct.boundary_control(net, mu[net.observed], data)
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
