"""Tables of mu: at the observed vertices, or at all of them."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Shaped

from jaxbc.basics.structure import By, ColumnChoices, label_key, require_by
from jaxbc.files.text.rows import read_table
from jaxbc.files.text.source import Path, Source, as_text
from jaxbc.files.text.table import Table, is_number
from jaxbc.model.arrays import slack
from jaxbc.model.network import Network, host_degree
from jaxbc.timelines.columns import VERTEX, Columns, Roles

ROLES = {"vertex": VERTEX, "mu": {"μ", "centrality", "vertexcentrality", "value", "mass", "measure", "pi", "weight"}}


def read_known(
    path: Path, net: Network, *, columns: ColumnChoices | None = None, feasible: bool = True, **dialect: str | None
) -> tuple[Network, Shaped[np.ndarray, "b"]]:
    """Read a table `vertex,mu`, whose vertices are the observed set.

    Args:
        path: A text or xlsx file.
        net: The network that the vertices belong to.
        columns: The name or number, from 1, of the column for a role, as in `{"mu": "score"}`.
        feasible: False lets mu be below the degree, as it may be in clock time or if the weights are not exact.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        The network with those vertices observed, in the file's order, and their mu, (b,).

    Raises:
        InputError: If the file cannot be read, or a vertex is unknown or repeated, or a value is too small.

    Examples:
        >>> _ = Path("known.csv").write_text("vertex,mu\\n2,1.5\\n")
        >>> seen, known = jaxbc.read_known("known.csv", net)
        >>> seen.observed.tolist(), known.tolist()
        ([2], [1.5])
    """
    vertices, values = _values(Source(path, **dialect), net, columns, feasible)  # type: ignore[arg-type]
    return net.with_observed(vertices, by="position"), values


def read_mu(
    path: Path, net: Network, *, columns: ColumnChoices | None = None, feasible: bool = True, **dialect: str | None
) -> Shaped[np.ndarray, "n"]:
    """Read a table `vertex,mu` with a row for every vertex.

    Args:
        path: A text or xlsx file.
        net: The network that the vertices belong to.
        columns: As for `read_known`.
        feasible: As for `read_known`.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        mu in the network's order, (n,).

    Raises:
        InputError: As `read_known` does, and if a vertex is missing.

    Examples:
        >>> _ = Path("mu.csv").write_text("vertex,mu\\n2,1.5\\n0,2\\n1,3\\n")
        >>> jaxbc.read_mu("mu.csv", net).tolist()
        [2.0, 3.0, 1.5]
    """
    source = Source(path, **dialect)  # type: ignore[arg-type]
    vertices, values = _values(source, net, columns, feasible)
    missing = np.setdiff1d(np.arange(net.structure.size), vertices)
    if missing.size:
        raise source.error(f"mu is needed at every vertex, and there is none for {net.structure.names(missing)}")
    return values[np.argsort(vertices)]


def label_index(net: Network, by: By = None) -> dict[str, int]:
    """The vertex that each text in a table names. Labels may also stand as jaxbc writes them for a spreadsheet."""
    if require_by(by) == "position":
        return {str(x): x for x in range(len(net.labels))}
    index = {label_key(as_text(label)): x for x, label in enumerate(net.labels)}
    return index | {label_key(label): x for x, label in enumerate(net.labels)}


def vertex_table(
    source: Source, raw: bytes, index: Mapping[str, int], roles: Roles, required: int, chosen: ColumnChoices | None
) -> Table:
    """A table whose rows name the vertices of ``index``, which settles what is a comment, a title or a header."""
    table = read_table(source, raw, roles, required, chosen).without_comments(index)
    is_wordy = not any(is_number(text) or label_key(text) in index for text in table.row(0))
    table = table.with_header() if table.names is None and is_wordy and len(table) > 1 else table
    table.require_titles(index)
    return table


def _values(
    source: Source, net: Network, columns: ColumnChoices | None, feasible: bool
) -> tuple[Shaped[np.ndarray, "rows"], Shaped[np.ndarray, "rows"]]:
    """The vertices and their mu, which must be positive and, if ``feasible``, at least the degree."""
    index = label_index(net)
    table = vertex_table(source, source.read(), index, ROLES, 2, columns)
    found = Columns.by_names(table, ROLES, 2, columns or {})
    source.taken.append(found.describe())
    vertices = table.vertices(found.roles["vertex"], "vertex", index)
    values = table.numbers(found.roles["mu"], "mu")
    repeated = ~np.isin(np.arange(len(table)), np.unique(vertices, return_index=True)[1])
    if repeated.any():
        raise table.error(repeated, f"vertex {net.labels[vertices[repeated][0]]!r} is repeated")
    degree = host_degree(net)[vertices]
    low = (values <= 0) | feasible & (values < degree * (1 - slack()))
    if low.any():
        row = low.argmax()
        cause = f"mu at {net.labels[vertices[row]]!r} is {values[row]:.12g}, but it must be positive"
        least = f" and at least the degree (the sum of the weights there), {degree[row]:.12g}"
        raise table.error(row, cause + least * feasible)
    return vertices, values
