"""Which files a command may write: none that it reads, and none of the user's own."""

import io
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxbc.errors import InputError

HEAD = 4096
"""So many bytes show who wrote a text."""
_RESULTS = (
    r"vertex,mu,stderr,low,high,status(,share,share_low,share_high,stay)?\n",
    r"walk,start,vertex,time,low,high\n",
    r"vertex,role,predicted_error,(walks|length)_needed\n",
    r"draw,walks,steps,method,error,status,condition,resolved,guess_error,frne"
    r"(,coverage,wrong)?(,bound)?(,network,sensors)?\n",
    r"walks,steps,method,draws,error_p10,error_median,error_p90,guess_median(,bound_median)?,flagged,ms_per_draw"
    r",compile_seconds(,coverage,wrong)?(,sensors)?\n",
    r"sensors,walks,steps,method,other,draws,wins,ratio,ratio_low,ratio_high,time_ratio\n",
    r'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>jaxbc: ',
    r'\{\n "device": ".*",\n "jax": ".*",\n "rows": \[',
)
"""How they begin: a result, an occupancy, a plan, the three tables of a sweep, a report and a benchmark's rates."""


def _beginning(path: Path) -> str:
    """Of a text, or of a workbook with one sheet that no spreadsheet program has saved since."""
    with open(path, "rb") as file:
        if path.suffix.lower() != ".xlsx":
            return file.read(HEAD).decode(errors="replace").replace("\t", ",")
        from openpyxl import load_workbook

        book = load_workbook(io.BytesIO(file.read()), read_only=True)
    if book.sheetnames != ["Sheet"] or book.properties.lastModifiedBy:
        return ""
    return ",".join(next(book.active.iter_rows(values_only=True))) + "\n"


def is_result(path: Path) -> bool:
    """Whether jaxbc wrote this file as a result or a report. A sweep's picture goes with its table."""
    if path.name == "comparison.png":
        return is_result(path.with_name("table.csv"))
    try:
        beginning = _beginning(path)
    except Exception:  # what cannot be read is not known to be ours
        return False
    return any(re.match(pattern, beginning) for pattern in _RESULTS)


def require_outputs(
    outputs: Iterable[str | Path | None],
    inputs: Iterable[str | Path | None],
    force: bool,
    *,
    replaces_results: bool = True,
    to_be_made: Path | None = None,
) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy a file. Nothing forces an input.

    The folder ``to_be_made`` need not exist yet.
    """
    taken = [(Path(path), "an input") for path in inputs if path is not None]
    for path in (Path(path) for path in outputs if path is not None):
        for other, role in taken:
            if path.resolve() == other.resolve() or path.is_file() and other.exists() and path.samefile(other):
                raise InputError(f"{path} is {role} of this run; write to another file")
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        folder = path.resolve().parent
        is_promised = to_be_made is not None and folder == to_be_made.resolve()
        is_stream = path.exists() and not path.is_file()
        if not (is_stream or is_promised or folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write {path}: its folder does not exist or is read-only")
        if path.is_file() and path.stat().st_size and not (force or replaces_results and is_result(path)):
            whose = ", and is no result or report of jaxbc" if replaces_results else ""
            raise InputError(f"{path} exists{whose}; write to another file, or give --force to replace it")
        taken.append((path, "another output"))
