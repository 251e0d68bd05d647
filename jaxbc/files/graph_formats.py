"""GraphML, GEXF and GML, parsed by networkx after a pass that checks the limits and notes the line of each edge."""

import io
import re
import warnings
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any
from xml.parsers import expat

import networkx as nx
import numpy as np

from jaxbc.files.edge_tables import NOT_WEIGHTS, WEIGHT
from jaxbc.files.edges import Listing, require_vertex_count
from jaxbc.files.table import plain_name
from jaxbc.files.text import Source
from jaxbc.model import limits
from jaxbc.model.errors import some

Mention = tuple[str, str, int]
"""The ends of an edge as written, and its line."""


def read_xml(source: Source, text: str, weight: str | None) -> Listing:
    """GraphML or GEXF, whichever the root element says."""
    text = re.sub(r"\A\s*<\?xml.*?\?>", lambda match: "\n" * match[0].count("\n"), text, flags=re.DOTALL)
    parser, path, tags = expat.ParserCreate(), list[str](), defaultdict[str, int](int)
    mentions: list[Mention] = []
    nodes: dict[str, int] = {}

    def enter(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag := tag.rpartition(":")[2])
        tags[tag] += 1
        line = parser.CurrentLineNumber
        if len(path) > limits.XML_DEPTH:
            raise source.error(f"the XML is nested more than {limits.XML_DEPTH} deep, which is the limit", line)
        if tag == "edge":
            mentions.append((attributes.get("source", ""), attributes.get("target", ""), line))
        elif tag == "node":
            require_vertex_count(source, tags[tag], line)
            if not attributes.get("id") or attributes["id"] in nodes:
                raise source.error("this node's id is missing or repeated", line)
            nodes[attributes["id"]] = line
        elif tag == "graph" and tags[tag] > 1:
            raise source.error("a second or nested graph begins here; keep one in the file", line)

    def refuse_entity(*_: Any) -> None:
        raise source.error("XML entities are not accepted", parser.CurrentLineNumber)

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: path.pop()
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise source.error(f"the XML is damaged: {expat.ErrorString(error.code)}", error.lineno) from None
    root = next(iter(tags))
    if root not in ("graphml", "gexf"):
        raise source.error(f"this is XML, but <{root}> is neither GraphML nor GEXF")
    for x, y, line in mentions:
        if x not in nodes or y not in nodes:
            raise source.error(f"the edge names the unknown vertex {y if x in nodes else x!r}", line)
    stream = io.BytesIO(text.encode(errors="replace"))
    graph = _parsed(source, root, lambda: nx.read_gexf(stream) if root == "gexf" else nx.read_graphml(stream))
    numbered = root == "gexf" or all(re.fullmatch(r"n\d+", node) for node in graph)
    return _listing(source, graph, mentions, weight, ("label", "name") if numbered else ())


def read_gml(source: Source, text: str, weight: str | None) -> Listing:
    """GML, with or without labels."""
    mentions, position, line = [], 0, 1
    for match in re.finditer(r"\bedge\s*\[[^\[\]]*", text):
        position, line = match.start(), line + text.count("\n", position, match.start())
        x, y = (re.search(rf'\b{end}\s+"?([^\s"]+)', match[0]) for end in ("source", "target"))
        mentions.append((x[1] if x else "", y[1] if y else "", line))
    text = re.sub(r"^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    # networkx would read the label 007 as 7, and the number 1e-05 as a number followed by a key.
    text = re.sub(r'("[^"]*")|\b(label[ \t]+)([-+.\d]+)(?=[\s\]])', lambda m: m[1] or f'{m[2]}"{m[3]}"', text)
    text = re.sub(r'("[^"]*")|(?<=\s)([-+]?\d+)([eE][-+]?\d+)', lambda m: m[1] or f"{m[2]}.0{m[3]}", text)
    plain = text.encode("ascii", "xmlcharrefreplace").decode()
    graph = _parsed(source, "GML", lambda: nx.parse_gml(plain, label=None))
    return _listing(source, graph, mentions, weight, ("label", "name"))


def _parsed(source: Source, kind: str, parse: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse()
    except RecursionError:
        raise source.error(f"the {kind} is nested too deeply") from None
    except Exception as error:  # networkx lets all kinds through from a damaged file
        raise source.error(f"cannot read this as {kind}: {str(error)[:200]}") from None


def _weight_name(source: Source, attributes: list[dict[str, Any]], chosen: str | None) -> str | None:
    samples = {name: value for data in attributes for name, value in data.items()}
    numeric = [
        name for name, value in samples.items() if isinstance(value, int | float) and not isinstance(value, bool)
    ]
    numeric = [name for name in numeric if plain_name(name) not in NOT_WEIGHTS | {"networkxkey"}]
    if chosen == "none" or chosen in samples:
        return None if chosen == "none" else chosen
    found = [name for name in samples if plain_name(name) == plain_name(chosen or "weight")]
    found = found or [name for name in samples if plain_name(name) in WEIGHT and chosen is None]
    if len(found) != 1 and (found or numeric or chosen):
        cause = f"cannot tell which edge attribute is the weight; there are {some(map(repr, samples)) or 'none'}"
        raise source.error(f"{cause}. Name it with --weight NAME, or give --weight none")
    return found[0] if found else None


def _labels(source: Source, graph: Any, attributes: Iterable[str]) -> list[str]:
    for attribute in attributes:
        names = [
            str(data.get(attribute) if data.get(attribute) is not None else "") for _, data in graph.nodes(data=True)
        ]
        if all(names) and len(set(names)) == len(names):
            return names
        if any(names):
            source.note(f"some {attribute}s are missing or repeated, so vertices go by their ids")
    return [str(node) for node in graph]


def _listing(source: Source, graph: Any, mentions: list[Mention], chosen: str | None, naming: Iterable[str]) -> Listing:
    edges, index = list(graph.edges(data=True)), {str(node): x for x, node in enumerate(graph)}
    if not edges:
        raise source.error("the network has no edges")
    written: defaultdict[Any, deque[Mention]] = defaultdict(deque)
    key: Any = tuple if graph.is_directed() else frozenset
    for mention in mentions:
        written[key(mention[:2])].append(mention)
    defaults = graph.graph.get("edge_default") if isinstance(graph.graph.get("edge_default"), dict) else {}
    attributes = [defaults | data for _, _, data in edges]
    name = _weight_name(source, attributes, chosen)
    ends, weights, lines = [], [], []
    for (x, y, _), data in zip(edges, attributes, strict=True):
        queue = written[key((str(x), str(y)))]
        tail, head, line = queue.popleft() if queue else (str(x), str(y), 0)
        value = (
            1 if name is None else data.get(name, 1 if "mode" in graph.graph and name == "weight" else None)
        )  # GEXF's default
        try:
            weights.append(float(value))  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            fault = "missing" if value is None else f"{value!r}, which is not a number"
            raise source.error(f"the {name} of the edge from {tail!r} to {head!r} is {fault}", line) from None
        ends.append((index[tail], index[head]))
        lines.append(line)
    lost = next((queue[0] for queue in written.values() if queue), None)
    if lost and len(mentions) > len(edges):
        raise source.error(f"the edge from {lost[0]!r} to {lost[1]!r} is repeated under one id", lost[2])
    order = np.argsort(lines, kind="stable")
    columns = (np.array(values)[order] for values in (ends, weights, lines))
    return Listing(_labels(source, graph, naming), *columns, graph.is_directed(), name and repr(name))  # type: ignore[call-arg,arg-type]
