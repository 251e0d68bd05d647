"""The Fisher information of single pairs of vertices, for any pair that might be observed."""

import numpy as np
from jaxtyping import Shaped
from scipy.sparse import csr_array, diags_array

from jaxbc.model.network import Network, host_degree

Series = Shaped[np.ndarray, "... times columns"]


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
