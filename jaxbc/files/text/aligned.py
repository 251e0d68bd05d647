"""Columns that are aligned with blanks, as instruments print them. A name or a cell may hold blanks, or be empty.

A gutter is a range of positions that lies between two columns. The gutters are the gaps in the rule under the header
or, without such gaps, the positions that are blank in the header and in nearly every row.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import compress, pairwise, starmap
from operator import itemgetter
from statistics import median_high
from typing import NamedTuple

import numpy as np

from jaxbc.files.text.source import Source

Span = tuple[int, int]
RULE = re.compile(r"^(?=.*(?:---|===|___|───|═══))[-=_─═+|: \t]+$", re.MULTILINE)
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
    cells: Callable[[str], list[str]]
    """From a line to its cells."""


def _runs(pattern: str, line: str) -> list[Span]:
    return [match.span() for match in re.finditer(pattern, line)]


def _between(columns: Sequence[Span]) -> list[Span]:
    return [(left[1], right[0]) for left, right in pairwise(columns)]


def _shared_gutters(header: str, rows: Sequence[str]) -> list[list[Span]]:
    """The gutters that the blanks allow, the likelier first. A single blank may also lie within a name or a date."""
    width = max(map(len, [header, *rows]))
    is_filled = np.array([list(line.ljust(width)) for line in (header, *rows)]) != " "
    is_named = is_filled[0]
    has_values = is_filled[1:].mean(0) > STRAY
    parts = _runs("x+", "".join(np.where(is_named | has_values, "x", " ")))
    gaps = _between(parts)
    is_wide = np.array([stop - start > 1 for start, stop in gaps], bool)

    # A part is a whole column if it has a name and values, or if it numbers the rows.
    is_whole = np.array([is_named[start:stop].any() and has_values[start:stop].any() for start, stop in parts])
    first_cells = {row[: parts[0][1]].strip() for row in rows}
    is_whole[0] |= len(first_cells) == len(rows) and all(map(str.isdecimal, first_cells))

    # Any other belongs to its neighbour on the side that the columns are flush with.
    has_both = is_named & has_values
    is_flush_right = sum(has_both[stop - 1] for _, stop in parts) > sum(has_both[start] for start, _ in parts)
    by_side = is_wide | (is_whole[:-1] if is_flush_right else is_whole[1:])
    repeats_words = len(set(header.split())) < len(header.split())  # so names hold blanks, as in Start Date, Start Time
    parts_by_one = np.any(~is_wide & is_whole[:-1] & is_whole[1:]) and not repeats_words
    return [list(compress(gaps, chosen)) for chosen in ([by_side] if parts_by_one else [is_wide, by_side])]


def _cuts(gutters: Sequence[Span], shape: str) -> Callable[[str], tuple[str, ...]] | None:
    """In each gutter, a line is cut at its widest run of blanks. None if a value runs right through one."""
    blanks = _runs(" +", shape.ljust(gutters[-1][1] + 1))
    cuts = [0]
    for start, stop in gutters:
        inside = [(end - begin, max(begin, start)) for begin, end in blanks if begin < stop and end > start]
        if not inside:
            return None
        cuts.append(max(inside)[1])
    return itemgetter(*starmap(slice, pairwise([*cuts, None])))


def _cutter(gutters: Sequence[Span]) -> Callable[[str], list[str]]:
    """From a line to its cells. A line that does not fit the columns is a single cell."""
    cuts_of = lru_cache(SHAPES)(lambda shape: _cuts(gutters, shape.decode()))

    def cells(line: str) -> list[str]:
        cuts = cuts_of(line.encode("ascii", "replace").translate(_TO_SHAPE))
        if cuts is not None:
            return list(map(str.strip, cuts(line)))
        splits = re.split("  +", line.strip()), line.split()  # a long value has pushed the rest to the right
        return next((row for row in splits if len(row) == len(gutters) + 1), [line.strip()])

    return cells


def alignment(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> Alignment | None:
    """From the first lines of a file. None unless they hold a header with aligned rows under it."""
    if max(map(len, lines)) > LONGEST:
        return None
    lines = [line.replace("\u00a0", " ") for line in lines]
    numbered = [(k, line) for k, line in enumerate(lines) if line.strip() and not re.match(r"\s*[#%]+(\s|$)", line)]
    for place, (number, header) in enumerate(numbered[:-1]):
        if RULE.fullmatch(header) or re.search(r"(^|[ \t,;|])\d\S{3}", header):
            continue
        below = [line for _, line in numbered[place + 1 :]]
        dashes = _runs(r"\S+", below[0]) if RULE.fullmatch(below[0]) else []
        ruled = [] if dashes == _runs(r"\S+", header) else _between(dashes)  # words may be underlined one by one
        is_named = is_header(header.split()) or is_header(re.split("  +", header.strip()))
        rows = [line for line in below if not RULE.fullmatch(line)]
        if not rows or not ruled and not (is_named and _may_be_aligned(header, rows)):
            continue
        for gutters in [ruled] if ruled else _shared_gutters(header, rows):
            if gutters and _fits(gutters, header, rows, is_header):
                return Alignment(number, gutters, _cutter(gutters))
    return None


def _may_be_aligned(header: str, rows: Sequence[str]) -> bool:
    """Some line is padded, and neither quotes nor comments say that blanks part all else."""
    is_padded = any("  " in line for line in (header, *rows))
    return is_padded and not any(re.search(r'["\t]| [#%] ', line) for line in rows)


def _fits(gutters: Sequence[Span], header: str, rows: Sequence[str], is_header: Callable[[list[str]], bool]) -> bool:
    """Whether these columns explain the lines, and better than a split at every blank does."""
    cells = _cutter(gutters)
    names = cells(header)
    if _cuts(gutters, header) is None or not all(names[1:]) or any("  " in name for name in names):
        return False
    table = [row for row in map(cells, rows) if sum(map(bool, row)) > 1]
    if 2 * len(table) <= len(rows):
        return False
    words = len(header.split())
    usual = median_high(len(row.split()) for row in rows)
    if usual <= words and any("  " in cell for row in table for cell in row):
        return False
    # A split at every blank that gives each value a name stands, unless the columns are strictly flush. It stands even
    # then if it alone gives known names, and parts no time from its date.
    hides_names = is_header(header.split()) and not is_header(names) and not re.search(r"\d:\d\d", " ".join(rows))
    return usual != words or all(names) and not hides_names and _is_flush(gutters, [header, *rows])


def _is_flush(gutters: Sequence[Span], lines: Sequence[str]) -> bool:
    """Whether, in each column, the name and nearly all values begin or end in one place."""
    for start, stop in _between([(0, 0), *gutters, (LONGEST, LONGEST)]):
        name, *values = (re.search(r"\S(.*\S)?", line[start:stop]) for line in lines)
        if name and sum(x.start() != name.start() and x.end() != name.end() for x in values if x) > STRAY * len(values):
            return False
    return True


def aligned_rows(source: Source, lines: Iterable[str], found: Alignment) -> Iterator[tuple[int, list[str]]]:
    """The line numbers and cells. A title is one cell, and last lines of a few words are a footer."""
    held: list[tuple[int, list[str]]] = []
    is_apart = False
    for number, line in enumerate(lines, 1):
        if number <= found.header:
            yield number, [line]
            continue
        row = found.cells(line.replace("\u00a0", " "))
        is_filled = 2 * row.count("") <= len(row) == len(found.gutters) + 1
        if not any(row) or not line[-1].isalnum() and RULE.fullmatch(line):
            is_apart = True
        elif is_filled or not is_apart and any(cell[:1].isdigit() for cell in row):  # as in the mark of an end
            while held:
                yield held.pop(0)
            is_apart = False
            yield number, row
        else:
            held.append((number, row))
    if held:
        footer = " ".join(filter(None, held[0][1]))
        source.note(f"skipped {len(held):,} last line(s) as a footer, from {footer[:60]!r}", held[0][0])
