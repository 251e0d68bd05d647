"""The estimate for a log whose weights are unknown. It runs outside ``jit``, and in float64 whatever the setting.

With a bare graph many sets of weights explain a log. So each draw from the posterior shares out the time that was
measured, and the estimate and its intervals come from all the draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.stats import chi2

from jaxbc.forward.layout import Layout
from jaxbc.forward.split import split
from jaxbc.inverse.likelihoods.moments import CROSSINGS
from jaxbc.inverse.posterior import sharing
from jaxbc.inverse.posterior.sampler import evidence_of
from jaxbc.inverse.posterior.sharing import Spent, harmonic_basis
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.symmetry import lookalikes_of
from jaxbc.model import Network, Visits
from jaxbc.model.arrays import real_array
from jaxbc.model.estimate import Convergence, Draws, Estimate, Fit, Inexact
from jaxbc.model.status import TOLERANCE, Status
from jaxbc.model.totals import Totals
from jaxbc.numerics import guest
from jaxbc.timelines.records import PairTotals
from jaxbc.timelines.stays import distinct_pairs, spans_of

MOST_SAMPLED = 300
"""With more vertices the chains would take many minutes. The time is then shared out by the weights as given."""


class Trust(NamedTuple):
    """When the given weights are believed, and how far the posterior is."""

    fallback: tuple[float, float] = (0.15, 0.45)
    """A posterior that expects to misplace much of the hidden time owes its mean to the shape of the prior. Between
    these two shares, the estimate goes over to the time as the given weights share it out."""
    least_unevenness: float = 0.2
    """Without sampling, a log share is taken as at least this uncertain, however alike the sensors are."""
    telling_count: int = 200
    telling_pairs: int = 5
    """So many pairs with so many excursions each would show weights that are a fifth off."""
    confirmed: float = 1e-3
    """The p-value from which such counts confirm the weights."""
    known_errors: float = 4.0
    """If the time at a sensor is so many standard errors from its known mu, the scale of all is in doubt."""


TRUST = Trust()


class Measured(NamedTuple):
    """What a log shows without any fit."""

    totals: PairTotals
    spent: Spent
    sensor_time: Float[np.ndarray, "b"]
    sensor_stays: Float[np.ndarray, "b"]
    """Their number."""

    @staticmethod
    def of(net: Network, log: Visits) -> "Measured":
        """From the log's rows or, for a copy that has none, from its totals."""
        b = len(net.observed)
        totals = log._pair_totals()
        is_stay = totals.target == b
        stays = np.maximum(np.bincount(totals.source[is_stay], totals.sums[0, is_stay], b), 1)
        if log._records is None:
            ends = np.column_stack([np.append(totals.source, range(b)), np.append(totals.target, [-1] * b)])
            time = np.append(totals.sums[2], totals.unfinished[:, 0]) * (ends[:, 1] < b)
            sensor_time = np.bincount(totals.source[is_stay], totals.sums[2, is_stay], b) + totals.unfinished[:, 1]
            ends[:, 1] = np.where(ends[:, 1] < b, ends[:, 1], -1)
        else:
            at_sensors, hidden = spans_of(net.structure, log._records)
            ends = hidden.ends
            time = hidden.stop - hidden.start
            sensor_time = np.bincount(at_sensors.ends[:, 0], at_sensors.stop - at_sensors.start, b)
        pairs, which = distinct_pairs(ends, b)
        return Measured(totals, Spent(pairs, csr_array(np.bincount(which, time, len(pairs))[None])), sensor_time, stays)


class Sampling(NamedTuple):
    """What the caller has said of the sampler."""

    key: Array
    most_draws: int
    progress: Callable[[int, int], None]
    """Called with the transitions that each chain has made, and with those that are planned so far."""


class _Posterior(NamedTuple):
    """A row for each draw."""

    weights: Float[np.ndarray, "draws edges"]
    stay: Float[np.ndarray, "draws n"]
    mu: Float[np.ndarray, "draws n"]
    expected: Float[np.ndarray, "draws m"]
    """The hidden time, as the draw shares it out."""
    spreads: tuple[float, float]
    convergence: Convergence
    detection: Float[np.ndarray, "draws b"] | None


class _Times(NamedTuple):
    """By vertex. The draws and what follows from them are None for a graph that is too large to sample."""

    time: Float[np.ndarray, "n"]
    weights: Float[np.ndarray, "edges"]
    stay: Float[np.ndarray, "n"]
    log_sd: Float[np.ndarray, "n"]
    resolved: Bool[np.ndarray, "n"]
    spreads: tuple[float, float]
    """Of the log weights, and of the log stays."""
    draws: Draws | None = None


def _count_residuals(
    net: Network, weights: Float[np.ndarray, "edges"], totals: PairTotals, detection: Any
) -> tuple[Float[np.ndarray, "b b"], Float[np.ndarray, "b b"]]:
    """For each two sensors, the expected free count of their excursions, and Pearson's residual."""
    structure, weights, _ = split(net.structure, weights, np.ones(net.structure.size), detection)
    tail, head, edge = structure.arcs
    w = csr_array((weights[edge], (tail, head)), (structure.size,) * 2)[net.observed]
    phi = csr_array(harmonic_basis(structure, weights))
    flow = (w[:, net.observed] + w[:, structure.unknown] @ phi.T).toarray()
    number = Totals.of(totals).number[:, :-1]
    both = 2 - np.eye(len(flow))
    expected = both * flow / flow.sum() * number.sum() / CROSSINGS
    counts = both * (number + number.T) / (2 * CROSSINGS)
    return expected, (counts - expected) / np.sqrt(np.maximum(expected, 1))


def _p_value(expected: Float[np.ndarray, "b b"], residuals: Float[np.ndarray, "b b"]) -> float:
    return float(chi2.sf(np.sum(np.triu(residuals) ** 2), max(np.triu(np.minimum(expected, 1)).sum() - 1, 1)))


def confirms_weights(net: Network, log: Visits, detection: Float[Any, "b"] | None = None) -> bool:
    """Whether the counts of excursions agree with the given weights, and are so many that this means something."""
    expected, residuals = _count_residuals(net, np.asarray(net.weights, float), log._pair_totals(), detection)
    telling_pairs = np.count_nonzero(np.triu(expected) >= TRUST.telling_count)
    return bool(telling_pairs >= TRUST.telling_pairs) and _p_value(expected, residuals) > TRUST.confirmed


def _by_given_weights(net: Network, measured: Measured) -> _Times:
    """No fit. A hidden vertex is taken to stray from its degree as far as the sensors' times do from theirs."""
    structure = net.structure
    weights = np.asarray(net.weights, float)
    degree = structure.degrees(weights)
    time = np.zeros(structure.size)
    time[net.observed] = measured.sensor_time
    time[structure.unknown] = next(sharing.expected_times(structure, weights[None], degree[None], measured.spent))[0]
    is_timed = measured.sensor_time > 0
    amount = measured.sensor_time if is_timed.all() else measured.sensor_stays
    divisor = np.where(degree > 0, degree, np.nan)
    unevenness = max(float(np.nanstd(np.log(amount / divisor[net.observed]))), TRUST.least_unevenness)
    log_sd = np.full(structure.size, unevenness)
    log_sd[net.observed] = _sensor_errors(measured)
    stay = time / divisor * degree[net.observed].sum() / measured.sensor_stays.sum()
    return _Times(time, weights, stay, log_sd, np.zeros(structure.size, bool), (0.0, unevenness))


def _sensor_errors(measured: Measured) -> Float[np.ndarray, "b"]:
    """The relative error of each sensor's time, as a measure of its share in the long run."""
    return np.sqrt((sharing.RUN + sharing.stay_variance(measured.totals)) / measured.sensor_stays)


def _sampled(net: Network, measured: Measured, prior: Prior, detection: Any, sampling: Sampling) -> _Posterior:
    """Sample on until the error of sampling is small, or the budget is spent."""
    from jaxbc.inverse.posterior import sampler  # BlackJAX takes a second to import
    from jaxbc.inverse.posterior.sampler import convergence_of, is_ample

    structure = net.structure
    slot = Layout.of(net, pad=False).slot
    evidence, unit = evidence_of(net, Totals.of(measured.totals), prior, detection)
    for run in sampler.runs(sampling.key, evidence, sampling.most_draws, sampling.progress):
        weights = np.concatenate(run.walks.weights)
        stay = unit * np.concatenate(run.walks.stay)[:, slot]
        mu = structure.degrees(weights) * stay
        drawn = None if detection is None else np.concatenate(np.asarray(run.walks.detection))
        expected = np.concatenate(list(sharing.expected_times(structure, weights, mu, measured.spent, drawn)))
        convergence = convergence_of(run, expected)
        if is_ample(convergence):
            break
    spreads = float(np.median(run.walks.weight_spread)), float(np.median(run.walks.stay_spread))
    return _Posterior(weights, stay, mu, expected, spreads, convergence, drawn)


def _by_posterior(net: Network, measured: Measured, prior: Prior, missed: Any, sampling: Sampling) -> _Times:
    plain = _by_given_weights(net, measured)
    structure = net.structure
    sample_key, chance_key = jax.random.split(sampling.key)
    sampling = sampling._replace(key=sample_key)
    weights, stay, mu, expected, spreads, convergence, detection = _sampled(net, measured, prior, missed, sampling)
    hidden = structure.unseen[: expected.shape[1]]
    total = max(expected[0].sum(), np.finfo(float).tiny)

    mean = expected.mean(0)
    expected_misplacement = np.abs(expected - mean).sum(1).mean() / (2 * total)
    fallback = float(np.interp(expected_misplacement, TRUST.fallback, (0, 1)))
    time = plain.time.copy()
    time[structure.unknown] = 0
    time[hidden] += sharing.blended(mean, plain.time[structure.unknown], fallback)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(chance_key)))
    times = plain.time * np.exp(plain.log_sd * rng.normal(size=stay.shape))
    times[:, structure.unknown] = 0
    spent = sharing.by_chance(rng, expected, stay[:, hidden], sharing.stay_variance(measured.totals))
    times[:, hidden] += spent * np.exp(
        np.sum(plain.log_sd[net.observed] ** -2) ** -0.5 * rng.normal(size=(len(stay), 1))
    )
    shares = times / times.sum(1, keepdims=True)

    low, high = np.quantile(shares, [0.005, 0.995], 0)
    share = time / time.sum()
    resolved = (share < (1 + TOLERANCE) * low) & (high < (1 + TOLERANCE) * share)
    resolved[structure.unknown] &= lookalikes_of(Layout.of(net, pad=False), float).size[: len(structure.unknown)] == 1
    resolved[hidden] &= convergence.is_converged

    # The data fix the weights only up to a common factor, which keeps the sensors' degrees as given.
    typical = np.exp(np.mean(np.log(np.where(weights > 0, weights, 1)), 0)) * (plain.weights > 0)
    typical *= structure.degrees(plain.weights)[net.observed].sum() / structure.degrees(typical)[net.observed].sum()
    typical_stay = np.median(stay, 0)
    typical_stay[net.observed] = measured.sensor_time / measured.sensor_stays
    return _Times(
        time=time,
        weights=typical,
        stay=typical_stay,
        log_sd=shares.std(0) / np.where(share > 0, share, np.inf),
        resolved=resolved,
        spreads=spreads,
        draws=Draws(weights, mu, stay, shares, detection, plain.weights, fallback, convergence),  # type: ignore[arg-type]
    )


def averaged(net: Network, known: Any, log: Visits, prior: Prior, detection: Any, sampling: Sampling) -> Estimate:
    """The estimate. The ``detection`` is None if no read is missed, and NaN where it is to be fitted."""
    measured = Measured.of(net, log)
    with jax.enable_x64(True), guest.on_cpu_if(net.structure.size <= MOST_SAMPLED):  # a few chains fill no GPU
        draws = net.structure.size <= MOST_SAMPLED and (len(net.structure.unknown) or detection is not None)
        found = _by_posterior(net, measured, prior, detection, sampling) if draws else _by_given_weights(net, measured)
    estimate = _as_estimate(net, known, measured, found, has_pair_tables=log.counts is not None)
    return jax.tree.map(lambda x: real_array("", x) if np.asarray(x).dtype.kind == "f" else jax.device_put(x), estimate)


def _as_estimate(
    net: Network, known: Float[Array, "b"] | None, measured: Measured, found: _Times, has_pair_tables: bool
) -> Estimate:
    """mu is the time, on the scale of the known mu or else of the weights."""
    structure = net.structure
    sensors = net.observed
    degree = structure.degrees(found.weights)
    drawn: Any = found.draws and found.draws.detection
    detection = np.ones(len(sensors)) if drawn is None else drawn.mean(0)
    scale = degree[sensors].sum() / np.sum(measured.sensor_stays / detection)
    weights = found.weights
    if known is not None and measured.sensor_time.any():
        weights = weights * np.sum(known) / found.time[sensors].sum() / scale
        scale = np.sum(known) / found.time[sensors].sum()
    is_linked = degree > 0
    is_linked[sensors] = True
    mu = np.where(is_linked, scale * found.time, np.nan)
    log_sd = found.log_sd.copy()
    resolved = found.resolved.copy()
    if known is not None:
        resolved &= np.all(np.abs(mu[sensors] / known - 1) < TRUST.known_errors * log_sd[sensors])
        mu[sensors] = known
        log_sd[sensors] = 0
    share = mu / np.nansum(mu)
    resolved[sensors] = True
    resolved[structure.unreachable] = False
    log_sd[structure.unreachable] = np.nan

    fields: dict[str, Any] = {"weights": weights, "stay": found.stay, "_draws": found.draws}
    fields["_inexact"] = Inexact(found.spreads[0], 1.0, known is None, True)  # type: ignore[arg-type]
    fields["iterations"] = np.int32(0 if found.draws is None else len(found.draws.share))
    fields["detection"] = detection
    fields["detection_stderr"] = 0 * detection if drawn is None else (drawn - drawn[0]).std(0)
    covariance = None
    if found.draws is not None:
        covariance = np.cov(found.draws.share.T * np.nansum(mu)) * np.outer(log_sd > 0, log_sd > 0)
    if has_pair_tables:
        expected, residuals = _count_residuals(net, weights, measured.totals, None if drawn is None else detection)
        typical_stay = np.nanmedian(found.stay[structure.unknown]) if len(structure.unknown) else np.nan
        deviance = np.sum(np.triu(residuals) ** 2)
        values: Any = mu, deviance, _p_value(expected, residuals), np.abs(residuals), typical_stay, found.spreads[1]
        fields["fit"] = Fit(*values, np.int32(found.draws is not None))  # type: ignore[call-arg,arg-type]
    status = np.int32(Status.OK if resolved.all() else Status.PARTIAL)
    estimate = Estimate(mu, resolved, status, np.nan, structure, "reconstruct", _markov=False, **fields)  # type: ignore[arg-type]
    values = np.array([mu, share])
    return estimate._with_error_bars(values, values, np.array([log_sd, log_sd]), 0 * mu, mu * log_sd, covariance)
