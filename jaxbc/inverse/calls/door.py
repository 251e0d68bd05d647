"""Checks of the arguments, and the way into slots and out again.

The checks refuse wrong shapes, and bad values that are concrete. In front of the door, shapes belong to one network.
Behind it, all is plain JAX.
"""

import warnings
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import by_label
from jaxbc.errors import InputError, InputWarning, MisfitWarning
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Kind, most_trials
from jaxbc.inverse.methods import Extent, Options
from jaxbc.inverse.prior import FLAT_SPREAD, Prior
from jaxbc.inverse.stages.problem import Packed
from jaxbc.inverse.symmetry import lookalikes_of
from jaxbc.model import Estimate, Network
from jaxbc.model.arrays import PerSensor, PerVertex, Tolerance, real_array
from jaxbc.model.status import Status, lowered_status
from jaxbc.model.validation import first_status, model_status, require_mu, require_network
from jaxbc.numerics.arrays import concrete, is_float32, on_host, padded, pytree
from jaxbc.timelines.records import Doubts


@pytree
class Request:
    """The checked arguments of a method that may be traced, in the network's order."""

    net: Network
    known: Float[Array, "b"] | None
    data: Any
    prior: Prior = Prior()
    tol: Float[Array, "2"] | None = None
    start: Float[Array, "n"] | None = None
    known_spread: Float[Array, "#b"] | None = None
    weight_spread: Float[Array, "#edges"] | None = None
    """None where the values are exact, or for weights whose spread is learnt."""
    detection: Float[Array, "b"] | None = None
    learns_weights: bool = field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        """That of its floats."""
        return self.net.weights.dtype

    def extent(self, options: Options) -> Extent:
        """What the size of a fit follows from."""
        cost = kind_of(self.data).LIKELIHOODS[options.stays].cost(self.data)
        fits_weights = self.learns_weights or self.weight_spread is not None
        fits_sensors = fits_weights or self.known is None or self.known_spread is not None
        may_miss = self.detection is not None
        return Extent(self.net.structure, cost, options, fits_sensors, fits_weights, self.learns_weights, may_miss)

    def check(self) -> Int[Array, ""]:
        """The traceable form of the checks below."""
        kind = kind_of(self.data)
        is_all_exact = not self.learns_weights and self.weight_spread is None and self.known_spread is None
        feasible = is_all_exact and kind.MOTION.is_bounded and self.known is not None
        status = model_status(self.net, jnp.ones(1) if self.known is None else self.known, self.net.observed, feasible)
        spreads = (self.weight_spread, Status.BAD_WEIGHTS), (self.known_spread, Status.BAD_MU)
        by_spread = [(~jnp.all(jnp.isfinite(x) & (x >= 0)), code) for x, code in spreads if x is not None]
        if self.detection is not None:  # NaN asks for a fit
            by_spread.append((jnp.any((self.detection <= 0) | (self.detection > 1)), Status.BAD_DATA))
        return first_status(*by_spread, (status != Status.OK, status), (~kind.is_usable(), Status.BAD_DATA))


def pack(layout: Layout, request: Request, status: Int[Array, ""]) -> Packed:
    """From the network's order to slots."""
    net = request.net

    def in_slots(values: Array | None, count: int, slots: int, fill: int = 0) -> Array | None:
        return None if values is None else padded(on_host(values) + np.zeros(count, request.dtype), (slots,), fill)

    return Packed(
        graph=layout.graph(net.weights),
        lookalikes=lookalikes_of(layout, request.dtype),
        known=in_slots(request.known, len(net.observed), layout.sensors, 1),
        data=kind_of(request.data).in_slots(layout),
        status=status,
        prior=request.prior,
        tol=request.tol,
        start=None if request.start is None else layout.pack(request.start, np.nan),
        known_spread=in_slots(request.known_spread, len(net.observed), layout.sensors),
        weight_spread=in_slots(request.weight_spread, len(net.edges), layout.edges),
        detection=None if request.detection is None else layout.by_sensor(request.detection, 1),
    )


def restore(layout: Layout, estimate: Estimate) -> Estimate:
    """From slots to the network's order."""
    estimate = on_host(estimate)
    structure = layout.structure
    fit = estimate.fit
    by_vertex = {
        name: getattr(estimate, name)
        for name in ("mu", "resolved", "stay", "stderr", "_spread", "_share_spread", "covariance")
    }
    fields = jax.tree.map(layout.unpack, by_vertex)
    assert estimate.weights is not None
    fields["weights"] = estimate.weights[: len(structure.edges)]
    if estimate.covariance is not None:
        fields["covariance"] = layout.unpack(fields["covariance"].T)
    b = len(structure.observed)
    fields |= jax.tree.map(lambda x: x[:b], {x: getattr(estimate, x) for x in ("detection", "detection_stderr")})
    if fit is not None:
        fields["fit"] = fit._replace(mu=layout.unpack(fit.mu), pair_misfit=fit.pair_misfit[:b, :b])
    if structure.unreachable.size:  # one without edges looks like padding
        fields["status"] = estimate.status.clip(min=np.int32(Status.PARTIAL))
    return replace(estimate, structure=structure if concrete(structure) else None, **fields)  # type: ignore[arg-type]


def without_verdicts(estimate: Estimate, withdrawn: Bool[Array, "#n"], are_doubted: bool = True) -> Estimate:
    """With some hidden vertices no longer resolved. If they ``are_doubted``, their intervals cannot be trusted."""
    structure = estimate.structure
    withdrawn, resolved, status, doubted = on_host((withdrawn, estimate.resolved, estimate.status, estimate._doubted))
    withdrawn = withdrawn & structure.is_hidden
    changed = {"resolved": resolved & ~withdrawn, "status": lowered_status(status, withdrawn.any(), np.False_)}
    if are_doubted:
        changed["_doubted"] = withdrawn if doubted is None else withdrawn | doubted
    return replace(estimate, **jax.device_put(changed))


def with_doubts(estimate: Estimate, doubts: Doubts | None) -> Estimate:
    """After what the rows of its log showed."""
    if doubts is None:
        return estimate
    vertices, is_misfit = on_host(doubts)
    estimate = without_verdicts(estimate, vertices | is_misfit)
    return replace(estimate, status=jax.device_put(lowered_status(estimate.status, np.False_, is_misfit)))


def warn_of_misfit(estimate: Estimate) -> None:
    """For a public method to call, as the warning names that method's caller."""
    if concrete(estimate) and int(estimate.status) == Status.MISFIT:
        warnings.warn(estimate.message, MisfitWarning, stacklevel=4)


def require_problem(
    net: Network, mu_observed: PerSensor | None, kind: Kind, feasible: bool = True
) -> Float[Array, "b"] | None:
    """Check the three arguments of every method, and return ``mu_observed`` as an array if it is given.

    If ``feasible``, and the walk moves in steps, the known mu must be at least the degrees.
    """
    require_network(net)
    feasible = feasible and kind.MOTION.is_bounded
    known = None if mu_observed is None else require_mu(net, mu_observed, "mu_observed", net.observed, feasible)
    require_data(net, kind)
    if is_float32() and concrete(kind.data) and kind.most_walks() > most_trials():
        warnings.warn(
            f"float32 serves up to {most_trials():,.0f} walks a pair, and these data have {kind.most_walks():,.0f}. "
            "Intervals and verdicts allow for the rounding; switch on jax_enable_x64 to use all that the data hold",
            InputWarning,
            stacklevel=4,
        )
    return known


def require_data(net: Network, kind: Kind) -> None:
    """Refuse data that do not belong to this network, or that no experiment could give."""
    kind.require_matching(net)
    if concrete(kind.data):
        kind_of(on_host(kind.data)).require_usable()


def require_stays(known: Float[Array, "b"] | None, kind: Kind) -> None:
    """For a method that takes mu at the sensors from their stays, if it is not given."""
    if known is None and concrete(kind.data):
        kind.require_stays()


def require_start(net: Network, start: PerVertex | None) -> Float[Array, "n"] | None:
    """Check the ``start`` argument of a fit."""
    if start is None:
        return None
    values = real_array("start", by_label("start", start, net.labels, range(net.structure.size)))
    if values.shape != (net.structure.size,):
        raise InputError(f"start must have shape ({net.structure.size},), one mu per vertex, not {values.shape}")
    if concrete(values) and not np.all(np.isfinite(np.asarray(values)[net.structure.unknown])):
        raise InputError("start must be finite at the hidden vertices")
    return values


def require_prior(prior: Prior | bool | None, is_bounded: bool = True) -> Prior:
    """The ``prior`` argument as a ``Prior`` of arrays. If ``is_bounded``, mu / deg is at least 1."""
    if prior is None or isinstance(prior, bool):
        prior = Prior() if prior else Prior(spread=FLAT_SPREAD)
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a jaxbc.Prior, True to learn it or False for none, not {prior!r}")
    ratio, spread = (None if value is None else real_array("prior", value) for value in prior)
    if ratio is not None and not _is_positive_number(ratio, least=int(is_bounded)):
        least = "of at least 1" if is_bounded else "above 0"
        raise InputError(f"the prior's ratio is a typical mu / deg, so it must be one number {least}, not {ratio}")
    if spread is not None and not _is_positive_number(spread):
        raise InputError(f"the prior's spread must be one positive number, not {spread}")
    return Prior(ratio, spread)


def require_tol(tol: Tolerance, has_prior: bool) -> Float[Array, "2"] | None:
    """The ``tol`` argument as a level for each truncation."""
    if tol is None:
        return None
    cuts = on_host(real_array("tol", tol))
    if cuts.shape not in ((), (2,)) or concrete(cuts) and not np.all((cuts >= 0) & (cuts < np.inf)):
        raise InputError(f"tol must be None, a finite number that is not negative, or a pair of them, not {tol}")
    if has_prior and cuts.shape:
        raise InputError("with a prior or refine, tol is the ridge on W*W and H is not cut; give one number")
    return real_array("tol", cuts + np.zeros(2, cuts.dtype))


def _is_positive_number(value: Array, least: int = 0) -> bool:
    return not value.shape and (not concrete(value) or 0 < float(value) < np.inf and float(value) >= least)
