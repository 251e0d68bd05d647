"""The boundary control formula, as users call it."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError, whole_number
from jaxbc.forward.graph import Layout
from jaxbc.forward.transition import walks_side_by_side
from jaxbc.inverse.control import around, formula, logs
from jaxbc.inverse.control.formula import BoundaryControl
from jaxbc.inverse.inputs import is_problem, known_or_measured, problem_status, require_problem
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.passages import PassageLikelihood
from jaxbc.inverse.outcome import restore, without_verdicts
from jaxbc.inverse.prior import Prior, require_prior
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.model.arrays import PerSensor, real_array
from jaxbc.model.data import Data
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import Scalar, concrete, namespace, padded
from jaxbc.numerics.batching import run
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program

CHUNKS = (2e4, 64), (8e4, 32), (3e5, 16)
"""If each holds at most so many numbers, a CPU solves so many problems side by side: within its cache, and on several
cores. Larger ones use the cores one by one."""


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
        known = require_problem(net, mu_observed, kind)
        n = net.structure.size
        b = len(net.observed)
        limits.require_memory(
            "direct", 8 * n * n + (3 + 6 * bool(refine)) * n * b * b, "Use reconstruct (--method best)."
        )
        found = run(_on_log, net, known, data, checked_prior, is_valid=is_problem, refine=refine)
        return without_verdicts(found, kind.near_forbidden_moves())
    passages = kind.passages("direct")
    arguments = _require(net, mu_observed, passages, tol)
    if not refine and (prior is None or prior is False):
        chunk = next((size for most, size in CHUNKS if working_numbers(net.structure, passages.steps) < most), 1)
        return run(_estimate, *arguments, chunk=chunk, is_valid=is_problem)
    kind.require_likelihood()
    chunk = walks_side_by_side(net.structure)
    options: dict[str, Any] = {"measured": mu_observed is None, "refine": refine}
    return run(_around_guess, *arguments, checked_prior, chunk=chunk, is_valid=is_problem, **options)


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
    arguments = _require(net, mu_observed, data, tol)
    if not len(net.structure.unknown):
        raise InputError("the network has no hidden vertex that a walk can reach")
    return run(objects, *arguments, is_valid=is_problem)


def working_numbers(structure: Structure, steps: int) -> float:
    """About how many floats the formula holds at once."""
    n = structure.size
    b = len(structure.observed)
    m = len(structure.unknown)
    return 5.0 * ((steps + 1) // 2 * b) ** 2 + 4.0 * n**2 + 5.0 * m * max(m, b * (b + 1) // 2) + 2.0 * steps**2 * b


def _require(net: Network, mu_observed: Any, data: Passages, tol: Any) -> tuple[Network, Array, Passages, Any]:
    kind = kind_of(data)
    data = kind.passages("direct")
    known = known_or_measured(net, require_problem(net, mu_observed, kind), kind)
    limits.require_memory("direct", working_numbers(net.structure, data.steps), "Use reconstruct (--method best).")
    if concrete(data.walks) and not np.all(np.asarray(data.walks) > 0):
        x, y = (net.labels[k] for k in net.observed[np.argwhere(np.asarray(data.walks) <= 0)[0]])
        raise InputError(f"the pair {x!r} -> {y!r} was not measured. {Status.MISSING_PAIRS.message}")
    if tol is not None:
        tol = real_array("tol", tol)
        if tol.shape or concrete(tol) and not 0 <= float(tol) < np.inf:
            raise InputError(f"tol must be None or one finite number that is not negative, not {tol}")
    return net, known, data, tol


@program()
def plain(inputs: formula.Inputs, tol: Scalar | None) -> Estimate:
    """The paper's formula, by slot."""
    return formula.solve(inputs, tol).estimate


def _estimate(net: Network, known: Float[Array, "b"], data: Passages, tol: Scalar | None) -> Estimate:
    layout = Layout.of(net)
    inputs = formula.pack(layout, net.weights, known, data, problem_status(net, known, kind_of(data)))
    return restore(layout, plain(inputs, tol))


def objects(
    net: Network, known: Float[Array, "b"], data: Passages, tol: Scalar | None, cuts: Any = formula.CUTS
) -> BoundaryControl:
    """``boundary_control`` on checked arguments."""
    layout = Layout.of(net, pad=False)
    m = len(net.structure.unknown)
    parts = formula.solve(
        formula.pack(layout, net.weights, known, data, problem_status(net, known, kind_of(data))), tol, cuts
    )
    xp = namespace(parts)
    return parts._replace(
        estimate=restore(layout, parts.estimate),
        harmonic=layout.unpack(parts.harmonic),
        products=xp.asarray(parts.products)[:m],
        product_values=xp.asarray(parts.product_values)[:m],
    )


def _on_log(net: Network, known: Float[Array, "b"] | None, log: Any, prior: Prior, refine: int) -> Estimate:
    kind = kind_of(log)
    layout = Layout.of(net)
    graph = layout.graph(net.weights)
    sensor_mu = padded(known_or_measured(net, known, kind), (layout.sensors,), 1)
    totals = kind.totals().padded(layout.sensors)
    status = problem_status(net, known, kind)
    return restore(
        layout, logs.solve(graph, sensor_mu, totals, kind.motion(graph), prior, status, known is None, refine)
    )


def _around_guess(
    net: Network,
    known: Float[Array, "b"],
    data: Passages,
    tol: Scalar | None,
    prior: Prior,
    measured: bool,
    refine: int,
) -> Estimate:
    layout = Layout.of(net)
    inputs = formula.pack(layout, net.weights, known, data, problem_status(net, known, kind_of(data)))
    inputs = inputs if data.is_exact else inputs._replace(subspace=None)
    likelihood = PassageLikelihood.of(data, layout, False) if refine else None
    lookalikes = Lookalikes.of(layout, known.dtype)
    return restore(layout, around.estimate(inputs, likelihood, lookalikes, prior, tol, measured, refine))
