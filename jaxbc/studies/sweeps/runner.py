"""One chunk of a sweep: its draws in groups of equal shapes, through a program for the data and then every method."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice, product, tee

import jax
import numpy as np
from jaxtyping import Int

from jaxbc.files.tables.sweeps import COLUMNS, Chunk
from jaxbc.numerics import chunks, devices
from jaxbc.numerics.parallel import Batched
from jaxbc.studies.sweeps import draws, processes, scores, solvers, vertices
from jaxbc.studies.sweeps.jobs import Job, Programs, batch_of
from jaxbc.studies.sweeps.own import OwnMethod
from jaxbc.studies.sweeps.plan import Cell, Plan
from jaxbc.studies.sweeps.sites import Group, Site, Sites
from jaxbc.studies.sweeps.solvers import Recipe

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

_SOLVE = Batched(solvers.solve, for_any_size=True, is_ours=True)
_BOUND = Batched(solvers.bound, for_any_size=True, is_ours=True)


def draws_a_host(plan: Plan) -> int:
    """How many a chunk may have. However large they are, each core or device gets one."""
    workers = chunks.threads() * chunks.sharers()
    site_bytes = 0
    for number, count in product(range(min(len(plan.networks), plan.draws)), plan.turns):
        site = Site.of(plan, number, count)
        histograms = 8 * max(plan.steps) * site.frame.graph.sensors**2
        site_bytes = max(site_bytes, histograms + sum(np.asarray(x).nbytes for x in jax.tree.leaves(site)))
    if plan.by_vertex:
        site_bytes += vertices.ROW_BYTES * len(plan.turns) * len(plan.cells) * len(plan.methods) * plan.most_vertices
    if devices.is_cpu():
        return int(np.clip(CHUNK_BYTES / site_bytes, workers, workers * CPU_DRAWS))
    return workers * int(np.clip(devices.chunk_bytes() / WORK_OVER_DATA / site_bytes, 1, GPU_DRAWS))


class Runner:
    """Processes take equal shares of a chunk of at most ``size`` draws, and exchange their results at its end."""

    def __init__(self, plan: Plan, own: dict[int, OwnMethod], size: int, announce: Callable[[bool], None]) -> None:
        """``own`` has the user's methods by position. ``announce`` is told whether programs are being compiled."""
        self.plan = plan
        self.share = -(-size // jax.process_count())
        self.size = self.share * jax.process_count()
        self._own = own
        self._counts = sorted({len(x.observed) for x in plan.examples}) if plan.sensors is None else plan.sensors
        self._programs = Programs(announce, has_small_chunks=any(x.at_hand is None for x in own.values()))
        self._sites = Sites(plan)

    def _solved(
        self, group: Group, count: int | None, cell: Cell, recipes: Recipe, scale: float
    ) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
        """For each method, the columns of these draws, and the seconds to compile and to run.

        A whole chunk has ``scale`` times the draws of this one.
        """
        plan = self.plan
        frames = group.sites.frame
        index = np.asarray(recipes.index, int)
        built_in = group.sites.solvers[cell.kind]
        rows = np.arange(len(index))
        jobs = {k: [Job(_SOLVE, k, rows, partial(batch_of, solver, frames))] for k, solver in built_in.items()}
        jobs |= {k: method.jobs(group, index) for k, method in self._own.items()}
        drawing = Job(draws.DRAW, "data", rows, lambda _: batch_of(recipes, frames))
        dearest_first = [job for some in reversed(jobs.values()) for job in some]  # in the usual order of the methods
        bounding = [Job(_BOUND, "bound", rows, partial(batch_of, frames))] * plan.bound
        blank = draws.blank_cases(plan, group.sites, *cell.kind)
        tasks = self._programs.tasks(group.shapes, cell, [drawing, *dearest_first, *bounding], blank, scale)

        cases, common = tasks["data"].results(blank)
        common |= {"bound": tasks["bound"].results(cases)} if plan.bound else {}
        outcomes = {k: scores.blank(cases) for k in jobs}
        seconds = {k: np.zeros(2) for k in jobs}
        for k, some in jobs.items():
            for task in (tasks[job.name] for job in some):
                part, spent = task.timed(cases)
                scores.put(outcomes[k], task.job.rows, part, frames if k in self._own else None)
                seconds[k] += task.compile_seconds, spent
            for row, part, spent in self._own[k].draw_by_draw(index, count, cases) if k in self._own else ():
                scores.put(outcomes[k], row, part, frames)
                seconds[k] += 0, spent

        for k in range(len(plan.methods)):
            is_checked = k in built_in and built_in[k].is_checked
            reference = outcomes[solvers.reference_among(plan.methods)] if is_checked else None
            outcome = scores.settled(outcomes[k], reference, frames, cases)
            by_vertex = vertices.of_method(outcome, frames, cases, plan.most_vertices) if plan.by_vertex else {}
            yield common | scores.columns(outcome, frames, cases) | by_vertex, seconds[k]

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
        shape = self.share, len(plan.turns), *plan.axes, len(plan.methods)
        names = [*COLUMNS, *["bound"] * plan.bound]
        columns = {name: np.zeros(shape, np.int32 if name == "status" else plan.dtype) for name in names}
        columns |= vertices.blank(shape, plan.most_vertices, plan.dtype) if plan.by_vertex else {}
        seconds = np.zeros((len(self._counts), *shape[2:], 2))
        for turn, groups in enumerate(by_turn):
            for group in groups:
                by_count = seconds[self._counts.index(group.sites.frame.graph.sensors)]
                truths = draws.truths(plan, index[group.rows], group.sites)
                if plan.by_vertex:
                    distances = vertices.distances(group.sites.frame, plan.most_vertices)
                    columns["vertex_distance"][group.rows, turn] = distances
                for place, cell in zip(np.ndindex(plan.axes), plan.cells, strict=True):
                    recipes = draws.recipes(plan, index[group.rows], truths, cell)
                    solved = self._solved(group, plan.turns[turn], cell, recipes, self.share / len(index))
                    for k, (found, spent) in enumerate(solved):
                        by_count[*place, k] += spent
                        for name, values in found.items():
                            within = () if name in vertices.OF_THE_DRAW else (*place, k)
                            columns[name][group.rows, turn, *within] = values
        by_draw = {name: np.concatenate(x)[: stop - first] for name, x in processes.gathered(columns).items()}
        return {**by_draw, "seconds": processes.gathered(seconds).mean(0)}
