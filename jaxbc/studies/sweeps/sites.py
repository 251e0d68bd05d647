"""Each draw's network and sensors as the programs take them. NumPy prepares all the draws of a chunk at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.numerics.arrays import padded
from jaxbc.studies.sweeps import solvers
from jaxbc.studies.sweeps.plan import Plan
from jaxbc.studies.sweeps.solvers import Frame, Solver


class Site(NamedTuple):
    """A network with one set of sensors."""

    frame: Frame
    weights: Float[np.ndarray, "edges"]
    solvers: dict[tuple[int, bool], dict[int, Solver]]
    """Those of the built-in methods, for each horizon, and for exact data and noisy."""

    @staticmethod
    def of(plan: Plan, index: int, count: int | None) -> "Site":
        """That of one draw, with ``count`` random sensors or with the network's own."""
        layout = plan.layout(plan.structure(index, count))
        weights = np.asarray(plan.networks[index % len(plan.networks)].weights, plan.dtype)
        by_kind = {kind: solvers.solvers(plan.methods, layout, *kind, plan.dtype) for kind in plan.kinds}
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
        for rows in equal_rows(index % len(self._plan.networks)):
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
        for rows in equal_rows(reached):
            first = rows[0]
            if not plan.is_padded(structure.seen_from(observed[first])):
                yield from (_Part(Site.of(plan, int(index[row]), count), row[None]) for row in rows)
                continue
            site = self._site(int(index[first]), count, int(reached[first]))
            slot = np.argsort(site.frame.vertex[: structure.size])
            source = np.tile(np.arange(len(site.frame.vertex)), (len(rows), 1))
            source[:, : structure.size] = slot[in_slots[rows]]
            yield _Part(site, rows, source)


def equal_rows(values: Int[np.ndarray, "k"]) -> list[Int[np.ndarray, "_"]]:
    """The positions of each distinct value."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(values) else []


def _marked(chosen: Int[np.ndarray, "draws b"], size: int) -> Bool[np.ndarray, "draws size"]:
    """In each row, which of ``size`` numbers are chosen."""
    marks = np.zeros((len(chosen), size), bool)
    np.put_along_axis(marks, chosen, True, axis=1)
    return marks
