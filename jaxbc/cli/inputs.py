"""What the commands share: the files that they read and may write, and talking on standard error."""

import io
import logging
import os
import re
import shutil
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from threading import Event, Thread
from typing import Any

import numpy as np
from jaxtyping import Shaped
from tqdm import tqdm

from jaxbc.basics.structure import vertex_positions
from jaxbc.errors import InputError
from jaxbc.files.graphs.networks import load_network
from jaxbc.files.tables.by_vertex import read_known
from jaxbc.files.text.source import Source
from jaxbc.model import Network

HEAD = 4096
"""So many bytes show who wrote a text."""
_RESULTS = (
    r"vertex,mu,stderr,low,high,status(,share,share_low,share_high,stay)?\n",
    r"walk,start,vertex,time,low,high\n",
    r"vertex,role,predicted_error,(walks|length)_needed\n",
    r"draw,walks,steps,(weight_error,)?method,network,sensors,vertex,distance,truth,mu,resolved\n",
    r"draw,walks,steps,(weight_error,)?method,error,status,condition,resolved,guess_error,frne"
    r"(,coverage,wrong)?(,bound)?(,network,sensors)?\n",
    r"walks,steps,(weight_error,)?method,draws,error_p10,error_median,error_p90,guess_median(,bound_median)?,flagged"
    r",ms_per_draw,compile_seconds(,coverage,wrong)?(,sensors)?(,runs)?\n",
    r"sensors,walks,steps,(weight_error,)?method,other,draws,wins,ratio,ratio_low,ratio_high,time_ratio\n",
    r'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>jaxbc: ',
    r'\{\n "device": ".*",\n "jax": ".*",\n "rows": \[',
)
"""How they begin: a result, an occupancy, a plan, the four tables of a sweep, a report and a benchmark's rates."""


def say(line: str) -> None:
    """Print to standard error."""
    print(line, file=sys.stderr)


def explain(sentences: str) -> None:
    """``say``, with the lines broken between words if they go to a terminal."""
    say(textwrap.fill(sentences, shutil.get_terminal_size().columns) if sys.stderr.isatty() else sentences)


def is_for_people(path: str | None) -> bool:
    """Whether a table would go to a terminal. Pipes and files get CSV, with every digit."""
    return path is None and sys.stdout.isatty()


def was_read(args: Namespace, line: str, taken: Iterable[str] = ()) -> None:
    """Say what was read and what each column was taken for, and keep it for the report."""
    line = "; ".join([line, *taken])
    args.inputs.append(line)
    say(f"read {line}")


def dialect(args: Namespace) -> dict[str, Any]:
    """What the flags say of how files are written."""
    return {name: getattr(args, name) for name in ("encoding", "decimal", "sheet", "delimiter")}


def table_options(args: Namespace) -> dict[str, Any]:
    """The keyword arguments of the table readers."""
    return {"columns": dict(args.column), "taken": [], **dialect(args)}


def network(args: Namespace, path: str | None = None) -> Network:
    """The command's network or the one at ``path``, with ``--observed`` if that is given."""
    path = args.network if path is None else path
    columns = {"source": args.source, "target": args.target, "weight": args.weight}
    file = Source(path, **dialect(args), exact_labels=args.exact_labels)
    net, summary = load_network(file, columns, args.combine, args.format, args.header)
    was_read(args, summary)
    return net.with_observed(vertex_positions(net.labels, args.observed or (), "--observed"), by="position")


def with_known(args: Namespace, net: Network, feasible: bool = True) -> tuple[Network, Shaped[np.ndarray, "b"] | None]:
    """The network with the vertices of ``--known`` observed, and their mu."""
    if args.known is None:
        return net, None
    if len(net.observed):
        raise InputError("give --known or --observed, not both")
    options = table_options(args)
    net, known = read_known(args.known, net, feasible=feasible, **options)
    was_read(args, f"{args.known}: {len(known):,} observed vertices", options["taken"])
    return net, known


@contextmanager
def explaining_errors() -> Iterator[None]:
    """Above an error in a log, print how it was being read. After a success, ``was_read`` says so."""
    logger = logging.getLogger("jaxbc")
    handler = BufferingHandler(sys.maxsize)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    except InputError:
        for record in handler.buffer:
            say(f"reading {record.getMessage()}")
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def ticking(title: str) -> Iterator[tqdm]:
    """A line with the time spent, which appears once work has run for some seconds and keeps counting."""
    stop = Event()
    pause = 1 if sys.stderr.isatty() else 15
    with tqdm(desc=title, bar_format="{desc} [{elapsed}{postfix}]", delay=2 * pause, miniters=0) as bar:

        def tick() -> None:
            while not stop.wait(pause):
                bar.update(0)

        thread = Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield bar
        finally:
            stop.set()
            thread.join()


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
