"""Edge lists in tables: whether there is a header, which column is which, and telling them from matrices.

A role that no name states must be borne out by the values of its column.
"""

import re

import numpy as np
import pandas as pd

from jaxbc.basics.structure import ColumnChoices, label_key, plain_name, spelt_alike
from jaxbc.errors import InputError
from jaxbc.files.graphs.edges import Listing, note_relations
from jaxbc.files.graphs.line_formats import ADJACENCY_LIST, SIF
from jaxbc.files.graphs.matrices import sized_entries, square_table
from jaxbc.files.text.rows import SAMPLE, read_table
from jaxbc.files.text.source import Source
from jaxbc.files.text.table import Table, is_number
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import ABSENT
from jaxbc.timelines.columns import Columns

_ENDS = ["node", "vertex", "id", "name", "character", "actor", "person", "author", "gene", "protein", "point"]
SOURCE = {"from", "src", "start", "origin", "tail", "u", "i", "a", "row", "initnode", "fromnodeid"}
SOURCE |= {f"{x}{y}" for x in _ENDS for y in "1a"} | {f"{x}{y}" for x in ("source", "from", "start") for y in _ENDS}
TARGET = {"to", "dst", "dest", "destination", "end", "head", "v", "j", "b", "col", "column", "termnode", "tonodeid"}
TARGET |= {f"{x}{y}" for x in _ENDS for y in "2b"} | {f"{x}{y}" for x in ("target", "to", "end") for y in _ENDS}
WEIGHT = {"weights", "w", "wt", "value", "edgeweight", "strength", "conductance", "count"}
NOT_WEIGHTS = {"", "id", "edgeid", "index", "key", "label", "name", "type", "kind", "timeset", "unnamed0", "note"}
NOT_WEIGHTS |= {"notes", "networkxkey", "edgelabel"}
RELATION = {"relation", "relationship", "interaction", "layer", "kind", "type", "edgetype", "reltype"}
ROLES = {"source": SOURCE, "target": TARGET, "weight": WEIGHT}

ROLE_SAMPLE = 5000
"""Rows that are looked at, to bear out a role."""
FEW_RELATIONS = 3
"""A column with so few different words between two with more is a relation, and no vertex."""
MANY_ZEROS = 1 / 3
"""Adjacency matrices have at least this share of zeros, and edge lists hardly any."""
KIN = 0.3
"""Two columns of vertices commonly share at least this part of their values."""
SORTED_ROWS = 10
"""So many values seldom ascend by chance."""
ENDS = "source", "target"


def _kinship(one: set[str], other: set[str]) -> float:
    return len(one & other) / max(len(one | other), 1)


def _are_times(texts: set[str]) -> bool:
    return all(spellings.is_date(x) or x.isdecimal() and len(x) < 15 and spellings.unix_unit(int(x)) for x in texts)


def require_ends(table: Table, columns: Columns) -> None:
    """Refuse columns that were taken for the vertices only because of where they stand, and look like others."""
    table = table.take(slice(ROLE_SAMPLE))
    advice = "Name the two vertices' columns with --source and --target"
    values = [set(table.texts(k)[0]) - {ABSENT} for k in range(table.width)]
    ends = columns.roles["source"], columns.roles["target"]
    one, other = (values[k] for k in ends)
    if _are_times(one) != _are_times(other):
        raise columns.unclear(f"{columns.title(ends[_are_times(other)])} holds times, and no vertices. {advice}")
    if table.names is not None:
        return
    numeric = [all(map(is_number, texts)) for texts in values]
    fractions = [all(numeric[:2]) and any(x.partition(".")[2].strip("0") for x in own) for own in (one, other)]
    zeros = np.mean(np.array([not text.strip("0.") for text in table.pool])[table.codes])
    if table.width > 3 and all(numeric) and (any(fractions) or zeros >= MANY_ZEROS):
        shape = f"{len(table):,} x {table.width:,}"
        raise table.error(0, f"this looks like a matrix, but {shape} is not square. {advice} if it lists edges")
    if fractions[0] != fractions[1]:
        raise table.error(0, f"column {ends[fractions[1]] + 1} holds fractions, as weights do. {advice}")
    if table.width < 3:
        return
    third = values[2]
    if not numeric[2] and (third & one or len(other) <= FEW_RELATIONS < len(third) and not one & other):
        cause = "the rows have vertices in more than two cells; quote names of two words"
        raise table.error(0, f"{cause}. If this is SIF, {SIF}. If it is an adjacency list, {ADJACENCY_LIST}")
    if len(third) > 2 and _kinship(other, third) > max(KIN, 2 * _kinship(one, other)):
        raise table.error(0, f"column 3 is more like column 2 than column 1 is, which may be no vertex. {advice}")


def require_weights(table: Table, columns: Columns) -> None:
    """The same for the weights, in whose place lists of contacts have their times."""
    column = columns.roles["weight"]
    texts, which = table.take(slice(ROLE_SAMPLE)).texts(column)
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return
    values = np.array(texts, np.int64)[which]
    rises = len(values) >= SORTED_ROWS and (np.diff(values) >= 0).all() and len(texts) > len(values) / 2
    if rises or _are_times(set(texts)):
        raise columns.unclear(f"{columns.title(column)} could hold times (--weight none) or the weights", "weight")


def read_edge_table(
    source: Source, raw: bytes | str, kind: str | None, header: bool | None, chosen: ColumnChoices
) -> Listing:
    """An edge list or a matrix, whichever ``kind`` says or the table shows."""
    table = read_table(source, raw, ROLES, 0 if kind == "matrix" or header is False else 2, chosen)
    konect = re.match(r"%\s*(a?sym|bip)\b", table.comments[0][1]) if table.comments else None
    if konect and konect[1] == "bip":
        raise source.error("this bipartite KONECT file numbers each side from 1, so its vertices would merge", 1)
    is_open = not chosen.keys() & ENDS
    if header is None and is_open and _header_is_row(table):
        table = read_table(source, raw, ROLES, 0, None)
    if kind == "matrix" or kind is None and is_open and not konect and table.names is None:
        listing = square_table(table, kind == "matrix")
        if listing is not None:
            return listing
    if table.width < 2:
        raise table.error(0, "an edge needs two vertices, and this row has one cell")
    if table.names is None and header is not False:
        table = table.with_header() if header or _row_is_header(table) else _without_counts(table)
    if konect and table.names is None:
        chosen = {"source": 1, "target": 2, "weight": 3 if table.width > 2 else "none", **chosen}
    listing = _edge_list(table, _columns(table, chosen))
    return listing._replace(directed=True) if konect and konect[1] == "asym" else listing


def _undecided(table: Table, cells: list[str], what: str = "a header") -> InputError:
    cause = f"cannot tell whether {cells[:3]} is {what} or an edge; say --header or --no-header"
    return InputError(f"{table.heading()}: {cause}")


def _header_is_row(table: Table) -> bool:
    """Vertices may be called a and b, so what looks like a header may be an edge or the labels of a matrix."""
    if table.names is None:
        return False
    are_letters = max(map(len, table.names)) == 1
    if len(table.names) > 2:
        return are_letters and len(table) == table.width or set(table.names[1:]) <= set(table.texts(0)[0])
    vertices = set(table.texts(slice(2))[0])
    is_shared = bool(vertices & set(table.names))
    if are_letters and is_shared:
        return True
    if is_shared or are_letters and all(len(x) == 1 and x.isalpha() for x in vertices):
        raise _undecided(table, table.names)
    return False


def _row_is_header(table: Table) -> bool:
    """Where no known names decide it, a first row is a header if it could not be one of the rows below it."""
    first = table.row(0)
    below = table.take(slice(1, None))
    if not len(below):
        return False
    is_wordy = not any(map(is_number, first))
    if not first[0] and below.counts_rows(0):
        return True  # pandas and R give the numbers of the rows no heading
    vertices = set(below.texts(slice(2))[0])
    is_new = not vertices & set(first[:2])
    numeric = [k for k in range(len(first)) if all(map(is_number, below.take(slice(SAMPLE)).texts(k)[0]))]
    unlike = [k for k in numeric if first[k] and not is_number(first[k])]
    numbers_columns = first == [str(k) for k in range(table.width)]
    if numbers_columns and not any(map(is_number, vertices)):
        return True
    if numbers_columns and table.delimiter != " " and not table.comments:
        raise _undecided(table, first, "the header that pandas writes")
    if unlike and is_new and (is_wordy or unlike[-1] >= 2):
        return True
    has_weights = max(numeric, default=0) >= 2
    if len(below) > 1 and not has_weights and (unlike and len(numeric) > 1 or is_wordy and is_new):
        raise _undecided(table, first)
    return False


def _without_counts(table: Table) -> Table:
    """Drop a first line that gives the numbers of vertices and edges."""
    counts = table.row(0)
    below = table.take(slice(1, None))
    if len(counts) != 2 or str(len(below)) not in counts or not all(x.isdecimal() and len(x) < 19 for x in counts):
        return table
    vertices = int(counts[counts[0] == str(len(below))])
    labels = below.texts(slice(2))[0]
    highest = max((int(x) if x.isdecimal() and len(x) < 19 else np.inf for x in labels), default=np.inf)
    if vertices != len(labels) and vertices < max(len(labels), highest):
        return table
    if table.width == 2 and max(map(int, counts)) <= highest + 1 < np.inf:
        raise _undecided(table, counts, "the numbers of vertices and edges")
    table.source.note("skipped this row, which counts the vertices and edges", table.lines[0])
    return below


def _columns(table: Table, chosen: ColumnChoices) -> Columns:
    """A column has its role by its place only if no heading says otherwise, and if its values bear that out."""
    columns = Columns([table], chosen, "--{} NAME")
    names = table.names or []
    for role, others in ROLES.items():
        columns.give(role, columns.called(role, others))
    has_index = table.width > 2 and names[:1] == [""] and table.counts_rows(0)
    free = [k for k in range(has_index, table.width) if k not in columns.roles.values()]
    missing = [role for role in ENDS if columns.wants(role)]
    is_unnamed = all(re.fullmatch(r"[VX]?\d*", name) for name in names)
    if is_unnamed or len(free) == len(missing):
        columns.roles |= {role: free.pop(0) for role in missing if free}
    columns.require(*ENDS)
    if len(missing) == 2:
        require_ends(table, columns)
    if not columns.wants("weight") or not free:
        return columns
    if is_unnamed and free == [max(columns.roles.values()) + 1]:
        columns.give("weight", free)
        require_weights(table, columns)
    elif is_unnamed:
        raise columns.unclear("cannot tell which column holds the weight (--weight none for no weights)", "weight")
    elif any(plain_name(names[k]) not in NOT_WEIGHTS and any(map(is_number, table.texts(k)[0])) for k in free):
        raise columns.unclear("no column is called weight, but some hold numbers (--weight none to ignore)", "weight")
    return columns


def _edge_list(table: Table, columns: Columns) -> Listing:
    ends = [columns.roles[role] for role in ENDS]
    table = table.without_comments(table.texts([k for k in ends if k])[0])
    texts, which = table.texts(ends, "two vertices")
    if "" in texts:
        raise table.error((which == texts.index("")).any(1), "a vertex is empty")
    table.require_titles(texts)
    weight = columns.roles.get("weight")
    weights = np.ones(len(table)) if weight is None else table.numbers(weight, "weight")
    is_sized = table.names is None and which[0, 0] == which[0, 1] and weights[0] == len(table) - 1 > 0
    if is_sized and weight == 2 and all(map(str.isdecimal, texts)):
        return sized_entries(table)
    table.source.taken.append(columns.describe(*ENDS))
    directed = np.zeros(len(table), bool)
    for k in (k for k in range(table.width) if columns.stem(k) in RELATION and k not in columns.roles.values()):
        kinds, rows = table.texts(k)
        note_relations(table.source, kinds)
        directed |= np.array([kind.lower() == "directed" for kind in kinds])[rows]

    texts = [text[1:] if re.match(r"'+[=+\-@]", text) else text for text in texts]  # as written for a spreadsheet
    spelling = pd.factorize(np.array(list(map(label_key, texts)), object))[0]
    vertices = pd.factorize(spelling[which].ravel())[0]
    labels = [texts[k] for k in which.ravel()[np.unique(vertices, return_index=True)[1]]]
    if not table.source.exact_labels and (alike := spelt_alike(labels)):
        cause = "{!r} and {!r} could be one vertex; spell them alike, or say --exact-labels".format(*alike)
        raise table.error(np.argmax(vertices == labels.index(alike[1])) // 2, cause)
    name = None if weight is None else columns.title(weight)
    return Listing(labels, vertices.reshape(-1, 2), weights, table.lines, directed, name)
