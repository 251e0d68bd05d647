"""Adjacency matrices in tables: written out in full, or as a list of entries."""

import numpy as np

from jaxbc.files.edges import Listing, require_vertex_count
from jaxbc.files.numbers import is_number
from jaxbc.files.table import Table


def sized_entries(table: Table, base: int | None) -> Listing:
    """A line of sizes and then ``row column value``, as in Matrix Market and smat files. Indices start at ``base``."""
    sizes = table.row(0)
    if len(sizes) != 3 or not all(x.isdecimal() and len(x) < 19 for x in sizes) or sizes[0] != sizes[1]:
        raise table.error(0, "expected the sizes of a square matrix: rows, columns and entries")
    n, entries = int(sizes[0]), table.take(slice(1, None))
    require_vertex_count(table.source, n, table.lines[0])
    if int(sizes[2]) != len(entries) or not len(entries):
        raise table.error(0, f"{sizes[2]} entries are announced, and {len(entries)} follow")
    ends = np.stack([entries.numbers(k, "index", whole=True) for k in range(2)], 1)
    base = int(ends.max() >= n) if base is None else base
    outside = ((ends < base) | (ends >= n + base)).any(1)
    if outside.any():
        raise entries.error(outside, f"an index lies outside {base} to {n + base - 1}")
    valued = entries.codes[:, 2].any()
    weights = entries.numbers(2, "value") if valued else np.ones(len(entries))
    ends = ends.astype(np.int64) - base
    return Listing(
        [str(x + base) for x in range(n)],
        ends,
        weights,
        entries.lines,
        _both_triangles(ends),
        "the entries" if valued else None,
    )


def _both_triangles(ends: np.ndarray) -> bool:
    """A matrix that fills one triangle stands for a symmetric one."""
    return bool((ends[:, 0] < ends[:, 1]).any() and (ends[:, 0] > ends[:, 1]).any())


def matrix_listing(labels: list[str], values: np.ndarray, lines: np.ndarray) -> Listing:
    """The entries of a dense matrix that are not zero. ``lines`` holds the line of each."""
    ends = np.argwhere(values != 0)
    return Listing(labels, ends, values[tuple(ends.T)], lines[tuple(ends.T)], _both_triangles(ends), "the entries")


def square_table(table: Table, certain: bool) -> Listing | None:
    """Read a square table, with labels above it, beside it, both or neither."""
    rows, width = table.codes.shape
    if abs(rows - width) > 1 or width < 2:
        if certain:
            raise table.source.error(f"an adjacency matrix is square, and this table has {rows} rows of {width} cells")
        return None
    top, side = table.row(0), table.texts[table.codes[:, 0]].tolist()
    both = rows == width and len(set(side[1:])) == rows - 1 and sorted(top[1 - width :]) == sorted(side[1:])
    both = both and (len(top) < width or not is_number(top[0]))
    above, beside = int(both or rows > width), int(both or width > rows)
    body = table.take(slice(above, None))
    texts, which = body.distinct(slice(beside, None))
    texts = ["0" if text in ("", "\0") else text for text in texts]
    if not (both or certain or all(map(is_number, texts))):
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
    return matrix_listing(labels, values, np.broadcast_to(body.lines[:, None], values.shape))
