"""One chunk of a sweep: its draws in groups of equal shapes, through a program for the data and one for each method.

NumPy prepares each draw's network and sensors as the programs take them, for all the draws of a chunk at once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import wait
from itertools import islice, product, tee
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import ArrayInput
from jaxbc.files.tables.sweeps import COLUMNS, Chunk
from jaxbc.inverse.methods import Method
from jaxbc.model import Network, Passages
from jaxbc.model.arrays import real_array
from jaxbc.numerics import chunks, devices
from jaxbc.numerics.arrays import Numbers, padded
from jaxbc.numerics.chunks import Batch, cut
from jaxbc.numerics.parallel import Batched, Program
from jaxbc.studies.sweeps import processes, solvers
from jaxbc.studies.sweeps.plan import Plan
from jaxbc.studies.sweeps.solvers import Frame, Recipe, draw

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
LARGEST_PRIME = 2**32 - 5
"""Of those that a key can fold in."""


class Site(NamedTuple):
    """A network with one set of sensors."""

    frame: Frame
    weights: Float[np.ndarray, "edges"]
    solvers: dict[tuple[int, bool], list[Method]]
    """For each horizon, and for exact data and noisy."""

    @staticmethod
    def of(plan: Plan, index: int, count: int | None) -> "Site":
        """That of one draw, with ``count`` random sensors or with the network's own."""
        layout = plan.layout(plan.structure(index, count))
        weights = np.asarray(plan.networks[index % len(plan.networks)].weights, plan.dtype)
        kinds = product(plan.steps, {walks == np.inf for walks in plan.walks})
        by_kind = {kind: solvers.solvers(plan.methods, layout, *kind, plan.dtype) for kind in kinds}
        return Site(Frame.of(layout, plan.dtype), padded(weights, (layout.edges,)), by_kind)


def stacked(sites: list[Site], which: Int[np.ndarray, "draws"]) -> Site:
    """A row for each draw. If they all have one site, nothing is copied."""
    if len(sites) == 1:
        return jax.tree.map(lambda x: np.broadcast_to(x, (len(which), *np.shape(x))), sites[0])
    return jax.tree.map(lambda *x: np.array(x)[which], *sites)


class Group(NamedTuple):
    """The draws of a chunk that go through the same programs."""

    shapes: Hashable
    rows: Int[np.ndarray, "draws"]
    """Their positions among the draws that were asked for."""
    sites: Site


class _Part(NamedTuple):
    """Some draws that are made from one site."""

    site: Site
    rows: Int[np.ndarray, "draws"]
    source: Int[np.ndarray, "draws n"] | None = None
    """For each slot of a draw, the site's slot that moves there. None if they have the site's own sensors."""


class Sites:
    """Those of a plan.

    On a padded network, two sets of sensors that reach as many vertices differ only in the order of the slots. So one
    site is worked out, and the others are permuted from it. Larger networks take far longer to solve than to prepare.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._known: dict[tuple[int, int | None, int | None], Site] = {}
        """By network, sensors and vertices reached. Only the last draws' networks stay, as there may be very many."""

    def groups(self, index: Int[np.ndarray, "draws"], count: int | None) -> list[Group]:
        """Of these draws, with ``count`` random sensors or with the networks' own."""
        networks = set((index % len(self._plan.networks)).tolist())
        self._known = {name: site for name, site in self._known.items() if name[0] in networks}
        alike = defaultdict(list)
        for part in self._parts(index, count):
            leaves, tree = jax.tree.flatten(part.site)
            alike[tree, tuple(map(np.shape, leaves)), part.source is None].append(part)
        return [self._joined(shapes, parts) for shapes, parts in alike.items()]

    def _joined(self, shapes: Hashable, parts: list[_Part]) -> Group:
        which = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        sites = stacked([part.site for part in parts], which)
        if sources := [part.source for part in parts if part.source is not None]:
            sites = sites._replace(frame=sites.frame.permuted(np.concatenate(sources)))
        return Group(shapes, np.concatenate([part.rows for part in parts]), sites)

    def _site(self, index: int, count: int | None, reached: int | None = None) -> Site:
        """That of the first draw that had this network and reached so many vertices."""
        name = index % len(self._plan.networks), count, reached
        if name not in self._known:
            self._known[name] = Site.of(self._plan, index, count)
        return self._known[name]

    def _parts(self, index: Int[np.ndarray, "draws"], count: int | None) -> Iterator[_Part]:
        for rows in _equal(index % len(self._plan.networks)):
            if count is None:
                yield _Part(self._site(int(index[rows[0]]), None), rows)
            else:
                yield from (part._replace(rows=rows[part.rows]) for part in self._with_sensors(index[rows], count))

    def _with_sensors(self, index: Int[np.ndarray, "draws"], count: int) -> Iterator[_Part]:
        """For draws of one network."""
        plan = self._plan
        structure = plan.networks[index[0] % len(plan.networks)].structure
        observed = plan.random_sensors(index, count)
        is_observed = _marked(observed, structure.size)
        is_reached = _marked(structure.components[observed], structure.size)[:, structure.components]
        in_slots = np.lexsort((~is_reached, ~is_observed))
        reached = is_reached.sum(1)
        for rows in _equal(reached):
            first = rows[0]
            if not plan.is_padded(structure.seen_from(observed[first])):
                yield from (_Part(Site.of(plan, int(index[row]), count), row[None]) for row in rows)
                continue
            site = self._site(int(index[first]), count, int(reached[first]))
            slot = np.argsort(site.frame.vertex[: structure.size])
            source = np.tile(np.arange(len(site.frame.vertex)), (len(rows), 1))
            source[:, : structure.size] = slot[in_slots[rows]]
            yield _Part(site, rows, source)


def _equal(values: Int[np.ndarray, "k"]) -> list[Int[np.ndarray, "_"]]:
    """The positions of each distinct value."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(values) else []


def _marked(chosen: Int[np.ndarray, "draws b"], size: int) -> Bool[np.ndarray, "draws size"]:
    """In each row, which of ``size`` numbers are chosen."""
    marks = np.zeros((len(chosen), size), bool)
    np.put_along_axis(marks, chosen, True, axis=1)
    return marks


class Timing(NamedTuple):
    """How a brief run is timed again."""

    new_seconds: float = 0.3
    """A new program's first two runs take up to some hundredths of a second longer, so it is timed for at least so
    long."""
    least_seconds: float = 0.02
    """So is any other, since a few milliseconds of other work would spoil a shorter time."""
    most_repeats: int = 3
    """Of those runs. More would hardly find a faster one."""


TIMING = Timing()
_DRAW = Batched(draw, for_any_size=True, is_ours=True)
_SCORE = Batched(solvers.score, for_any_size=True, is_ours=True)
_BOUND = Batched(solvers.bound, for_any_size=True, is_ours=True)


def _batch(*arguments: object) -> Batch:
    return Batch.of(0, arguments, {})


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
        is_exact=is_exact,
    )


def problem(
    plan: Plan, index: int, count: int | None, walks: float, steps: int
) -> tuple[Network, Float[Array, "n"], Passages, float]:
    """One draw in the network's order: the network as the methods get it, the true mu, the data and their ``frne``."""
    structure = plan.structure(index, count)
    sites = stacked([Site.of(plan, index, count)], np.zeros(1, int))
    drawn, _ = _DRAW.timed(_batch(_recipes(plan, np.array([index]), sites, walks, steps), sites.frame), 1)
    case, common = jax.tree.map(lambda rows: rows[0], drawn)
    net = Network(real_array("weights", case.weights[: len(structure.edges)]), structure)
    return net, real_array("mu", plan.layout(structure).unpack(case.mu)), jax.device_put(case.data), common["frne"]


def _warm_seconds(problems: Batch, usual_size: int, first_run: float, is_new: bool) -> float:
    """A brief run of a method is timed again. Few problems are repeated to fill the calls, whose cost would show."""
    size = problems.size
    repeats = max(chunks.threads() * _SCORE.program(problems, usual_size).width // size, 1)
    spent = fastest = first_run
    for _ in range(TIMING.most_repeats):
        if spent >= (TIMING.new_seconds if is_new else TIMING.least_seconds):
            break
        arrays = cut(problems.arrays, np.arange(repeats * size) % size)
        _, seconds = _SCORE.timed(problems._replace(arrays=arrays, size=repeats * size), usual_size)
        spent += seconds
        fastest = min(fastest, seconds / repeats)
    return fastest


class Runner:
    """Processes take equal shares of a chunk of at most ``size`` draws, and exchange their results at its end."""

    def __init__(self, plan: Plan, size: int, announce: Callable[[bool], None]) -> None:
        """``announce`` is told whether programs are being compiled, at least every second while they are."""
        self.plan = plan
        self.share = -(-size // jax.process_count())
        self.size = self.share * jax.process_count()
        self._announce = announce
        self._counts = sorted({len(x.observed) for x in plan.examples}) if plan.sensors is None else plan.sensors
        self._seen: set[Hashable] = set()
        self._sites = Sites(plan)

    def _compile(self, recipes: Recipe, sites: Site, usual_size: int) -> list[float]:
        """All programs at once, before there are data. Gives the seconds of each method's, or 0 if it was at hand."""

        def ask(batched: Batched, *arguments: object) -> tuple[Program, bool]:
            is_new = False

            def announce() -> None:
                nonlocal is_new
                is_new = True
                self._announce(True)

            return batched.program(_batch(*arguments), usual_size, announce), is_new

        drawing, _ = ask(_DRAW, recipes, sites.frame)
        size = len(recipes.index)
        case = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), (size, *x.shape[1:])), drawing.results[0])
        dearest_first = reversed(sites.solvers[recipes.steps, recipes.is_exact])  # in the usual order of the methods
        methods = [ask(_SCORE, solver, sites.frame, case) for solver in dearest_first]
        others = [drawing, ask(_BOUND, sites.frame, case)[0]] if self.plan.bound else [drawing]
        while wait([program.compiling for program in (*others, *(x for x, _ in methods))], 1).not_done:
            self._announce(True)
        self._announce(False)
        return [is_new * program.compiling.result()[1] for program, is_new in reversed(methods)]

    def _solved(
        self, group: Group, recipes: Recipe, usual_size: int
    ) -> Iterator[tuple[dict[str, np.ndarray], list[float]]]:
        """For each method, the columns of these draws, and the seconds to compile and to run.

        A whole chunk would have about ``usual_size`` draws of this group.
        """
        shapes, _, sites = group
        kind = recipes.steps, recipes.is_exact
        compiling = None if (shapes, kind) in self._seen else self._compile(recipes, sites, usual_size)
        self._seen.add((shapes, kind))
        (case, common), _ = _DRAW.timed(_batch(recipes, sites.frame), usual_size)
        if self.plan.bound:
            common["bound"], _ = _BOUND.timed(_batch(sites.frame, case), usual_size)
        methods = sites.solvers[kind]
        batches = [_batch(solver, sites.frame, case) for solver in methods]
        scored, seconds = zip(*(_SCORE.timed(problems, usual_size) for problems in batches), strict=True)
        scores, verdicts = zip(*scored, strict=True)
        by_name = dict(zip((*self.plan.methods, solvers.REFERENCE), verdicts, strict=False))
        for k in range(len(self.plan.methods)):
            reference = by_name[solvers.REFERENCE] if solvers.is_checked(methods[k]) else None
            spent = [0, seconds[k]]
            if compiling is not None:
                spent = [compiling[k], _warm_seconds(batches[k], usual_size, seconds[k], compiling[k] > 0)]
            yield common | scores[k] | solvers.columns(verdicts[k], reference, sites.frame, case), spent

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
        return {**by_draw, "seconds": processes.gathered(seconds).mean(0)}
