"""``jaxbc sweep``."""

from argparse import Namespace
from pathlib import Path

import jax
import pandas as pd

import jaxbc
from jaxbc.cli import cluster, inputs
from jaxbc.cli.outputs import require_outputs
from jaxbc.errors import InputError
from jaxbc.files.text.output import atomic, write_table
from jaxbc.model.network import Network
from jaxbc.studies.sweeps import processes
from jaxbc.studies.sweeps.results import Sweep

_FILES = ("table.csv", "summary.csv", "pairs.csv", "comparison.png")
_PASSED_ON = ["sensors", "seed", "weight_range", "ratio_range", "walks", "steps", "methods", "out", "chunk"]
_PASSED_ON += ["weight_error", "bound"]


def _networks(args: Namespace) -> Network | dict[str, Network]:
    """Several are named by their files, without the folders if that tells them apart."""
    paths = args.network
    if len(paths) == 1:
        return inputs.network(args, paths[0])
    names = [Path(path).name for path in paths]
    names = names if len(set(names)) == len(names) else paths
    if len(set(names)) < len(names):
        raise InputError(f"the network {max(paths, key=paths.count)} is named twice")
    return {name: inputs.network(args, path) for name, path in zip(names, paths, strict=True)}


def _require_outputs(args: Namespace) -> None:
    """The folder may not exist yet, and the report may be meant for it."""
    read = [*args.network, args.mu]
    if args.out is None:
        return require_outputs([args.report], read, args.force)
    folder = Path(args.out)
    outputs = [*(folder / name for name in _FILES), args.report]
    kept = [folder, folder / "settings.json", *folder.glob("draws-*")]
    require_outputs(outputs, read + kept, args.force, to_be_made=folder)


def _write_folder(folder: str, result: Sweep) -> None:
    from jaxbc.report.comparison import picture

    table, summary, pairs, comparison = (Path(folder, name) for name in _FILES)
    rows = (row for part in result.tables() for row in part.itertuples(index=False))
    write_table(table, next(result.tables()).columns, rows)
    for path, frame in ((summary, result.summary), (pairs, result.pairs)):
        write_table(path, frame.columns, frame.itertuples(index=False))
    with atomic(comparison) as file:
        picture(result).savefig(file, format="png", dpi=130)
    inputs.say(f"wrote {', '.join(_FILES)} in {folder}")


def _shown(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.3g}".format)


def run(args: Namespace) -> int:
    """Run or resume the sweep, then write its tables and plots."""
    if (args.observed is None) == (args.sensors is None):
        raise InputError("give either --observed A,B,C, or --sensors N for random sets of them")
    cluster.join(args)
    net = _networks(args)
    with processes.refusing_together("the outputs"):
        if not jax.process_index():
            _require_outputs(args)
    mu = None
    if args.mu is not None:
        if not isinstance(net, Network):
            raise InputError("--mu belongs to one network, and there are several")
        mu = jaxbc.read_mu(args.mu, net, **inputs.table_options(args))
    result = jaxbc.sweep(net, args.draws, mu=mu, **{name: getattr(args, name) for name in _PASSED_ON})
    if jax.process_index():
        return 0
    if args.out is not None:
        _write_folder(args.out, result)
    if args.report is not None:
        jaxbc.write_sweep_report(args.report, result, inputs=args.inputs, command=args.typed)
        inputs.say(f"wrote {args.report}")
    print(_shown(result.summary))
    if len(result.pairs):
        inputs.say(f"\nin pairs, on the same draws:\n{_shown(result.pairs)}")
    return 0
