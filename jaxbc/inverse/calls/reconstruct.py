"""The best estimate that the data allow, with error bars."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.structure import by_label
from jaxbc.errors import ConvergenceWarning, InputError, whole_number
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls import door
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.calls.missed import Misses, misses
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.moments import Testimony, testimony
from jaxbc.inverse.methods import LikelihoodFit, Options
from jaxbc.inverse.posterior.schedule import SCHEDULE
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.descent import Progress
from jaxbc.inverse.stages.problem import Packed
from jaxbc.model import Estimate, Network, Status
from jaxbc.model.arrays import PerSensor, PerVertex, WeightSpread
from jaxbc.model.validation import Data, require_network, require_spread
from jaxbc.numerics.arrays import Flag, concrete, frozen, is_plain
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import branch, program, run
from jaxbc.timelines.records import Doubts

MOST_FITTED_SPREAD = 0.3
"""A log's best fit, and the curvature there, hold while the log weights are known to within this spread. Beyond it many
sets of weights explain the log, and the best fit would be sure of only one."""
MOST_FITTED = 2000
"""With more vertices, a log's weights are not fitted by default: that takes matrices of all pairs of vertices."""


@entry_point
def reconstruct(
    net: Network,
    mu_observed: PerSensor | None,
    data: Data,
    *,
    prior: Prior | bool | None = True,
    start: PerVertex | None = None,
    restarts: int | None = None,
    max_iterations: int = 300,
    error_bars: bool = True,
    matrix_free: bool | None = None,
    progress: Progress | bool | None = None,
    weight_spread: WeightSpread = None,
    known_spread: PerSensor | float = 0,
    stays: Literal["auto", "markov", "any"] | None = None,
    detection: PerSensor | float | Literal["fit"] | None = None,
    key: Array | None = None,
    max_draws: int = 3200,
) -> Estimate:
    """The best estimate of mu that the data allow, with error bars.

    It maximises the likelihood, under mu >= deg and a weak prior on mu / deg. Its derivatives are those of the minimum,
    by the implicit function theorem. Outside `jit`, data that no mu explains give a `MisfitWarning`.

    A log in clock time whose weights are unknown leaves many answers open. A plain call then samples their posterior,
    and shares out the measured time under each draw. Under `jit`, `vmap` or `grad` it gives the best fit, and resolves
    no hidden vertex.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), or None to fit it too.
        data: First-passage histograms, or a log in steps or in clock time.
        prior: True learns the prior, a `Prior` sets it, and False or None turns it off.
        start: mu to start from, (n,), in place of the degrees and the direct formula.
        restarts: The most further starts to try. By default a poor or loose fit gets as many as its size allows.
            With 0 the program is smaller, and compiles faster.
        max_iterations: The most iterations for each start.
        error_bars: False skips them, which saves time on a large network. No vertex is then called resolved there.
        matrix_free: Whether to fit by gradients alone, with approximate error bars. By default the size decides.
        progress: True shows a progress bar. A function is called with the iterations and the deviance as the fit goes
            on. Neither works under `jit`.
        weight_spread: The standard deviation of the log of each weight, as a number or (edges,), or "fit" to learn it.
            By default the weights are exact, except for `Visits`, where it is learnt. A best fit resolves nothing from
            a log whose counts do not bear out the weights, unless this argument says that they are rough.
        known_spread: The standard deviation of the log of each value in `mu_observed`, as a number or (b,).
        stays: For a log. "markov" takes the full likelihood, and "any" only the counts and mean durations of the
            excursions. "auto" takes the first if it passes its check. The default is "auto" for `Visits`, and "markov"
            for `Sightings`.
        detection: For `Visits`, the chance that a sensor records a stay: a number, (b,), or "fit". By default it is
            fitted if the log shows that reads were missed, and is otherwise 1.
        key: The JAX random key of the sampler. By default it is `jax.random.key(0)`, so a call repeats on a CPU.
        max_draws: The sampler's budget, at least 800. It doubles its draws until the error of sampling is small beside
            the intervals, and gives a `ConvergenceWarning` if the budget ends before they can be trusted.

    Returns:
        The estimate. Bad traced input gives a status and NaN.

    Raises:
        InputError: If concrete input is not valid, or the problem would not fit in memory.

    Examples:
        >>> jaxbc.reconstruct(net, [2.0], data).mu.round(1).tolist()
        [2.0, 3.0, 1.5]
    """
    require_network(net)
    kind = kind_of(data)
    kind.require_likelihood()
    assumed = kind.DEFAULT_STAYS if stays is None else stays
    if assumed not in ("auto", "markov", "any"):
        raise InputError(f"stays must be 'auto', 'markov' or 'any', not {stays!r}")
    if assumed == "any" and not kind.is_log:
        raise InputError("stays='any' needs a log; first-passage histograms always take the likelihood")
    asks_to_learn = isinstance(weight_spread, str) and weight_spread == "fit"
    learns_weights = kind.LEARNS_WEIGHTS if weight_spread is None else asks_to_learn
    weight_spreads = None if learns_weights else require_spread("weight_spread", weight_spread, len(net.edges))
    known_spreads = require_spread(
        "known_spread", by_label("known_spread", known_spread, net.labels, net.observed), len(net.observed)
    )
    if mu_observed is None and known_spreads is not None:
        raise InputError("known_spread is the error of mu_observed, and there is none")
    is_all_exact = not learns_weights and weight_spreads is None and known_spreads is None
    request = Request(
        net=net,
        known=door.require_problem(net, mu_observed, kind, feasible=is_all_exact),
        data=data,
        prior=door.require_prior(prior, kind.MOTION.is_bounded),
        start=door.require_start(net, start),
        known_spread=known_spreads,
        weight_spread=weight_spreads,
        learns_weights=learns_weights,
    )
    is_plain_call = is_plain(request)
    if progress and not is_plain_call:
        raise InputError("progress cannot be shown under jit or vmap")
    options = fit_options(restarts, max_iterations, error_bars, matrix_free)
    options = options._replace(stays="any" if assumed == "any" else "markov", on_all_devices=is_plain_call)
    if key is not None and not (isinstance(key, jax.Array) and jax.random.key_data(key).ndim == 1):
        raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")
    max_draws = whole_number("max_draws", max_draws, least=SCHEDULE.chains * SCHEDULE.kept)

    missed = misses(request, detection, options._replace(stays="markov" if assumed == "markov" else "any"))
    best_fit = partial(_best_fit, missed.request, options, assumed == "auto" and kind.is_log, progress)
    averages = kind.LEARNS_WEIGHTS and learns_weights and assumed != "markov"
    if averages and is_plain_call:
        estimate = _fit_or_average(request, missed, best_fit, key, max_draws, progress, options.error_bars)
    else:
        estimate = best_fit()
        if averages:
            estimate = door.without_verdicts(estimate, _is_rough(estimate))
    is_averaged = averages and is_plain_call and estimate._is_shared_out
    trusts_weights = kind.is_log and not asks_to_learn and weight_spreads is None
    if trusts_weights and net.structure.size <= MOST_FITTED and not is_averaged:
        contradicts, may_miss_reads = run(_testimony, *frozen((missed.request, estimate.detection)))
        estimate = door.with_doubts(estimate, Doubts(contradicts, missed.is_doubtful))
        if not kind.MOTION.is_bounded and detection is None:
            estimate = door.without_verdicts(estimate, may_miss_reads, are_doubted=False)
    estimate = door.without_verdicts(estimate, missed.is_doubtful, are_doubted=False) if kind.is_log else estimate
    has_gaps = is_averaged and (estimate._draws is None or estimate._draws.detection is None)
    estimate = door.with_doubts(estimate, kind_of(data if has_gaps else missed.request.data).doubts())
    door.warn_of_misfit(estimate)
    if estimate._draws is not None and not np.all(estimate._draws.convergence.is_converged):
        warnings.warn(estimate._draws.convergence.remark(estimate.structure), ConvergenceWarning, stacklevel=3)
    return estimate


def fit_options(
    restarts: int | None = None,
    max_iterations: int = Options().iterations,
    error_bars: bool = True,
    matrix_free: bool | None = None,
) -> Options:
    """These options of ``reconstruct``, checked."""
    return Options(
        matrix_free=None if matrix_free is None else bool(matrix_free),
        restarts=None if restarts is None else whole_number("restarts", restarts, least=0),
        iterations=whole_number("max_iterations", max_iterations),
        error_bars=bool(error_bars),
    )


def _is_rough(estimate: Estimate) -> Flag:
    assert estimate.weight_spread is not None
    return estimate.weight_spread > MOST_FITTED_SPREAD


def _testimony(request: Request, detection: Float[Any, "b"]) -> Testimony:
    """A fit would take missed reads or a missing edge for rough weights or scatter, and be sure of wrong values."""
    layout = Layout.of(request.net)
    fitted = None if request.detection is None else layout.by_sensor(detection, 1)
    return _testimony_in_slots(door.pack(layout, request, np.int32(0)), fitted, request.learns_weights)  # type: ignore[arg-type]


@program("any_unit", bookkeeping=True)
def _testimony_in_slots(packed: Packed, detection: Float[Array, "b"] | None, any_unit: bool) -> Testimony:
    """Missed reads need not be ruled out where they are fitted."""
    known = packed.known if packed.known_spread is None else None
    found = testimony(packed.graph, kind_of(packed.data).totals(), known, any_unit, detection)
    is_fitted = np.False_ if packed.detection is None else jnp.isnan(packed.detection).any()
    return found._replace(may_miss_reads=found.may_miss_reads & ~is_fitted)


@contextmanager
def _reporting(progress: Progress | bool | None) -> Iterator[Progress | None]:
    """The caller's function, or for True one that moves a bar, or None."""
    if progress is not True:
        yield progress or None
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit="iteration") as bar:
        yield lambda done, _: bar.update(done - bar.n)


def _fit_or_average(
    request: Request,
    missed: Misses,
    best_fit: Callable[[], Estimate],
    key: Array | None,
    max_draws: int,
    progress: Progress | bool | None,
    error_bars: bool,
) -> Estimate:
    """The best fit if the log bears out the given weights, and otherwise the average over the weights."""
    from tqdm import tqdm

    from jaxbc.inverse.posterior import average  # SciPy's statistics and pandas are slow to import

    net = request.net
    is_bare = np.ptp(np.asarray(net.weights)) == 0
    is_trusted = partial(average.confirms_weights, net, missed.request.data, missed.guess)
    if net.structure.size <= MOST_FITTED and (not is_bare or is_trusted()):
        estimate = best_fit()
        if not _is_rough(estimate) and estimate.status < Status.FAILED:
            return estimate
    is_sampled = net.structure.size <= average.MOST_SAMPLED
    if missed.is_stated and not is_sampled and missed.request.detection is not None:
        raise InputError("this network is too large to allow for both missed reads and unknown weights")
    request = missed.request if (missed.is_stated or missed.is_forbidden) and is_sampled else request
    with tqdm(desc="sampling", unit="transition", disable=not (progress and is_sampled)) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        sampling = average.Sampling(jax.random.key(0) if key is None else key, max_draws, report)
        estimate = average.averaged(net, request.known, request.data, request.prior, request.detection, sampling)
    return estimate if error_bars else replace(estimate, stderr=None, covariance=None, _spread=None, _share_spread=None)


def _best_fit(request: Request, options: Options, is_auto: bool, progress: Progress | bool | None) -> Estimate:
    """If ``is_auto``, a log takes its likelihood or its moments, whichever holds."""
    extent = request.extent(options)
    holds_matrices = extent.cost.matrices > 0  # a sketch then saves nothing
    if is_auto and extent.is_large and holds_matrices and options.matrix_free is None:
        options, is_auto = options._replace(stays="any"), False
    with _reporting(progress) as report:
        return run(fit, request, check=Request.check, options=options, is_auto=is_auto, progress=report)


def fit(
    request: Request, status: Int[Array, ""], options: Options, is_auto: bool, progress: Progress | None
) -> Estimate:
    """Through the door and back, for ``run``."""
    extent = request.extent(options)
    options = options._replace(matrix_free=extent.is_large)  # so that both likelihoods give the same fields
    layout = extent.layout(request.net)
    packed = door.pack(layout, request, status)

    def under(stays: str, problem: Packed) -> Estimate:
        own = request.extent(options._replace(stays=stays))
        own.require_memory()
        wants_formula = kind_of(request.data).is_exact and request.start is None
        return LikelihoodFit.of(own, layout, request.dtype, wants_formula).solve(problem, progress)

    if not is_auto:
        return door.restore(layout, under(options.stays, packed))
    may_pass = kind_of(packed.data).may_be_markov(packed.graph.slots)
    if concrete(may_pass) and not may_pass:
        return door.restore(layout, under("any", packed))
    first = under("markov", _only_if(may_pass, packed))
    passes = first.status <= Status.PARTIAL
    return door.restore(layout, branch(passes, lambda: first, lambda: under("any", _only_if(~passes, packed))))


def _only_if(is_wanted: Flag | bool, packed: Packed) -> Packed:
    """A batch takes both sides of a branch. So a fit that is not wanted ends at once, as a misfit."""
    keeps_status = is_wanted | (packed.status != Status.OK)
    return packed._replace(status=jnp.where(keeps_status, packed.status, np.int32(Status.MISFIT)))
