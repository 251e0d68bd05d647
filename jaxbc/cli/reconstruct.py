"""``jaxbc reconstruct``."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jaxbc
from jaxbc.cli import inputs
from jaxbc.errors import InputError, InputWarning
from jaxbc.files.output import require_outputs, write_table
from jaxbc.files.text import Source
from jaxbc.files.visits import load_visits
from jaxbc.model.data import Data
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.report.verdict import verdict


def run(args: Namespace) -> int:
    """Read, solve and write."""
    _require_consistent(args)
    require_outputs(
        [args.out, args.report], [args.network, args.known, args.passages, args.visits, *(args.sightings or [])]
    )
    net, known = inputs.with_known(
        args, inputs.network(args), not (args.visits or args.weight_spread or args.known_spread)
    )
    data = _data(args, net)
    if net.structure.unreachable.size:
        apart = net.structure.names(net.structure.unreachable)
        warnings.warn(
            f"no observed vertex shares a component with {apart}, so they are unresolved", InputWarning, stacklevel=1
        )
    with inputs.ticking("fitting") as bar:
        estimate = _solve(args, net, known, data, bar)
    inputs.say("{}. {}".format(*verdict(estimate)))
    if estimate.status >= Status.FAILED:
        return 1
    table = estimate.to_pandas()
    write_table(args.out, table.columns, table.itertuples(index=False))
    if args.report:
        jaxbc.write_report(
            args.report, net, estimate, data, tol=args.tol, inputs=args.inputs, notes=args.notes, command=args.typed
        )
    return int(estimate.status == Status.NOT_CONVERGED)


def _require_consistent(args: Namespace) -> None:
    if [args.passages, args.sightings, args.visits].count(None) != 2:
        raise InputError("give either --passages or --sightings or --visits")
    if args.known is None and not args.observed:
        raise InputError("give the observed set with --known or --observed")
    allows = args.weight_spread is not None or args.known_spread is not None or args.stays is not None
    sets_prior = args.prior_ratio is not None or args.prior_spread is not None
    for given, applies, message in (
        (args.tol is not None, args.method == "direct", "--tol needs --method direct"),
        (sets_prior or args.no_prior or args.prior, args.method != "least-squares", "least squares has no prior"),
        (args.refine, args.method == "direct", "--refine needs --method direct"),
        (
            sets_prior or args.prior,
            not args.no_prior,
            "--no-prior contradicts --prior, --prior-ratio and --prior-spread",
        ),
        (args.max_iterations is not None, args.method != "direct", "--method direct does not iterate"),
        (args.restarts is not None, args.method == "best", "--restarts needs --method best"),
        (args.verdicts is not None, args.method == "least-squares", "--verdicts needs --method least-squares"),
        (args.walks is not None or args.complete, args.passages, "--walks and --complete need --passages"),
        (args.end is not None, args.sightings, "--end needs --sightings"),
        (args.gap is not None or args.day_first is not None, args.visits, "--gap and the order of dates need --visits"),
        (args.steps is not None or args.tol is not None, not args.visits, "--steps and --tol do not go with --visits"),
        (args.method == "least-squares", not args.visits, "--method least-squares does not take --visits"),
        (allows, args.method == "best", "--weight-spread, --known-spread and --stays need --method best"),
        (args.known_spread is not None, args.known, "--known-spread needs --known"),
        (args.stays is not None, not args.passages, "--stays needs a log"),
    ):
        if given and not applies:
            raise InputError(message)


def _data(args: Namespace, net: Network) -> Data:
    options = inputs.table_options(args)
    if args.visits:
        file = Source(args.visits, args.encoding, args.decimal, args.sheet)
        visits, summary = load_visits(file, net, args.gap, args.day_first, dict(args.column))
        inputs.was_read(args, summary)
        return visits
    if args.passages:
        data = jaxbc.read_passages(
            args.passages, net, steps=args.steps, walks=args.walks, complete=args.complete, **options
        )
        amount = "exact probabilities" if data.is_exact else f"{np.asarray(data.walks).sum():,.0f} walks"
        inputs.was_read(
            args,
            f"{args.passages}: {np.count_nonzero(data.walks):,} pairs, {data.steps:,} steps, {amount}",
            options["taken"],
        )
        return data
    log = jaxbc.read_sightings(args.sightings, net, end=args.end, horizon=args.steps, **options)
    inputs.was_read(
        args, f"{', '.join(args.sightings)}: {np.asarray(log.counts).sum():,.0f} excursions", options["taken"]
    )
    takes_log = (
        args.method == "best"
        or args.method == "direct"
        and args.tol is None
        and (args.steps is None or args.prior or args.refine)
    )
    return log if takes_log else log.to_passages(args.steps or 31)


def _solve(args: Namespace, net: Network, known: Any, data: Any, bar: Any) -> Estimate:
    prior = not args.no_prior and jaxbc.Prior(args.prior_ratio, args.prior_spread)
    if args.method == "direct":
        stated = args.prior or prior != jaxbc.Prior()
        return jaxbc.direct(net, known, data, args.tol, prior=prior if stated else None, refine=args.refine)
    options: dict[str, Any] = {} if args.max_iterations is None else {"max_iterations": args.max_iterations}
    if args.method == "least-squares":
        return jaxbc.least_squares(net, known, data, verdicts=args.verdicts or "own", **options)

    def progress(iterations: int, deviance: float) -> None:
        bar.set_postfix_str(f"{iterations} iterations, deviance {deviance:,.1f}", refresh=False)

    options |= {"weight_spread": args.weight_spread, "known_spread": args.known_spread or 0, "stays": args.stays}
    return jaxbc.reconstruct(net, known, data, prior=prior, restarts=args.restarts, progress=progress, **options)
