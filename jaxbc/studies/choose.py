"""Where to put sensors: a greedy search, then exchanges, on the mean posterior variance of log mu.

Ordered pairs are measured independently, so the information of a set is a sum over its pairs, and each candidate's
sum is kept up to date as sensors come and go. The search is discrete and runs on the host, in float64.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array

from jaxbc.inverse.prior import Prior
from jaxbc.model import limits
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.network import Network
from jaxbc.model.structure import vertex_indices
from jaxbc.model.validation import host_degree, require_mu, require_network
from jaxbc.studies.predict import planning_prior, plausible_mu

Series = Annotated[np.ndarray, "... times columns"]
EXCHANGE_WORK = 5e10
"""Exchanges stop after about this many multiplications, or sooner if a whole pass changes nothing."""


def _times(scalar: Annotated[np.ndarray, "... times"]) -> Annotated[np.ndarray, "... times times"]:
    """The matrix that multiplies by a power series."""
    lag = np.subtract.outer(*[np.arange(scalar.shape[-1])] * 2)
    return scalar[..., lag] * (lag >= 0)


class _Pairs:
    """Information from the powers u(t) = P^t: as power series, r[i, j] = (u[i, j] - [i = j]) / u[j, j]."""

    def __init__(self, net: Network, mu: np.ndarray, sites: np.ndarray, steps: int, walks: int) -> None:
        tail, head, edge = net.structure.arcs
        moves = csr_array((np.asarray(net.weights, float)[edge] / mu[tail], (tail, head)), (len(mu),) * 2)
        walk = moves + diags_array(1 - host_degree(net) / mu)
        columns = [(np.arange(len(mu))[:, None] == sites).astype(float)]
        for _ in range(steps):
            columns.append(walk @ columns[-1])
        self.mu, self.sites, self.walks = mu, sites, walks
        self.arriving = np.stack(columns).transpose(2, 0, 1).copy()  # [j, t, x] = u(t)[x, j]
        self.change = np.diff(self.arriving, axis=1, prepend=self.arriving[:, :1])
        self.divide = np.linalg.inv(_times(self.arriving[np.arange(len(sites)), :, sites]))
        self.own_slope = np.stack([self._slope(j, j) for j in range(len(sites))])

    def _slope(self, i: int, j: int) -> Series:
        """The derivative of u[i, j] in log mu at each vertex."""
        leaving, slope = self.arriving[i] * (self.mu / self.mu[self.sites[i]]), np.zeros_like(self.change[j])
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

    def information(self, i: int, j: int) -> Annotated[np.ndarray, "n n"]:
        """Of the pairs between sites i and j, in both directions. It holds for the other vertices only."""
        if i == j:
            rows = self._rows(i, i, self.own_slope[i])
        else:
            slope, ratio = self._slope(i, j), self.mu[self.sites[i]] / self.mu[self.sites[j]]
            rows = np.concatenate([self._rows(i, j, slope), self._rows(j, i, ratio * slope)])
        return rows.T @ rows


class _Design:
    """A set of sites, and for every site the information that adding it would bring."""

    def __init__(self, pairs: _Pairs, spread: float) -> None:
        self.pairs, self.precision = pairs, spread**-2
        self.chosen: list[int] = []
        self.offers = np.stack([pairs.information(i, i) for i in range(len(pairs.sites))])
        self.total = np.zeros_like(self.offers[0])

    def toggle(self, site: int) -> None:
        """Add a site, or take it out."""
        sign = -1 if site in self.chosen else 1
        self.chosen = [i for i in self.chosen if i != site] + [site] * (sign > 0)
        self.total += sign * self.offers[site]
        for other in range(len(self.offers)):
            if other != site:
                self.offers[other] += sign * self.pairs.information(site, other)

    def best(self) -> int:
        """The site whose addition leaves the least variance."""
        return min((i for i in range(len(self.offers)) if i not in self.chosen), key=self._variance)

    def _variance(self, site: int) -> float:
        matrix, known = self.total + self.offers[site], self.pairs.sites[[*self.chosen, site]]
        matrix[known], matrix[:, known] = 0, 0
        matrix.flat[:: len(matrix) + 1] += self.precision + 1e-14 * matrix.trace()
        root = lapack.dtrtri(lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0], lower=True, overwrite_c=True)[0]
        return float(np.float32(np.sum(root**2)))  # rounded, so that symmetric sites tie and the first wins


def choose_observed(
    net: Network,
    count: int,
    steps: int = 31,
    walks: int = 10**6,
    *,
    candidates: Iterable[int] | None = None,
    mu: Annotated[Any, "n"] = None,
    prior: Prior | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Annotated[np.ndarray, "count"]:
    """The ``count`` vertices whose observation leaves the least predicted error; ``net.observed`` stay, and come first.

    New ones come from ``candidates``, by default all. ``mu`` is a guess at the truth, by default the prior's median.
    ``progress`` is called with the choices made and their greatest number.
    """
    require_network(net, observed=False)
    n, kept, (ratio, spread) = net.structure.size, net.observed, planning_prior(prior)
    offered = np.arange(n) if candidates is None else vertex_indices(candidates, n, "candidates")
    sites = np.concatenate([kept, np.setdiff1d(offered, kept)])
    count, steps = whole_number("count", count), whole_number("steps", steps, most=2000)
    if count < len(kept):
        raise InputError(f"count is {count}, but it includes the {len(kept)} vertices that are already observed")
    if count > len(sites):
        raise InputError(f"count is {count}, but there are only {len(sites)} candidate and observed vertices")
    if count in (len(kept), len(sites)):
        return sites[:count]
    numbers = len(sites) * (n * n + 4.0 * steps * n + 3.0 * steps**2)
    limits.require_memory("choose_observed", numbers, "Give a shorter list of candidates.")
    guess = plausible_mu(net, ratio, 0, 0) if mu is None else np.asarray(require_mu(net, mu), float)
    design = _Design(_Pairs(net, guess, sites, steps, whole_number("walks", walks)), spread)

    free = count - len(kept)
    exchanges = int(min(EXCHANGE_WORK / (len(sites) * n**3), 4 * free)) if free > 1 else 0
    unchanged = 0
    for turn in range(count + exchanges):
        if turn < count:
            design.toggle(turn if turn < len(kept) else design.best())
        else:
            oldest = design.chosen[len(kept)]
            design.toggle(oldest)
            design.toggle(design.best())
            unchanged = unchanged + 1 if design.chosen[-1] == oldest else 0
        if progress:
            progress(turn + 1, count + exchanges)
        if unchanged == free:
            break
    return np.concatenate([kept, np.sort(sites[design.chosen[len(kept) :]])])
