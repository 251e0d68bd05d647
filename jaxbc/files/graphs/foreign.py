"""Text formats that look like an edge list and are not one. Each is named, with a way to convert it."""

import io
import os
import re
from itertools import islice

from jaxbc.files.text.source import Source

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
