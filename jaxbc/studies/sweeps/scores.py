"""How the outcomes of any method compare with the truth. This is on the host, with a row for each draw."""

import numpy as np
from jaxtyping import Int

from jaxbc.model.status import Status, Verdicts, tolerance
from jaxbc.studies.sweeps.solvers import Case, Frame, Outcome


def blank(cases: Case) -> Outcome:
    """No value, no verdict and no interval."""
    draws = len(cases.mu)
    mu, low, high = np.full((3, *cases.mu.shape), np.nan, cases.mu.dtype)
    status = np.full(draws, Status.PARTIAL, np.int32)
    return Outcome(mu, np.zeros(mu.shape, bool), status, np.full(draws, np.nan, mu.dtype), low, high)


def put(whole: Outcome, rows: Int[np.ndarray, "k"], part: Outcome, frames: Frame | None) -> None:
    """Fill some rows with what ``part`` has. With ``frames`` it is in the network's order, and else by slot."""
    n = part.mu.shape[1]
    vertex = np.arange(n)[None] if frames is None else np.asarray(frames.vertex)[rows, :n]
    for target, values in zip(whole, part, strict=True):
        if values is not None and values.ndim == 1:
            target[rows] = values
        elif values is not None:
            target[rows, :n] = np.take_along_axis(values, vertex, 1)


def settled(outcome: Outcome, reference: Outcome | None, frames: Frame, cases: Case) -> Outcome:
    """With the verdicts that the problem, the values and the ``reference`` allow. A failure has no values."""
    reached = np.asarray(frames.graph.reached)
    is_hidden = np.arange(reached.shape[1]) >= frames.graph.sensors
    unknown = reached & is_hidden
    has_values = unknown.any(1) & np.all(np.isfinite(outcome.mu) | ~unknown, 1)
    is_whole = np.all(reached | (frames.vertex < 0), 1)  # a vertex without edges looks like padding to a method
    least = np.select([~has_values, ~is_whole], [Status.FAILED, Status.PARTIAL], Status.OK)
    status = np.where(cases.status != Status.OK, cases.status, np.clip(outcome.status, least, max(Status)))
    is_lost = (status >= Status.FAILED)[:, None] & is_hidden
    verdicts = Verdicts(np.where(is_lost, np.nan, outcome.mu), np.where(is_lost, False, outcome.resolved), status)
    if reference is not None:
        verdicts = verdicts.borne_out(Verdicts._make(reference[:3]), is_hidden, cases.data.is_exact)
    return outcome._replace(**verdicts._asdict())


def columns(outcome: Outcome, frames: Frame, cases: Case) -> dict[str, np.ndarray]:
    """Those of the table that depend on the method. They count the hidden vertices that walks reach."""
    b = frames.graph.sensors
    unknown = np.asarray(frames.graph.reached)[:, b:]
    mu, resolved, low, high = (np.asarray(x)[:, b:] for x in (outcome.mu, outcome.resolved, outcome.low, outcome.high))
    truth = np.asarray(cases.mu, float)[:, b:]
    resolved = resolved & unknown
    with np.errstate(all="ignore"):
        covered = np.where(np.isnan(low + mu), np.nan, (low <= truth) & (truth <= high))
        is_off = np.abs(mu / truth - 1) > tolerance(cases.data.is_exact)
        return {
            "error": np.sqrt(np.sum((mu - truth) ** 2, 1, where=unknown) / np.sum(truth**2, 1, where=unknown)),
            "status": np.asarray(outcome.status),
            "condition": np.asarray(outcome.condition),
            "resolved": resolved.sum(1) / unknown.sum(1),
            "coverage": np.sum(covered, 1, where=unknown) / unknown.sum(1),
            "wrong": (resolved & is_off).sum(1) / resolved.sum(1),
        }
