"""Graphs whose vertices and edges carry named attributes: which is the weight, and which the label."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxbc.basics.structure import plain_name
from jaxbc.errors import some
from jaxbc.files.graphs.edge_roles import NOT_WEIGHTS, RELATION, WEIGHT
from jaxbc.files.graphs.edges import Listing, note_relations, require_vertex_count
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.source import Source


class Edge(NamedTuple):
    """As the file has it. An attribute that changes in time holds a tuple."""

    tail: str
    head: str
    attributes: dict[str, object]
    directed: bool
    line: int = 0


def _weight_name(source: Source, edges: list[Edge], chosen: str | None) -> str | None:
    samples = {str(name): value for edge in edges for name, value in edge.attributes.items()}
    if chosen == "none" or chosen in samples:
        return None if chosen == "none" else chosen
    numeric = [name for name, value in samples.items() if isinstance(value, tuple) or is_number(str(value).strip())]
    numeric = [name for name in numeric if plain_name(name) not in NOT_WEIGHTS]
    found = [name for name in samples if plain_name(name) == plain_name(chosen or "weight")]
    found = found or [name for name in samples if plain_name(name) in WEIGHT and chosen is None]
    if len(found) != 1 and (found or numeric or chosen):
        cause = f"cannot tell which edge attribute is the weight; there are {some(map(repr, samples)) or 'none'}"
        raise source.error(f"{cause}. Name it with --weight NAME, or give --weight none")
    return found[0] if found else None


def _labels(source: Source, nodes: dict[str, dict[str, object]], attributes: Iterable[str]) -> list[str]:
    for attribute in attributes:
        found = (
            next((x for name, x in data.items() if str(name).lower() == attribute), None) for data in nodes.values()
        )
        names = ["" if name is None else str(name) for name in found]
        if all(names) and len(set(names)) == len(names):
            return names
        if any(names):
            source.note(f"some {attribute}s are missing or repeated, so vertices go by their ids")
    return list(nodes)


def listing(
    source: Source,
    nodes: dict[str, dict[str, object]],
    edges: list[Edge],
    chosen: str | None,
    named: bool,
    usual: object = None,
) -> Listing:
    """Vertices go by their label or name if ``named``. ``usual`` is the format's own default for ``weight``."""
    require_vertex_count(source, len(nodes))
    if not edges:
        raise source.error("the network has no edges")
    name = _weight_name(source, edges, chosen)
    index = {node: x for x, node in enumerate(nodes)}
    rows = []
    for tail, head, attributes, directed, line in edges:
        if tail not in index or head not in index:
            raise source.error(f"the edge names the unknown vertex {head if tail in index else tail!r}", line)
        given = 1 if name is None else attributes.get(name, usual if name == "weight" else None)
        for value in given if isinstance(given, tuple) else [given]:
            try:
                rows.append((index[tail], index[head], float(value), line, directed))  # type: ignore[arg-type]
            except (TypeError, ValueError, OverflowError):
                fault = "missing" if value is None else f"{str(value)[:40]!r}, which is not a number"
                raise source.error(f"the {name} of the edge from {tail!r} to {head!r} is {fault}", line) from None
        if isinstance(given, tuple):
            source.note(f"the {name} of some edges changes in time; each value counts as a row of its own")
    for relation in {key for edge in edges for key in edge.attributes if plain_name(str(key)) in RELATION}:
        note_relations(source, (str(edge.attributes.get(relation, "")) for edge in edges))
    tails, heads, weights, lines, one_way = map(np.array, zip(*rows, strict=True))
    labels = _labels(source, nodes, ("label", "name") if named else ())
    return Listing(labels, np.column_stack([tails, heads]), weights, lines, one_way, name and repr(name))
