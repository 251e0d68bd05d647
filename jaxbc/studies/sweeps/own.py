"""A user's own method in a sweep: in as few programs as it can be traced for, or else draw by draw.

It is tried before any work, first with the least of the network at hand, as ``traced.py`` explains.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.rounding import counted
from jaxbc.errors import InputError, InputWarning, MisfitWarning
from jaxbc.model import Estimate, Network, Passages, Status
from jaxbc.model.validation import mu_array
from jaxbc.numerics.chunks import Batch
from jaxbc.numerics.parallel import Batched
from jaxbc.studies.sweeps import draws
from jaxbc.studies.sweeps.blame import blaming, described, no_hidden_errors
from jaxbc.studies.sweeps.entries import Entry
from jaxbc.studies.sweeps.jobs import Job, batch_of
from jaxbc.studies.sweeps.plan import Plan
from jaxbc.studies.sweeps.sites import Group, Sites, equal_rows
from jaxbc.studies.sweeps.solvers import Case, Frame, Outcome
from jaxbc.studies.sweeps.traced import Outline, TracedStructure

MOST_PROGRAMS = 100
"""For methods that need one for each network. The store would not hold many more, and each chunk would compile anew."""
TRIED = 256
"""A method is tried on the shapes of so many draws before any work, or of one on each network if those are more.
Random sensors that miss a part of a network make programs of their own, and so most of those are met too."""


class AtHand(IntEnum):
    """How much of a draw's network is concrete. Each holds those before it, and takes more programs."""

    VERTEX_COUNT = 0
    EDGE_COUNT = 1
    EDGES = 2
    SENSORS = 3


class _Misshapen(InputError):
    """No other way of calling would mend the result."""


def _first_draws(plan: Plan) -> Int[np.ndarray, "draws"]:
    return np.arange(min(plan.draws, max(TRIED, len(plan.networks))))


def _outcome(function: Callable[..., Any], net: Network, known: Float[Array, "b"], data: Passages) -> Outcome:
    """In the network's order."""
    found = function(net, known, data)
    try:
        if not isinstance(found, Estimate):
            return Outcome(mu_array(net, found, "its result"))
        outcome = Outcome.of(found)._replace(mu=mu_array(net, found.mu))
    except InputError as error:
        raise _Misshapen(f"{error}; it must return mu or an Estimate") from None
    for name, values in outcome._asdict().items():
        shape = () if name in ("status", "condition") else outcome.mu.shape
        if values is not None and np.shape(values) != shape:
            raise _Misshapen(f"the {name} of its Estimate must have shape {shape}, not {np.shape(values)}")
    return jax.tree.map(jnp.asarray, outcome)


def _traced_outcome(entry: Entry, view: Network | TracedStructure, known: Float[Array, "b"], data: Passages) -> Outcome:
    with blaming(entry.subject), no_hidden_errors():
        return _outcome(entry.function, view if isinstance(view, Network) else view.network(), known, data)


@dataclass(eq=False)
class OwnMethod:
    """Its programs last for one sweep, since a value that the function refers to may change before the next."""

    entry: Entry
    plan: Plan
    at_hand: AtHand | None = None
    """None if it runs draw by draw."""
    obstacle: str = ""
    """Why it does."""
    seconds: float = 0
    """About what it then takes for a problem."""
    _raised: dict[int, str] = field(default_factory=dict)
    """The error of each draw in which it raised one."""

    def __post_init__(self) -> None:
        self._batched = Batched(partial(_traced_outcome, self.entry), for_any_size=True)

    def jobs(self, group: Group, index: Int[np.ndarray, "draws"]) -> list[Job]:
        """One for each program that these draws need. Those in which no walk reaches a hidden vertex get none."""
        if self.at_hand is None:
            return []
        graph = group.sites.frame.graph
        unknowns = np.sum(graph.reached, 1) - graph.sensors
        networks = index % len(self.plan.networks)
        alike = defaultdict(list)
        for rows in equal_rows(networks * self.plan.most_vertices + unknowns):
            if unknowns[rows[0]]:
                alike[self._outline(networks[rows[0]], int(unknowns[rows[0]]))].append(rows)
        jobs = []
        for outline, parts in alike.items():
            rows = np.concatenate(parts)
            arguments = partial(self._arguments, group.sites.frame, outline, rows)
            jobs.append(Job(self._batched, (self.entry.name, outline), rows, arguments))
        return jobs

    def _outline(self, number: int, unknowns: int) -> Outline:
        assert self.at_hand is not None
        structure = self.plan.networks[number].structure
        edges = len(structure.edges) if self.at_hand >= AtHand.EDGE_COUNT else None
        return Outline(structure.size, unknowns, edges, structure if self.at_hand >= AtHand.EDGES else None)

    def _arguments(self, frames: Frame, outline: Outline, rows: Int[np.ndarray, "draws"], cases: Case) -> Batch:
        weights, known, data = jax.tree.map(lambda x: x[rows], (cases.weights, cases.known, cases.data))
        if self.at_hand == AtHand.SENSORS and outline.network is not None:
            return batch_of(Network(weights[:, : outline.edges], outline.network), known, data)
        frames = jax.tree.map(lambda x: x[rows], frames)
        return batch_of(TracedStructure.of(frames, weights, outline), known, data)

    def _plain_call(self, net: Network, known: Float[Array, "b"], data: Passages) -> Outcome:
        with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # the status says so
            return jax.tree.map(np.asarray, _outcome(self.entry.function, net, known, data))

    def draw_by_draw(
        self, index: Int[np.ndarray, "draws"], count: int | None, cases: Case
    ) -> Iterator[tuple[Int[np.ndarray, "1"], Outcome, float]]:
        """Unless it is traced: each valid problem's row, outcome and seconds. One in which it raises is lost."""
        if self.at_hand is not None:
            return
        for row in np.flatnonzero(np.asarray(cases.status) == Status.OK).tolist():
            structure = self.plan.structure(int(index[row]), count)
            if not len(structure.unknown):
                continue
            case = jax.tree.map(itemgetter(row), cases)
            given = jax.device_put((Network(case.weights[: len(structure.edges)], structure), case.known, case.data))
            began = time.perf_counter()
            try:
                outcome = self._plain_call(*given)
            except Exception as error:
                self._raised[int(index[row])] = described(error)
                outcome = Outcome(np.full(structure.size, np.nan))
            yield np.array([row]), jax.tree.map(itemgetter(None), outcome), time.perf_counter() - began

    def warn_of_lost_draws(self) -> None:
        """At the end of a sweep."""
        if self._raised:
            draw, cause = min(self._raised.items())
            lost = counted(len(self._raised), "draw")
            message = f"{self.entry.subject} raised in {lost}, which count as failed; in draw {draw}, {cause}"
            warnings.warn(message, InputWarning, stacklevel=5)

    def _trace(self, groups: list[Group]) -> None:
        """For every shape of these first draws, on blank data."""
        plan = self.plan
        problems = None
        for group, (steps, is_exact) in product(groups, plan.kinds):
            for job in self.jobs(group, group.rows):
                problems = job.arguments(draws.blank_cases(plan, group.sites, steps, is_exact))
                if self._batched.traced(problems).has_mesh:
                    raise InputError("it spreads its own work over devices")
        if problems is not None:  # not every operation can be batched
            jax.eval_shape(jax.vmap(self._batched.traced(problems).one), *problems.arrays)

    def _call_each_size(self) -> None:
        """On its first valid problem of each. That warms it up, so the last is then timed."""
        plan = self.plan
        problems = {}
        for draw, count, cell in product(_first_draws(plan).tolist(), plan.turns, plan.kinds.values()):
            structure = plan.structure(draw, count)
            size = structure.size, len(structure.observed), len(structure.unknown), cell
            if size in problems or not len(structure.unknown):
                continue
            net, mu, data, frne = draws.problem(plan, draw, count, cell)
            if np.isfinite(frne):
                problems[size] = draw, (net, jnp.asarray(np.maximum(mu, net.degree)[net.observed]), data)
        tried = list(problems.values())
        for draw, problem in tried + tried[-1:]:
            began = time.perf_counter()
            with blaming(f"in draw {draw}, {self.entry.subject}"):
                self._plain_call(*problem)
            self.seconds = time.perf_counter() - began

    def settle(self, groups: list[Group]) -> None:
        """Find how to run it, or refuse it."""
        plan = self.plan
        tries = [AtHand.VERTEX_COUNT, AtHand.EDGE_COUNT] * (len(plan.networks) > 1)
        programs = len(plan.examples) * len(plan.kinds) * (len(plan.methods) - len(plan.built_in))
        if not tries or programs <= MOST_PROGRAMS:
            tries.append(AtHand.EDGES if plan.sensors else AtHand.SENSORS)
        for at_hand in tries:
            self.at_hand = at_hand
            try:
                return self._trace(groups)
            except Exception as error:  # if the cause is not the tracing, a plain call meets it again
                if isinstance(error.__cause__, _Misshapen):
                    raise
                self.obstacle = described(error.__cause__ or error)
        self.at_hand = None
        self._call_each_size()


def own_methods(plan: Plan) -> dict[int, OwnMethod]:
    """Those of a plan, by position, each tried."""
    methods = {k: OwnMethod(entry, plan) for k, entry in enumerate(plan.methods) if not entry.built_in}
    if methods:
        sites = Sites(plan)
        groups = [group for count in plan.turns for group in sites.groups(_first_draws(plan), count)]
        for method in methods.values():
            method.settle(groups)
    return methods
