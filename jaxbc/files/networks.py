"""Read a network from any of the supported formats. The content decides which, not the file's name."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxbc.files.edge_tables import read_edge_table
from jaxbc.files.edges import COMBINE, Listing, undirected_edges
from jaxbc.files.line_formats import read_matrix_market, read_pajek
from jaxbc.files.text import Path, Source
from jaxbc.model.errors import InputError
from jaxbc.model.network import Network
from jaxbc.model.structure import label_indices

_SIGNS = {
    "xml": r"\s*<(\?xml|!--|!DOCTYPE|graphml\b|gexf\b)",
    "mtx": r"\s*%%MatrixMarket",
    "pajek": r"\s*+([%#].*\s*+)*+\*(vertices|network)\b",
    "gml": r"\s*+((#|Creator\b|Version\b|comment\b).*\s*+)*+graph\s*\[",
}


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
) -> Network:
    """Read an edge list, an adjacency matrix, GraphML, GML, GEXF, Pajek or Matrix Market. Labels are strings.

    Args:
        observed: labels of the observed vertices. A component without one is kept, and comes back unresolved.
        source, target, weight: columns by name or by number from 1. ``weight="none"`` gives every edge weight 1.
        combine: "sum", "mean", "min", "max" or "first", for all the rows between the same two vertices.
        format: "edges" or "matrix", for a table that could be either.
        header: whether a table's first row is one, where that cannot be told.
        encoding, decimal, sheet: the code page, the decimal mark and the xlsx sheet.
    """
    file = Source(path, encoding, decimal, sheet)
    net = load_network(file, {"source": source, "target": target, "weight": weight}, combine, format, header)[0]
    return net.with_observed(label_indices(net.labels, observed, "observed"))


def load_network(
    file: Source, columns: dict[str, Any], combine: str | None, kind: str | None, header: bool | None
) -> tuple[Network, str]:
    """The network, and a line that says what was read."""
    if combine not in (None, *COMBINE) or kind not in (None, "edges", "matrix"):
        raise InputError(f"combine must be one of {', '.join(COMBINE)}, and format edges or matrix")
    file = Source(file.path, file.encoding, file.decimal, file.sheet, "--{} NAME")
    chosen = {role: str(name) for role, name in columns.items() if name is not None}
    listing = _listing(file, chosen, kind, header)
    if chosen.get("weight") == "none":
        listing = listing._replace(weights=np.ones(len(listing.weights)), weight_name=None)
    net = Network.from_edges(*undirected_edges(file, listing, combine), labels=listing.labels, allow_unreachable=True)
    pieces = net.structure.components.max() + 1
    weights = f"weights from {listing.weight_name}" if listing.weight_name else "no weight column, so each counts 1"
    sizes = f"{len(net.labels):,} vertices, {len(net.edges):,} edges, {pieces:,} component{'s' * (int(pieces) > 1)}"
    return net, f"{file.place()}: {sizes}; {weights}, total {np.asarray(net.weights).sum():.10g}"


def _listing(file: Source, chosen: dict[str, str], kind: str | None, header: bool | None) -> Listing:
    raw = file.read()
    if raw.startswith(b"PK\x03\x04"):
        return read_edge_table(file, raw, kind, header, chosen)
    text = file.decode(raw)
    found = next((name for name, sign in _SIGNS.items() if not kind and re.match(sign, text, re.IGNORECASE)), None)
    if found is None:
        return read_edge_table(file, text, kind, header, chosen)
    if found in ("mtx", "pajek"):
        return (read_matrix_market if found == "mtx" else read_pajek)(file, text)
    from jaxbc.files import graph_formats

    return (graph_formats.read_xml if found == "xml" else graph_formats.read_gml)(file, text, chosen.get("weight"))
