"""Formats whose vertices and edges carry named attributes, of which one is the weight and one the label.

They are GML, node-link JSON, and the edge lists in which networkx writes a dictionary on each line; and GraphML and
GEXF, which are read in one pass that checks the limits and keeps the line of each edge.
"""

import ast
import json
import re
import warnings
from bisect import bisect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from jaxbc.basics import limits
from jaxbc.basics.structure import plain_name
from jaxbc.errors import some
from jaxbc.files.graphs.edge_tables import NOT_WEIGHTS, RELATION, WEIGHT
from jaxbc.files.graphs.edges import Listing, note_relations, require_vertex_count
from jaxbc.files.text.source import Source
from jaxbc.files.text.table import is_number

PLACE = "jaxbcPlace"
"""An attribute that carries the offset of each GML edge through the parser."""
_GML_PROSE = r'"[^"]*"|#.*'


class Edge(NamedTuple):
    """As the file has it. An attribute that changes in time holds a tuple."""

    tail: str
    head: str
    attributes: dict[str, object]
    directed: bool
    line: int = 0


def _weight_name(source: Source, edges: list[Edge], chosen: str | None) -> str | None:
    samples = {str(name): value for edge in edges for name, value in edge.attributes.items()}
    if chosen == "none" or chosen in samples:
        return None if chosen == "none" else chosen
    numeric = [name for name, value in samples.items() if isinstance(value, tuple) or is_number(str(value).strip())]
    numeric = [name for name in numeric if plain_name(name) not in NOT_WEIGHTS]
    found = [name for name in samples if plain_name(name) == plain_name(chosen or "weight")]
    found = found or [name for name in samples if plain_name(name) in WEIGHT and chosen is None]
    if len(found) != 1 and (found or numeric or chosen):
        cause = f"cannot tell which edge attribute is the weight; there are {some(map(repr, samples)) or 'none'}"
        raise source.error(f"{cause}. Name it with --weight NAME, or give --weight none")
    return found[0] if found else None


def _labels(source: Source, nodes: dict[str, dict[str, object]], attributes: Iterable[str]) -> list[str]:
    for attribute in attributes:
        found = (
            next((x for name, x in data.items() if str(name).lower() == attribute), None) for data in nodes.values()
        )
        names = ["" if name is None else str(name) for name in found]
        if all(names) and len(set(names)) == len(names):
            return names
        if any(names):
            source.note(f"some {attribute}s are missing or repeated, so vertices go by their ids")
    return list(nodes)


def listing(
    source: Source,
    nodes: dict[str, dict[str, object]],
    edges: list[Edge],
    chosen: str | None,
    named: bool,
    usual: object = None,
) -> Listing:
    """Vertices go by their label or name if ``named``. ``usual`` is the format's own default for ``weight``."""
    require_vertex_count(source, len(nodes))
    if not edges:
        raise source.error("the network has no edges")
    name = _weight_name(source, edges, chosen)
    index = {node: x for x, node in enumerate(nodes)}
    rows = []
    for tail, head, attributes, directed, line in edges:
        if tail not in index or head not in index:
            raise source.error(f"the edge names the unknown vertex {head if tail in index else tail!r}", line)
        given = 1 if name is None else attributes.get(name, usual if name == "weight" else None)
        for value in given if isinstance(given, tuple) else [given]:
            try:
                rows.append((index[tail], index[head], float(value), line, directed))  # type: ignore[arg-type]
            except (TypeError, ValueError, OverflowError):
                fault = "missing" if value is None else f"{str(value)[:40]!r}, which is not a number"
                raise source.error(f"the {name} of the edge from {tail!r} to {head!r} is {fault}", line) from None
        if isinstance(given, tuple):
            source.note(f"the {name} of some edges changes in time; each value counts as a row of its own")
    for relation in {key for edge in edges for key in edge.attributes if plain_name(str(key)) in RELATION}:
        note_relations(source, (str(edge.attributes.get(relation, "")) for edge in edges))
    tails, heads, weights, lines, one_way = map(np.array, zip(*rows, strict=True))
    labels = _labels(source, nodes, ("label", "name") if named else ())
    return Listing(labels, np.column_stack([tails, heads]), weights, lines, one_way, name and repr(name))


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


class _Reader:
    """The two formats differ in their names for the same things. Namespaces are ignored, as writers misspell them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.parser = expat.ParserCreate()
        self.path: list[tuple[str, dict[str, str]]] = []
        self.owners: list[tuple[str, dict[str, object]]] = []
        self.names: dict[tuple[str, str], str] = {}
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.nodes: dict[str, dict[str, object]] = {}
        self.edges: list[Edge] = []
        self.text: list[str] = []
        self.root = ""
        self.direction = ""
        self.parser.StartElementHandler = self.enter
        self.parser.EndElementHandler = self.leave
        self.parser.CharacterDataHandler = self.text.append
        self.parser.EntityDeclHandler = lambda *_: self.refuse("XML entities are not accepted")

    def refuse(self, cause: str) -> None:
        raise self.source.error(cause, self.parser.CurrentLineNumber)

    def _domains(self) -> list[str]:
        """What the declaration that is open applies to."""
        stated = next((x.get("for") or x.get("class") for tag, x in self.path if tag in ("key", "attributes")), None)
        return [kind for kind in self.defaults if stated in (kind, "all", None)]

    def _set(self, key: str, value: str) -> None:
        if self.owners:
            kind, attributes = self.owners[-1]
            name = self.names.get((kind, key), key)
            before = attributes.get(name, value)
            values = tuple(dict.fromkeys((*(before if isinstance(before, tuple) else [before]), value)))
            attributes[name] = values if len(values) > 1 else value

    def enter(self, tag: str, given: dict[str, str]) -> None:
        self.path.append((tag := tag.rpartition(":")[2], given))
        self.root = self.root or tag
        self.text.clear()
        if self.root not in ("graphml", "gexf"):
            self.refuse(f"this is XML, but <{self.root}> is neither GraphML nor GEXF")
        if len(self.path) > limits.XML_DEPTH:
            self.refuse(f"the XML is nested more than {limits.XML_DEPTH} deep, which is the limit")
        if tag == "graph":
            if self.direction:
                self.refuse("a second or nested graph begins here; keep one in the file")
            self.direction = given.get("edgedefault") or given.get("defaultedgetype") or "undirected"
        elif tag in ("key", "attribute"):
            name = given.get("attr.name") or given.get("title") or given.get("id", "")
            self.names |= {(kind, given.get("id", "")): name for kind in self._domains()}
        elif tag == "node":
            require_vertex_count(self.source, len(self.nodes) + 1, self.parser.CurrentLineNumber)
            if not given.get("id") or given["id"] in self.nodes:
                self.refuse("this node's id is missing or repeated")
            self.owners.append(
                (tag, self.nodes.setdefault(given["id"], {x: given[x] for x in given.keys() & {"label"}}))
            )
        elif tag == "edge":
            directed = given.get("directed", given.get("type", self.direction)).strip() in ("true", "1", "directed")
            self.owners.append((tag, {x: given[x] for x in given.keys() & {"weight", "kind"}}))
            ends = given.get("source", ""), given.get("target", "")
            self.edges.append(Edge(*ends, self.owners[-1][1], directed, self.parser.CurrentLineNumber))
        elif tag == "attvalue":
            key = given.get("for") or given.get("id", "")
            is_static = not given.keys() & {"start", "end", "timestamp", "startopen", "endopen"}
            if not (is_static and self.names.get(("edge", key)) == "weight" and "weight" in self.path[-3][1]):
                self._set(key, given.get("value", ""))
        elif tag == "hyperedge":
            self.refuse("a hyperedge joins more than two vertices, and cannot be read")

    def leave(self, _: str) -> None:
        (tag, given) = self.path[-1]
        text = "".join(self.text)
        if tag == "default" and len(self.path) > 1:
            for kind in self._domains():
                self.defaults[kind][self.names.get((kind, self.path[-2][1].get("id", "")), "")] = text
        elif tag == "data" and text.strip():
            self._set(given.get("key", ""), text)
        elif tag == "NodeLabel" and self.owners and text.strip():  # as yEd writes it
            self.owners[-1][1].setdefault("label", text)
        elif tag in ("node", "edge"):
            kind, attributes = self.owners.pop()
            attributes |= self.defaults[kind] | attributes
        self.path.pop()
        self.text.clear()


def read_xml(source: Source, text: str, weight: str | None) -> Listing:
    """GraphML or GEXF, whichever the root element says."""
    text = re.sub(r"\A\s*<\?xml.*?\?>", lambda match: "\n" * match[0].count("\n"), text, flags=re.DOTALL)
    reader = _Reader(source)
    try:
        reader.parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise source.error(f"the XML is damaged: {expat.ErrorString(error.code)}", error.lineno) from None
    is_gexf = reader.root == "gexf"
    numbered = is_gexf or all(re.fullmatch(r"n?\d+", node) for node in reader.nodes)
    return listing(source, reader.nodes, reader.edges, weight, numbered, 1 if is_gexf else None)
