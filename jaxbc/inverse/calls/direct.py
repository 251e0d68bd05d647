"""The boundary control formula, as users call it."""

from dataclasses import replace

import numpy as np
from jax import Array
from jaxtyping import Int

from jaxbc.basics import limits
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Layout
from jaxbc.forward.transition import walks_side_by_side
from jaxbc.inverse.calls.door import (
    Request,
    pack,
    require_prior,
    require_problem,
    require_stays,
    restore,
    warn_of_misfit,
    with_doubts,
)
from jaxbc.inverse.calls.reference import checked
from jaxbc.inverse.control import formula
from jaxbc.inverse.control.formula import BoundaryControl
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import Direct
from jaxbc.inverse.prior import Prior
from jaxbc.model.arrays import PerSensor, real_array
from jaxbc.model.data import Data
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.status import Status
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.host import concrete, on_host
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
    tol: float | None = None,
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
        tol: The absolute level at which both singular value decompositions are cut, as in the paper; with a prior, the
            ridge on `W*W`. By default it follows from the noise in the counts.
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
    refine = whole_number("refine", refine, least=0)
    kind = kind_of(data)
    checked_prior = require_prior(True if prior is None else prior, kind.MOTION.is_bounded)
    if kind.is_log:
        if tol is not None:
            raise InputError(
                "tol cuts the controls, and a log needs none; leave it out, or pass log.to_passages(steps)"
            )
        request = Request(net, require_problem(net, mu_observed, kind), data, checked_prior)
        n = net.structure.size
        b = len(net.observed)
        limits.require_memory("direct", 8 * n * n + (3 + 6 * bool(refine)) * n * b * b, INSTEAD)
        found = run(_direct, request, check=Request.check, prior=True, refine=refine)
        estimate = with_doubts(found, kind.doubts())
    else:
        request = _on_passages(net, mu_observed, data, tol)
        has_prior = bool(refine) or not (prior is None or prior is False)
        if has_prior:
            kind.require_likelihood()
            request = replace(request, prior=checked_prior)
            chunk = walks_side_by_side(net.structure)
        else:
            numbers = formula.working_numbers(net.structure, request.data.steps)
            chunk = next((size for most, size in CHUNKS if numbers < most), 1)
        found = run(_direct, request, chunk=chunk, check=Request.check, prior=has_prior, refine=refine)
        estimate = checked(found, request)
    warn_of_misfit(estimate)
    return estimate


@entry_point
def boundary_control(
    net: Network, mu_observed: PerSensor | None, data: Passages, tol: float | None = None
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
    request = _on_passages(net, mu_observed, data, tol)
    if not len(net.structure.unknown):
        raise InputError("the network has no hidden vertex that a walk can reach")
    parts = run(_objects, request, check=Request.check)
    estimate = checked(parts.estimate, request)
    warn_of_misfit(estimate)
    return parts._replace(estimate=estimate)


def _on_passages(net: Network, mu_observed: PerSensor | None, data: Data, tol: float | None) -> Request:
    kind = kind_of(data)
    passages = kind.passages("direct")
    known = require_problem(net, mu_observed, kind)
    require_stays(known, kind)
    limits.require_memory("direct", formula.working_numbers(net.structure, passages.steps), INSTEAD)
    if concrete(passages.walks) and not np.all(np.asarray(passages.walks) > 0):
        x, y = (net.labels[k] for k in net.observed[np.argwhere(np.asarray(passages.walks) <= 0)[0]])
        raise InputError(f"the pair {x!r} -> {y!r} was not measured. {Status.MISSING_PAIRS.message}")
    cut = None if tol is None else real_array("tol", tol)
    if cut is not None and (cut.shape or concrete(cut) and not 0 <= float(cut) < np.inf):
        raise InputError(f"tol must be None or one finite number that is not negative, not {cut}")
    return Request(net, known, passages, tol=cut)


def _direct(request: Request, status: Int[Array, ""], prior: bool, refine: int) -> Estimate:
    layout = Layout.of(request.net, dense=True)
    data = request.data
    method = Direct(refine=refine)
    if not kind_of(data).is_log:
        method = Direct.of(layout, data.steps, data.is_exact, request.dtype, prior, refine)
    return restore(layout, method.solve(pack(layout, request, status)))


def _objects(request: Request, status: Int[Array, ""]) -> BoundaryControl:
    layout = Layout.of(request.net, pad=False)
    m = len(request.net.structure.unknown)
    method = Direct.of(layout, request.data.steps, request.data.is_exact, request.dtype)
    parts = on_host(formula.solve(formula.Inputs.of(pack(layout, request, status), method.subspace), request.tol))
    return parts._replace(
        estimate=restore(layout, parts.estimate),
        harmonic=layout.unpack(parts.harmonic),
        products=parts.products[:m],
        product_values=parts.product_values[:m],
    )
