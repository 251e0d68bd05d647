"""The command line: its arguments, and the exit status of a command."""

import argparse
import csv
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from jaxbc import __version__
from jaxbc.errors import ConvergenceWarning, InputError, InputWarning, MisfitWarning
from jaxbc.studies import methods as sweep_methods

AddArgument = Callable[..., argparse.Action]

METHODS = {"best": "reconstruct", "direct": "direct", "least-squares": "least_squares"}
_ROLES = ["vertex", "mu", "source", "target", "time", "count", "probability", "walk"]
_ROLES += ["enter", "leave", "duration", "event"]
_PARTS = ["date", "year", "month", "day", "hour", "minute", "second", "millisecond", "ampm", "zone"]
_ROLES += [*_PARTS, *(f"leave_{part}" for part in _PARTS)]
_SWEEP_METHODS = sweep_methods.NAMES.replace("reconstruct", "best").replace("_", "-")
_WEIGHT_SPREAD = "the standard deviation of the log of each weight"


def whole(text: str) -> int:
    """A whole number, also as 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(float(text))


def labels(text: str) -> list[str]:
    """Comma-separated labels; one that holds a comma goes in double quotes."""
    return [label.strip() for label in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])]


def counts(text: str) -> list[int]:
    """Comma-separated whole numbers."""
    return [whole(item) for item in labels(text)]


def amounts(text: str) -> list[float]:
    """Comma-separated whole numbers, or the word exact."""
    return [float("inf") if item in ("exact", "inf") else whole(item) for item in labels(text)]


def numbers(text: str) -> float | list[float]:
    """A number, or several between commas."""
    return list(map(float, text.split(","))) if "," in text else float(text)


def interval(text: str) -> tuple[float, float]:
    """LOW,HIGH."""
    low, high = map(float, text.split(","))
    return low, high


def spread(text: str) -> float | str:
    """A number, or the word fit."""
    return text if text == "fit" else float(text)


def length(text: str) -> float | str:
    """A number, or a duration such as 12h."""
    return float(text) if re.fullmatch(r"\d*\.?\d+([eE][+-]?\d+)?", text) else text


def _method(text: str, other_choices: str = "") -> str:
    """Its name in Python."""
    name = re.sub("^best", "reconstruct", text).replace("-", "_")
    if sweep_methods.resolve(name) is None:
        raise argparse.ArgumentTypeError(f"choose among {_SWEEP_METHODS}{other_choices}")
    return name


def methods(text: str) -> list[str]:
    """Comma-separated names of methods."""
    return list(map(_method, labels(text)))


def function(text: str) -> sweep_methods.InFile:
    """FILE.py:NAME."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"expected FILE.py:NAME, not {text!r}")
    return sweep_methods.InFile(file, name)


def methods_or_functions(text: str) -> list[str | sweep_methods.InFile]:
    """Comma-separated, each a name or FILE.py:NAME."""
    return [function(item) if ":" in item else _method(item, ", or give FILE.py:NAME") for item in labels(text)]


def column(text: str) -> tuple[str, str]:
    """ROLE=NAME."""
    role, _, name = text.partition("=")
    if role not in _ROLES or not name:
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, with a role among {', '.join(_ROLES)}")
    return role, name


def _command(commands: Any, name: str, purpose: str, networks: str | None = None) -> AddArgument:
    """A command that reads a network, or several if ``networks`` is "+". Returns its ``add_argument``."""
    parser = commands.add_parser(
        name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".", allow_abbrev=False
    )
    parser.add_argument(
        "network", nargs=networks, metavar="NETWORK", help="edge list, matrix, GraphML, GML, GEXF, Pajek, JSON and more"
    )
    add = parser.add_argument_group("reading files (needed only when a message asks)").add_argument
    add("--source", metavar="NAME", help="the network's column of first ends, by name or number from 1")
    add("--target", metavar="NAME", help="its column of second ends")
    add("--weight", metavar="NAME", help="its column or attribute of weights; 'none' gives every edge weight 1")
    add(
        "--combine",
        choices=("sum", "mean", "min", "max", "first"),
        help="merge repeated, conflicting or directed edges",
    )
    add("--format", choices=("edges", "matrix"), help="what kind of table the network is")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the network's first row is a header")
    add("--exact-labels", action="store_true", help="names such as Elm and elm are different vertices")
    add("--column", type=column, action="append", default=[], metavar="ROLE=NAME", help="a column of another table")
    add("--encoding", help="the code page of files that are not Unicode, such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--delimiter", choices=(",", ";", "|", "tab", "blank"), metavar="D", help="between cells: , ; | tab or blank")
    add("--sheet", help="the sheet of an xlsx file")
    return parser.add_argument


def _reconstruct(add: AddArgument) -> None:
    add("--known", metavar="FILE", help="vertex,mu: its vertices are the observed set")
    add("--observed", type=labels, metavar="A,B,C", help="the observed set, if mu is not known there")
    add("--visits", nargs="+", action="extend", metavar="FILE", help="files or folders that make one log in clock time")
    add("--passages", metavar="FILE", help="source,target,time,count")
    add(
        "--sightings",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="a log walk,time,vertex, or trajectories (.npy, a state a line)",
    )
    add("--method", choices=METHODS, default="best", help="default: best, the likelihood fit with error bars")
    add("--out", metavar="FILE", help="the result as .csv, .tsv or .xlsx (default: standard output)")
    add("--report", metavar="FILE", help="also write an HTML report")
    add("--steps", type=whole, help="the horizon (default: from the data)")
    add("--walks", type=whole, help="walks of each pair, if the passages leave out those that never arrived")
    add("--complete", action="store_true", help="the passages have no never-arrived rows because every walk arrived")
    add("--end", type=whole, metavar="TIME", help="the last recorded time of a log's walks")
    add("--by", choices=("label", "position"), help="what the integers are that name a log's vertices")
    add("--gap", type=length, metavar="TIME", help="reads of a sensor this close make one visit, such as 2s")
    add("--rows", choices=("stays", "reads", "changes", "events"), help="what a row of the visits is")
    add("--places", metavar="FILE", help="sensor,vertex: where several sensors stand for one vertex")
    add("--time-format", metavar="F", help="how the times are written, such as '%%d.%%m.%%Y %%H:%%M:%%S'")
    add("--time-unit", metavar="U", help="of times that are numbers: ns, us, ms, s, min, h or d")
    add("--duration-unit", metavar="U", help="the same for the durations")
    add("--timezone", metavar="Z", help="of dates without an offset, such as Europe/Berlin or +01:00")
    add("--occupancy", metavar="FILE", help="also write the time of each walk at each vertex")
    add("--period", type=length, metavar="TIME", help="for --occupancy: cut the log into periods, such as 12h")
    add(
        "--cross-validate",
        action="store_true",
        help="also hide each sensor in turn, and compare with its measured time",
    )
    add("--seed", type=whole, default=0, help="of the sampler, where a log's weights are unknown (default: 0)")
    add("--max-draws", type=whole, metavar="N", help="that sampler's budget (default: 3200)")
    add("--day-first", action="store_const", const=True, help="01/02/2024 is the first of February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="it is the second of January")
    add("--weight-spread", type=spread, metavar="S|fit", help=f"best: {_WEIGHT_SPREAD} (default: 0; fit for --visits)")
    add("--known-spread", type=float, metavar="S", help="best: the same for the known mu (default: 0)")
    add("--stays", choices=("auto", "markov", "any"), help="best: the likelihood, or counts and mean durations alone")
    add("--detection", type=spread, metavar="P|fit", help="best: the chance that a stay is read (default: by the log)")
    add("--mend", action="store_true", help="look for a few wrong or missing edges, and estimate with them mended")
    add("--mended", metavar="FILE", help="for --mend: write the mended network")
    add("--tol", type=numbers, metavar="T[,T]", help="direct: where W*W and H are cut (default: from the noise)")
    add("--prior", action="store_true", help="direct: solve around a guess, with error bars")
    add("--refine", type=whole, default=0, metavar="K", help="direct: add K scoring steps; implies --prior")
    add("--prior-ratio", type=float, metavar="R", help="the typical mu / degree (default: learnt)")
    add("--prior-spread", type=float, metavar="S", help="the spread of log(mu / degree) (default: learnt)")
    add("--no-prior", action="store_true", help="use no prior")
    add("--max-iterations", type=whole, metavar="N", help="best and least-squares: the limit for each start")
    add("--verdicts", choices=("own", "reconstruct"), help="least-squares: what 'resolved' rests on (default: own)")
    add("--restarts", type=whole, metavar="N", help="best: the most further starts (default: by the size)")


def _methods(add: AddArgument, takes_functions: bool = False) -> None:
    text = f"among {_SWEEP_METHODS}{', or FILE.py:NAME' * takes_functions} (default: direct,least-squares,best)"
    kind = methods_or_functions if takes_functions else methods
    add("--methods", type=kind, default=list(sweep_methods.DEFAULT), metavar="M,...", help=text)


def _sweep(add: AddArgument) -> None:
    add("--observed", type=labels, metavar="A,B,C", help="the observed vertices")
    add("--sensors", type=counts, metavar="N,...", help="or else so many random ones, chosen anew for each draw")
    add("--draws", type=whole, default=1000, help="they take the networks in turn (default: 1000)")
    add("--out", metavar="FOLDER", help="for the tables and the picture; the same command resumes")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--bound", action="store_true", help="add the Cramér-Rao bound as a reference")
    add("--walks", type=amounts, default=[10**6], metavar="N,...", help="walks a pair, or exact (default: 1000000)")
    add("--steps", type=amounts, default=[17], metavar="N,...", help="horizons (default: 17)")
    _methods(add, takes_functions=True)
    add("--seed", type=whole, default=0, help="default: 0")
    add("--weight-range", type=interval, metavar="LOW,HIGH", help="random factors on the weights (default: 0.5,1.5)")
    add(
        "--ratio-range", type=interval, default=(1.0, 2.0), metavar="LOW,HIGH", help="random mu / degree (default: 1,2)"
    )
    add("--mu", metavar="FILE", help="vertex,mu for all draws; the weights then stay as they are by default")
    add("--draw", type=function, metavar="FILE.py:NAME", help="or else a function of (key, net) for the weights and mu")
    add("--weight-error", type=numbers, default=0.0, metavar="S,...", help="spreads of log errors in the weights given")
    add("--by-vertex", action="store_true", help="keep each vertex's estimate, and draw the error by distance")
    add("--chunk", type=whole, help="draws held at once")
    add("--cpu-devices", type=whole, metavar="N", help="how many cores to use (default: all)")
    add("--distributed", action="store_true", help="join the other processes of a Slurm or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="without such a job: the address of process 0")
    add("--processes", type=whole, metavar="N", help="with --coordinator: how many there are")
    add("--process-id", type=whole, metavar="K", help="with --coordinator: which one this is, from 0")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    top = argparse.ArgumentParser(
        prog="jaxbc",
        description="Recover vertex centrality from first-passage times seen at a few vertices.",
        epilog="Exit status: 0 for a result, 2 for bad input, 1 for a computation that failed.",
    )
    top.add_argument("--version", action="version", version=f"jaxbc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    add = commands.add_parser("demo", help="simulate a small network, recover it and write a report").add_argument
    add("--report", default="jaxbc-demo.html", metavar="FILE", help="default: jaxbc-demo.html")
    add("--seed", type=whole, default=0, help="default: 0")

    add = _command(commands, "simulate", "run random walks, and write their passages or their log")
    add("--mu", required=True, metavar="FILE", help="vertex,mu for every vertex")
    add("--observed", type=labels, required=True, metavar="A,B,C", help="the observed vertices")
    add("--steps", type=whole, default=17, help="the horizon (default: 17)")
    add("--walks", type=whole, help="walks a pair (default: 1000000), or trajectories of a log (default: 1)")
    add("--length", type=whole, help="write a log of sightings, from trajectories of this many steps")
    add("--moves", type=whole, help="write a log of visits in clock time, from walks of this many moves")
    add("--stays", choices=("exponential", "lognormal", "gamma", "constant"), help="their law (default: exponential)")
    add("--stay-spread", type=float, metavar="S", help="the spread of lognormal or gamma stays (default: 1)")
    add("--detection", type=float, metavar="P", help="the chance that a sensor records a stay (default: 1)")
    add("--exact", action="store_true", help="write exact probabilities")
    add("--seed", type=whole, default=0, help="default: 0")
    add("--out", metavar="FILE", help="default: standard output")

    _reconstruct(_command(commands, "reconstruct", "recover mu at the hidden vertices"))

    add = _command(commands, "check", "explain what an observed set can determine, before any data are taken")
    add("--known", metavar="FILE", help="vertex,mu: its vertices are the observed set")
    add("--observed", type=labels, metavar="A,B,C", help="the observed set, if no mu is known yet")
    add("--steps", type=whole, help="the horizon (default: 31, or more if the network needs it)")
    add("--walks", type=whole, default=10**6, help="walks a pair (default: 1000000)")
    add("--weight-spread", type=spread, default=0.0, metavar="S|fit", help=f"{_WEIGHT_SPREAD} (default: 0)")

    add = _command(commands, "plan", "choose the vertices to observe, and predict the errors")
    add("--count", type=whole, required=True, help="how many to observe, those kept included")
    add("--observed", "--keep", type=labels, metavar="A,B,C", help="sensors to keep")
    add("--known", metavar="FILE", help="vertex,mu of sensors to keep")
    add("--candidates", type=labels, metavar="A,B,C", help="where new sensors may go (default: anywhere)")
    add("--steps", type=whole, default=31, help="the horizon (default: 31)")
    add("--walks", type=whole, default=10**6, help="walks a pair (default: 1000000)")
    add("--length", type=whole, help="predict for a log of this many steps instead")
    add("--weight-spread", type=spread, default=0.0, metavar="S|fit", help=f"{_WEIGHT_SPREAD} (default: 0)")
    add("--precision", type=float, default=0.01, help="the relative error wanted (default: 0.01)")
    add("--prior-ratio", type=float, metavar="R", help="the expected mu / degree (default: 1.5, or from --known)")
    add("--prior-spread", type=float, metavar="S", help="the expected spread of its log (default: 0.3)")
    add("--out", metavar="FILE", help="default: standard output")

    _sweep(_command(commands, "sweep", "compare the methods on many random problems", "+"))

    add = commands.add_parser("benchmark", help="time a GPU, and check its results against the CPU's").add_argument
    networks = ["grid", "florentine", "karate"]
    usual = ",".join(networks)
    add("--networks", type=labels, default=networks, metavar="A,B", help=f"default: {usual}; also miserables")
    _methods(add)
    add("--draws", type=whole, help="problems in a batch (default: it grows until the rate levels off)")
    add("--minutes", type=whole, default=5, help="leave out the rows that would end later than this (default: 5)")
    add("--out", metavar="FILE", help="also write the rows to this file as JSON, each as it comes")
    add("--compile-only", action="store_true", help="compile for an A100 without one, and count kernels and memory")
    for name, command in commands.choices.items():
        if name != "check":
            command.add_argument("--force", action="store_true", help="replace existing files that are no results")
        command.add_argument("--no-cache", action="store_true", help="do not keep compiled programs between runs")
    return top


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments. The network may follow the files of ``--visits``, and is not taken for one of them."""
    top = parser()
    if words[:1] == ["reconstruct"]:
        reconstruct: Any = next(x for x in top._actions if x.dest == "command").choices["reconstruct"]  # type: ignore[index]
        next(x for x in reconstruct._actions if x.dest == "network").required = False
    args = top.parse_args(words)
    if args.command == "reconstruct" and args.network is None:
        if len(args.visits or ()) < 2:
            reconstruct.error("the following arguments are required: NETWORK")
        args.network = args.visits.pop()
    return args


_FILE_OF = {"check": "plan", "demo": "simulate"}
"""The commands that have no file of their own name."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 for a result, 2 for bad input and 1 for a computation that failed."""
    words = list(sys.argv[1:] if argv is None else argv)
    args = parse(words)
    args.typed = shlex.join(["jaxbc", *words])
    args.inputs = []
    args.notes = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in args.notes:
            args.notes.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    import jax

    from jaxbc.numerics.cache import enable_cache

    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings():
            for category in (InputWarning, MisfitWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            warnings.filterwarnings("ignore", "constrained_layout not applied|Glyph")  # a cramped plot is still drawn
            warnings.showwarning = show
            if not args.no_cache:
                enable_cache()
            module = import_module(f"jaxbc.cli.{_FILE_OF.get(args.command, args.command)}")
            return getattr(module, args.command)(args)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # as in `jaxbc ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        status = 1
        reason = f"error: {str(error) or 'out of memory'}"
    except KeyboardInterrupt:
        status = 130
        reason = "interrupted"
    print(reason, file=sys.stderr, flush=True)
    if jax.distributed.is_initialized():  # at exit, JAX would wait for minutes for the other processes
        os._exit(status)
    return status
