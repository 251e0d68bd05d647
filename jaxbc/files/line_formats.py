"""Pajek and Matrix Market. The usual parsers drop edges or trailing characters here without a word."""

import numpy as np

from jaxbc.files.edges import Listing, require_vertex_count
from jaxbc.files.headers import read_table
from jaxbc.files.matrices import matrix_listing, sized_entries
from jaxbc.files.numbers import is_number, parse
from jaxbc.files.rows import words
from jaxbc.files.text import Source


def _numbers(source: Source, texts: list[str], lines: list[int]) -> np.ndarray:
    return parse(texts, " ", source.decimal, False, lambda k, cause: source.error(f"{texts[k]!r} {cause}", lines[k]))


def read_matrix_market(source: Source, text: str) -> Listing:
    """A real, integer or pattern matrix, by coordinates or as an array. Vertices are numbered from 1."""
    banner = text.lstrip().split("\n", 1)[0].lower().split()
    if (
        len(banner) != 5
        or banner[3] not in ("real", "double", "integer", "pattern")
        or banner[4] not in ("general", "symmetric")
    ):
        raise source.error(
            "expected '%%MatrixMarket matrix', a layout, real, integer or pattern, and general or symmetric", 1
        )
    rows = [(k, line.split()) for k, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "%")]
    if len(rows) < 2:
        raise source.error("the matrix has no entries")
    if banner[2] == "coordinate":
        table = read_table(source, {}, 0, None, text, width=3)
        if banner[3] != "pattern":
            table.distinct(2, "value")
        return sized_entries(table, 1)
    (line, sizes), texts, lines = (
        rows[0],
        [x for _, row in rows[1:] for x in row],
        [k for k, row in rows[1:] for _ in row],
    )
    n = int(sizes[0]) if len(sizes) == 2 and sizes[0] == sizes[1] and sizes[0].isdecimal() and len(sizes[0]) < 9 else 0
    if len(texts) != (n * n if banner[4] == "general" else n * (n + 1) // 2):
        raise source.error(
            f"the sizes do not describe a square matrix with the {len(texts):,} entries that follow", line
        )
    stored = np.ones((n, n), bool) if banner[4] == "general" else np.triu(np.ones((n, n), bool))
    values, places = np.zeros((n, n)), np.zeros((n, n), int)
    values[stored], places[stored] = _numbers(source, texts, lines), lines
    return matrix_listing([str(x + 1) for x in range(n)], values, places)


def read_pajek(source: Source, text: str) -> Listing:
    """*Vertices, then any of *Edges, *Arcs, *Edgeslist, *Arcslist and *Matrix."""
    labels: list[str] = []
    entries: list[tuple[int, int, str, int, bool]] = []
    section, matrix_row, weighted = "", 0, False

    def vertex(word: str) -> int:
        if not (word.isdecimal() and len(word) < 9 and 1 <= int(word) <= len(labels)):
            raise source.error(f"{word[:40]!r} is not a vertex number from 1 to {len(labels)}", line)
        return int(word) - 1

    for line, content in enumerate(text.split("\n"), 1):
        cells = words(content)
        if not cells or cells[0][:1] in ("%", "#"):
            continue
        if cells[0].startswith("*"):
            section, matrix_row = cells[0].lower(), 0
            if section in ("*partition", "*vector", "*permutation", "*cluster"):
                break
            if section == "*vertices":
                if labels or len(cells) < 2 or not cells[1].isdecimal():
                    raise source.error("expected one *Vertices line, with their number", line)
                require_vertex_count(source, float(cells[1]), line)
                labels = [str(x + 1) for x in range(int(cells[1]))]
            elif section not in ("*network", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix"):
                raise source.error(f"unknown Pajek section {cells[0][:40]!r}", line)
        elif section == "*vertices":
            if len(cells) > 1 and cells[1].startswith('"') and content.count('"') % 2:
                raise source.error("a quotation mark is not closed", line)
            labels[vertex(cells[0])] = cells[1] if len(cells) > 1 and cells[1] else cells[0]
        elif section == "*matrix":
            if len(cells) != len(labels) or matrix_row >= len(labels):
                raise source.error(f"the matrix must have {len(labels)} rows of {len(labels)} numbers", line)
            entries += [(matrix_row, y, x, line, True) for y, x in enumerate(cells) if x.strip("0.")]
            matrix_row, weighted = matrix_row + 1, True
        elif section.endswith("list"):
            entries += [(vertex(cells[0]), vertex(word), "1", line, section == "*arcslist") for word in cells[1:]]
        elif section in ("*edges", "*arcs") and len(cells) > 1:
            given = len(cells) > 2 and (is_number(cells[2]) or not cells[2].isalpha() or len(cells) == 3)
            entries.append((vertex(cells[0]), vertex(cells[1]), cells[2] if given else "1", line, section == "*arcs"))
            weighted |= given
        else:
            raise source.error("this line belongs to no Pajek section, or lacks a vertex", line)
    if not entries:
        raise source.error("the network has no edges")
    tails, heads, texts, lines, directed = map(list, zip(*entries, strict=True))
    ends, name = np.stack([tails, heads], 1), "the edge values" if weighted else None
    return Listing(labels, ends, _numbers(source, texts, lines), np.array(lines), np.array(directed), name)
