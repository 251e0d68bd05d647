"""``jaxbc reconstruct``."""

import warnings
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from tqdm import tqdm

import jaxbc
from jaxbc.cli import inputs
from jaxbc.cli.inputs import require_outputs
from jaxbc.errors import InputError, InputWarning, whole_number
from jaxbc.files.logs.sheets import log_files
from jaxbc.files.logs.visits import load_visits
from jaxbc.files.text.source import write_table
from jaxbc.model import Data, Estimate, Network, Status
from jaxbc.model.display import text_table
from jaxbc.model.verdict import rounded_table
from jaxbc.studies.occupancy import cross_validation_sentence, cross_validation_table
from jaxbc.timelines.description import Options
from jaxbc.timelines.lengths import length

_OF_VISITS = ("rows", "gap", "day_first", "time_format", "time_unit", "duration_unit", "timezone")
_NOT_OF_MEND = "weight_spread", "known_spread", "stays", "detection", "restarts", "max_iterations", "max_draws"


def reconstruct(args: Namespace) -> int:
    """Read, solve and write."""
    _require_consistent(args)
    logs = [file for path in (*(args.visits or ()), *(args.sightings or ())) for file in log_files(path)]
    read = [args.network, args.known, args.passages, args.places, *logs]
    require_outputs([args.out, args.report, args.occupancy, args.mended], read, args.force)
    net, known = inputs.with_known(
        args, inputs.network(args), not (args.visits or args.mend or args.weight_spread or args.known_spread)
    )
    data: Any = _data(args, net)
    if net.structure.unreachable.size:
        apart = net.structure.names(net.structure.unreachable)
        warnings.warn(
            f"no observed vertex shares a component with {apart}, so they are unresolved", InputWarning, stacklevel=1
        )
    with inputs.ticking("fitting") as bar:
        mended = jaxbc.mend(net, known, data, prior=_prior(args)) if args.mend else None
        net, estimate = mended[1:] if mended else (net, _solve(args, net, known, data, bar))
    if mended and mended.message not in args.notes:
        inputs.say(repr(mended))
    inputs.explain("{}. {}".format(*estimate._verdict()))
    if estimate.status >= Status.FAILED:
        return 1
    occupancy = jaxbc.occupancy(estimate, data, args.period) if args.occupancy else None
    cross_validation = None
    if args.cross_validate:
        cross_validation = jaxbc.cross_validate(net, data, progress=True, **_fit_options(args) | {"known_spread": 0})
    if inputs.is_for_people(args.out):
        print(f"\n{text_table(rounded_table(estimate._findings()))}\n", flush=True)
    else:
        _write(args.out, estimate.to_pandas())
    if args.mended:
        ends = ([str(net.labels[x]) for x in end] for end in net.edges.T)
        write_table(args.mended, ("source", "target", "weight"), zip(*ends, net.weights.tolist(), strict=True))
    if occupancy is not None:
        _write(args.occupancy, occupancy)
    if cross_validation is not None:
        inputs.say(text_table(cross_validation_table(cross_validation)))
        inputs.explain(cross_validation_sentence(cross_validation))
    for remark in estimate.remarks() if estimate.status <= Status.PARTIAL else ():
        if remark not in args.notes:
            inputs.explain(f"note: {remark}")
    if args.report:
        made = {"tol": args.tol, "inputs": args.inputs, "notes": args.notes, "command": args.typed}
        made["edits"] = mended and mended.edits
        jaxbc.write_report(
            args.report, net, estimate, data, occupancy=occupancy, cross_validation=cross_validation, **made
        )
    return int(estimate.status == Status.NOT_CONVERGED)


def _write(path: str | None, table: pd.DataFrame) -> None:
    """A workbook has no dates with a zone, so those are written as text with their offset."""
    zoned = [name for name in table.columns if getattr(table[name].iloc[0], "tzinfo", None)]
    write_table(path, table.columns, table.astype(dict.fromkeys(zoned, str)).itertuples(index=False))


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
        (args.by, not args.passages, "--by needs a log"),
        (args.end is not None, args.sightings, "--end needs --sightings"),
        (args.gap is not None or args.day_first is not None, args.visits, "--gap and the order of dates need --visits"),
        (
            args.rows or args.places or args.time_format or args.time_unit or args.duration_unit or args.timezone,
            args.visits,
            "--rows, --places, --time-format, the units and --timezone need --visits",
        ),
        (args.occupancy or args.cross_validate, args.visits, "--occupancy and --cross-validate need --visits"),
        (args.period is not None, args.occupancy, "--period needs --occupancy"),
        (args.cross_validate, args.method == "best", "--cross-validate needs --method best"),
        (
            args.max_draws is not None,
            args.visits and args.method == "best",
            "--max-draws needs --visits and --method best",
        ),
        (args.steps is not None or args.tol is not None, not args.visits, "--steps and --tol do not go with --visits"),
        (args.method == "least-squares", not args.visits, "--method least-squares does not take --visits"),
        (allows, args.method == "best", "--weight-spread, --known-spread and --stays need --method best"),
        (args.known_spread is not None, args.known, "--known-spread needs --known"),
        (args.stays is not None, not args.passages, "--stays needs a log"),
        (args.detection is not None, args.visits, "--detection needs --visits"),
        (args.mended, args.mend, "--mended needs --mend"),
        (args.mend or args.detection is not None, args.method == "best", "--mend and --detection need --method best"),
        *((args.mend, getattr(args, x) is None, f"--mend takes no --{x.replace('_', '-')}") for x in _NOT_OF_MEND),
    ):
        if given and not applies:
            raise InputError(message)


def _data(args: Namespace, net: Network) -> Data:
    options = inputs.table_options(args)
    if args.visits:
        said = Options.checked(columns=dict(args.column), **{name: getattr(args, name) for name in _OF_VISITS})
        with inputs.explaining_errors():
            visits, summary = load_visits(args.visits, net, said, args.places, args.by, inputs.dialect(args))
        if args.period is not None:  # refused now, and not after the fit
            length("--period", args.period, visits._records.scale)  # type: ignore[union-attr]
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
    options |= {"end": args.end, "horizon": args.steps, "by": args.by, "strict": not args.mend}
    log = jaxbc.read_sightings(args.sightings, net, **options)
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


def _prior(args: Namespace) -> jaxbc.Prior | bool:
    return not args.no_prior and jaxbc.Prior(args.prior_ratio, args.prior_spread)


def _fit_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``reconstruct``."""
    return {
        "prior": _prior(args),
        "restarts": args.restarts,
        "weight_spread": args.weight_spread,
        "known_spread": args.known_spread or 0,
        "stays": args.stays,
        "detection": args.detection,
        "key": jax.random.key(whole_number("--seed", args.seed, 0, 2**63 - 1)),
        **{name: limit for name in ("max_iterations", "max_draws") if (limit := getattr(args, name)) is not None},
    }


def _solve(args: Namespace, net: Network, known: Float[np.ndarray, "b"] | None, data: Any, bar: tqdm) -> Estimate:
    if args.method == "direct":
        is_stated = args.prior or _prior(args) != jaxbc.Prior()
        return jaxbc.direct(net, known, data, args.tol, prior=_prior(args) if is_stated else None, refine=args.refine)
    if args.method == "least-squares":
        options: dict[str, Any] = {} if args.max_iterations is None else {"max_iterations": args.max_iterations}
        return jaxbc.least_squares(net, known, data, verdicts=args.verdicts or "own", **options)

    def progress(iterations: int, deviance: float) -> None:
        bar.set_postfix_str(f"{iterations} iterations, deviance {deviance:,.1f}", refresh=False)

    return jaxbc.reconstruct(net, known, data, progress=progress, **_fit_options(args))
