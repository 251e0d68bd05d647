"""GML, node-link JSON, and the edge lists in which networkx writes a dictionary on each line."""

import ast
import json
import re
import warnings
from bisect import bisect
from collections.abc import Callable
from typing import Any

from jaxbc.files.graphs.attributes import Edge, listing
from jaxbc.files.graphs.edges import Listing
from jaxbc.files.text.source import Source

PLACE = "jaxbcPlace"
"""An attribute that carries the offset of each GML edge through the parser."""
_GML_PROSE = r'"[^"]*"|#.*'


def _parsed(source: Source, kind: str, parse: Callable[[], Any], line: int | None = None) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse()
    except RecursionError:
        raise source.error(f"the {kind} is nested too deeply", line) from None
    except Exception as error:  # parsers let all kinds through from a damaged file
        raise source.error(f"cannot read this as {kind}: {str(error)[:200]}", line) from None


def _capitals(match: re.Match[str]) -> str:
    return match[1] or ("NAN" if match[3].lower() == "nan" else f"{match[2] or '+'}INF")


def read_gml(source: Source, text: str, weight: str | None) -> Listing:
    """GML, with or without labels."""
    import networkx as nx

    # networkx keeps neither the lines nor the order of the edges, nor which way round an undirected one was written.
    breaks = [match.start() for match in re.finditer("\n", text)]
    text = re.sub(rf"({_GML_PROSE})|\bedge\s*(?:#.*\s*)*+\[", lambda m: m[1] or f"{m[0]} {PLACE} {m.start()} ", text)
    is_directed = bool(re.search(r"\bdirected\s+1\b", re.sub(_GML_PROSE, "", text)))
    text = re.sub(rf"({_GML_PROSE})|\b(?:directed|multigraph)\s+[01]\b", lambda m: m[1] or "", text)
    text = re.sub(r"^(\s*graph\s*\[)", r"\1 multigraph 1 directed 1 ", text, count=1, flags=re.MULTILINE)
    # networkx would read the label 007 as 7, and the number 1e-05 as a number followed by a key.
    text = re.sub(r'("[^"]*")|\b(label[ \t]+)([-+.\d]+)(?=[\s\]])', lambda m: m[1] or f'{m[2]}"{m[3]}"', text)
    text = re.sub(r'("[^"]*")|(?<=\s)([-+]?\d+)([eE][-+]?\d+)', lambda m: m[1] or f"{m[2]}.0{m[3]}", text)
    # igraph writes Inf and NaN, which networkx knows only in capitals.
    special = r'("[^"]*")|(?<=\w )(?<!label )([-+]?)(?i:(inf|nan))(?:inity)?(?=\s*(?:\]|$|\w+\s))'
    text = re.sub(special, _capitals, text, flags=re.MULTILINE)
    plain = text.encode("ascii", "xmlcharrefreplace").decode()
    graph = _parsed(source, "GML", lambda: nx.parse_gml(plain, label=None))
    edges = []
    for x, y, attributes in sorted(graph.edges(data=True), key=lambda edge: edge[2].get(PLACE, 0)):
        line = 1 + bisect(breaks, attributes.pop(PLACE, 0))
        edges.append(Edge(str(x), str(y), attributes, is_directed, line))
    nodes = {str(node): attributes for node, attributes in graph.nodes(data=True)}
    return listing(source, nodes, edges, weight, named=True)


def read_json(source: Source, text: str, weight: str | None) -> Listing:
    """Nodes and edges or links, as networkx and D3 write them. Nodes without an id go by their position."""
    document = _parsed(source, "JSON", lambda: json.loads(text))
    try:
        nodes = {str(node.get("id", k)): node for k, node in enumerate(document["nodes"])}
        directed = bool(document.get("directed"))
        links = document["edges" if "edges" in document else "links"]
        edges = [Edge(str(link.pop("source")), str(link.pop("target")), link, directed) for link in links]
    except (KeyError, TypeError, AttributeError):
        advice = "write it with networkx.node_link_data, or as an edge list"
        raise source.error(f"this JSON has no lists of nodes and of edges with source and target; {advice}") from None
    if len(nodes) < len(document["nodes"]):
        raise source.error("two nodes have the same id")
    if edges and edges[0].tail not in nodes and all("name" in node for node in nodes.values()):
        nodes = {str(node["name"]): node for node in nodes.values()}
    return listing(source, nodes, edges, weight, all(node.isdecimal() for node in nodes))


def read_dictionaries(source: Source, text: str, weight: str | None) -> Listing:
    """Lines such as ``elm oak {'weight': 2}``."""
    nodes: dict[str, dict[str, object]] = {}
    edges = []
    for line, content in enumerate(text.split("\n"), 1):
        match = re.fullmatch(r"(.*?)([ \t,;|])(\{(?:'.*)?\})\s*", content)
        if match is None and content.strip()[:1] in ("", "#"):
            continue
        ends = [end.strip() for end in match[1].split(match[2])] if match else []
        if match is None or len(ends) != 2 or not all(ends):
            advice = "names with blanks need write_edgelist(..., delimiter=',')"
            raise source.error(f"expected two vertices and a dictionary, as on the other lines; {advice}", line)
        plain = re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", match[3])
        attributes = _parsed(source, "dictionary", lambda plain=plain: dict(ast.literal_eval(plain)), line)  # type: ignore[misc]
        nodes |= {end: {} for end in ends}
        edges.append(Edge(ends[0], ends[1], attributes, False, line))
    return listing(source, nodes, edges, weight, named=False)
