"""The boundary control formula and least squares, as users call them, and their check on histograms.

The formula takes the network on trust, and one descent knows of no other minimum. So neither may resolve a value that
``reconstruct`` does not bear out. The check is a call of its own, which ``jit`` drops unless a verdict is used.
"""

import math
from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.basics import limits
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Layout
from jaxbc.forward.recursion import walks_side_by_side
from jaxbc.inverse.baseline import MARGINS
from jaxbc.inverse.calls import door
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.calls.reconstruct import fit
from jaxbc.inverse.control import formula
from jaxbc.inverse.control.formula import BoundaryControl
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import IS_WANTED, ITERATIONS, Direct, Extent, LeastSquares, Options
from jaxbc.inverse.prior import Prior
from jaxbc.model import Data, Estimate, Network, Passages
from jaxbc.model.arrays import PerSensor, PerVertex, Tolerance
from jaxbc.model.status import STANDARD_ERRORS, Status, Verdicts, tolerance
from jaxbc.numerics.arrays import Numbers, concrete, frozen, namespace, on_host
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import run

CHUNKS = (2e4, 64), (8e4, 32), (3e5, 16)
"""If each holds at most so many numbers, a CPU solves so many problems side by side: within its cache, and on several
cores. Larger ones use the cores one by one."""
INSTEAD = "Use reconstruct (--method best)."


@entry_point
def direct(
    net: Network,
    mu_observed: PerSensor | None,
    data: Data,
    tol: Tolerance = None,
    *,
    prior: Prior | bool | None = None,
    refine: int = 0,
) -> Estimate:
    """Recover mu by the boundary control formula: no iteration, and exact on exact data when H has full rank.

    By default this is the paper's algorithm. H is the matrix of products of harmonic functions. When it lacks rank, the
    result is the projection of mu on its range, and `resolved` marks the vertices on which the two agree.

    On histograms, a vertex is resolved only if `reconstruct` resolves it at about the same value. `jit` leaves that
    check out if only the values are used. Outside `jit`, data that no mu explains give a `MisfitWarning`.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), or None to take it from the stays there.
        data: Histograms for every ordered pair, or a log. On a log, the time spent between each two sensors replaces
            the controls, for any law of the stays.
        tol: The absolute level at which both singular value decompositions are cut, as in the paper, or a pair: one for
            `W*W` and one for H. With a prior it is the ridge on `W*W`. By default it follows from the counts' noise.
        prior: True or a `Prior` solves around a guess, which is far more accurate on noisy data and gives error bars.
            Logs and `refine` always do, with a learnt prior unless this sets one or is False.
        refine: Exactly this many steps of Fisher scoring follow, towards the estimate of `reconstruct`.

    Returns:
        The estimate. Bad traced input gives a status and NaN.

    Raises:
        InputError: If concrete input is not valid, a pair was not measured, or the problem would not fit in memory.

    Examples:
        >>> edge = jaxbc.Network.from_edges([(0, 1)], observed=[0])
        >>> exact = jaxbc.Passages.exact(jaxbc.first_passage(edge, [2.0, 1.0], steps=3))
        >>> jaxbc.direct(edge, [2.0], exact).mu.round(5).tolist()
        [2.0, 1.0]
    """
    kind = kind_of(data)
    cuts, checked_prior, has_prior, refine = formula_options(tol, prior, refine, kind.MOTION.is_bounded)
    if kind.is_log:
        if tol is not None:
            raise InputError(
                "tol cuts the controls, and a log needs none; leave it out, or pass log.to_passages(steps)"
            )
        request = Request(net, door.require_problem(net, mu_observed, kind), data, checked_prior)
        n = net.structure.size
        b = len(net.observed)
        limits.require_memory("direct", 8 * n * n + (3 + 6 * bool(refine)) * n * b * b, INSTEAD)
        found = run(_direct, request, check=Request.check, prior=True, refine=refine)
        estimate = door.with_doubts(found, kind.doubts())
    else:
        request = _on_passages(net, mu_observed, data, cuts)
        if has_prior:
            kind.require_likelihood()
            request = replace(request, prior=checked_prior)
            chunk = walks_side_by_side(net.structure)
        else:
            numbers = formula.working_numbers(net.structure, request.data.steps)
            chunk = next((size for most, size in CHUNKS if numbers < most), 1)
        found = run(_direct, request, chunk=chunk, check=Request.check, prior=has_prior, refine=refine)
        estimate = checked(found, request)
    door.warn_of_misfit(estimate)
    return estimate


@entry_point
def boundary_control(
    net: Network, mu_observed: PerSensor | None, data: Passages, tol: Tolerance = None
) -> BoundaryControl:
    """`direct`, with every intermediate object of the paper's algorithm.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,), or None to take it from the stays there.
        data: First-passage histograms for every ordered pair.
        tol: As for `direct`.

    Returns:
        A named tuple of the estimate and of the objects that the functions of `jaxbc.paper` give.

    Raises:
        InputError: As `direct` does.

    Examples:
        >>> jaxbc.boundary_control(net, [2.0], data).estimate.method
        'direct'
    """
    request = _on_passages(net, mu_observed, data, door.require_tol(tol, has_prior=False))
    if not len(net.structure.unknown):
        raise InputError("the network has no hidden vertex that a walk can reach")
    parts = run(_objects, request, check=Request.check)
    estimate = checked(parts.estimate, request)
    door.warn_of_misfit(estimate)
    return parts._replace(estimate=estimate)


def formula_options(
    tol: Tolerance = None, prior: Prior | bool | None = None, refine: int = 0, is_bounded: bool = True
) -> tuple[Float[Array, "2"] | None, Prior, bool, int]:
    """Those of ``direct``, checked: the cuts, the prior, whether histograms are solved under it, and the steps."""
    refine = whole_number("refine", refine, least=0)
    has_prior = bool(refine) or not (prior is None or prior is False)
    checked_prior = door.require_prior(True if prior is None else prior, is_bounded)
    return door.require_tol(tol, has_prior), checked_prior, has_prior, refine


def _on_passages(net: Network, mu_observed: PerSensor | None, data: Data, cuts: Float[Array, "2"] | None) -> Request:
    kind = kind_of(data)
    passages = kind.passages("direct")
    known = door.require_problem(net, mu_observed, kind)
    door.require_stays(known, kind)
    limits.require_memory("direct", formula.working_numbers(net.structure, passages.steps), INSTEAD)
    if concrete(passages.walks) and not np.all(np.asarray(passages.walks) > 0):
        x, y = (net.labels[k] for k in net.observed[np.argwhere(np.asarray(passages.walks) <= 0)[0]])
        raise InputError(f"the pair {x!r} -> {y!r} was not measured. {Status.MISSING_PAIRS.message}")
    return Request(net, known, passages, tol=cuts)


def _direct(request: Request, status: Int[Array, ""], prior: bool, refine: int) -> Estimate:
    layout = Layout.of(request.net, dense=True)
    data = request.data
    method = Direct(refine=refine)
    if not kind_of(data).is_log:
        method = Direct.of(layout, data.steps, data.is_exact, request.dtype, prior, refine)
    return door.restore(layout, method.solve(door.pack(layout, request, status)))


def _objects(request: Request, status: Int[Array, ""]) -> BoundaryControl:
    layout = Layout.of(request.net, pad=False)
    m = len(request.net.structure.unknown)
    method = Direct.of(layout, request.data.steps, request.data.is_exact, request.dtype)
    parts = on_host(formula.solve(door.pack(layout, request, status), method.subspace))
    return parts._replace(
        estimate=door.restore(layout, parts.estimate),
        harmonic=layout.unpack(parts.harmonic),
        products=parts.products[:m],
        product_values=parts.product_values[:m],
    )


@entry_point
def least_squares(
    net: Network,
    mu_observed: PerSensor | None,
    data: Passages,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: PerVertex | None = None,
    max_iterations: int = ITERATIONS,
    verdicts: Literal["own", "reconstruct"] = "own",
) -> Estimate:
    """Minimise the sum of (r(mu) - frequencies)^2 over the measured pairs, under mu >= deg.

    The optimiser moves z in mu = deg exp(z^2), from one start, until the loss has stopped falling. Derivatives are
    those of the minimum, by the implicit function theorem. The verdicts take a run of `reconstruct` too, which
    `jit` leaves out if only the values are used.

    Args:
        net: The network, with its observed vertices.
        mu_observed: mu at `net.observed`, of shape (b,), or None to take it from the stays there.
        data: First-passage histograms. Pairs that were not measured are left out.
        optimizer: An optax optimiser. The default is L-BFGS, in coordinates that make the Gauss-Newton matrix the
            identity. Build your own once, because each new one is compiled anew.
        start: mu to start from, of shape (n,). The default follows the degrees.
        max_iterations: The most evaluations of the loss and its gradient.
        verdicts: What `resolved` rests on, beside that `reconstruct` resolves the vertex at about the same value. With
            "own" it needs a small error at this minimum and no lookalike; on a network that is too large for a
            Jacobian, none is resolved. With "reconstruct" it needs only to be near enough to that method's value.

    Returns:
        An estimate without error bars.

    Raises:
        InputError: If an argument cannot be used. Bad traced input gives a status instead.

    Examples:
        >>> jaxbc.least_squares(net, mu[net.observed], data).mu.round(1).tolist()
        [2.0, 3.0, 1.5]
    """
    kind = kind_of(data)
    passages = kind.passages("least_squares")
    known = door.require_problem(net, mu_observed, kind)
    door.require_stays(known, kind)
    most = most_iterations(optimizer, max_iterations)
    if verdicts not in ("own", "reconstruct"):
        raise InputError(f"verdicts must be 'own' or 'reconstruct', not {verdicts!r}")
    request = Request(net, known, passages, start=door.require_start(net, start))
    estimate = run(_least_squares, request, check=Request.check, optimizer=optimizer, most=most)
    if verdicts == "reconstruct" or not _extent(request).is_large:
        estimate = checked(estimate, request, has_own_verdicts=verdicts == "own")
    door.warn_of_misfit(estimate)
    return estimate


def most_iterations(optimizer: optax.GradientTransformation | None = None, max_iterations: int = ITERATIONS) -> int:
    """Check these options of ``least_squares``, and give its limit."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    return min(whole_number("max_iterations", max_iterations), np.iinfo(np.int32).max)


def _extent(request: Request) -> Extent:
    return request.extent(Options())._replace(fits_sensors=False)  # their stays give mu, if it is not known


def _least_squares(
    request: Request, status: Int[Array, ""], optimizer: optax.GradientTransformation | None, most: int
) -> Estimate:
    is_large = _extent(request).is_large
    layout = Layout.of(request.net, pad=not is_large)
    return door.restore(layout, LeastSquares(is_large, most, optimizer).solve(door.pack(layout, request, status)))


def checked(estimate: Estimate, request: Request, has_own_verdicts: bool = True) -> Estimate:
    """With only those of its verdicts that ``reconstruct`` shares, by default and on the same histograms."""
    if not IS_WANTED.value:
        return estimate
    is_exact = request.data.is_exact
    is_hidden = request.net.structure.is_hidden
    problem = frozen(Request(request.net, request.known, request.data))
    fitted, stderr = run(_fitted, problem, check=Request.check, outline=_blank)
    own = Verdicts(frozen(estimate.mu), estimate.resolved, estimate.status)
    if not has_own_verdicts:
        own = _by_nearness(own, fitted.mu, stderr, is_hidden, is_exact)
    _, resolved, status = own.borne_out(fitted, is_hidden, is_exact)
    return replace(estimate, **jax.device_put({"resolved": resolved, "status": status}))


def _fitted(request: Request, status: Int[Array, ""]) -> tuple[Verdicts, Float[Array, "n"]]:
    data = on_host(request.data)
    if not data.independent:  # so that each walk counts once
        request = replace(request, data=Passages(data.counts / MARGINS.shared_walks, data.walks / MARGINS.shared_walks))
    estimate = fit(request, status, Options(), is_auto=False, progress=None)
    assert estimate.stderr is not None
    return Verdicts(estimate.mu, estimate.resolved, estimate.status), estimate.stderr


def _blank(request: Request) -> tuple[Verdicts, Float[Array, "n"]]:
    values = jnp.zeros(request.net.structure.size)
    return Verdicts(values, values > 0, jnp.int32(0)), values


def _by_nearness(
    own: Verdicts,
    fitted: Float[Numbers, "n"],
    stderr: Float[Array, "n"],
    is_hidden: Bool[Numbers, "n"],
    is_exact: bool,
) -> Verdicts:
    """A value is resolved if its way to the fit and that fit's error together lie within the tolerance."""
    xp = namespace(own, fitted)
    (mu, _, status), fitted, stderr = on_host((own, fitted, stderr))
    has_verdicts = status <= Status.PARTIAL.value
    error = abs(xp.log(mu / fitted)) + STANDARD_ERRORS * stderr / fitted
    resolved = ~is_hidden | has_verdicts & (error < math.log1p(tolerance(is_exact)))
    judged = xp.where(resolved.all(), np.int32(Status.OK), np.int32(Status.PARTIAL))
    return Verdicts(mu, resolved, xp.where(has_verdicts, judged, status))
