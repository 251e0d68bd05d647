"""Adjacency matrices in tables: written out in full, or as a list of entries."""

import numpy as np

from jaxbc.errors import some
from jaxbc.files.graphs.edges import Listing, require_vertex_count
from jaxbc.files.text.numbers import is_number
from jaxbc.files.text.table import Table


def sized_entries(table: Table) -> Listing:
    """A line ``n n entries`` and then ``row column value``, as in smat files. Indices start at 0 if they can."""
    n = int(table.row(0)[0])
    entries = table.take(slice(1, None))
    require_vertex_count(table.source, n, table.lines[0])
    ends = np.stack([entries.numbers(k, "index", whole=True) for k in range(2)], 1)
    base = int(ends.max() >= n)
    outside = ((ends < base) | (ends >= n + base)).any(1)
    if outside.any():
        raise entries.error(outside, f"an index lies outside {base} to {n + base - 1}")
    labels = [str(x + base) for x in range(n)]
    values = entries.numbers(2, "value")
    return Listing(labels, ends.astype(np.int64) - base, values, entries.lines, False, "the entries")


def entry_listing(labels: list[str], ends: np.ndarray, values: np.ndarray, lines: np.ndarray | None = None) -> Listing:
    """The entries of a matrix. One that fills a single triangle stands for a symmetric one."""
    both_triangles = bool((ends[:, 0] < ends[:, 1]).any() and (ends[:, 0] > ends[:, 1]).any())
    return Listing(
        labels, ends, values, np.zeros(len(ends), int) if lines is None else lines, both_triangles, "the entries"
    )


def square_table(table: Table, certain: bool) -> Listing | None:
    """Read a square table, with labels above it, beside it, both or neither."""
    rows, width = table.codes.shape
    if abs(rows - width) > 1 or width < 2:
        if certain:
            raise table.source.error(f"an adjacency matrix is square, and this table has {rows} rows of {width} cells")
        return None
    top = table.row(0)
    side = table.pool[table.codes[:, 0]].tolist()
    if rows == width and top[1 - width :] in ([f"{x}{label}" for label in side[1:]] for x in "VX"):
        top = top[: 1 - width] + side[1:]  # R heads a column V1 or X1, where the row is called 1
    both = rows == width and len(set(side[1:])) == rows - 1 and sorted(top[1 - width :]) == sorted(side[1:])
    both = both and (len(top) < width or not is_number(top[0]))
    above = int(both or rows > width)
    beside = int(both or width > rows)
    body = table.take(slice(above, None))
    texts, which = body.texts(slice(beside, None))
    texts = ["0" if text in ("", "\0") else text for text in texts]
    is_numeric = all(map(is_number, texts))
    if not (is_numeric or certain or both and width > 3):
        has_corner = rows == width > 2 and not top[0] and not body.take(slice(1, None)).counts_rows(0)
        if has_corner and all(map(is_number, table.take(slice(1, None)).texts(slice(1, None))[0])):
            differ = some(map(repr, sorted(set(top[1:]) ^ set(side[1:]))))
            raise table.error(0, f"the rows and columns of a matrix need the same labels, and these differ: {differ}")
        return None
    values = body.parse(texts, which, "entry")
    n = len(values)
    labels = side[above:] if beside else top if above else [str(x) for x in range(n)]
    if both:
        place = {label: k for k, label in enumerate(top[-n:])}
        values = values[:, [place[label] for label in labels]]
    if not (both or certain):
        symmetric = np.allclose(values, values.T, rtol=1e-9, atol=0)
        if len(set(labels)) < n or not symmetric and (width < 4 or beside) or n < 2:
            return None
        if width == 2 and above and values.diagonal().any() and all(map(is_number, top)):
            return None
        if width < 4 and values.diagonal().any():
            raise table.source.error("this could be an adjacency matrix or an edge list; say which with --format")
    if len(labels) != n or "" in labels:
        raise table.error(0, "a label of the matrix is empty")
    table.require_titles(labels if beside else [])
    ends = np.argwhere(values != 0)
    return entry_listing(labels, ends, values[tuple(ends.T)], body.lines[ends[:, 0]])
