"""``jaxbc sweep``."""

from argparse import Namespace
from pathlib import Path

import jax

import jaxbc
from jaxbc.cli import cluster, inputs
from jaxbc.files.text.output import atomic, require_outputs, write_table

_FILES = ("table.csv", "summary.csv", "comparison.png")


def run(args: Namespace) -> int:
    """Run or resume the sweep, then write its table, summary and plots into its folder."""
    cluster.join(args)
    net = inputs.network(args)
    (table, summary, picture) = (Path(args.out, name) for name in _FILES)
    if Path(args.out).is_dir():
        require_outputs([table, summary, picture], [args.network, args.mu])
    mu = None if args.mu is None else jaxbc.read_mu(args.mu, net, **inputs.table_options(args))
    names = (
        "seed",
        "weight_range",
        "ratio_range",
        "walks",
        "steps",
        "methods",
        "out",
        "chunk",
        "weight_error",
        "sampler",
    )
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
