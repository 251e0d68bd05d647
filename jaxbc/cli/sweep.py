"""``jaxbc sweep``."""

from argparse import Namespace
from pathlib import Path

import jax

import jaxbc
from jaxbc.cli import inputs
from jaxbc.files.output import atomic, require_outputs, write_table
from jaxbc.model.errors import InputError, whole_number

_FILES = ("table.csv", "summary.csv", "comparison.png")


def run(args: Namespace) -> int:
    """Run or resume the sweep, then write its table, summary and plots into its folder."""
    _join(args)
    net, (table, summary, picture) = inputs.network(args), (Path(args.out, name) for name in _FILES)
    if Path(args.out).is_dir():
        require_outputs([table, summary, picture], [args.network, args.mu])
    mu = None if args.mu is None else jaxbc.read_mu(args.mu, net, **inputs.table_options(args))
    names = ("seed", "weight_range", "ratio_range", "walks", "steps", "methods", "out", "chunk")
    result = jaxbc.sweep(net, args.draws, mu=mu, **{name: getattr(args, name) for name in names})
    if jax.process_index():
        return 0
    from matplotlib.figure import Figure

    rows = (row for part in result.tables() for row in part.itertuples(index=False))
    write_table(table, next(result.tables()).columns, rows)
    write_table(summary, result.summary.columns, result.summary.itertuples(index=False))
    figure = Figure((11, 4.2), layout="constrained")
    for x, ax in zip(("walks", "steps"), figure.subplots(1, 2, sharey=True), strict=True):
        jaxbc.plots.comparison(result, x=x, ax=ax)
    with atomic(picture) as file:
        figure.savefig(file, format="png", dpi=130)
    print(result.summary.to_string(index=False, float_format="{:.3g}".format))
    inputs.say(f"wrote {', '.join(_FILES)} in {args.out}")
    return 0


def _join(args: Namespace) -> None:
    """Set up devices and processes, which must happen before JAX first computes."""
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", whole_number("--cpu-devices", args.cpu_devices, most=1024))
    manual = [args.coordinator, args.processes, args.process_id]
    if any(value is not None for value in manual):
        if (
            None in manual
            or not 0 <= args.process_id < args.processes
            or not args.coordinator.rpartition(":")[2].isdecimal()
        ):
            raise InputError("give --coordinator HOST:PORT, --processes N and a --process-id from 0 to N - 1 together")
        local = args.coordinator.startswith(("127.", "localhost:", "[::1]"))
        bind = args.coordinator if local else None
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=bind,
        )
    elif args.distributed:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(f"--distributed found no Slurm or MPI job ({error}); use --coordinator") from None
