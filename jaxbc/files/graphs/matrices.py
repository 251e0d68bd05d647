"""Adjacency matrices: in tables, written out in full or as a list of entries, and in NumPy, SciPy and MATLAB files.

Sizes are checked before anything is allocated, and nothing is unpickled.
"""

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxbc.errors import InputError, some
from jaxbc.files.graphs.edges import Listing, require_vertex_count
from jaxbc.files.text.source import ZIP, Source, members, require_size
from jaxbc.files.text.table import Table, is_number

if TYPE_CHECKING:
    from scipy.sparse import sparray

MATLAB_HEADER, MATLAB_COMPRESSED = 128, 15
"""The bytes before the first variable of a .mat file, and the type of a variable that is packed."""
MATLAB_OBJECT = (
    "it holds an object, such as a graph or a table; save the plain matrix, as from adjacency(G, 'weighted')"
)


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


def _array(raw: bytes) -> np.ndarray:
    stream = io.BytesIO(raw)
    form = np.lib.format
    read_header = form.read_array_header_1_0 if form.read_magic(stream) == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never opened; save plain arrays with numpy.savez")
    if math.prod(shape) * dtype.itemsize > len(raw):
        require_size(math.prod(shape) * dtype.itemsize)
        raise ValueError(f"it is too short for its shape {shape}")
    return np.load(io.BytesIO(raw))


def numpy_arrays(source: Source, raw: bytes) -> dict[str, np.ndarray] | None:
    """The arrays of a .npy or .npz file by name, or None for any other kind."""
    try:
        if raw.startswith(b"\x93NUMPY"):
            return {"": _array(raw)}
        if not raw.startswith(ZIP) or not all(name.endswith(".npy") for name in members(raw)):
            return None
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return {name.removesuffix(".npy"): _array(archive.read(name)) for name in archive.namelist()}
    except Exception as error:  # a damaged header lets all kinds through
        raise source.error(f"cannot read this NumPy file: {error}") from None


def _sparse(source: Source, parts: dict[str, np.ndarray], raw: bytes) -> "sparray":
    from scipy.sparse import load_npz

    require_vertex_count(source, parts["shape"].max(initial=0))
    matrix = load_npz(io.BytesIO(raw))
    if hasattr(matrix, "check_format"):  # or an index out of range would reach compiled code
        matrix.check_format(full_check=True)
    return matrix


def _matlab(source: Source, raw: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    order: Literal["little", "big"] = "little" if raw[MATLAB_HEADER - 2 : MATLAB_HEADER] == b"IM" else "big"
    place = MATLAB_HEADER
    total = 0
    while place < len(raw):  # each variable starts with its type and its size
        kind, size = (int.from_bytes(raw[place + k : place + k + 4], order) for k in (0, 4))
        inside = zlib.decompressobj().decompress(raw[place + 8 : place + 1000], 8) if kind == MATLAB_COMPRESSED else b""
        total = total + max(size, int.from_bytes(inside[4:], order))
        place = place + 8 + size
        require_size(total)
    try:
        listing = whosmat(io.BytesIO(raw))
    except TypeError:  # SciPy finds no shape for an object
        raise ValueError(MATLAB_OBJECT) from None
    for _, shape, kind in listing:
        require_vertex_count(source, min(shape))
        require_size(8 * math.prod(shape) * (kind in ("cell", "struct")))

    def flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if getattr(getattr(value, "dtype", None), "names", None) and value.size == 1:  # as in SuiteSparse's Problem.A
            yield from (item for field in value.dtype.names for item in flat(f"{name}.{field}", value[field].item()))
        else:
            yield name, value

    return dict(item for name, value in loadmat(io.BytesIO(raw)).items() for item in flat(name, value))


def read_arrays(source: Source, raw: bytes, kind: str | None, name: str | None) -> Listing | str | None:
    """The matrix in such a file, or the text of an edge list; None for any other kind. ``name`` picks among several."""
    from scipy.sparse import coo_array, issparse

    arrays = numpy_arrays(source, raw)
    if arrays is None and not raw.startswith(b"MATLAB 5"):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            if arrays is None:
                arrays = _matlab(source, raw)
            elif {"format", "shape", "data"} <= arrays.keys():
                arrays = {"": _sparse(source, arrays, raw)}
    except InputError as error:
        raise (error if str(error).startswith(source.place()) else source.error(str(error))) from None
    except Exception as error:  # SciPy lets all kinds through from a damaged file
        raise source.error(f"cannot read this {'MATLAB' if arrays is None else 'SciPy'} file: {error}") from None
    tables = {
        key: x
        for key, x in arrays.items()
        if getattr(x, "ndim", 0) == 2 and hasattr(x, "dtype") and x.dtype.kind in "biuf" and min(x.shape) > 1
    }
    square = {key: x for key, x in tables.items() if x.shape[0] == x.shape[1]}
    options = {name: tables[name]} if name in tables else square or tables
    if len(options) != 1:
        found = f"there are {some(map(repr, options))}. Name one with --weight NAME" if options else "there is none"
        raise source.error(f"expected one real matrix, and {found}")
    ((key, table),) = options.items()
    if not issparse(table) and table.shape[1] <= 3 and kind != "matrix" and (key not in square or kind):
        return "".join(" ".join(f"{x:.17g}" for x in row) + "\n" for row in table.tolist())
    if key not in square:
        raise source.error(f"an adjacency matrix is square, and this one has shape {table.shape}")
    require_vertex_count(source, table.shape[0])
    entries = coo_array(table if issparse(table) else table.astype(float, copy=False))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    first = raw.startswith(b"MATLAB")
    labels = [str(x + first) for x in range(table.shape[0])]
    what = f"the entries of {key!r}" if key else "the entries"
    return entry_listing(labels, np.column_stack(entries.coords), entries.data.astype(float))._replace(weight_name=what)
