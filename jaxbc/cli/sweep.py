"""``jaxbc sweep``, and its devices and processes. Those must be set up before JAX first computes."""

import os
import runpy
import sys
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxbc
from jaxbc.cli import inputs
from jaxbc.cli.inputs import require_outputs
from jaxbc.errors import InputError, some, whole_number
from jaxbc.files.text.source import atomic, write_table
from jaxbc.model import Network
from jaxbc.studies.methods import InFile
from jaxbc.studies.sweeps import processes
from jaxbc.studies.sweeps.blame import blaming
from jaxbc.studies.sweeps.results import Sweep

PORTS = range(61440, 65536)
"""Above those that Linux hands out by itself. A job's name picks one, so that two jobs on a host seldom meet."""
_FILES = ("table.csv", "summary.csv", "pairs.csv", "comparison.png")
_VERTICES = "vertices.csv"
_PASSED_ON = ["sensors", "seed", "weight_range", "ratio_range", "walks", "steps", "out", "chunk"]
_PASSED_ON += ["weight_error", "bound", "by_vertex"]


def _files(by_vertex: bool) -> list[str]:
    return [*_FILES, *[_VERTICES] * by_vertex]


def _open_mpi(args: Namespace) -> tuple[str, int, int, list[int]]:
    """The coordinator, the processes, this one's number and its device. JAX detects only Open MPI up to 4."""
    size, rank, here, place = (
        int(os.environ[f"OMPI_COMM_WORLD_{x}"]) for x in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")
    )
    if args.coordinator is None and here < size:
        raise InputError("Open MPI 5 does not say where process 0 runs; give --coordinator HOST:PORT with its host")
    port = PORTS[zlib.crc32(os.environ.get("PMIX_NAMESPACE", "").encode()) % len(PORTS)]
    return args.coordinator or f"127.0.0.1:{port}", size, rank, [place]


def _slurm_device() -> list[int] | None:
    """A task that Slurm shows all the GPUs of its host takes the one with its own number, as JAX's detection would."""
    place = os.environ.get("SLURM_LOCALID")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if place is None or visible is not None and "," not in visible:
        return None
    return (
        [int(place)]
        if int(os.environ.get("SLURM_STEP_TASKS_PER_NODE", "2").partition("(")[0].partition(",")[0]) > 1
        else None
    )


def join(args: Namespace) -> None:
    """Set the number of CPU threads, and meet the other processes if there are any."""
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", whole_number("--cpu-devices", args.cpu_devices, most=1024))
    address = args.coordinator
    size = args.processes
    rank = args.process_id
    devices = None
    if not args.distributed and address is size is rank is None:
        return
    # That service catches SIGTERM for programs that poll it. A sweep is always ready to stop.
    jax.config.update("jax_enable_preemption_service", False)
    is_undetected = "OMPI_MCA_orte_hnp_uri" not in os.environ or address is not None
    if "OMPI_COMM_WORLD_SIZE" in os.environ and is_undetected and size is rank is None:
        address, size, rank, devices = _open_mpi(args)
    if address is size is rank is None:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(f"--distributed found no Slurm or MPI job ({error}); use --coordinator") from None
        return
    if None in (address, size, rank) or not 0 <= rank < size or not address.rpartition(":")[2].isdecimal():
        raise InputError("give --coordinator HOST:PORT, --processes N and a --process-id from 0 to N - 1 together")
    devices = _slurm_device() if devices is None else devices
    bind = address if address.startswith(("127.", "localhost:", "[::1]")) else None
    jax.distributed.initialize(address, size, rank, devices, "deactivate", coordinator_bind_address=bind)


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


def _defined_in(file: str) -> dict[str, Any]:
    """Run a user's file, as an import would. It can import the files beside it."""
    if not Path(file).is_file():
        raise InputError(f"cannot read {file}: there is no such file")
    sys.path.append(str(Path(file).resolve().parent))
    with blaming(file):
        return runpy.run_path(file)


def _functions(args: Namespace) -> tuple[dict[str, Any], Callable[..., Any] | None]:
    """The methods by name, and the draw. A function goes by its own name, unless another method has that too."""
    defined_in = cache(_defined_in)

    def loaded(where: InFile) -> Any:
        defined = defined_in(where.file)
        if where.name not in defined:
            own = some(name for name, x in defined.items() if getattr(x, "__module__", "") == defined["__name__"])
            raise InputError(f"{where.file} defines no {where.name!r}; its functions are {own or 'none'}")
        if not callable(found := defined[where.name]) and not isinstance(found, Mapping):
            raise InputError(f"{where} must be a function, not {type(found).__name__}")
        return found

    names = [x.name if isinstance(x, InFile) else x for x in args.methods]
    named: list[tuple[object, Any]] = []
    for name, given in zip(names, args.methods, strict=True):
        method = loaded(given) if isinstance(given, InFile) else given
        if isinstance(method, Mapping):
            named += method.items()
        else:
            named.append((name if names.count(name) == 1 else given, method))
    methods = {str(name): method for name, method in named}
    if len(methods) < len(named):
        listed = [str(name) for name, _ in named]
        raise InputError(f"--methods names {max(listed, key=listed.count)} twice")
    return methods, args.draw and loaded(args.draw)


def _require_outputs(args: Namespace) -> None:
    """The folder may not exist yet, and the report may be meant for it."""
    read = [*args.network, args.mu, *(x.file for x in (*args.methods, args.draw) if isinstance(x, InFile))]
    if args.out is None:
        return require_outputs([args.report], read, args.force)
    folder = Path(args.out)
    outputs = [*(folder / name for name in _files(args.by_vertex)), args.report]
    kept = [folder, folder / "settings.json", *folder.glob("draws-*")]
    require_outputs(outputs, read + kept, args.force, to_be_made=folder)


def _write_parts(path: Path, parts: Iterator[pd.DataFrame]) -> None:
    first = next(parts)
    write_table(path, first.columns, (row for part in chain([first], parts) for row in part.itertuples(index=False)))


def _write_folder(folder: str, result: Sweep) -> None:
    from jaxbc.report.comparison import picture

    table, summary, pairs, comparison = (Path(folder, name) for name in _FILES)
    _write_parts(table, result.tables())
    _write_parts(summary, iter([result.summary]))
    _write_parts(pairs, iter([result.pairs]))
    if by_vertex := "by_vertex" in result.settings:
        _write_parts(Path(folder, _VERTICES), result.vertex_tables())
    with atomic(comparison) as file:
        picture(result).savefig(file, format="png", dpi=130)
    inputs.say(f"wrote {', '.join(_files(by_vertex))} in {folder}")


def _shown(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.3g}".format)


def sweep(args: Namespace) -> int:
    """Run or resume the sweep, then write its tables and plots."""
    if (args.observed is None) == (args.sensors is None):
        raise InputError("give either --observed A,B,C, or --sensors N for random sets of them")
    join(args)
    net = _networks(args)
    with processes.refusing_together("the outputs"):
        if not jax.process_index():
            _require_outputs(args)
    mu = None
    if args.mu is not None:
        if not isinstance(net, Network):
            raise InputError("--mu belongs to one network, and there are several")
        mu = jaxbc.read_mu(args.mu, net, **inputs.table_options(args))
    methods, draw = _functions(args)
    passed_on = {name: getattr(args, name) for name in _PASSED_ON}
    result = jaxbc.sweep(net, args.draws, mu=mu, methods=methods, draw=draw, **passed_on)
    if jax.process_index():
        return 0
    if args.out is not None:
        _write_folder(args.out, result)
    if args.report is not None:
        jaxbc.write_sweep_report(args.report, result, inputs=args.inputs, command=args.typed)
        inputs.say(f"wrote {args.report}")
    print(_shown(result.summary))
    if args.by_vertex:
        inputs.say(f"\nby the distance from the sensors:\n{_shown(result.by_distance)}")
    if len(result.pairs):
        inputs.say(f"\nin pairs, on the same draws:\n{_shown(result.pairs)}")
    return 0
