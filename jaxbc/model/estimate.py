"""What every method returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.basics.rounding import percent
from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError, some
from jaxbc.model.arrays import real_array
from jaxbc.model.display import Display, displayed, short, shown_rows, unless_plain
from jaxbc.model.status import Status
from jaxbc.model.verdict import ASSESSED, Findings, Values, assessment, rounded_table, verdict, vertex_statuses
from jaxbc.numerics.arrays import Flag, Numbers, Scalar, concrete, namespace
from jaxbc.numerics.guest import follows_inputs

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

NOTABLE_SCATTER = 1.5
"""Less excess than this is common by chance, and is not worth a remark."""


def standard_errors(level: float) -> float:
    """How many of them a normal interval reaches to each side."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}")
    return NormalDist().inv_cdf(0.5 + level / 2)


class Spread(NamedTuple):
    """What intervals are made from: a normal error in log mu around the least and greatest equally good fits."""

    least: Float[Array, "n"]
    greatest: Float[Array, "n"]
    log_sd: Float[Array, "n"]
    floor: Float[Array, "n"]


class Inexact(NamedTuple):
    """What a fit allowed for beside the hidden mu."""

    weight_spread: Float[Array, ""]
    scatter: Float[Array, ""]
    only_ratios: Bool[Array, ""]
    beyond_hidden: Bool[Array, ""]
    """Whether the data are in clock time, or anything but the hidden mu was fitted."""


class Convergence(NamedTuple):
    """How far the sampler's chains can be trusted, for the time at the first m of ``structure.unseen``."""

    is_converged: Bool[Numbers, "m"]
    effective_size: Float[Numbers, "m"]
    """The number of independent draws that would tell as much."""
    r_hat: Float[Numbers, "m"]
    """By ranks. Near 1, the chains agree."""
    draws: Int[Array, ""] | np.int32
    """How many were made after the warm-up."""
    acceptance: Scalar | float
    divergent: Scalar | float
    """The share of the transitions whose integration broke down."""

    def remark(self, structure: Structure) -> str:
        """The figures and, if the chains have not converged, what to do."""
        is_converged, size, r_hat, draws, _, divergent = map(np.asarray, self)
        figures = (
            f"{draws:,} draws gave an effective sample size of at least {size.min():.0f}, an R-hat of at most "
            f"{r_hat.max():.2f} and {divergent:.1%} divergent transitions"
        )
        if is_converged.all():
            return f"The sampler converged: {figures}."
        names = structure.names(structure.unseen[np.flatnonzero(~is_converged)])
        return (
            f"The sampler has not converged at {names}: {figures}. Their "
            "shares and intervals would change with the seed. Give it a larger budget, such as "
            f"--max-draws {8 * draws} (max_draws= in Python)."
        )


class Draws(NamedTuple):
    """Draws from the posterior, where a log's weights are unknown."""

    weights: Float[Array, "draws edges"]
    mu: Float[Array, "draws n"]
    stay: Float[Array, "draws n"]
    share: Float[Array, "draws n"]
    """Of the measured time, as each draw shares it out."""
    detection: Float[Array, "draws b"] | None
    given_weights: Float[Array, "edges"]
    fallback: Float[Array, ""]
    """How far the estimate has gone over from the mean of the draws to the time as the given weights share it out."""
    convergence: Convergence


@displayed
class Fit(NamedTuple):
    """How well the best-fitting mu explains the data."""

    mu: Float[Array, "n"]
    """The best fit itself. The estimate averages it over vertices that a symmetry can swap."""
    deviance: Float[Array, ""]
    p_value: Float[Array, ""]
    pair_misfit: Float[Array, "b b"]
    """Each ordered pair's deviance, in standard deviations above what chance gives."""
    prior_ratio: Float[Array, ""] | None
    prior_spread: Float[Array, ""] | None
    """None after ``assess``, which has no prior."""
    starts: Int[Array, ""]


@displayed
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """What every method returns: a pytree of results, in the network's vertex order.

    A field that a method does not give is None. In a batch, every array has the batch axes first. A method of your own
    may make one from the first six fields, and gets intervals if it adds `stderr`.

    Attributes:
        mu: The centrality, (n,), in the unit of the weights.
        resolved: True where the data determine mu, and not a prior, a start, a truncation or a symmetry; (n,).
        status: A `Status` code. `message` explains it.
        condition: The ratio of the extreme singular values of H (`direct`) or of the fit's weighted Jacobian. It is NaN
            if the fit forms none.
        structure: The vertices, edges and observed set of the network.
        method: The name of the function that made it.
        iterations: The iterations of a fit over all its starts, or the number of draws from a posterior.
        rank: The ranks that `direct` kept, of `W*W` and of H.
        stderr: The standard error of mu, (n,).
        covariance: The covariance of mu, (n, n). A matrix-free fit has none.
        fit: How well the best fit explains the data: its `mu`, `deviance`, `p_value`, `pair_misfit` (b, b), the learnt
            `prior_ratio` and `prior_spread`, and the number of `starts`. The p-value is an upper bound, capped at 1.
        weights: The weights as fitted, or else as given; (edges,).
        stay: mu / deg, the mean stay, in steps or in the log's unit of time; (n,).
        detection: After `reconstruct` on `Visits`, the chance that each sensor records a stay; (b,).
        detection_stderr: Its standard error, which is 0 where it was not fitted.

    Examples:
        >>> estimate.resolved.tolist()
        [True, True, True]
    """

    mu: Float[Array, "n"]
    resolved: Bool[Array, "n"]
    status: Int[Array, ""]
    condition: Float[Array, ""]
    structure: Structure = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    iterations: Int[Array, ""] | None = None
    rank: Int[Array, "2"] | None = None
    stderr: Float[Array, "n"] | None = None
    covariance: Float[Array, "n n"] | None = None
    fit: Fit | None = None
    weights: Float[Array, "edges"] | None = None
    stay: Float[Array, "n"] | None = None
    detection: Float[Array, "b"] | None = None
    detection_stderr: Float[Array, "b"] | None = None
    _spread: Spread | None = None
    _share_spread: Spread | None = None
    _inexact: Inexact | None = None
    _markov: Flag | np.bool_ | None = None
    _draws: Draws | None = None
    _doubted: Bool[Array, "n"] | None = None

    @property
    @follows_inputs
    def share(self) -> Float[Array, "n"]:
        """mu / sum(mu): the share of time at each vertex. A vertex without edges that is not observed has none."""
        xp = namespace(self.mu)
        counted = self.structure.neighbours > 0
        counted[self.structure.observed] = True
        mu = xp.where(counted, xp.asarray(self.mu), 0)
        return real_array("share", xp.where(counted, mu / mu.sum(-1, keepdims=True), np.nan))

    @property
    def weight_spread(self) -> Float[Array, ""] | None:
        """The spread of the log weights that the fit allowed for: as learnt, or the greatest that was given."""
        return None if self._inexact is None else self._inexact.weight_spread

    @property
    def scatter(self) -> Float[Array, ""] | None:
        """The factor by which the variance of the data was taken to exceed that of chance."""
        return None if self._inexact is None else self._inexact.scatter

    @property
    def stays(self) -> str | np.ndarray | None:
        """What was assumed of a log's stays: "markov" or "any". An array of them for a batch; not for use under jit."""
        if self._markov is None:
            return None
        words = np.where(np.asarray(self._markov), "markov", "any")
        return words if words.ndim else str(words)

    def _with_error_bars(
        self,
        least: Float[Any, "2 n"],
        greatest: Float[Any, "2 n"],
        log_sd: Float[Any, "2 n"],
        floor: Float[Any, "n"],
        stderr: Float[Any, "n"],
        covariance: Float[Any, "n n"] | None,
    ) -> "Estimate":
        """The first three are those of a ``Spread``, for mu and then for the share. ``stderr`` gives the variances."""
        xp = namespace(floor, stderr, covariance)
        if covariance is not None:
            covariance = xp.where(xp.eye(len(stderr), dtype=bool), stderr**2, covariance)
        spreads = map(Spread, least, greatest, log_sd, (floor, xp.zeros_like(floor)))
        return replace(self, stderr=stderr, covariance=covariance, _spread=next(spreads), _share_spread=next(spreads))

    def _interval(self, spread: Spread | None, level: float, ceiling: float) -> tuple[Array, Array]:
        if spread is None:
            raise InputError(f"{self.method} gives no error bars here; use reconstruct")
        z = standard_errors(level)
        xp = namespace(spread)
        if self._draws is not None:  # the draws' shares, on the scale of the estimate's own values
            value = xp.asarray(spread.least)
            tails = xp.quantile(xp.asarray(self._draws.share), xp.array([0.5 - level / 2, 0.5 + level / 2]), axis=-2)
            low, high = xp.where(xp.asarray(spread.log_sd) == 0, value, tails * xp.nansum(value, -1, keepdims=True))
            return real_array("low", xp.minimum(low, value)), real_array("high", xp.maximum(high, value))
        least, greatest, log_sd, floor = map(xp.asarray, spread)
        with np.errstate(over="ignore"):
            factor = xp.exp(z * log_sd)
            low = xp.maximum(least / factor, floor)
            high = xp.minimum(greatest * factor, ceiling)
        return real_array("low", low), real_array("high", high)

    @follows_inputs
    def interval(self, level: float = 0.95) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """Limits for mu. Those of a fit are symmetric in log mu, and never go below an exact degree.

        Those of an estimate that you have made with a `stderr` are normal, and symmetric in mu.

        Args:
            level: The chance that an interval holds the truth, between 0 and 1.

        Returns:
            The lower and the upper limits, each (n,).

        Raises:
            InputError: If the method gave no error bars.

        Examples:
            >>> low, high = estimate.interval(0.99)
            >>> bool(low[1] < mu[1] < high[1])
            True
        """
        if self._spread is None and self.stderr is not None:
            reach = standard_errors(level) * self.stderr
            return self.mu - reach, self.mu + reach
        return self._interval(self._spread, level, np.inf)

    @follows_inputs
    def share_interval(self, level: float = 0.95) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """Limits for `share`. Those of a fit are symmetric in its log, and never go above 1.

        Args:
            level: The chance that an interval holds the truth, between 0 and 1.

        Returns:
            The lower and the upper limits, each (n,).

        Raises:
            InputError: If the method gave no error bars.

        Examples:
            >>> [round(float(limit[1]), 1) for limit in estimate.share_interval()]
            [0.5, 0.5]
        """
        return self._interval(self._share_spread, level, 1)

    def remarks(self) -> list[str]:
        """What the fit assumed and allowed for, in sentences."""
        self._require_single()
        remarks = []
        if self.stays == "any":
            remarks.append('The estimate rests on the counts and mean durations of the excursions alone (stays="any").')
        elif self.stays == "markov" and self._inexact is not None and self._inexact.beyond_hidden:
            remarks.append(
                'The estimate rests on the full likelihood, which takes stays to have no memory (stays="markov").'
            )
        if self._inexact is None:
            return remarks
        spread, scatter, only_ratios, _ = map(np.asarray, self._inexact)
        if self.stays == "any" and scatter > NOTABLE_SCATTER:
            remarks.append(
                f"These scatter {scatter:.2g} times as much as chance would, and the intervals allow for it."
            )
        if self._draws is not None:
            remarks.append(
                "The measured time was shared out, and averaged over the weights and stays that the log leaves open. "
                f"The logs of the weights have a spread of about {spread:.2g}."
            )
            remarks.append(self._draws.convergence.remark(self.structure))
        elif self._is_shared_out:
            remarks.append("Nothing was fitted: the measured time was shared out by the weights as given.")
        elif spread > 0:
            remarks.append(f"The weights were fitted too, with a spread of {spread:.2g} in their logs.")
        if (detection := self._missed) is not None:
            chances = list(map(percent, detection, np.asarray(self.detection_stderr)))
            sensors = self.structure.observed
            named = (f"{chances[k]} at {self.structure.names(sensors[[k]])}" for k in detection.argsort())
            remarks.append(f"The sensors record these shares of their stays, and the rest count too: {some(named)}.")
        if only_ratios:
            remarks.append("The data fix only ratios of mu, so its scale is a convention.")
        return remarks

    @property
    def message(self) -> str:
        """The status and the remarks in words. For a batch, use ``Status(code).message`` on each code."""
        self._require_single()
        status = Status(int(self.status))
        resolves_none = status == Status.PARTIAL and not np.asarray(self.resolved)[self.structure.hidden].any()
        if resolves_none or self.method == ASSESSED and self.fit is not None:
            return " ".join(["{}. {}".format(*self._verdict()), *self.remarks()])
        if status != Status.MISFIT or self.fit is None:
            return " ".join([status.message, *self.remarks() * (status < Status.MISFIT)])
        return f"{status.message} {self._worst_pairs_named()}"

    def _worst_pairs_named(self) -> str:
        pairs = ", ".join(f"{x!r} -> {y!r}" for x, y in self.worst_pairs())
        return f"The worst pairs are {pairs}."

    def worst_pairs(self, count: int = 3) -> list[tuple[Hashable, Hashable]]:
        """The ordered pairs of observed vertices whose histograms the fit explains least well.

        Args:
            count: How many pairs to give at most.

        Returns:
            Pairs of labels, the worst first.

        Examples:
            >>> estimate.worst_pairs(1)
            [(0, 0)]
        """
        self._require_single()
        if self.fit is None:
            raise InputError(f"{self.method} does not check the fit pair by pair; use assess or reconstruct")
        misfit = np.asarray(self.fit.pair_misfit)
        labels = [self.structure.labels[x] for x in self.structure.observed]
        worst = np.argsort(-misfit, axis=None, kind="stable")[:count]
        return [(labels[k // len(labels)], labels[k % len(labels)]) for k in worst]

    def to_pandas(self) -> "pd.DataFrame":
        """The result table, with a row for each vertex.

        Returns:
            A data frame with `vertex`, `mu`, `stderr`, `low` and `high` (95%) and `status`. For visits, or if anything
            but the hidden mu was fitted, `share`, `share_low`, `share_high` and `stay` follow.

        Examples:
            >>> estimate.to_pandas()["status"].tolist()
            ['observed', 'resolved', 'resolved']
        """
        import pandas as pd

        self._require_single()
        blank = np.full(self.structure.size, np.nan)
        low, high = (blank, blank) if self.stderr is None else self.interval()
        status = vertex_statuses(self.structure, np.asarray(self.resolved))
        numbers = {"mu": self.mu, "stderr": blank if self.stderr is None else self.stderr, "low": low, "high": high}
        columns = {name: np.asarray(values, dtype=float) for name, values in numbers.items()}
        table = pd.DataFrame({"vertex": list(self.structure.labels), **columns, "status": status})
        if self._inexact is None or not self._inexact.beyond_hidden:
            return table
        low, high = (blank, blank) if self._share_spread is None else self.share_interval()
        shares = {"share": self.share, "share_low": low, "share_high": high, "stay": self.stay}
        return table.assign(**{name: np.asarray(values, dtype=float) for name, values in shares.items()})

    def to_networkx(self, graph: "nx.Graph") -> "nx.Graph":
        """Put the columns of `to_pandas` on the nodes of a graph.

        Args:
            graph: A networkx graph whose nodes are the network's labels.

        Returns:
            A copy of the graph with those attributes.

        Examples:
            >>> import networkx as nx
            >>> estimate.to_networkx(nx.path_graph(3)).nodes[0]["status"]
            'observed'
        """
        result = graph.copy()
        by_text = {str(node): node for node in graph}
        for label, row in zip(self.structure.labels, self.to_pandas().to_dict("records"), strict=True):
            node = label if label in graph else by_text.get(str(label))
            if node is None:
                raise InputError(f"the graph has no node {label!r}")
            del row["vertex"]
            result.nodes[node].update(row)
        return result

    @property
    def _missed(self) -> Float[np.ndarray, "b"] | None:
        """The detection, if any reads were missed."""
        detection = np.array(1 if self.detection is None else self.detection, float)
        return detection if np.any(detection < 1) else None

    @property
    def _is_shared_out(self) -> bool:
        """Whether a log's measured time was divided among the vertices, under a posterior or with no fit at all."""
        is_unfitted = self.stays == "any" and self.method == "reconstruct" and not self.iterations
        return self._draws is not None or is_unfitted

    def _findings(self) -> Findings:
        self._require_single()
        structure = self.structure
        blank = np.full(structure.size, np.nan)

        def values(value: Numbers, relative_error: Numbers, interval: tuple[Numbers, Numbers]) -> Values:
            return Values._make(np.asarray(x, float) for x in (value, relative_error, *interval))

        mu = np.asarray(self.mu, float)
        mu_error = blank if self.stderr is None else np.asarray(self.stderr) / np.where(mu > 0, mu, np.nan)
        share_error = blank if self._share_spread is None else self._share_spread.log_sd
        mu_interval = (blank, blank) if self.stderr is None else self.interval()
        share_interval = (blank, blank) if self._share_spread is None else self.share_interval()
        weight_spread, _, only_ratios, beyond_hidden = self._inexact or (0, 1, False, False)
        unconverged = np.zeros(structure.size, bool)
        if self._draws is not None:
            unconverged[structure.unseen[np.flatnonzero(~np.asarray(self._draws.convergence.is_converged))]] = True
        return Findings(
            structure=structure,
            method=self.method,
            status=Status(int(self.status)),
            resolved=np.asarray(self.resolved),
            mu=values(mu, mu_error, mu_interval),
            share=values(self.share, share_error, share_interval) if beyond_hidden else None,
            stay=blank if self.stay is None else np.asarray(self.stay, float),
            stay_error=np.asarray(share_error) if self._draws is None else np.log(np.asarray(self._draws.stay)).std(0),
            covariance=None if self.covariance is None else np.asarray(self.covariance),
            doubted=np.zeros(structure.size, bool) if self._doubted is None else np.asarray(self._doubted),
            unconverged=unconverged,
            only_ratios=bool(only_ratios) and bool(beyond_hidden),
            has_exact_weights=not weight_spread and not self._is_shared_out,
            is_shared_out=self._is_shared_out,
            is_explained=self.fit is not None and self.stays != "any",
            has_rivals=self._spread is not None and bool(np.any(np.less(self._spread.least, self._spread.greatest))),
        )

    def _verdict(self) -> tuple[str, str]:
        """A headline and the sentences after it, without the remarks."""
        if self.method == ASSESSED and self.fit is not None:
            status = Status(int(self.status))
            too_low = np.flatnonzero(np.less(self.mu, self.fit.mu))
            headline, sentences = assessment(self.structure, status, float(self.fit.p_value), too_low)
            return headline, f"{sentences} {self._worst_pairs_named()}" if status == Status.MISFIT else sentences
        headline, sentences = verdict(self._findings())
        return headline, self.message if int(self.status) > Status.PARTIAL else sentences

    def _display(self) -> Display:
        title = f"Estimate by {self.method}: {self.structure.summary}"
        if (other := unless_plain(self, title, self.mu, 1)) is not None:
            codes, counts = np.unique(self.status if concrete(self) else [], return_counts=True)
            tally = ", ".join(f"{count:,} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
            return other._replace(sentences=tally and f"Their statuses are {tally}.")
        cells = rounded_table(self._findings(), shown_rows(self.structure.size))
        cells = {**cells, "vertex": list(map(short, cells["vertex"]))}
        more = "to_pandas() has every row and digit, and remarks() says what was assumed."
        return Display(title, "{}. {}".format(*self._verdict()), cells, self.structure.size, more)

    def _require_single(self) -> None:
        if self.mu.ndim != 1:
            raise InputError("this is a batch of estimates; take one with jax.tree.map(lambda x: x[k], estimates)")
