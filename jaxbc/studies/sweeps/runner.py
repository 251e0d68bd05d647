"""One chunk of a sweep: its draws in groups of equal shapes, through a program for the data and one for each method."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from itertools import islice, product, tee
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.types import ArrayInput
from jaxbc.files.tables.sweeps import COLUMNS, Chunk
from jaxbc.inverse.methods import Method
from jaxbc.model.arrays import real_array
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.numerics import chunks, devices, kept
from jaxbc.numerics.arrays import Numbers
from jaxbc.numerics.host import padded
from jaxbc.studies.sweeps import processes, solvers
from jaxbc.studies.sweeps.draws import Case, Recipe, draw
from jaxbc.studies.sweeps.plan import Plan
from jaxbc.studies.sweeps.sites import Group, Site, Sites, stacked

Span = tuple[int, int]
"""The first draw of a chunk, and the one after its last."""

CPU_DRAWS = 2**9
GPU_DRAWS = 2**15
"""The most in a chunk, for each core or GPU: enough to keep it busy, and few enough that a stop loses little."""
CHUNK_BYTES = 2**27
"""The most that the networks and histograms of a chunk take on a host without a GPU."""
WORK_OVER_DATA = 16
"""A fit works in about so many times the bytes of its network and histograms. So a host that holds this fraction of
each GPU's share of memory has enough draws to fill them."""
MOST_HELD = 128
"""Programs that a sweep holds beside those that the process keeps. Further ones may compile anew in each chunk.
On a CPU each takes about 250 of the 65,530 memory maps that Linux allows a process."""
LARGEST_PRIME = 2**32 - 5
"""Of those that a key can fold in."""


def draws_a_host(plan: Plan) -> int:
    """How many a chunk may have. However large they are, each core or device gets one."""
    workers = chunks.threads() * chunks.sharers()
    site_bytes = 0
    for number, count in product(range(min(len(plan.networks), plan.draws)), plan.turns):
        site = Site.of(plan, number, count)
        histograms = 8 * max(plan.steps) * site.frame.graph.sensors**2
        site_bytes = max(site_bytes, histograms + sum(np.asarray(x).nbytes for x in jax.tree.leaves(site)))
    if devices.is_cpu():
        return int(np.clip(CHUNK_BYTES / site_bytes, workers, workers * CPU_DRAWS))
    return workers * int(np.clip(devices.chunk_bytes() / WORK_OVER_DATA / site_bytes, 1, GPU_DRAWS))


def _recipes(plan: Plan, index: Int[np.ndarray, "draws"], sites: Site, walks: float, steps: int) -> Recipe:
    def each(value: ArrayInput | float, dtype: np.dtype | type = plan.dtype) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype), (len(index), *np.asarray(value).shape))

    def rows(given: Float[np.ndarray, "#draws k"], like: Numbers) -> np.ndarray:
        return padded(given[index % len(given)].astype(plan.dtype), like.shape)

    is_exact = walks == np.inf
    return Recipe(
        seed=each(plan.seed, np.uint32),
        index=index.astype(np.uint32),
        weights=sites.weights if plan.weights is None else rows(plan.weights, sites.weights),
        weight_range=each(plan.weight_range),
        weight_error=each(plan.weight_error),
        has_mu=each(plan.mu is not None, bool),
        mu=rows(np.ones((1, 1)) if plan.mu is None else plan.mu, sites.frame.vertex),
        ratio_range=each(plan.ratio_range),
        walks=each(walks),
        salt=each(0 if is_exact else int(walks) % LARGEST_PRIME, np.uint32),
        steps=steps,
        sampler=None if is_exact else plan.sampler,
    )


def problem(
    plan: Plan, index: int, count: int | None, walks: float, steps: int
) -> tuple[Network, Float[Array, "n"], Passages]:
    """One draw in the network's order: the network as the methods get it, the true mu, and the data."""
    structure = plan.structure(index, count)
    sites = stacked([Site.of(plan, index, count)], np.zeros(1, int))
    arguments = _recipes(plan, np.array([index]), sites, walks, steps), sites.frame
    with kept.Compiler(1) as compiler:
        compiler.ask(draw, *kept.one_of(arguments))
        (ready,) = compiler.programs()
    drawn, _ = ready.program(*arguments)
    case = Case.of({name: rows[0] for name, rows in drawn.items()}, walks == np.inf)
    net = Network(real_array("weights", case.weights[: len(structure.edges)]), structure)
    return net, real_array("mu", plan.layout(structure).unpack(case.mu)), jax.device_put(case.data)


class _Run(NamedTuple):
    """Of one method on some draws."""

    ready: kept.Ready
    solver: Method
    scored: dict[str, np.ndarray]
    seconds: float


class Runner:
    """Processes take equal shares of a chunk of at most ``size`` draws, and exchange their results at its end."""

    def __init__(self, plan: Plan, size: int, announce: Callable[[bool], None]) -> None:
        """``announce`` is told whether programs are being compiled, at least every second while they are."""
        self.plan = plan
        self.share = -(-size // jax.process_count())
        self.size = self.share * jax.process_count()
        self._announce = announce
        self._counts = sorted({len(x.observed) for x in plan.examples}) if plan.sensors is None else plan.sensors
        self._programs: dict[Hashable, list[kept.Ready]] = {}
        self._sites = Sites(plan)

    def _compiled(self, recipes: Recipe, sites: Site, size: int) -> list[kept.Ready]:
        """The programs for the draw, each method and the bound."""
        is_exact = recipes.sampler is None
        recipe, site = kept.one_of((recipes, sites))
        with kept.Compiler(size, partial(self._announce, True)) as compiler:
            case = Case.of(compiler.ask(draw, recipe, site.frame), is_exact)
            for solver in site.solvers[recipe.steps, is_exact]:
                compiler.ask(solvers.score, solver, site.frame, case)
            if self.plan.bound:
                compiler.ask(solvers.bound, site.frame, case)
            programs = compiler.programs()
        self._announce(False)
        return programs

    def _solved(
        self, group: Group, recipes: Recipe, usual_size: int
    ) -> Iterator[tuple[dict[str, np.ndarray], list[float]]]:
        """For each method, the columns of these draws, and the seconds to compile and to run.

        A whole chunk would have about ``usual_size`` draws of this group.
        """
        shapes, _, sites = group
        kind = recipes.steps, recipes.sampler is None
        is_first = (shapes, kind) not in self._programs
        programs = self._compiled(recipes, sites, usual_size) if is_first else self._programs[shapes, kind]
        if len(self._programs) * len(programs) < MOST_HELD:
            self._programs[shapes, kind] = programs
        drawing, *others = programs
        drawn, _ = drawing.program(recipes, sites.frame)
        case = Case.of(drawn, kind[1])
        common = {"guess_error": drawn["guess_error"], "frne": drawn["frne"]}
        if self.plan.bound:
            common["bound"], _ = others.pop().program(sites.frame, case)
        runs = [
            _Run(ready, solver, *ready.program(solver, sites.frame, case))
            for ready, solver in zip(others, sites.solvers[kind], strict=True)
        ]
        by_name = dict(zip((*self.plan.methods, solvers.REFERENCE), runs, strict=False))
        for ready, solver, scored, seconds in runs[: len(self.plan.methods)]:
            reference = by_name[solvers.REFERENCE].scored if solvers.is_checked(solver) else None
            arguments = solver, sites.frame, case
            spent = [ready.seconds, ready.warm_seconds(arguments, seconds)] if is_first else [0, seconds]
            yield solvers.columns(scored, reference, sites.frame, case) | common, spent

    def _share_of(self, span: Span) -> Int[np.ndarray, "draws"]:
        return np.arange(*span)[jax.process_index() * self.share :][: self.share]

    def run(self, spans: Iterable[Span]) -> Iterator[tuple[Span, Chunk]]:
        """Each chunk, as ``docs/sweeps.md`` describes one. A thread prepares the next draws while these are solved."""
        spans, coming = tee(spans)
        turns = ((self._share_of(span), count) for span in coming for count in self.plan.turns)
        prepared = chunks.one_ahead(self._sites.groups, turns)
        for span in spans:
            yield span, self._chunk(span, islice(prepared, len(self.plan.turns)))

    def _chunk(self, span: Span, by_turn: Iterable[list[Group]]) -> Chunk:
        plan = self.plan
        first, stop = span
        index = self._share_of(span)
        cells = len(plan.walks), len(plan.steps), len(plan.methods)
        shape = self.share, len(plan.turns), *cells
        names = [*COLUMNS, *["bound"] * plan.bound]
        columns = {name: np.zeros(shape, np.int32 if name == "status" else plan.dtype) for name in names}
        seconds = np.zeros((len(self._counts), *cells, 2))
        for turn, groups in enumerate(by_turn):
            for group in groups:
                usual_size = self.share * len(group.rows) // len(index)
                by_count = seconds[self._counts.index(group.sites.frame.graph.sensors)]
                for i, j in np.ndindex(cells[:2]):
                    recipes = _recipes(plan, index[group.rows], group.sites, plan.walks[i], plan.steps[j])
                    for k, (found, spent) in enumerate(self._solved(group, recipes, usual_size)):
                        by_count[i, j, k] += spent
                        for name, values in found.items():
                            columns[name][group.rows, turn, i, j, k] = values
        by_draw = {name: np.concatenate(x)[: stop - first] for name, x in processes.gathered(columns).items()}
        seconds = processes.gathered(seconds).mean(0)
        if plan.names or plan.sensors:
            return {**by_draw, "seconds": seconds}
        return {**{name: x[:, 0] for name, x in by_draw.items()}, "seconds": seconds[0]}
