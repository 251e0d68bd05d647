"""The posterior density of weights and stays, given a log, and the chains that draw from it.

Real weights and stays differ by orders of magnitude, and how much is learnt. With v, e, s, t and m standard normal:

    log w_xy   = log given w_xy + vertex_spread (v_x + v_y) / sqrt 2 + edge_spread e_xy
    log stay_x = centre + stay_spread s_x + smooth_spread (K t)_x + slope log deg_x + [x is a sensor] offset
    logit (1 - detection_x) = missed + common_missed m + own_missed m_x,      if that is fitted

K smooths over the graph. The likelihood is that of ``likelihoods/moments.py``, but real walks are no Markov chains. So
each count and each mean duration may also be off by a relative error of its own, whose size is learnt too.

The chains are those of BlackJAX's No-U-Turn sampler. They warm up apart, and then share one step size and metric.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.staged_adaptation import build_schedule
from blackjax.diagnostics import ess_bulk, rhat
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Int

from jaxbc.forward.layout import Layout
from jaxbc.forward.split import copies
from jaxbc.inverse.likelihoods.moments import CROSSINGS
from jaxbc.inverse.posterior.schedule import SCHEDULE
from jaxbc.inverse.prior import Clock, Prior
from jaxbc.model import Network
from jaxbc.model.estimate import Convergence
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Numbers, Scalar
from jaxbc.numerics.linalg import dot, solve_positive
from jaxbc.numerics.parallel import batch
from jaxbc.numerics.rules import unbatched_on_cpu
from jaxbc.numerics.store import jitted
from jaxbc.timelines.excursions import ways_between

PAIRS_AT_ONCE = 64
"""The list of pairs is padded to a multiple of this, so that most sets of sensors on a graph share a program."""
WIDEST = 3.0
"""A posterior needs a prior. This spread, which allows stays to differ by five decades, stands for none."""


class Hyperprior(NamedTuple):
    """The settings of the model. Each spread and error is log-normal."""

    spread: float = 0.5
    """The median of each spread: one place or edge commonly has e^0.5 times the value of another."""
    spread_width: float = 0.8
    """The standard deviation of its log, which allows spreads from 0.1 to 2.5."""
    model_error: float = 0.1
    """The median relative error of the model in a count or a mean."""
    least_model_error: float = 0.03
    """Added to it. Below this the posterior is a ridge too narrow for chains of a practical length."""
    slope: float = 0.5
    """The standard deviation of the slope of log stays in the log degree."""
    offset: float = 0.3
    """The scale of the sensors' offset. It has Cauchy tails, since a sensor may see only an instant of a stay."""
    centre: float = 2.0
    """The standard deviation of the centre around the log of the mean hidden stay."""
    tails: float = 4.0
    """The degrees of freedom of a mean's error, so that one odd pair of sensors does not bend the whole fit."""
    smoothing: float = 4.0
    """K = (I + smoothing L / deg)^-1 reaches about two edges far."""
    missed: tuple[float, float, float] = -2.5, 1.5, 0.7
    """The three factors above. Sensors miss from 0.3% to 70% of the reads, and differ by a factor of two."""


HYPERPRIOR = Hyperprior()


class Evidence(NamedTuple):
    """A log and its graph, in slots with the sensors first. Pairs of sensors are unordered."""

    ends: Int[Numbers, "edges 2"]
    weights: Float[Numbers, "edges"]
    is_reached: Bool[Numbers, "n"]
    smoother: Float[Numbers, "n n"]
    pairs: Int[Numbers, "pairs 2"]
    is_pair: Bool[Numbers, "pairs"]
    """False for padding."""
    counts: Float[Numbers, "pairs"]
    """In units of one free count."""
    log_duration: Float[Numbers, "pairs"]
    duration_precision: Float[Numbers, "pairs"]
    log_stay: Float[Numbers, "b"]
    stay_precision: Float[Numbers, "b"]
    """Times are in units of the mean hidden stay, and a precision is one over a relative variance."""
    stay_spread: Scalar | np.float64
    centre_spread: Scalar | np.float64
    """As a given ``Prior`` sets them; the first is NaN if it is learnt."""
    detection: Float[Numbers, "b"] | None = None
    """Likewise, if reads may be missed."""


class Position(NamedTuple):
    """All unknowns, each standard normal under the prior."""

    vertex: Float[Array, "n"]
    edge: Float[Array, "edges"]
    stay: Float[Array, "n"]
    smooth: Float[Array, "n"]
    spreads: Float[Array, "4"]
    model_errors: Float[Array, "2"]
    effects: Float[Array, "3"]
    """The centre, the slope and the offset."""
    missed: Float[Array, "_"]

    @staticmethod
    def split(flat: Float[Array, "p"], evidence: Evidence) -> "Position":
        """From one vector."""
        n = len(evidence.is_reached)
        return Position(*jnp.split(flat, np.cumsum([n, len(evidence.weights), n, n, 4, 2, 3])))

    @staticmethod
    def size(evidence: Evidence) -> int:
        """The length of that vector."""
        missed = 0 if evidence.detection is None else 1 + len(evidence.detection)
        return 3 * len(evidence.is_reached) + len(evidence.weights) + 9 + missed


class Walk(NamedTuple):
    """What a position means."""

    weights: Float[Array, "edges"]
    stay: Float[Array, "n"]
    weight_spread: Scalar
    stay_spread: Scalar
    detection: Float[Array, "b"] | None


def walk_at(position: Position, evidence: Evidence) -> Walk:
    """The formulas at the top of this file."""
    prior = HYPERPRIOR
    tail, head = evidence.ends.T
    vertex_spread, edge_spread, own_spread, smooth_spread = prior.spread * jnp.exp(
        prior.spread_width * position.spreads
    )
    by_vertex = vertex_spread * position.vertex / np.sqrt(2)
    weights = jnp.asarray(evidence.weights) * jnp.exp(by_vertex[tail] + by_vertex[head] + edge_spread * position.edge)

    log_degree = jnp.log(_degree(evidence, weights) + ~evidence.is_reached)
    log_degree -= jnp.sum(log_degree * evidence.is_reached) / evidence.is_reached.sum()
    variation = own_spread * position.stay + smooth_spread * dot(evidence.smoother, position.smooth)
    variation += prior.slope * position.effects[1] * log_degree
    is_learnt = jnp.isnan(evidence.stay_spread)
    variation = jnp.where(is_learnt, variation, jnp.nan_to_num(evidence.stay_spread) * position.stay)
    offset = prior.offset * jnp.sinh(1.5 * position.effects[2]) / 1.5
    is_sensor = np.arange(len(variation)) < len(evidence.log_stay)
    stay = jnp.exp(evidence.centre_spread * position.effects[0] + variation + is_sensor * offset)
    stay_spread = jnp.where(is_learnt, jnp.hypot(own_spread, smooth_spread), evidence.stay_spread)
    detection = None
    if evidence.detection is not None:
        centre, common, own = prior.missed
        detection = jax.nn.sigmoid(-centre - common * position.missed[0] - own * position.missed[1:])
        detection = jnp.where(jnp.isnan(evidence.detection), detection, evidence.detection)
    return Walk(weights, stay, jnp.hypot(vertex_spread, edge_spread), stay_spread, detection)


def _degree(evidence: Evidence, weights: Float[Array, "edges"]) -> Float[Array, "n"]:
    return jnp.zeros(len(evidence.is_reached)).at[evidence.ends].add(weights[:, None])


def expected(walk: Walk, evidence: Evidence) -> tuple[Float[Array, "pairs"], Float[Array, "pairs"]]:
    """The count and the log mean duration of each pair's excursions."""
    b = len(evidence.log_stay)
    n = len(walk.stay)
    w = jnp.zeros((n, n)).at[evidence.ends[:, 0], evidence.ends[:, 1]].set(walk.weights)
    w += w.T
    stay, is_reached = walk.stay, evidence.is_reached
    if walk.detection is not None:
        origin, part = copies(n, np.arange(b), walk.detection)
        w = part[:, None] * w[origin][:, origin] * part
        stay, is_reached = stay[origin], is_reached[origin]
    degree = w.sum(1)
    phi = solve_positive(jnp.diag(degree[b:] + ~is_reached[b:]) - w[b:, b:], w[b:, :b])
    one, other = evidence.pairs.T
    flow = (w[:b, :b] + dot(w[:b, b:], phi))[one, other]
    time = dot(phi.T * (degree * stay)[b:], phi)[one, other]
    flow = jnp.where(evidence.is_pair, flow, 1)
    rate = evidence.is_pair * flow * jnp.where(one == other, 1, 2)
    log_duration = jnp.log(jnp.where(evidence.duration_precision > 0, time, 1) / flow)
    return rate / rate.sum() * evidence.counts.sum(), log_duration


def model_errors(position: Position) -> Float[Array, "2"]:
    """The relative errors of the model, in counts and in means."""
    prior = HYPERPRIOR
    return prior.least_model_error + prior.model_error * jnp.exp(prior.spread_width * position.model_errors)


def log_density(flat: Float[Array, "p"], evidence: Evidence) -> Scalar:
    """Up to a constant. Counts are negative binomial, and the logs of means have Student's t distribution."""
    position = Position.split(flat, evidence)
    walk = walk_at(position, evidence)
    count_error, mean_error = model_errors(position)
    rate, log_duration = expected(walk, evidence)

    shape = count_error**-2
    counts = evidence.counts
    rate = jnp.where(evidence.is_pair, rate, 1)
    by_count = gammaln(counts + shape) - gammaln(shape) + counts * jnp.log(rate / shape)
    by_count -= (counts + shape) * jnp.log1p(rate / shape)

    def by_mean(predicted: Array, measured: Numbers, precision: Numbers, error: Scalar | float) -> Scalar:
        sampling = 1 / jnp.where(precision > 0, precision, 1)
        variance = sampling + error**2
        residual = measured + jnp.log1p(sampling) / 2 - predicted  # the log of a mean is low on average
        tails = HYPERPRIOR.tails
        return (
            -jnp.sum((precision > 0) * (jnp.log(variance) + (tails + 1) * jnp.log1p(residual**2 / (tails * variance))))
            / 2
        )

    sensor_stay = jnp.log(walk.stay[: len(evidence.log_stay)])
    total = jnp.sum(evidence.is_pair * by_count) - jnp.sum(flat**2) / 2
    total += by_mean(log_duration, evidence.log_duration, evidence.duration_precision, mean_error)
    total += by_mean(sensor_stay, evidence.log_stay, evidence.stay_precision, HYPERPRIOR.model_error)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _both_ways(totals: Totals) -> Totals:
    """Book the excursions between two sensors on the upper of their two entries."""

    def folded(table: Numbers) -> np.ndarray:
        pairs = table[:, :-1]
        return np.column_stack([np.triu(pairs) + np.tril(pairs, -1).T, table[:, -1]])

    # Unfinished time goes to its source's pairs first, as folding would lose the source.
    stretch = totals.means()[0] * totals.number / np.where(totals.time > 0, totals.time, 1)
    tables = totals.number, totals.lasting, totals.time * stretch, totals.squares * stretch**2
    return Totals._make([*map(folded, tables), 0 * totals.unfinished])


def evidence_of(net: Network, totals: Totals, prior: Prior, detection: Numbers | None = None) -> tuple[Evidence, float]:
    """The evidence, and the unit of its times."""
    layout = Layout.of(net, pad=False)
    b = layout.sensors
    graph = layout.graph(np.asarray(net.weights, float))
    unit = float(np.exp(Clock.of(graph, totals, np).log_hidden_stay) if prior.ratio is None else prior.ratio)
    totals = _both_ways(totals)
    mean, precision = totals.means()

    one, other = np.triu_indices(b)
    is_possible = np.logical_or(*ways_between(net.structure, one, other))
    if detection is not None:
        is_possible = np.equal(*net.structure.components[net.observed[[one, other]]])
    size = min(-(-is_possible.sum() // PAIRS_AT_ONCE) * PAIRS_AT_ONCE, len(one))
    order = np.argsort(~is_possible, kind="stable")[:size]
    one = one[order]
    other = other[order]
    counts = totals.number[one, other] / CROSSINGS

    ends = layout.slot[net.edges]
    adjacency = np.zeros((layout.size,) * 2)
    adjacency[ends[:, 0], ends[:, 1]] = adjacency[ends[:, 1], ends[:, 0]] = 1
    averaging = adjacency / np.maximum(adjacency.sum(1, keepdims=True), 1)
    smoother = np.linalg.inv((1 + HYPERPRIOR.smoothing) * np.eye(layout.size) - HYPERPRIOR.smoothing * averaging)
    evidence = Evidence(
        ends=ends,
        weights=np.asarray(graph.weights),
        is_reached=np.asarray(graph.reached) & (np.asarray(graph.degree) > 0),
        smoother=smoother / np.linalg.norm(smoother, axis=1, keepdims=True),
        pairs=np.column_stack([one, other]),
        is_pair=is_possible[order],
        counts=counts,
        log_duration=np.log(np.where(precision[one, other] > 0, mean[one, other] / unit, 1)),
        duration_precision=precision[one, other],
        log_stay=np.log(np.where(precision[:, b] > 0, mean[:, b] / unit, 1)),
        stay_precision=precision[:, b],
        stay_spread=np.float64(np.nan if prior.spread is None else min(float(prior.spread), WIDEST)),
        centre_spread=np.float64(HYPERPRIOR.centre if prior.ratio is None else 0),
        detection=None if detection is None else np.asarray(detection, float),
    )
    return evidence, unit


class Chain(NamedTuple):
    """Where a chain stands, and what it has adapted."""

    state: HMCState
    step_size: Float[Numbers, ""]
    metric: Float[Numbers, "p"]


class Transitions(NamedTuple):
    """What each transition of a chain gave."""

    walk: Walk
    acceptance: Float[Array, "draws"]
    is_divergent: Bool[Array, "draws"]


class Run(NamedTuple):
    """The chains so far, without their warm-up."""

    walks: Walk
    """Evenly spaced draws. Each field has a row for each chain, and a column for each draw."""
    draws: int
    """How many all chains have made."""
    acceptance: float
    divergent: float
    """The share of the transitions whose integration broke down."""


def _warm_up(key: Array, start: Float[Array, "p"], evidence: Evidence) -> Chain:
    """The metric comes from the spread of the gradients as well as of the draws, which a short warm-up needs."""
    windows = partial(build_schedule, initial_buffer_size=SCHEDULE.settling, final_buffer_size=SCHEDULE.tuning)
    adaptation = blackjax.staged_adaptation(
        blackjax.nuts,
        partial(log_density, evidence=evidence),
        metric="fisher_diag",
        initial_step_size=SCHEDULE.first_step,
        target_acceptance_rate=SCHEDULE.acceptance,
        schedule_fn=windows,
        max_num_doublings=SCHEDULE.doublings,
    )
    (state, parameters), _ = adaptation.run(key, start, SCHEDULE.warm_up)
    return Chain(state, parameters["step_size"], parameters["inverse_mass_matrix"])


def _segment(key: Array, chain: Chain, evidence: Evidence) -> tuple[Chain, Transitions]:
    density = partial(log_density, evidence=evidence)
    nuts = blackjax.nuts(density, chain.step_size, chain.metric, max_num_doublings=SCHEDULE.doublings)

    def transition(state: HMCState, key: Array) -> tuple[HMCState, Transitions]:
        state, info = nuts.step(key, state)
        walk = walk_at(Position.split(state.position, evidence), evidence)
        return state, Transitions(walk, info.acceptance_rate, info.is_divergent)

    state, transitions = lax.scan(transition, chain.state, jax.random.split(key, SCHEDULE.segment))
    return chain._replace(state=state), transitions


@cache
def _in_all_chains(function: Callable[..., Any]) -> Callable[..., Any]:
    """One batched function, so that all logs of a size share its program."""
    return batch(unbatched_on_cpu(function), in_axes=(0, 0, None))


def _pooled(chains: Chain) -> Chain:
    """A chain that warmed up in a wide part of the posterior would diverge in the narrow ones."""
    step_size = np.median(chains.step_size)
    metric = np.exp(np.log(chains.metric).mean(0))
    return Chain(chains.state, np.full_like(chains.step_size, step_size), np.broadcast_to(metric, chains.metric.shape))


def runs(key: Array, evidence: Evidence, most_draws: int, progress: Callable[[int, int], None]) -> Iterator[Run]:
    """Ever better runs, while all their draws stay within ``most_draws``.

    Each goes on from the one before, to twice its length. But one that diverged is dropped, and the step is shortened.
    ``progress`` is called with the transitions that each chain has made, and with those at the end of this run.
    """

    def keys(number: int) -> Array:
        return jax.random.split(jax.random.fold_in(key, number), SCHEDULE.chains)

    key, start_key = jax.random.split(key)
    shape = SCHEDULE.chains, Position.size(evidence)
    start = SCHEDULE.start_spread * np.asarray(jax.random.normal(start_key, shape))
    progress(0, SCHEDULE.warm_up + SCHEDULE.kept)
    chains = _pooled(jax.device_get(_in_all_chains(_warm_up)(keys(0), start, evidence)))

    segments: list[Transitions] = []
    made = 0
    goal = SCHEDULE.kept
    while SCHEDULE.chains * goal <= most_draws:
        while made < goal:
            chains, segment = jax.device_get(_in_all_chains(_segment)(keys(1 + made), chains, evidence))
            segments.append(segment)
            made += SCHEDULE.segment
            progress(SCHEDULE.warm_up + made, SCHEDULE.warm_up + goal)
        whole = jax.tree.map(lambda *fields: np.concatenate(fields, 1), *segments)
        length = len(segments) * SCHEDULE.segment
        walks = jax.tree.map(itemgetter(np.s_[:, :: length // SCHEDULE.kept]), whole.walk)
        run = Run(walks, SCHEDULE.chains * made, float(whole.acceptance.mean()), float(whole.is_divergent.mean()))
        yield run
        goal += length
        if run.divergent > SCHEDULE.most_divergent:
            segments = []
            chains = chains._replace(step_size=SCHEDULE.shortening * chains.step_size)


class Demands(NamedTuple):
    """What the chains must show."""

    ample_size: int = 400
    """Sampling stops at this effective size. Its error in a mean is then a twentieth of the posterior's own spread."""
    least_size: int = 200
    """Where the budget ends the sampling, so much will do: five effective draws lie beyond each end of an interval."""
    most_r_hat: float = 1.05
    """Above this the chains disagree. Among dozens of vertices, chains of 100 draws that agree reach 1.02 by chance."""
    rounding: float = 1e-9
    """A time that varies by less than this share is fixed by the log, as for the only vertex between two sensors."""


DEMANDS = Demands()


@jitted()
def _diagnostics(values: Float[Array, "chains draws m"]) -> tuple[Float[Array, "m"], Float[Array, "m"]]:
    return ess_bulk(values).reshape(-1), rhat(values).reshape(-1)


def convergence_of(run: Run, times: Float[np.ndarray, "draws m"]) -> Convergence:
    """From the time at each hidden vertex under each draw, before any chance is added that would hide slow chains."""
    size, r_hat = jax.device_get(_diagnostics(times.reshape(SCHEDULE.chains, -1, times.shape[1])))
    is_fixed = np.ptp(times, 0) <= DEMANDS.rounding * times.max(0)
    size = np.where(is_fixed, len(times), size)
    r_hat = np.where(is_fixed, 1, r_hat)
    is_mixed = (size >= DEMANDS.least_size) & (r_hat < DEMANDS.most_r_hat)
    is_converged = is_fixed | is_mixed & (run.divergent <= SCHEDULE.most_divergent)
    return Convergence(is_converged, size, r_hat, np.int32(run.draws), run.acceptance, run.divergent)


def is_ample(convergence: Convergence) -> bool:
    """Whether sampling on would gain little."""
    return bool(np.all(convergence.is_converged & (convergence.effective_size >= DEMANDS.ample_size)))
