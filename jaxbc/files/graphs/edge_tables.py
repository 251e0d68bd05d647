"""Edge lists in tables, and telling them from adjacency matrices."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbc.basics.structure import label_key, plain_name
from jaxbc.basics.types import ColumnChoices
from jaxbc.errors import InputError, some
from jaxbc.files.graphs.edge_roles import note_weights, require_ends, starts_with_times
from jaxbc.files.graphs.edges import Listing
from jaxbc.files.graphs.foreign import ADJACENCY_LIST
from jaxbc.files.graphs.matrices import sized_entries, square_table
from jaxbc.files.text.headers import read_table
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.rows import SAMPLE, words
from jaxbc.files.text.source import Source
from jaxbc.files.text.table import Table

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
RELATION = {"relation", "relationship", "interaction", "layer", "kind", "type", "edgetype", "reltype"}
ROLES = {"source": SOURCE, "target": TARGET, "weight": WEIGHT}


def note_relations(source: Source, names: Iterable[str]) -> None:
    """Warn that edges of several kinds are merged."""
    kinds = [x for x in dict.fromkeys(names) if x.lower() not in ("", "\0", "directed", "undirected", "mutual")]
    if len(kinds) > 1:
        source.note(f"the relations {some(map(repr, kinds))} are all taken as edges of one network")


def read_edge_table(
    source: Source, raw: bytes | str, kind: str | None, header: bool | None, chosen: ColumnChoices
) -> Listing:
    """An edge list or a matrix, whichever ``kind`` says or the table shows."""
    try:
        return _edges_or_matrix(source, raw, kind, header, chosen)
    except InputError as error:
        rows = (
            [row for line in raw.split("\n", SAMPLE)[:SAMPLE] if (row := words(line)) and row[0][0] not in "#%"]
            if isinstance(raw, str)
            else []
        )
        if (
            len({len(row) for row in rows}) > 1
            and len({row[0] for row in rows}) == len(rows)
            and re.search("row (ends|has)", str(error))
            and not re.search("[,;]", "".join(map("".join, rows)))
        ):
            raise InputError(f"{error}. If this is an adjacency list, {ADJACENCY_LIST}") from None
        raise


def _edges_or_matrix(
    source: Source, raw: bytes | str, kind: str | None, header: bool | None, chosen: ColumnChoices
) -> Listing:
    table = read_table(source, ROLES, 0 if kind == "matrix" or header is False else 2, chosen, raw)
    konect = any(re.match(r"%\s*(a?sym|bip)\b", text) for _, text in table.comments[:1])
    if header is None and not chosen.keys() - {"weight"} and _header_names_vertices(table):
        if len(table.header or ()) == 2 and max(map(len, table.header or ())) > 1:
            source.note(f"took {table.header} as an edge, since it names a vertex; --header says that it is none")
        table = read_table(source, ROLES, 0, None, raw)
    if kind == "matrix" or kind is None and not (konect or chosen.keys() - {"weight"}):
        square = len(table) == table.codes.shape[1] and "source" not in map(plain_name, table.header or [])
        plain = read_table(source, ROLES, 0, None, raw) if table.header and square else table
        listing = None if plain.header else square_table(plain, kind == "matrix")
        if listing is not None:
            return listing
    try:
        return _edge_list(_without_counts(_settle_header(table, header)), chosen, konect)
    except InputError as error:
        if (
            kind is None
            and table.codes.shape[1] > 3
            and abs(len(table) - table.codes.shape[1]) <= 2
            and "matrix" not in str(error)
        ):
            raise InputError(f"{error}. If this is a matrix, its rows and columns need the same labels") from None
        raise


def _header_names_vertices(table: Table) -> bool:
    """Vertices may be called a and b, so what looks like a header may be an edge or the labels of a matrix."""
    if not table.header or not set(table.header) & set(table.distinct(slice(0, 2))[0]):
        return False
    return len(table.header) == 2 or set(table.header[1:]) <= set(table.distinct(0)[0])


def _settle_header(table: Table, header: bool | None) -> Table:
    """Where names do not decide it, a first row is a header if it is unlike the rows below it."""
    if header is False or table.codes.shape[1] < 2:
        return table
    if table.header:
        letters = len(table.header) == 2 and all(
            len(x) == 1 and x.isalpha() for x in (*table.header, *table.distinct(slice(2))[0])
        )
        if letters and header is None:
            raise table.source.error(
                f"cannot tell whether {table.header} is a header or an edge; say --header or --no-header",
                table.header_line,
            )
        return table
    below = table.take(slice(1, None))
    first = table.row(0)
    if (
        len(below)
        and len(first) == table.codes.shape[1] - 1
        and below.counts_rows(0)
        and not any(map(is_number, first))
    ):
        return replace(table.with_header(), header=["", *first])  # R gives its row names no heading
    labels = set(below.distinct(slice(0, 2))[0])
    if header or not len(below) or not first[0] and below.counts_rows(0):
        return table.with_header() if header or len(below) else table
    if first == [str(k) for k in range(table.codes.shape[1])]:
        if not any(map(is_number, labels)):
            table.source.note(
                f"took {','.join(first)} as the header that pandas writes; --no-header makes it an edge", table.lines[0]
            )
            return table.with_header()
        if table.delimiter != " ":
            table.source.note(
                f"took {','.join(first)} as an edge; if it is the header that pandas writes, say --header",
                table.lines[0],
            )
        return table
    numeric = [all(map(is_number, below.take(slice(SAMPLE)).distinct(k)[0])) for k in range(len(first))]
    wordy = [numeric[k] and bool(cell) and not is_number(cell) for k, cell in enumerate(first)]
    if any(wordy[2:]) and not labels & set(first[:2]):
        return table.with_header()
    if any(wordy) and not labels & set(first[:2]) and not any(map(is_number, first)):
        table.source.note(f"took {first[:3]} as the header; --no-header makes it an edge", table.lines[0])
        return table.with_header()
    is_new = not set(below.distinct(slice(None))[0]) & set(first[:2])
    if not any(numeric[2:]) and is_new and not any(map(is_number, first)) and len(below) > 1:
        raise table.error(0, f"cannot tell whether {first[:3]} is a header or an edge; say --header or --no-header")
    return table


def _without_counts(table: Table) -> Table:
    """Drop a first line that gives the numbers of vertices and edges, unless both are vertices too."""
    counts = table.titles[-1][1] if table.titles else table.row(0)
    below = table if table.titles else table.take(slice(1, None))
    if (
        table.header
        or not len(below)
        or len(counts) != 2
        or str(len(below)) not in counts
        or not all(x.isdecimal() and len(x) < 19 for x in counts)
    ):
        return table
    labels = set(below.distinct(slice(0, 2))[0])
    vertices = int(counts[counts[0] == str(len(below))])
    if vertices != len(labels) and not (
        vertices > len(labels) and all(x.isdecimal() and len(x) < 19 and int(x) <= vertices for x in labels)
    ):
        return table
    line = table.titles[-1][0] if table.titles else table.lines[0]
    if labels >= set(counts) and table.codes.shape[1] == 2:
        table.source.note("took this row as an edge; if it counts the vertices and edges, say --header", line)
        return table
    table.source.note("skipped this row, which counts the vertices and edges", line)
    return replace(below, titles=table.titles[:-1])


def _placed(table: Table, chosen: ColumnChoices, konect: bool) -> dict[str, Any]:
    """The columns that have their role by their place alone: all of them, unless a header names them."""
    width = table.codes.shape[1]
    names = table.header or []
    first = int(bool(names) and not names[0] and width > 2 and (len(table) < 2 or table.counts_rows(0)))
    if not all(re.fullmatch(r"[VX]?\d", name) for name in names[first:]):
        if chosen.keys() & {"source", "target"}:
            return {}
        weight = None if chosen.get("weight") == "none" else table.column("weight", WEIGHT, chosen.get("weight"))
        others = [k + 1 for k in range(first, width) if k != weight]
        named = (
            [table.column(role, options) for role, options in (("source", SOURCE), ("target", TARGET))]
            if len(others) == 2
            else []
        )
        return dict(zip(("source", "target"), others, strict=True)) if None in named else {}
    if konect and any(re.match(r"%\s*bip", text) for _, text in table.comments[:1]):
        raise table.source.error("this bipartite KONECT file numbers each side from 1, so its vertices would merge", 1)
    if width > first + 2 and not chosen.keys() & {"source", "target"} and starts_with_times(table, first):
        table.source.note(f"column {first + 1} holds times, so the next two were taken for the vertices")
        first += 1
    places = {"source": first + 1, "target": first + 2, "weight": first + 3 if width > first + 2 else "none"}
    return {role: place for role, place in places.items() if role not in chosen}


def _weight_column(table: Table, ends: list[int], chosen: str | int | None) -> int | None:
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


def _edge_list(table: Table, chosen: ColumnChoices, konect: bool) -> Listing:
    width = table.codes.shape[1]
    if width < 2:
        raise table.error(0, "an edge needs two vertices, and this row has one cell")
    placed = _placed(table, chosen, konect)
    if "source" in placed and "target" in placed and not konect:
        require_ends(table, [placed["source"] - 1, placed["target"] - 1])
    if placed.get("weight", "none") != "none" and placed["weight"] < width and not konect:
        raise table.unclear("cannot tell which column holds the weight (--weight none for no weights)", "weight")
    chosen = {**chosen, **placed}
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
        return sized_entries(table)
    table.record(source=ends[0], target=ends[1])
    if "weight" in placed and weight is not None:
        note_weights(table, weight, weights)
    for k, heading in enumerate(table.header or []):
        if plain_name(heading) in RELATION and k not in (*ends, weight):
            note_relations(table.source, table.distinct(k)[0])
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
        elif fits or len(cells) == table.codes.shape[1] and cells[ends[1]] in certain:
            table.source.note("skipped this row as a comment", table.lines[row])
    table = table.without_comments(vertices)
    if not len(table):
        raise table.source.error("the file holds only comments")
    return table
