"""Text formats that look like an edge list and are not one.

Matrix Market, TNTP and Pajek are read here. The usual parser of the last drops edges without a word. Each of the others
is named, with a way to convert it.
"""

import io
import os
import re
from itertools import islice

import numpy as np

from jaxbc.files.graphs.edges import Listing, note_relations, require_vertex_count
from jaxbc.files.graphs.matrices import entry_listing
from jaxbc.files.text.rows import words
from jaxbc.files.text.source import Source
from jaxbc.files.text.table import is_number, parse

ADJACENCY_LIST = "convert it with networkx: write_weighted_edgelist(read_adjlist(IN), OUT)"
SIF = "write its first and third columns as an edge list, or give --source 1 --target 3 --weight none"
HEAD = 10**5
"""So many characters show what a text is."""
_SIGNS = {
    r"(c(\s.*)?\n|\n)*+p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s+[acen]\s": (
        "DIMACS; keep its edges with: awk '/^[ae] /{$1=\"\"; print}' IN > OUT"
    ),
    r"#.*\n# GMT .*\n#": f"a networkx adjacency list; {ADJACENCY_LIST}, or read_multiline_adjlist",
    r"\s*(strict\s+)?(di)?graph\b[^\n\[,;]*\s*\{": "Graphviz DOT; convert it with gv2gml",
    r"\s*dl[\s,]+n[rc]?\s*=": "UCINET DL; export it as Pajek or as a matrix",
}
_NUMBER = r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_BANNER = re.compile(r"%+matrixmarket matrix (coordinate|array) (real|double|integer|pattern) (general|symmetric)")
_PROSE = ("", "*network", "*description")
"""The sections of a Pajek file that hold only words."""


def _is_metis(text: str) -> bool:
    """A line ``vertices edges``, and then a line for each vertex in which every neighbour names it back."""
    lines = (line.split() for line in io.StringIO(text) if not line.startswith("%"))
    head = next(lines, [])
    if (
        not 2 <= len(head) <= 4
        or not all(x.isdecimal() and len(x) < 10 for x in head)
        or set("".join(head[2:3])) - set("01")
    ):
        return False
    sizes, on_vertices, on_edges = map(int, (head[2] if len(head) > 2 else "").zfill(3)[-3:])
    skipped = sizes + on_vertices * int(head[3] if len(head) > 3 else 1)
    arcs = {(str(k), x) for k, row in enumerate(islice(lines, int(head[0])), 1) for x in row[skipped :: 1 + on_edges]}
    return len(arcs) == 2 * int(head[1]) > 2 and not any(lines) and all((y, x) in arcs for x, y in arcs)


def _is_adjacency_list(text: str) -> bool:
    """Each vertex begins one row, and they have many lengths."""
    rows = [row for line in text[:HEAD].split("\n") if (row := line.split()) and row[0][0] not in "#%"]
    heads = {row[0] for row in rows}
    long_rows = [row for row in rows if len(row) > 2 and heads.issuperset(row)]
    return len(heads) == len(rows) and len({len(row) for row in rows}) > 2 and bool(long_rows)


def require_table(source: Source, text: str) -> None:
    """Refuse a text that shows itself to be in another format."""
    what = next((what for sign, what in _SIGNS.items() if re.match(sign, text, re.IGNORECASE)), None)
    if os.fspath(source.path).lower().endswith(".sif"):
        what = f"SIF, with a relation between the two vertices; {SIF}"
    elif (
        what is None
        and text.count("\n") <= 10**7
        and re.match(r"(%.*\n)*+[ \t]*\d+[ \t]+\d+", text)
        and _is_metis(text)
    ):
        what = "METIS, with a line of neighbours for each vertex; convert it with: "
        what += "awk '!/^%/ && n++ {for (k = 1; k <= NF; k++) print n - 1, $k}' IN > OUT (if it has no weights)"
    elif what is None and _is_adjacency_list(text):
        what = f"an adjacency list; {ADJACENCY_LIST}"
    if what:
        raise source.error(f"this is {what}. jaxbc reads edge lists, matrices, GraphML, GEXF, GML, Pajek and JSON")


def _with_sizes(text: str) -> str:
    """Some collections put the sizes in a comment. It counts if as many entries follow as it announces."""
    comment = re.search(r"(?m)^[ \t]*%+[ \t]*(\d{1,18})[ \t]+(\d{1,18})[ \t]+(\d{1,18})[ \t]*$", text)
    if comment is None or re.search(r"(?m)^[ \t]*[^%\s]", text[: comment.start()]):
        return text
    entries = sum(1 for _ in re.finditer(r"(?m)^[ \t]*[^%\s]", text))
    size = int(comment[2])
    if tuple(map(int, comment.groups())) not in ((size, size, entries), (entries, size, size)):
        return text
    return f"{text[: comment.start()]}{size} {size} {entries}{text[comment.end() :]}"


def read_matrix_market(source: Source, text: str, _: str | None) -> Listing:
    """A real, integer or pattern matrix, by coordinates or as an array. Vertices are numbered from 1."""
    first, _, rest = text.lstrip().partition("\n")
    if (banner := _BANNER.fullmatch(" ".join(first.lower().split()))) is None:
        cause = "expected '%%MatrixMarket matrix', a layout, real, integer or pattern, and general or symmetric"
        raise source.error(cause, 1)
    layout, field, symmetry = banner.groups()
    rest = re.sub(r"(?m)^[ \t]*%.*", "", _with_sizes(rest) if layout == "coordinate" else rest)
    head, _, body = rest.lstrip().partition("\n")
    line = text.count("\n") - body.count("\n")
    entries = r"\s+(\d{1,18})" if layout == "coordinate" else "()"
    if (sizes := re.fullmatch(rf"(\d{{1,18}})\s+\1{entries}", head.strip())) is None:
        raise source.error("expected the sizes of a square matrix: rows, columns and entries", line)
    require_vertex_count(source, n := int(sizes[1]), line)
    cells = [_NUMBER] if layout == "array" else [r"\d++", r"\d++", *[_NUMBER] * (field != "pattern")]
    row = r"[ \t]*+" + r"[ \t]++".join(cells) + r"[ \t]*+$"
    if odd := re.search(rf"(?m)^(?![ \t]*$|{row}).*", body):
        line += 1 + body.count("\n", 0, odd.start())
        raise source.error(f"expected {len(cells)} plain number(s), not {odd[0][:40]!r}", line)
    lines = line + 1 + np.flatnonzero(np.fromiter((not x.isspace() for x in io.StringIO(body)), bool))
    announced = int(sizes[2] or (n * n if symmetry == "general" else n * (n + 1) // 2))
    if announced != len(lines) or not announced:
        raise source.error(f"{announced} entries are announced, and {len(lines)} follow", line)
    table = np.loadtxt(io.StringIO(body), ndmin=2)
    labels = [str(x + 1) for x in range(n)]
    if layout == "array":  # column by column, and of a symmetric one only from the diagonal on
        places = np.divmod(np.arange(n * n), n) if symmetry == "general" else np.triu_indices(n)
        is_edge = table[:, 0] != 0
        return entry_listing(labels, np.column_stack(places)[is_edge], table[is_edge, 0], lines[is_edge])
    if (is_outside := ((table[:, :2] < 1) | (table[:, :2] > n)).any(1)).any():
        raise source.error(f"an index lies outside 1 to {n}", lines[is_outside][0])
    values = np.ones(len(table)) if field == "pattern" else table[:, 2]
    listing = entry_listing(labels, table[:, :2].astype(np.int64) - 1, values, lines)
    return listing._replace(weight_name=None) if field == "pattern" else listing


def tntp_table(text: str) -> str:
    """The links of a TNTP file as a plain table, on the same lines. Its first two columns are the ends."""
    head, _, rest = text.partition("<END OF METADATA>")
    rest = re.sub(r"(?m)[ \t]*;[ \t]*$", "", rest)
    rest = re.sub(r"(?m)^[ \t]*~(?![ \t]*(init|tail|from)).*|^[ \t]*~?[ \t]*", "", rest, flags=re.IGNORECASE)
    return "\n" * head.count("\n") + rest


def read_pajek(source: Source, text: str, weight: str | None) -> Listing:
    """*Vertices, then any of *Edges, *Arcs, *Edgeslist, *Arcslist and *Matrix."""
    labels: list[str] = []
    entries: list[tuple[int, int, str, int, bool]] = []
    section = ""
    matrix_row = 0
    weighted = False
    first_mode = 0
    relations: dict[str, str] = {}

    def vertex(word: str) -> int:
        if not (word.isdecimal() and len(word) < 9 and 1 <= int(word) <= len(labels)):
            raise source.error(f"{word[:40]!r} is not a vertex number from 1 to {len(labels)}", line)
        return int(word) - 1

    for line, content in enumerate(text.split("\n"), 1):
        cells = words(content)
        if not cells or cells[0][:1] in ("%", "#"):
            continue
        if cells[0].startswith("*"):
            section = cells[0].lower().partition(":")[0]
            matrix_row = 0
            relation = re.search(r":\s*(\d+)\s*(.*)", content) if section not in _PROSE else None
            relations |= {relation[1]: relation[2].strip('" ') or relation[1]} if relation else {}
            if section in ("*partition", "*vector", "*permutation", "*cluster"):
                break
            if section == "*vertices":
                if labels or len(cells) < 2 or not cells[1].isdecimal():
                    raise source.error("expected one *Vertices line, with their number", line)
                require_vertex_count(source, float(cells[1]), line)
                labels = [str(x + 1) for x in range(int(cells[1]))]
                first_mode = vertex(cells[2]) + 1 if cells[2:3] not in ([], ["0"]) and cells[2].isdecimal() else 0
            elif section not in (*_PROSE, "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix"):
                raise source.error(f"unknown Pajek section {cells[0][:40]!r}", line)
        elif section in _PROSE and not labels:
            continue
        elif section == "*vertices":
            if len(cells) > 1 and cells[1].startswith('"') and content.count('"') % 2:
                raise source.error("a quotation mark is not closed", line)
            labels[vertex(cells[0])] = cells[1] if len(cells) > 1 and cells[1] else cells[0]
        elif section == "*matrix":
            offset = first_mode * (len(cells) < len(labels))  # two modes have the first in rows, the second in columns
            rows = offset or len(labels)
            columns = len(labels) - offset
            if len(cells) != columns or matrix_row >= rows:
                raise source.error(f"the matrix must have {rows} rows of {columns} numbers", line)
            entries += [(matrix_row, offset + y, x, line, not offset) for y, x in enumerate(cells) if x.strip("0.")]
            matrix_row = matrix_row + 1
            weighted = True
        elif section.endswith("list"):
            entries += [(vertex(cells[0]), vertex(word), "1", line, section == "*arcslist") for word in cells[1:]]
        elif section in ("*edges", "*arcs") and len(cells) > 1:
            if cells[0].endswith(":") and len(cells) > 2:
                number = cells.pop(0).removesuffix(":")
                relations.setdefault(number, number)
            given = len(cells) > 2 and weight != "none" and not cells[2].startswith("[")
            given = given and (is_number(cells[2]) or not cells[2].isalpha() or len(cells) == 3)
            entries.append((vertex(cells[0]), vertex(cells[1]), cells[2] if given else "1", line, section == "*arcs"))
            weighted |= given
        else:
            raise source.error("this line belongs to no Pajek section, or lacks a vertex", line)
    if not entries:
        raise source.error("the network has no edges")
    note_relations(source, relations.values())
    tails, heads, texts, lines, directed = map(list, zip(*entries, strict=True))
    ends = np.stack([tails, heads], 1)
    name = "the edge values" if weighted else None
    values = parse(texts, " ", source.decimal, False, lambda k, cause: source.error(f"{texts[k]!r} {cause}", lines[k]))
    return Listing(labels, ends, values, np.array(lines), np.array(directed), name)
