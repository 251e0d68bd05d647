"""What every method returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.model.errors import InputError
from jaxbc.model.structure import Structure


class Status(IntEnum):
    """How a reconstruction ended. From ``FAILED`` on there is no estimate, and hidden mu are NaN."""

    OK = 0
    PARTIAL = 1
    MISFIT = 2
    NOT_CONVERGED = 3
    FAILED = 4
    BAD_WEIGHTS = 5
    BAD_MU = 6
    BAD_DATA = 7
    MISSING_PAIRS = 8

    @property
    def message(self) -> str:
        """What the code means, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The data determine every hidden vertex.",
    Status.PARTIAL: "This method cannot determine every hidden vertex from these data; rely on the resolved ones only. "
    "Try more walks, more steps, other observed vertices or float64; `check` says which would help.",
    Status.MISFIT: "The model cannot explain the data, so the estimate is not to be trusted. "
    "Look for a wrong weight, a missing edge or a wrong known mu. "
    "If there is none, this is chance or a stuck fit: try a start or more restarts.",
    Status.NOT_CONVERGED: "The fit stopped before it converged. Raise max_iterations, give a start, or use float64.",
    Status.FAILED: "The computation gave values that are not finite. "
    "Use float64, and check that no zero weight cuts vertices off from the observed ones.",
    Status.BAD_WEIGHTS: "The weights must be finite, symmetric and at least 0, and not all 0 at a vertex.",
    Status.BAD_MU: "Each known mu must be finite, positive and at least the vertex's degree.",
    Status.BAD_DATA: "Counts must be finite, not negative and at most the walks, and some pair must be measured.",
    Status.MISSING_PAIRS: "The direct formula needs every ordered pair of observed vertices. Use reconstruct.",
}


class Spread(NamedTuple):
    """What intervals are made from: a normal error in log mu around the least and greatest equally good fits."""

    least: Float[Array, "n"]
    greatest: Float[Array, "n"]
    log_sd: Float[Array, "n"]
    floor: Float[Array, "n"]


class Fit(NamedTuple):
    """How well the best-fitting mu explains the data."""

    mu: Float[Array, "n"]
    """The best fit itself. The estimate averages it over vertices that a symmetry can swap."""
    deviance: Float[Array, ""]
    p_value: Float[Array, ""]
    pair_misfit: Float[Array, "b b"]
    """Each ordered pair's deviance, in standard deviations above what chance gives."""
    prior_ratio: Float[Array, ""]
    prior_spread: Float[Array, ""]
    starts: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """A pytree of results, in the network's vertex order. Fields that a method does not give are None."""

    mu: Float[Array, "n"]
    resolved: Float[Array, "n"]
    """True where the data determine mu, and not a prior, a start, a truncation or a symmetry."""
    status: Float[Array, ""]
    condition: Float[Array, ""]
    """Ratio of the extreme singular values of H (``direct``) or of the fit's weighted Jacobian."""
    structure: Structure = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    iterations: Float[Array, ""] | None = None
    rank: Float[Array, "2"] | None = None
    """The ranks that ``direct`` kept, of W*W and of H."""
    stderr: Float[Array, "n"] | None = None
    covariance: Float[Array, "n n"] | None = None
    fit: Fit | None = None
    _spread: Spread | None = None

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """Lower and upper limits for mu. They are symmetric in log mu and never go below the degree."""
        if self._spread is None:
            raise InputError(f"{self.method} gives no error bars; use reconstruct")
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}")
        least, greatest, log_sd, floor = self._spread
        factor = jnp.exp(NormalDist().inv_cdf(0.5 + level / 2) * log_sd)
        return jnp.maximum(least / factor, floor), greatest * factor

    @property
    def message(self) -> str:
        """The status in words. For a batch, use ``Status(code).message`` on each code."""
        self._require_single()
        status = Status(int(self.status))
        if status != Status.MISFIT or self.fit is None:
            return status.message
        pairs = ", ".join(f"{x!r} -> {y!r}" for x, y in self.worst_pairs())
        return f"{status.message} The worst pairs are {pairs}."

    def worst_pairs(self, count: int = 3) -> list[tuple[Any, Any]]:
        """Labels of the ordered pairs whose histograms the fit explains least well."""
        self._require_single()
        if self.fit is None:
            raise InputError(f"{self.method} does not check the fit pair by pair; use reconstruct")
        misfit = np.asarray(self.fit.pair_misfit)
        labels = [self.structure.labels[x] for x in self.structure.observed]
        worst = np.argsort(-misfit, axis=None, kind="stable")[:count]
        return [(labels[k // len(labels)], labels[k % len(labels)]) for k in worst]

    def to_pandas(self) -> Any:
        """A table with a row per vertex: vertex, mu, stderr, low, high (95%) and status."""
        import pandas as pd

        self._require_single()
        blank = np.full(self.structure.size, np.nan)
        low, high = (blank, blank) if self._spread is None else self.interval()
        status = np.where(self.resolved, "resolved", "unresolved")
        status[self.structure.observed] = "observed"
        numbers = {"mu": self.mu, "stderr": blank if self.stderr is None else self.stderr, "low": low, "high": high}
        columns = {name: np.asarray(values, dtype=float) for name, values in numbers.items()}
        return pd.DataFrame({"vertex": list(self.structure.labels), **columns, "status": status})

    def to_networkx(self, graph: Any) -> Any:
        """A copy of ``graph`` whose nodes carry the columns of ``to_pandas`` as attributes."""
        result = graph.copy()
        by_text = {str(node): node for node in graph}
        for label, row in zip(self.structure.labels, self.to_pandas().to_dict("records"), strict=True):
            node = label if label in graph else by_text.get(str(label))
            if node is None:
                raise InputError(f"the graph has no node {label!r}")
            del row["vertex"]
            result.nodes[node].update(row)
        return result

    def _require_single(self) -> None:
        if self.mu.ndim != 1:
            raise InputError("this is a batch of estimates; take one with jax.tree.map(lambda x: x[k], estimates)")
