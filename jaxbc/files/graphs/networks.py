"""Read a network from any of the supported formats. The content decides which, not the file's name."""

import re
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from jaxbc.basics.structure import By, ColumnChoices, vertex_positions
from jaxbc.errors import InputError
from jaxbc.files.graphs.attributes import read_dictionaries, read_gml, read_json, read_xml
from jaxbc.files.graphs.edge_tables import read_edge_table
from jaxbc.files.graphs.edges import COMBINE, Listing, undirected_edges
from jaxbc.files.graphs.line_formats import read_matrix_market, read_pajek, require_table, tntp_table
from jaxbc.files.graphs.matrices import read_arrays
from jaxbc.files.text.source import ZIP, Path, Source
from jaxbc.model import Network

_FORMATS: dict[str, Callable[[Source, str, str | None], Listing]] = {
    r"\s*<(\?xml|!--|!DOCTYPE|graphml\b|gexf\b)": read_xml,
    r"\s*%%?MatrixMarket": read_matrix_market,
    r"\s*+([%#].*\s*+)*+(.*+\s++){0,5}?\*(vertices\s+\d|network\b)": read_pajek,
    r"\s*+((#|Creator\b|Version\b|comment\b).*\s*+)*+graph\s*\[": read_gml,
    r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])': read_json,
    r"\s*+(#.*+(?<!\})\s*+)*+[^\n{]*+(?<=[ \t,;|])\{('.*)?\}[ \t]*(\n|\Z)": read_dictionaries,
}
"""How each format that is not a table begins."""


def read_network(
    path: Path,
    observed: Iterable[Hashable] = (),
    *,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    combine: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    exact_labels: bool = False,
    by: By = None,
) -> Network:
    """Read an edge list, a matrix or a graph format. The content decides which, and labels are strings.

    Args:
        path: The file, which may be packed.
        observed: The labels of the observed vertices. A component without one is kept, and comes back unresolved.
        source: The column of an edge's first vertex, by name or by number from 1.
        target: The column of its second vertex.
        weight: The column, attribute or array of the weights. "none" gives every edge the weight 1.
        combine: "sum", "mean", "min", "max" or "first", for all the rows between the same two vertices.
        format: "edges" or "matrix", for a table that could be either.
        header: Whether a table's first row is a header, where that cannot be told.
        encoding: The code page of a text that is neither Unicode nor Windows-1252.
        decimal: The decimal mark, "." or ",", where the numbers leave it open.
        sheet: The name of the sheet in an xlsx workbook.
        delimiter: What parts the cells, where the rows leave it open: ",", ";", "|", "tab" or "blank".
        exact_labels: Says that names in an edge list such as Elm and elm, or 2 and 2.0, are different vertices.
        by: "position" if the integers in `observed` are positions.

    Returns:
        The network.

    Raises:
        InputError: If the file cannot be read or is ambiguous. The message names the line, and the option that settles
            it.

    Examples:
        >>> _ = Path("edges.csv").write_text("source,target,weight\\nhall,den,2\\n")
        >>> jaxbc.read_network("edges.csv", observed=["den"]).labels
        ('hall', 'den')
    """
    file = Source(path, encoding, decimal, sheet, delimiter, exact_labels)
    net = load_network(file, {"source": source, "target": target, "weight": weight}, combine, format, header)[0]
    return net.with_observed(vertex_positions(net.labels, observed, "observed", by, usual="label"), by="position")


def load_network(
    file: Source, columns: ColumnChoices, combine: str | None, kind: str | None, header: bool | None
) -> tuple[Network, str]:
    """The network, and a line that says what was read."""
    if combine not in (None, *COMBINE) or kind not in (None, "edges", "matrix"):
        raise InputError(f"combine must be one of {', '.join(COMBINE)}, and format edges or matrix")
    chosen = {role: str(name) for role, name in columns.items() if name is not None}
    listing = _listing(file, chosen, kind, header)
    if chosen.get("weight") == "none":
        listing = listing._replace(weights=np.ones(len(listing.weights)), weight_name=None)
    net = Network.from_edges(*undirected_edges(file, listing, combine), labels=listing.labels, allow_unreachable=True)
    pieces = net.structure.components.max() + 1
    weights = f"weights from {listing.weight_name}" if listing.weight_name else "no weight column, so each counts 1"
    sizes = f"{len(net.labels):,} vertices, {len(net.edges):,} edges, {pieces:,} component{'s' * (int(pieces) > 1)}"
    total = np.asarray(net.weights).sum()
    return net, f"{file.place()}: {'; '.join([sizes, *file.taken, weights])}, total {total:.10g}"


def _listing(file: Source, chosen: dict[str, str], kind: str | None, header: bool | None) -> Listing:
    raw = file.read()
    found = read_arrays(file, raw, kind, chosen.get("weight"))
    if found is not None:
        return read_edge_table(file, found, "edges", False, chosen) if isinstance(found, str) else found
    if raw.startswith(ZIP):
        return read_edge_table(file, raw, kind, header, chosen)
    text = file.decode(raw)
    if re.match(r"\s*<[A-Z ]+>", text) and "<END OF METADATA>" in text:
        links = read_edge_table(file, tntp_table(text), "edges", True, {"source": 1, "target": 2, **chosen})
        return links._replace(directed=True)
    if not kind:
        for sign, read in _FORMATS.items():
            if re.match(sign, text, re.IGNORECASE):
                return read(file, text, chosen.get("weight"))
        if not chosen.keys() >= {"source", "target"}:
            require_table(file, text)
    return read_edge_table(file, text, kind, header, chosen)
