"""What the commands share: reading the files that the arguments name, and talking on standard error."""

import logging
import shutil
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from threading import Event, Thread
from typing import Any

import numpy as np
from jaxtyping import Shaped
from tqdm import tqdm

from jaxbc.basics.vertices import vertex_positions
from jaxbc.errors import InputError
from jaxbc.files.graphs.networks import load_network
from jaxbc.files.tables.values import read_known
from jaxbc.files.text.source import Source
from jaxbc.model.network import Network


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
