"""Columns that are aligned with blanks, as instruments print them. A name or a cell may hold blanks, or be empty.

A gutter is a range of positions that lies between two columns. The gutters are the gaps in the rule under the header
or, without such gaps, the positions that are blank in the header and in nearly every row.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxbc.files.text.source import Source

Span = tuple[int, int]
RULE = re.compile(r"^(?=.*(?:---|===|___))[-=_+|: \t]+$", re.MULTILINE)
STRAY = 0.1
"""In this share of the rows, a long value or a footer may run through a gutter."""
LONGEST = 10_000
"""No instrument prints a wider line."""
SHAPES = 4096
"""Rows differ in few ways in where their blanks lie, so the cuts of so many shapes are remembered."""
_TO_SHAPE = bytes(code if code == ord(" ") else ord("x") for code in range(256))


class Alignment(NamedTuple):
    """Where a table begins, and where its columns part."""

    header: int
    """The number of its line, from 0."""
    gutters: list[Span]


def _runs(pattern: str, line: str) -> list[Span]:
    return [match.span() for match in re.finditer(pattern, line)]


def _between(columns: Sequence[Span]) -> list[Span]:
    return [(left[1], right[0]) for left, right in pairwise(columns)]


def _shared_gutters(header: str, rows: Sequence[str]) -> list[Span]:
    """A single blank parts two columns only if both have a name and values. Otherwise it is within a name or a date."""
    width = max(map(len, [header, *rows]))
    is_filled = np.array([list(line.ljust(width)) for line in (header, *rows)]) != " "
    is_named = is_filled[0]
    has_values = is_filled[1:].mean(0) > STRAY
    parts = _runs("x+", "".join(np.where(is_named | has_values, "x", " ")))
    has_both = is_named & has_values
    is_flush_right = sum(has_both[stop - 1] for _, stop in parts) > sum(has_both[start] for start, _ in parts)

    def is_whole(start: int, stop: int) -> bool:
        numbers_rows = not start and len({row[:stop] for row in rows if row[:stop].strip().isdecimal()}) == len(rows)
        return numbers_rows or bool(is_named[start:stop].any() and has_values[start:stop].any())

    # What is not whole belongs to the neighbour on the side that the columns are flush with.
    loose = parts[:-1] if is_flush_right else parts[1:]
    return [gap for gap, part in zip(_between(parts), loose, strict=True) if gap[1] - gap[0] > 1 or is_whole(*part)]


def _cuts(gutters: Sequence[Span], shape: str) -> list[int] | None:
    """In each gutter, a line is cut at its widest run of blanks. None if a value runs right through one."""
    blanks = _runs(" +", shape.ljust(gutters[-1][1] + 1))
    cuts = []
    for start, stop in gutters:
        inside = [(end - begin, max(begin, start)) for begin, end in blanks if begin < stop and end > start]
        if not inside:
            return None
        cuts.append(max(inside)[1])
    return cuts


def _cutter(gutters: Sequence[Span]) -> Callable[[str], list[str]]:
    """From a line to its cells. A line that does not fit the columns is a single cell."""
    cuts_of = lru_cache(SHAPES)(lambda shape: _cuts(gutters, shape.decode()))

    def cells(line: str) -> list[str]:
        cuts = cuts_of(line.encode("ascii", "replace").translate(_TO_SHAPE))
        if cuts is not None:
            return [line[start:stop].strip() for start, stop in pairwise([0, *cuts, len(line)])]
        shifted = re.split("  +", line.strip())  # a long value has pushed the rest to the right
        return shifted if len(shifted) == len(gutters) + 1 else [line.strip()]

    return cells


def alignment(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> Alignment | None:
    """From the first lines of a file. None unless they hold a header with aligned rows under it."""
    if max(map(len, lines)) > LONGEST:
        return None
    numbered = [(k, line) for k, line in enumerate(lines) if line.strip() and not re.match(r"\s*[#%]", line)]
    for place, (number, header) in enumerate(numbered[:-1]):
        below = [line for _, line in numbered[place + 1 :]]
        is_ruled = bool(RULE.fullmatch(below[0]))
        ruled = _between(_runs(r"\S+", below[0])) if is_ruled else []
        is_named = is_header(header.split()) or is_header(re.split("  +", header.strip()))
        if not (ruled or is_named) or RULE.fullmatch(header) or re.search(r"(^| )\d\S{3}", header):
            continue
        rows = [line for line in below if not RULE.fullmatch(line)]
        if not rows or not ruled and not _may_be_aligned(header, rows):
            continue
        gutters = ruled or _shared_gutters(header, rows)
        if gutters and _fits(gutters, header, rows):
            return Alignment(number, gutters)
    return None


def _may_be_aligned(header: str, rows: Sequence[str]) -> bool:
    """Some line is padded, and neither quotes nor comments say that blanks part all else."""
    is_padded = any("  " in line for line in (header, *rows))
    return is_padded and not any(re.search(r'["\t]| [#%] ', line) for line in rows)


def _fits(gutters: Sequence[Span], header: str, rows: Sequence[str]) -> bool:
    """Each name stands alone, most columns have one, and most rows keep to them."""
    cells = _cutter(gutters)
    names = cells(header)
    if 3 * sum(map(bool, names)) < 2 * (len(gutters) + 1) or any("  " in name for name in names):
        return False
    if all(len(row.split()) == len(header.split()) for row in rows) and len(header.split()) > len(names):
        # Every blank may be a delimiter, so only a clear layout says otherwise.
        return all(stop - start > 1 for start, stop in gutters) and all(_cuts(gutters, row) for row in rows)
    return 2 * sum(len(cells(row)) > 1 for row in rows) > len(rows)


def aligned_rows(source: Source, text: str, found: Alignment) -> Iterator[tuple[int, list[str]]]:
    """The line numbers and cells. A title is one cell, and last lines that fill few columns are a footer."""
    cells = _cutter(found.gutters)
    held: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if number <= found.header:
            yield number, [line.strip()]
        elif line.strip() and not RULE.fullmatch(line):
            row = cells(line)
            if 2 * sum(map(bool, row)) <= len(found.gutters):
                held.append((number, line))
                continue
            yield from ((k, cells(short)) for k, short in held)
            held = []
            yield number, row
    if held:
        source.note(f"skipped {len(held):,} last line(s) as a footer, from {held[0][1].strip()[:60]!r}", held[0][0])
