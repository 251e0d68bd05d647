"""Whether the values of an edge list bear out the roles that its columns were given."""

import numpy as np

from jaxbc.files.graphs.foreign import SIF
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.table import Table
from jaxbc.timelines import spellings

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


def starts_with_times(table: Table, column: int) -> bool:
    """Whether a column holds times and the next two do not, as in lists of contacts."""
    return [_are_times(set(table.take(slice(SAMPLE)).distinct(column + k)[0])) for k in range(3)] == [
        True,
        False,
        False,
    ]


def require_ends(table: Table, ends: list[int]) -> None:
    """Refuse, or warn of, columns that were taken for the vertices only because of where they stand."""
    table = table.take(slice(SAMPLE))
    advice = "Name the two vertices' columns with --source and --target"
    values = [set(table.distinct(k)[0]) - {"\0"} for k in range(table.codes.shape[1])]
    one, other = (values[k] for k in ends)
    if _are_times(one) != _are_times(other):
        raise table.unclear(f"column {ends[_are_times(other)] + 1} holds times, and no vertices. {advice}")
    if table.header is not None:
        return
    numeric = [all(map(is_number, texts)) for texts in values]
    fractions = numeric[0] and numeric[1] and any(x.partition(".")[2].strip("0") for x in one | other)
    zeros = np.mean(np.array([not text.strip("0.") for text in table.texts])[table.codes])
    if len(values) > 3 and all(numeric) and (fractions or zeros >= MANY_ZEROS):
        shape = f"{len(table):,} x {len(values):,}"
        raise table.source.error(f"this looks like a matrix, but {shape} is not square. {advice} if it lists edges")
    if fractions:
        table.source.note("the vertices of the first two columns are fractions; if they are weights, name the columns")
    if len(values) < 3 or not values[2]:
        return
    third = values[2]
    if not numeric[2] and (third & one or len(other) <= FEW_RELATIONS < len(third) and not one & other):
        if len(values) > 3:
            cause = f"the rows have {len(values)} cells, and vertices in more than two; quote names of two words"
            raise table.source.error(f"{cause}, or part the cells with commas. {advice}")
        raise table.source.error(f"the third column holds vertices, as in SIF or an adjacency list; {SIF}")
    if len(third) > 2 and _kinship(other, third) > max(KIN, 2 * _kinship(one, other)):
        table.source.note(
            f"column 3 is more like column 2 than column 1 is, which may be a time or a row number. {advice}"
        )


def note_weights(table: Table, column: int, weights: np.ndarray) -> None:
    """Warn of a column that was taken for the weights only because of where it stands, and looks like times."""
    rising = (
        len(weights) >= SORTED_ROWS and (np.diff(weights) >= 0).all() and len(np.unique(weights)) > len(weights) / 2
    )
    is_unix = spellings.unix_unit(weights.min()) and spellings.unix_unit(weights.max())
    if not (weights % 1).any() and (is_unix or rising):
        kind = "Unix times" if is_unix else "times, as it only rises"
        table.source.note(
            f"column {column + 1} was taken for the weights, but looks like {kind}; --weight none ignores it"
        )
