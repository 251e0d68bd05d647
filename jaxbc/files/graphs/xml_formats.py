"""GraphML and GEXF, in one pass that checks the limits and keeps the line of each edge."""

import re
from xml.parsers import expat

from jaxbc.basics import limits
from jaxbc.files.graphs.attributes import Edge, listing
from jaxbc.files.graphs.edges import Listing, require_vertex_count
from jaxbc.files.text.source import Source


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
