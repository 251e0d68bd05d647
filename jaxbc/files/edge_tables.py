"""Edge lists in tables, and telling them from adjacency matrices."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbc.files.edges import Listing
from jaxbc.files.headers import read_table
from jaxbc.files.matrices import sized_entries, square_table
from jaxbc.files.numbers import is_number
from jaxbc.files.table import Table, plain_name
from jaxbc.files.text import Source
from jaxbc.model.errors import InputError
from jaxbc.model.structure import label_key

_ENDS = ["node", "vertex", "id", "name", "character", "actor", "person", "author", "gene", "protein", "point"]
SOURCE = {"from", "src", "start", "origin", "tail", "u", "i", "a", "row", "initnode", "fromnodeid"}
SOURCE |= {f"{x}{y}" for x in _ENDS for y in "1a"} | {f"{x}{y}" for x in ("source", "from", "start") for y in _ENDS}
TARGET = {"to", "dst", "dest", "destination", "end", "head", "v", "j", "b", "col", "column", "termnode", "tonodeid"}
TARGET |= {f"{x}{y}" for x in _ENDS for y in "2b"} | {f"{x}{y}" for x in ("target", "to", "end") for y in _ENDS}
WEIGHT = {"weights", "w", "wt", "value", "edgeweight", "strength", "conductance", "count"}
NOT_WEIGHTS = {
    "",
    "id",
    "edgeid",
    "index",
    "key",
    "label",
    "name",
    "type",
    "kind",
    "timeset",
    "unnamed0",
    "note",
    "notes",
}
ROLES = {"source": SOURCE, "target": TARGET, "weight": WEIGHT}


def read_edge_table(
    source: Source, raw: bytes | str, kind: str | None, header: bool | None, chosen: Mapping[str, Any]
) -> Listing:
    """An edge list or a matrix, whichever ``kind`` says or the table shows."""
    table = read_table(source, ROLES, 0 if kind == "matrix" or header is False else 2, chosen, raw)
    konect = any(re.match(r"%\s*(a?sym|bip)\b", text) for _, text in table.comments[:1])
    if header is None and not chosen and _header_names_vertices(table):
        table = read_table(source, ROLES, 0, None, raw)
    if kind == "matrix" or kind is None and not (konect or chosen.keys() - {"weight"}):
        square = len(table) == table.codes.shape[1] and "source" not in map(plain_name, table.header or [])
        plain = read_table(source, ROLES, 0, None, raw) if table.header and square else table
        listing = None if plain.header else square_table(plain, kind == "matrix")
        if listing is not None:
            return listing
    try:
        return _edge_list(_settle_header(table, header), chosen, konect)
    except InputError as error:
        if kind is None and table.codes.shape[1] > 3 and abs(len(table) - table.codes.shape[1]) <= 2:
            raise InputError(f"{error}. If this is a matrix, its rows and columns need the same labels") from None
        raise


def _header_names_vertices(table: Table) -> bool:
    """Vertices may be called a and b, so what looks like a header may be an edge or the labels of a matrix."""
    if not table.header or not set(table.header) & set(table.distinct(slice(0, 2))[0]):
        return False
    return len(table.header) == 2 or set(table.header[1:]) <= set(table.distinct(0)[0])


def _settle_header(table: Table, header: bool | None) -> Table:
    """Where names do not decide it, a first row is a header if it is unlike the rows below it."""
    if header is False or table.header or table.codes.shape[1] < 2:
        return table
    below, first = table.take(slice(1, None)), table.row(0)
    labels = set(below.distinct(slice(0, 2))[0])
    if header or not len(below):
        return table.with_header() if header else table
    numeric = [all(map(is_number, below.take(slice(200)).distinct(k)[0])) for k in range(len(first))]
    wordy = [numeric[k] and bool(cell) and not is_number(cell) for k, cell in enumerate(first)]
    if any(wordy) and not labels & set(first[:2]):
        return table.with_header()
    if not any(numeric[2:]) and not labels & set(first[:2]) and not any(map(is_number, first)) and len(below) > 1:
        raise table.error(0, f"cannot tell whether {first[:3]} is a header or an edge; say --header or --no-header")
    return table


def _weight_column(table: Table, ends: list[int], chosen: Any) -> int | None:
    column = None if chosen == "none" else table.column("weight", WEIGHT, chosen)
    if column is None and chosen != "none" and table.header:
        for k, name in enumerate(table.header):
            if (
                k not in ends
                and plain_name(name) not in NOT_WEIGHTS
                and any(map(is_number, table.take(slice(200)).distinct(k)[0]))
            ):
                raise table.unclear(
                    "no column is called weight, but some hold numbers (--weight none ignores them)", "weight"
                )
    if column in ends:
        raise table.unclear("one column is named for two things")
    return column


def _edge_list(table: Table, chosen: Mapping[str, Any], konect: bool) -> Listing:
    width = table.codes.shape[1]
    if width < 2:
        raise table.error(0, "an edge needs two vertices, and this row has one cell")
    if table.header is None:
        if konect and any(re.match(r"%\s*bip", text) for _, text in table.comments[:1]):
            raise table.source.error(
                "this bipartite KONECT file numbers each side from 1, so its vertices would merge", 1
            )
        if width > 3 and not konect and "weight" not in chosen:
            raise table.unclear("cannot tell which column holds the weight (--weight none for no weights)", "weight")
        chosen = {"source": 1, "target": 2, "weight": 3 if width > 2 else "none", **chosen}
    elif not chosen.keys() & {"source", "target"}:
        weight = None if chosen.get("weight") == "none" else table.column("weight", WEIGHT, chosen.get("weight"))
        others = [k + 1 for k in range(width) if k != weight]
        if len(others) == 2:  # whatever their names, they can only be the two ends
            chosen = {"source": others[0], "target": others[1], **chosen}
    ends = table.columns({"source": SOURCE, "target": TARGET}, 2, chosen)
    weight = _weight_column(table, ends, chosen.get("weight"))
    table = _without_comments(table, ends)
    labels, which = table.distinct(ends, "two vertices")
    if "" in labels:
        raise table.error((which == labels.index("")).any(1), "a vertex is empty")
    table.require_titles(labels)
    weights = np.ones(len(table)) if weight is None else table.numbers(weight, "weight")
    name = None if weight is None else repr(table.header[weight]) if table.header else f"column {weight + 1}"
    if (
        table.header is None
        and which[0, 0] == which[0, 1]
        and weights[0] == len(table) - 1 > 0
        and all(x.isdecimal() for x in labels)
    ):
        return sized_entries(table, None)._replace(directed=False)
    labels = [text[1:] if re.match(r"'+[=+\-@]", text) else text for text in labels]
    same: dict[str, int] = {}
    merged = np.array([same.setdefault(label_key(label), k) for k, label in enumerate(labels)])[which]
    used, appears, which = np.unique(merged, return_index=True, return_inverse=True)
    order = np.argsort(appears)
    kind = table.column("type", ()) if table.header else None
    directed: Any = konect and "asym" in table.comments[0][1]
    if kind is not None:
        texts, rows = table.distinct(kind)
        directed = np.array([text.lower() == "directed" for text in texts])[rows]
    return Listing(
        [labels[k] for k in used[order]], np.argsort(order)[which].reshape(-1, 2), weights, table.lines, directed, name
    )


def _without_comments(table: Table, ends: list[int]) -> Table:
    """A row such as ``#a,b,1`` is an edge if ``#a`` is a vertex elsewhere or ``a`` is not, and else a comment."""
    if not table.doubtful.any():
        return table
    certain = set(table.take(~table.doubtful).distinct(ends)[0])
    inside = certain | set(table.distinct(ends[1])[0])
    rows = {row: table.row(row) for row in np.flatnonzero(table.doubtful).tolist()}
    others = [k for k in range(table.codes.shape[1]) if k not in ends]
    numeric = [k for k in others if all(map(is_number, table.take(~table.doubtful).take(slice(20)).distinct(k)[0]))]
    vertices = []
    for row, cells in rows.items():
        fits = len(cells) == table.codes.shape[1] and all(is_number(cells[k]) for k in numeric)
        edge = fits and cells[0].lstrip("#% ") not in inside and (numeric or cells[ends[1]] in certain)
        if edge or cells[0] in inside:
            vertices.append(cells[0])
        elif fits:
            table.source.note("skipped this row as a comment", table.lines[row])
    table = table.without_comments(vertices)
    if not len(table):
        raise table.source.error("the file holds only comments")
    return table
