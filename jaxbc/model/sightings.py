"""A log of visits to the observed vertices, reduced to its excursions.

Cut at each visit to the observed set, a walk falls into independent excursions (from, to, duration). Counting
them loses nothing, and the count does not grow with the log.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.basics import limits
from jaxbc.basics.rounding import amount, counted, significant
from jaxbc.basics.structure import ArrayInput, By, Place
from jaxbc.errors import InputWarning, whole_number
from jaxbc.model.arrays import real_array
from jaxbc.model.display import Display, displayed, shown_rows, unless_plain
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import concrete, on_host
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program
from jaxbc.numerics.store import jitted

FEW_LOST = 2.5
"""So many excursions of unknown end, such as the last of a walk or two, are lost in the noise of the counts."""


@displayed
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sightings:
    """A log in steps, reduced to its excursions, as a pytree.

    An excursion leads from one sighting at an observed vertex to the next. One that the end of a recording or the
    horizon cuts short is at risk up to there, and has no count.

    Attributes:
        counts: `counts[t - 1, i, j]` excursions from observed vertex i ended on j after t steps; (steps, b, b).
        at_risk: `at_risk[t - 1, i]` excursions from i were still under way, and still being recorded, at step t;
            (steps, b).
        observed: The indices of the observed vertices that the log was cut at.

    Examples:
        >>> jaxbc.Sightings.from_trajectories(net, [0, 1, 0]).at_risk.ravel().tolist()
        [1.0, 1.0, 0.0, 0.0]
    """

    counts: Float[Array, "steps b b"]
    at_risk: Float[Array, "steps b"]
    observed: tuple[int, ...] = field(metadata={"static": True})

    @property
    def steps(self) -> int:
        """The horizon: how long an excursion is followed."""
        return self.counts.shape[-3]

    @classmethod
    def from_trajectories(
        cls,
        net: Network,
        trajectories: Iterable[object],
        *,
        horizon: int | None = None,
        place: Callable[[int, int], str] = "trajectory {}, step {}".format,
        by: By = None,
        strict: bool = True,
    ) -> "Sightings":
        """Read the vertex of each walk at each step.

        Args:
            net: The network, with its n vertices, of which b are observed.
            trajectories: Vertices, by label or by position: one array, a (walks, length) array, or a list of unequal
                arrays. A single column is one walk. A hidden vertex or -1 means that the walk was on no observed
                vertex. NaN or a masked entry means that nothing was recorded at that step, and no excursion is counted
                across it.
            horizon: For how many steps an excursion is followed. By default it is as long as the longest.
            place: Names a trajectory and a step in errors.
            by: "label" or "position", for integers in `trajectories` that could be either.
            strict: False keeps the excursions that the network forbids, for `mend`.

        Returns:
            The log.

        Raises:
            InputError: If a vertex does not exist, or the network forbids an excursion.

        Examples:
            >>> jaxbc.Sightings.from_trajectories(net, [0, 0, 1, 0]).counts.ravel().tolist()
            [1.0, 1.0, 0.0, 0.0]
        """
        from jaxbc.timelines import excursions  # pandas is slow to import, and histograms need none

        states, lengths = excursions.positions_along(net.structure, trajectories, by, place)
        events = excursions.trajectory_events(net.structure, states, lengths, place)
        return sightings_of(net, *excursions.tally(net.structure, events, horizon, strict))

    @classmethod
    def from_events(
        cls,
        net: Network,
        walk: Shaped[ArrayInput, "rows"],
        time: Shaped[ArrayInput, "rows"],
        vertex: Shaped[ArrayInput, "rows"],
        *,
        end: int | None = None,
        horizon: int | None = None,
        place: Place = "row {}".format,
        by: By = None,
        strict: bool = True,
    ) -> "Sightings":
        """Read a row for each step that a walk spent on an observed vertex, in any order.

        Args:
            net: The network, with its n vertices, of which b are observed.
            walk: The name of each row's walk, (rows,).
            time: Its step, (rows,).
            vertex: Its label or position, (rows,). -1 marks the last recorded step before an end or a gap.
            end: The last recorded step of the walks that have no such mark.
            horizon: For how many steps an excursion is followed. By default it is as long as the longest.
            place: Names a row in errors.
            by: "label" or "position", for integers in `vertex` that could be either.
            strict: False keeps the excursions that the network forbids, for `mend`.

        Returns:
            The log.

        Raises:
            InputError: If a walk is in two places at once, the network forbids an excursion, or many walks lack their
                ends.

        Examples:
            >>> jaxbc.Sightings.from_events(net, [7, 7, 7], [0, 1, 3], [0, 0, 0]).counts.ravel().tolist()
            [1.0, 1.0, 0.0, 0.0]
        """
        from jaxbc.timelines import excursions

        vertices = excursions.vertices_in(net.structure, vertex, by, place)
        events = excursions.logged_events(net.structure, walk, time, vertices, end, place)
        return sightings_of(net, *excursions.tally(net.structure, events, horizon, strict))

    def _display(self) -> Display:
        b = len(self.observed)
        title = f"Sightings: {counted(b, 'observed vertex', 'observed vertices')}, {counted(self.steps, 'step')}"
        if (other := unless_plain(self, title, self.counts, 3)) is not None:
            return other
        rows = shown_rows(b)
        begun = np.asarray(self.at_risk, float)[0]
        counts = np.asarray(self.counts)[:, rows].sum(2, dtype=float)
        cells = {
            "vertex index": [str(self.observed[k]) for k in rows],
            "excursions": list(map(amount, begun[rows])),
            "ended": list(map(amount, counts.sum(0))),
            "mean steps": list(map(significant, np.arange(1, self.steps + 1) @ counts / counts.sum(0))),
        }
        return Display(title, f"It holds {counted(begun.sum(), 'excursion')}, by the vertex that they left.", cells, b)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the counts could come from a log."""
        counts, at_risk = on_host((self.counts, self.at_risk))
        return (counts >= 0).all() & (abs(at_risk) < np.inf).all()

    @entry_point
    def to_passages(self, steps: int) -> Passages:
        """Turn the log into first-passage histograms, for `direct` and `least_squares`.

        The Kaplan-Meier frequencies q of the excursions are chained:

            r(t, i, j) = q(t, i, j) + sum over s < t and k != j of q(s, i, k) r(t - s, k, j)

        All pairs share the same walks, so multinomial error bars do not hold for them.

        Args:
            steps: The horizon. The histograms end earlier, with a warning, where the log stops following its
                excursions; under `jit` they are NaN from there.

        Returns:
            The histograms.

        Examples:
            >>> jaxbc.Sightings.from_trajectories(net, [0, 0, 1, 0]).to_passages(2).frequencies.ravel().tolist()
            [0.5, 0.5]
        """
        steps = whole_number("steps", steps, most=limits.STEPS)
        limits.require_cells(steps, len(self.observed))
        with jax.ensure_compile_time_eval():
            recorded = float(_recorded_steps(self)) if concrete(self) else np.inf
        if recorded < steps:
            steps = max(int(recorded), 1)
            message = f"the log follows its excursions for only {steps} steps, so the histograms end there"
            warnings.warn(message, InputWarning, stacklevel=3)
        return _chain_excursions(self, steps)

    @entry_point
    @program(bookkeeping=True)
    def totals(self) -> Totals:
        """The number of excursions and stays, and their durations in steps.

        A log does not keep the lengths of single stays, so they are taken to scatter as exponential ones do.
        """
        b = len(self.observed)
        started = self.at_risk[0]
        steps = self.steps
        counts = started[:, None] * self.frequencies()
        hidden = jnp.arange(steps, dtype=started.dtype)
        number = counts.sum(0) - counts[0] * jnp.eye(b, dtype=counts.dtype)
        time, squares = (jnp.sum(counts * x[:, None, None], 0) for x in (hidden, hidden**2))
        left = started - jnp.diagonal(counts[0])
        stays = left, left, started, 2 * started**2 / jnp.maximum(left, 1)
        unfinished = jnp.maximum(started - counts.sum((0, 2)), 0) * jnp.sum(self.at_risk > 0, 0, counts.dtype)
        tables = map(jnp.column_stack, zip((number, counts[1:].sum(0), time, squares), stays, strict=True))
        return Totals._make([*tables, jnp.column_stack([unfinished, 0 * unfinished])])

    @entry_point
    @program(bookkeeping=True)
    def frequencies(self) -> Float[Array, "steps b b"]:
        """The Kaplan-Meier estimate of the chance of each excursion."""
        hazard = self.counts / jnp.maximum(self.at_risk, 1)[..., None]
        survival = jnp.cumprod(jnp.maximum(1 - hazard.sum(2), 0), axis=0)
        return hazard * jnp.concatenate([jnp.ones_like(survival[:1]), survival[:-1]])[..., None]


def sightings_of(net: Network, counts: Int[np.ndarray, "steps b b"], at_risk: Int[np.ndarray, "steps b"]) -> Sightings:
    """Wrap the tallies of a log that has been read."""
    return Sightings(real_array("counts", counts), real_array("at_risk", at_risk), tuple(net.observed.tolist()))


@program(bookkeeping=True)
def _recorded_steps(log: Sightings) -> Float[Array, ""]:
    """Up to where the chances of the excursions are known; infinite if hardly any was followed no further."""
    at_risk = log.at_risk
    lost = at_risk[0] * (1 - log.frequencies().sum((0, 2)))
    return jnp.where(lost > FEW_LOST, jnp.sum(at_risk > 0, 0), jnp.inf).min()


@jitted("steps")
def _chain_excursions(log: Sightings, steps: int) -> Passages:
    b = len(log.observed)
    q = jnp.pad(log.frequencies()[:steps], ((0, max(steps - log.steps, 0)), (0, 0), (0, 0)))

    def advance(past: Float[Array, "steps b b"], straight: Float[Array, "b b"]) -> tuple[Array, Array]:
        r = straight + jnp.einsum("sik,skj->ij", q, past, precision="highest")
        return jnp.concatenate([(r * (1 - jnp.eye(b)))[None], past[:-1]]), r

    r = lax.scan(advance, jnp.zeros_like(q), q)[1]
    r = jnp.where(jnp.arange(steps)[:, None, None] < _recorded_steps(log), r, jnp.nan)
    walks = jnp.broadcast_to(log.at_risk[0][:, None], (b, b))
    return Passages(r * walks, walks, independent=False)
