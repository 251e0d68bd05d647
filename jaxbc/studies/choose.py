"""Where to put sensors: a greedy search, then exchanges and fresh starts, on the mean posterior variance of log mu.

Ordered pairs are measured independently, so the information of a set is a sum over its pairs, and each candidate's
sum is kept up to date as sensors come and go. The search is discrete and runs on the host, in float64.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
from jaxtyping import Float, Shaped
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array

from jaxbc.basics import limits
from jaxbc.basics.structure import ArrayInput, By, returned, vertex_positions
from jaxbc.errors import InputError, whole_number
from jaxbc.inverse.prior import WEIGHT_SPREADS, Prior
from jaxbc.model.arrays import WeightSpread
from jaxbc.model.network import Network, host_degree
from jaxbc.model.validation import require_mu, require_network
from jaxbc.numerics.guest import entry_point
from jaxbc.studies.predict import planning_prior, planning_spreads, plausible_mu

Series = Shaped[np.ndarray, "... times columns"]
WORK = 5e10
"""After the greedy pass, the search stops at about this many multiplications."""
GUESSES = 6
PATIENCE = 6
"""The search also stops after this many fresh starts in a row that find nothing better."""


def _times(scalar: Shaped[np.ndarray, "... times"]) -> Shaped[np.ndarray, "... times times"]:
    """The matrix that multiplies by a power series."""
    lag = np.subtract.outer(*[np.arange(scalar.shape[-1])] * 2)
    return scalar[..., lag] * (lag >= 0)


class Pairs:
    """Information from the powers u(t) = P^t: as power series, r[i, j] = (u[i, j] - [i = j]) / u[j, j]."""

    def __init__(
        self, net: Network, mu: np.ndarray, sites: np.ndarray, steps: int, walks: int, edges: bool = False
    ) -> None:
        tail, head, edge = net.structure.arcs
        moves = csr_array((np.asarray(net.weights, float)[edge] / mu[tail], (tail, head)), (len(mu),) * 2)
        walk = moves + diags_array(1 - host_degree(net) / mu)
        columns = [(np.arange(len(mu))[:, None] == sites).astype(float)]
        for _ in range(steps):
            columns.append(walk @ columns[-1])
        self.mu = mu
        self.sites = sites
        self.walks = walks
        self.arriving = np.stack(columns).transpose(2, 0, 1).copy()  # [j, t, x] = u(t)[x, j]
        self.change = np.diff(self.arriving, axis=1, prepend=self.arriving[:, :1])
        self.leaving = self.arriving * mu
        if edges:  # further columns: a weight acts through the drop along its edge, a step earlier
            drop = self.arriving[..., net.edges[:, 0]] - self.arriving[..., net.edges[:, 1]]
            self.leaving = np.concatenate([self.leaving, drop * np.asarray(net.weights, float)], 2)
            self.change = np.concatenate([self.change, np.pad(drop[:, :-1], ((0, 0), (1, 0), (0, 0)))], 2)
        self.divide = np.linalg.inv(_times(self.arriving[np.arange(len(sites)), :, sites]))
        self.own_slope = np.stack([self._slope(j, j) for j in range(len(sites))])

    def _slope(self, i: int, j: int) -> Series:
        """The derivative of u[i, j] in log mu at each vertex, and in the log of each weight if they are uncertain."""
        leaving = self.leaving[i] / self.mu[self.sites[i]]
        slope = np.zeros_like(self.change[j])
        for t in range(1, len(slope)):
            slope[t:] -= leaving[: len(slope) - t] * self.change[j, t]
        return slope

    def _rows(self, i: int, j: int, slope: Series) -> Series:
        visits = self.arriving[j, :, self.sites[i]].copy()
        visits[0] = 0
        r = self.divide[j] @ visits
        rows = self.divide[j] @ (slope - _times(r) @ self.own_slope[j])
        r[0], rows[0] = 1 - r.sum(), -rows.sum(0)  # the walks that never arrive
        return np.sqrt(self.walks * (r > 1e-12) / np.maximum(r, 1e-12))[:, None] * rows

    def information(self, i: int, j: int) -> Shaped[np.ndarray, "p p"]:
        """Of the pairs between sites i and j, in both directions. It holds for the other vertices only."""
        if i == j:
            rows = self._rows(i, i, self.own_slope[i])
        else:
            slope = self._slope(i, j)
            ratio = self.mu[self.sites[i]] / self.mu[self.sites[j]]
            rows = np.concatenate([self._rows(i, j, slope), self._rows(j, i, ratio * slope)])
        return rows.T @ rows


class _Design:
    """A set of sites, and for every site the information that adding it would bring, under each guess at mu."""

    def __init__(self, guesses: list[Pairs], precision: Shaped[np.ndarray, "p p"]) -> None:
        self.sites = guesses[0].sites
        self.precision = precision
        self.vertices = len(guesses[0].mu)
        self.chosen: list[int] = []
        self.offers = np.array([[pairs.information(i, i) for pairs in guesses] for i in range(len(self.sites))])
        self.total = np.zeros_like(self.offers[0])
        # Always in one order: the rows of i and j depend on it, and must cancel when a site leaves.
        self._between = lru_cache(2**28 // self.total.nbytes)(
            lambda i, j: np.stack([pairs.information(i, j) for pairs in guesses])
        )

    def toggle(self, site: int) -> None:
        """Add a site, or take it out."""
        change = np.subtract if site in self.chosen else np.add
        self.chosen = [i for i in self.chosen if i != site] + [site] * (change is np.add)
        change(self.total, self.offers[site], out=self.total)
        for other, offer in enumerate(self.offers):
            if other != site:
                change(offer, self._between(max(site, other), min(site, other)), out=offer)

    def add_best(self) -> float:
        """Add the site that leaves the least variance, and return that."""
        variance, site = min((self._variance(i), i) for i in range(len(self.sites)) if i not in self.chosen)
        self.toggle(site)
        return variance

    def _variance(self, site: int) -> float:
        known = self.sites[[*self.chosen, site]]
        total = 0.0
        for matrix in self.total + self.offers[site]:
            matrix += self.precision
            matrix[known] = 0
            matrix[:, known] = 0
            matrix[known, known] = self.precision[known, known]
            matrix.flat[:: len(matrix) + 1] += 1e-14 * matrix.trace()
            root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            total += (
                np.inf
                if failed
                else np.sum(lapack.dtrtri(root, lower=True, overwrite_c=True)[0][:, : self.vertices] ** 2)
            )
        return float(np.float32(total))  # rounded, so that symmetric sites tie and the first wins


def _search(design: _Design, fixed: int, count: int) -> Iterator[list[int]]:
    """After each choice, the best complete set so far. The first ``fixed`` sites are always chosen.

    Sites are added greedily. Then the oldest is exchanged for the best addition, until a whole turn gains nothing. A
    fresh start keeps a random half of the best set.
    """
    rng = np.random.default_rng(0)
    free = count - fixed
    best: list[int] = []
    best_variance = np.inf
    starts_without_gain = 0
    for site in range(fixed):
        design.toggle(site)
    while starts_without_gain <= PATIENCE:
        starts_without_gain += 1
        exchanges_without_gain = 0
        local_variance = np.inf
        while exchanges_without_gain < free - 1 or len(design.chosen) < count:
            if len(design.chosen) == count:
                design.toggle(design.chosen[fixed])
            variance = design.add_best()
            if len(design.chosen) == count:
                exchanges_without_gain = 0 if variance < local_variance else exchanges_without_gain + 1
                local_variance = min(local_variance, variance)
                if variance < best_variance or not best:
                    best = list(design.chosen)
                    best_variance = variance
                    starts_without_gain = 0
            yield best
        if free == 1:
            return
        half = rng.choice(best[fixed:], (free - 1) // 2, replace=False).tolist()
        for site in set(design.chosen) ^ {*best[:fixed], *half}:
            design.toggle(site)
        design.toggle(int(rng.choice(np.setdiff1d(np.arange(len(design.sites)), design.chosen))))


def _guesses(net: Network, ratio: float, spread: float, count: int) -> list[Shaped[np.ndarray, "n"]]:
    """The prior's median, and draws other than those of ``predict``.

    Twins get one value, so that the Fisher matrix shows that no data tell them apart.
    """
    _, head, edge = net.structure.arcs
    arcs = np.split(np.column_stack([head, np.asarray(net.weights)[edge]]), np.cumsum(net.structure.neighbours)[:-1])
    first: dict[bytes, int] = {}
    twin = [first.setdefault(around.tobytes(), x) for x, around in enumerate(arcs)]
    return [plausible_mu(net, ratio, spread * (k > 0), 100 + k)[twin] for k in range(count)]


def _precision(net: Network, spread: float, spreads: Float[np.ndarray, "edges"] | None) -> Shaped[np.ndarray, "p p"]:
    """Of the prior on log mu and the log weights. That on the vertices is about log mu less the log degree."""
    theta = np.eye(net.structure.size)
    if spreads is None:
        return theta / spread**2
    share = np.zeros((len(theta), len(net.edges)))
    share[net.edges.T, np.arange(len(net.edges))] = np.asarray(net.weights) / host_degree(net)[net.edges.T]
    theta = np.hstack([theta, -share])
    exact = np.maximum(spreads, WEIGHT_SPREADS[0])
    return theta.T @ theta / spread**2 + np.diag(np.append(np.zeros(len(theta)), exact**-2.0))


@entry_point
def choose_observed(
    net: Network,
    count: int,
    steps: int = 31,
    walks: int = 10**6,
    *,
    candidates: Iterable[Hashable] | None = None,
    mu: Shaped[ArrayInput, "n"] | None = None,
    prior: Prior | None = None,
    progress: Callable[[int, int], None] | None = None,
    weight_spread: WeightSpread = 0,
    by: By = None,
) -> Shaped[np.ndarray, "count"]:
    """Choose the vertices whose observation leaves the least predicted error. The search is greedy, with exchanges.

    Args:
        net: The network. The vertices that it observes already stay.
        count: How many vertices to observe in all.
        steps: The horizon: for how many steps a walk is followed.
        walks: The number of walks for each ordered pair of observed vertices.
        candidates: The labels or positions of the vertices that may be added, by default all.
        mu: A guess at the truth, (n,). Without one, the error is averaged over the prior's median and a few draws from
            it.
        prior: The prior to plan for.
        progress: Called with the choices made and their greatest number.
        weight_spread: The uncertainty of the weights to allow for, as for `reconstruct`.
        by: "label" or "position", for integers in `candidates` that could be either.

    Returns:
        Positions, (count,), with `net.observed` first. `with_observed` takes them as they are.

    Raises:
        InputError: If there are too few candidates, or the network is too large to plan for.

    Examples:
        >>> len(jaxbc.choose_observed(net, 2, steps=9))
        2
    """
    require_network(net, observed=False)
    n = net.structure.size
    observed = net.observed
    (ratio, spread) = planning_prior(prior)
    offered = np.arange(n) if candidates is None else vertex_positions(net.labels, candidates, "candidates", by)
    sites = np.concatenate([observed, np.setdiff1d(offered, observed)])
    count = whole_number("count", count)
    steps = whole_number("steps", steps, most=2000)
    if count < len(observed):
        raise InputError(f"count is {count}, but it includes the {len(observed)} vertices that are already observed")
    if count > len(sites):
        raise InputError(f"count is {count}, but there are only {len(sites)} candidate and observed vertices")
    if count in (len(observed), len(sites)):
        return returned(sites[:count])
    spreads = planning_spreads(net, weight_spread)
    p = n + (0 if spreads is None else len(net.edges))
    numbers = len(sites) * (p * p + 5.0 * steps * p + 3.0 * steps**2)
    limits.require_memory("choose_observed", numbers, "Give a shorter list of candidates.")
    free = count - len(observed)
    walks = whole_number("walks", walks)
    affordable = int(WORK / (len(sites) * (p**3 + 5e5)))
    if mu is None:
        guesses = _guesses(net, ratio, spread, int(np.clip(min(affordable / (8 * free), 1e8 / numbers), 1, GUESSES)))
    else:
        guesses = [np.asarray(require_mu(net, mu), float)]
    design = _Design(
        [Pairs(net, guess, sites, steps, walks, p > n) for guess in guesses], _precision(net, spread, spreads)
    )

    most = free + affordable // len(guesses)
    best = list[int]()
    for done, found in enumerate(islice(_search(design, len(observed), count), most), 1):
        best = found
        if progress:
            progress(done, most)
    return returned(np.concatenate([observed, np.sort(sites[best[len(observed) :]])]))
