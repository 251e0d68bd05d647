"""An estimate in plain words."""

from typing import Any

import numpy as np

from jaxbc.model.estimate import Estimate, Status

METHOD_NAMES = {"reconstruct": "the likelihood fit", "direct": "the direct formula", "least_squares": "least squares"}
CLEAR_LEAD = 0.05
"""On a handful of sensors, an error that is smaller by less than this share is a tie."""


def verdict(estimate: Estimate) -> tuple[str, str]:
    """A headline and the sentences after it."""
    status = Status(int(estimate.status))
    hidden = estimate.structure.hidden
    if status > Status.PARTIAL:
        headlines = {Status.MISFIT: "Do not trust these values", Status.NOT_CONVERGED: "The fit did not finish"}
        return headlines.get(status, "There is no estimate"), estimate.message
    good = hidden[np.asarray(estimate.resolved)[hidden]]
    share = "all" if len(good) == len(hidden) else f"{len(good):,} of"
    headline = f"The data determine {share} {len(hidden):,} hidden vertices"
    sentences = []
    if estimate.stderr is None:
        sentences.append(f"{METHOD_NAMES[estimate.method].capitalize()} gives no error bars.")
    elif good.size:
        relative = 100 * np.asarray(estimate.stderr)[good] / np.asarray(estimate.mu)[good]
        what = "Their standard error"
        if estimate._inexact is not None and estimate._inexact.only_ratios and estimate._share_spread is not None:
            relative = 100 * np.asarray(estimate._share_spread.log_sd)[good]
            what = "The standard error of their shares"
        sentences.append(f"{what} is typically {np.median(relative):.2g}%, and at most {relative.max():.2g}%.")
    if estimate.fit is not None and estimate.stays != "any":
        sentences.append("The model explains the data as well as chance allows.")
    sentences += estimate.remarks()
    if len(good) < len(hidden):
        rest = estimate.structure.names(np.setdiff1d(hidden, good))
        sentences.append(
            f"Do not rely on the values at {rest}: noise, a prior, a symmetry or a truncation leaves them open."
        )
    return headline, " ".join(sentences)


def cross_validation_sentence(table: Any) -> str:
    """Whether the method beat the guess by degree, on the sensors that could be hidden."""
    table = table.dropna()
    if not len(table) or not table["measured"].sum():
        return "No sensor could be hidden to test the method."
    method, guess = (abs(table[x] - table["measured"]).sum() / table["measured"].sum() for x in ("share", "by_degree"))
    covered = ((table["low"] <= table["measured"]) & (table["measured"] <= table["high"])).sum()
    outcome = "beats" if method < (1 - CLEAR_LEAD) * guess else "does no better than"
    return (
        f"With each sensor hidden in turn, the method {outcome} a guess by degree: it misses their measured shares by "
        f"{method:.0%}, against {guess:.0%}, and {covered:,} of its {len(table):,} intervals hold."
    )
