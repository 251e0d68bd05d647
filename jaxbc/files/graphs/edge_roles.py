"""The names of an edge list's columns, and whether their values bear out a role that no name gives them."""

import numpy as np

from jaxbc.files.graphs.foreign import ADJACENCY_LIST, SIF
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.table import Table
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

SAMPLE = 5000
"""Rows that are looked at."""
FEW_RELATIONS = 3
"""A column with so few different words between two with more is a relation, and no vertex."""
MANY_ZEROS = 1 / 3
"""Adjacency matrices have at least this share of zeros, and edge lists hardly any."""
KIN = 0.3
"""Two columns of vertices commonly share at least this part of their values."""
SORTED_ROWS = 10
"""So many values seldom ascend by chance."""


def _kinship(one: set[str], other: set[str]) -> float:
    return len(one & other) / max(len(one | other), 1)


def _are_times(texts: set[str]) -> bool:
    return all(spellings.is_date(x) or x.isdecimal() and len(x) < 15 and spellings.unix_unit(int(x)) for x in texts)


def require_ends(table: Table, columns: Columns) -> None:
    """Refuse columns that were taken for the vertices only because of where they stand, and look like others."""
    table = table.take(slice(SAMPLE))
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
    texts, which = table.take(slice(SAMPLE)).texts(column)
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return
    values = np.array(texts, np.int64)[which]
    rises = len(values) >= SORTED_ROWS and (np.diff(values) >= 0).all() and len(texts) > len(values) / 2
    if rises or _are_times(set(texts)):
        raise columns.unclear(f"{columns.title(column)} could hold times (--weight none) or the weights", "weight")
