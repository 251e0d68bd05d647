"""An estimate for people: what it shows in plain words, what would help most, and its table with few digits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics.rounding import counted, percent, rough_percent, rounded
from jaxbc.basics.structure import Structure
from jaxbc.model.display import Cells, short
from jaxbc.model.status import Status, greatest_error

ASSESSED = "assess"
"""The method of an estimate whose mu came from elsewhere."""
_METHOD_NAMES = {
    "reconstruct": "the likelihood fit",
    "direct": "the direct formula",
    "least_squares": "least squares",
    ASSESSED: "a method that jaxbc knows nothing of",
}
LEAST_P_VALUE = 1e-6
"""The tail of a p-value is approximate, so a smaller one is not quoted."""
TO_MEND = "If the network may be wrong, try jaxbc.mend (--mend)."
QUOTED = 3
"""A verdict gives so many intervals, and the table the rest."""
TELLING = 100
"""An interval whose ends differ by a greater factor shows nothing."""
_BAD_HEADLINES = {Status.MISFIT: "Do not trust these values", Status.NOT_CONVERGED: "The fit did not finish"}


class Values(NamedTuple):
    """mu or the shares, by vertex. What a method does not give is NaN."""

    value: Float[np.ndarray, "n"]
    relative_error: Float[np.ndarray, "n"]
    low: Float[np.ndarray, "n"]
    high: Float[np.ndarray, "n"]

    @property
    def error(self) -> Float[np.ndarray, "n"]:
        """The standard error."""
        return self.value * self.relative_error


class Findings(NamedTuple):
    """One estimate, on the host."""

    structure: Structure
    method: str
    status: Status
    resolved: Bool[np.ndarray, "n"]
    mu: Values
    share: Values | None
    """None where only the hidden mu were sought."""
    stay: Float[np.ndarray, "n"]
    stay_error: Float[np.ndarray, "n"]
    """Relative, and only good enough to round by."""
    covariance: Float[np.ndarray, "n n"] | None
    doubted: Bool[np.ndarray, "n"]
    """The vertices whose intervals rest on something that the data contradict."""
    unconverged: Bool[np.ndarray, "n"]
    """Those on which the sampler's chains do not agree yet."""
    only_ratios: bool
    has_exact_weights: bool
    is_shared_out: bool
    """Whether the sensors' shares of the time, and so the rest, are as measured."""
    is_explained: bool
    """Whether the full likelihood has passed its check."""
    has_rivals: bool
    """Whether equally good fits differ at some vertex."""

    @property
    def good(self) -> Int[np.ndarray, "_"]:
        """The hidden vertices that are resolved."""
        return self.structure.hidden[self.resolved[self.structure.hidden]]

    @property
    def has_interval(self) -> Bool[np.ndarray, "n"]:
        """Where there is one that can be relied on."""
        return np.isfinite(self.leading.high) & ~self.doubted & ~self.unconverged

    @property
    def leading(self) -> Values:
        """What the verdict is about."""
        return self.mu if self.share is None else self.share


def method_name(method: str) -> str:
    """In words. An estimate that a user has made may name any method."""
    return _METHOD_NAMES.get(method, f"the method {method!r}")


def p_value_words(p_value: float) -> str:
    """A p-value is an upper bound over several tests, which is capped at 1."""
    if p_value >= 1:
        return "the bound on the p-value is at its cap of 1"
    return f"the p-value is at most {f'{p_value:.2g}' if p_value > LEAST_P_VALUE else f'{LEAST_P_VALUE:f}'}"


def assessment(structure: Structure, status: Status, p_value: float, too_low: Int[np.ndarray, "_"]) -> tuple[str, str]:
    """The ``verdict`` on a mu from elsewhere, which may be ``too_low`` for any walk at some vertices."""
    if status >= Status.FAILED:
        return "There is no estimate", "This mu is not finite." if status == Status.FAILED else status.message
    over_all = f"Over all pairs, {p_value_words(p_value)}."
    if status != Status.MISFIT:
        unknown = "Other values may do so too: jaxbc knows nothing of its method, and gives no error bars."
        return "This mu explains the data as well as chance allows", f"{unknown} {over_all}"
    impossible = f"It is too low for any walk at {structure.names(too_low)}."
    return "This mu does not explain the data", f"{impossible if too_low.size else over_all} {TO_MEND}"


def verdict(found: Findings) -> tuple[str, str]:
    """A headline and the sentences after it. A status worse than ``PARTIAL`` has only the headline."""
    hidden = found.structure.hidden
    good = found.good
    if found.status > Status.PARTIAL:
        return _BAD_HEADLINES.get(found.status, "There is no estimate"), ""
    if hidden.size and not good.size:
        headline, known = _what_is_known(found)
        return headline, " ".join([*known, _next_step(found)])
    part = "all" if len(good) == len(hidden) else f"{len(good):,} of"
    sentences = []
    errors = (found.leading if found.only_ratios else found.mu).relative_error[good]
    if np.isnan(found.mu.relative_error).all():
        method = method_name(found.method)
        sentences.append(f"{method[0].upper()}{method[1:]} gives no error bars.")
    elif good.size:
        what = "The standard error of their shares" if found.only_ratios else "Their standard error"
        typical, worst = map(rough_percent, (np.median(errors), errors.max()))
        sentences.append(f"{what} is typically {typical}, and at most {worst}.")
    if found.is_explained:
        sentences.append("The model explains the data as well as chance allows.")
    if len(good) < len(hidden):
        rest = np.setdiff1d(hidden, good)
        advice = "Rely only on the intervals" if found.has_interval[rest].all() else "Do not rely on the values"
        cause = "noise, a prior, a symmetry or a truncation leaves them open"
        sentences.append(f"{advice} at {found.structure.names(rest)}: {cause}.")
    return f"The data determine {part} {len(hidden):,} hidden vertices", " ".join(sentences)


def _what_is_known(found: Findings) -> tuple[str, list[str]]:
    """Where nothing is resolved: the hidden time if it was measured, and the narrowest intervals."""
    structure = found.structure
    values = found.leading
    error = values.error
    spell = rounded if found.share is None else percent
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = values.high / values.low
    trusted = structure.hidden[((factor < TELLING) & found.has_interval)[structure.hidden]]
    quoted = [
        (spell(values.low[x], error[x]), spell(values.high[x], error[x]), short(repr(structure.labels[x])))
        for x in trusted[np.argsort(factor[trusted], kind="stable")[:QUOTED]]
    ]
    subject = "mu" if found.share is None else "the share"
    hidden = counted(len(structure.hidden), "hidden vertex", "hidden vertices")
    sentences = []
    if found.is_shared_out:
        unseen = rough_percent(np.nansum(values.value[structure.hidden]))
        headline = f"The walks spent {unseen} of their time at the {hidden}"
    elif quoted:
        low, high, label = quoted.pop(0)
        headline = f"The data put {subject} at {label} between {low} and {high}"
    else:
        return f"The data determine none of the {hidden}", []
    if quoted:
        intervals = ", ".join("{} to {} at {}".format(*parts) for parts in quoted)
        sentences.append(f"With 95% chance, {subject} is {intervals}.")
    advice = ", so quote the intervals and not single values" * bool(trusted.size)
    return headline, [*sentences, f"No hidden vertex is resolved{advice}."]


def _next_step(found: Findings) -> str:
    """The first obstacle that no other step would get round."""
    structure = found.structure
    errors = found.leading.relative_error
    if found.unconverged.any():
        return "The sampler has not converged, so first raise --max-draws (max_draws= in Python)."
    if found.doubted[structure.hidden].all():
        return (
            f"No interval can be trusted: see to what a warning named. {TO_MEND} If "
            'the weights are only rough, call reconstruct outside jit with weight_spread="fit" (--weight-spread fit).'
        )
    if np.isnan(errors).all():
        return "It would help most to use reconstruct, with its error bars."
    if found.is_shared_out and np.median(errors[structure.observed]) > greatest_error(is_exact=False):
        return "First record for longer: even the sensors' own shares are too rough to resolve anything."
    if found.has_exact_weights and not found.has_rivals and structure.unknown.size:
        return "More data would help most; `check` says how far."
    return f"A sensor at {short(repr(structure.labels[_most_telling(found)]))} would help most."


def _most_telling(found: Findings) -> int:
    """The vertex v that explains the most variance, sum over x of cov(x, v)^2 / var(v), or else has the most."""
    unknown = found.structure.unknown
    if not unknown.size:
        return int(found.structure.hidden[0])
    if found.covariance is None:
        return int(unknown[np.nan_to_num(found.mu.error[unknown]).argmax()])
    covariance = np.nan_to_num(found.covariance[np.ix_(unknown, unknown)])
    variance = np.diag(covariance)
    return int(unknown[np.argmax(np.sum(covariance**2, 0) / np.where(variance > 0, variance, np.inf))])


def vertex_statuses(structure: Structure, resolved: Bool[np.ndarray, "n"]) -> Shaped[np.ndarray, "n"]:
    """The column ``status`` of the result table."""
    status = np.where(resolved, "resolved", "unresolved")
    status[structure.observed] = "observed"
    return status


def rounded_table(found: Findings, rows: Sequence[int] | None = None) -> Cells:
    """The columns of the result table that say something, for some vertices or all."""
    structure = found.structure
    chosen = np.arange(structure.size) if rows is None else np.array(rows)
    status = vertex_statuses(structure, found.resolved)
    cells = {"vertex": [str(structure.labels[x]) for x in chosen], "status": status[chosen].tolist()}
    if (share := found.share) is not None:
        for name, column in {"share": share.value, "share_low": share.low, "share_high": share.high}.items():
            cells[name] = list(map(percent, column[chosen], share.error[chosen]))
        cells["stay"] = list(map(rounded, found.stay[chosen], (found.stay * found.stay_error)[chosen]))
    mu = found.mu
    if found.only_ratios:  # its interval would be that of the share again, or that of a factor which nothing fixes
        cells["mu"] = list(map(rounded, mu.value[chosen], (mu.value * found.leading.relative_error)[chosen]))
    else:
        for name, column in {"mu": mu.value, "stderr": mu.error, "low": mu.low, "high": mu.high}.items():
            cells[name] = list(map(rounded, column[chosen], mu.error[chosen]))
    return {name: texts for name, texts in cells.items() if any(texts) or name in ("vertex", "mu")}
