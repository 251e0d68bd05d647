"""``jaxbc plan`` and ``jaxbc check``."""

from argparse import Namespace

import jax
import numpy as np

import jaxbc
from jaxbc.basics.rounding import rough_percent, significant
from jaxbc.cli import inputs
from jaxbc.cli.inputs import require_outputs
from jaxbc.errors import InputError
from jaxbc.files.text.source import write_table
from jaxbc.forward.layout import Layout
from jaxbc.inverse.unknowns import typical_theta
from jaxbc.model.display import text_table


def plan(args: Namespace) -> int:
    """Write a row per vertex: whether to observe it, its predicted error and the data that it needs."""
    if not 0 < args.precision < 1:
        raise InputError(f"--precision is a relative error such as 0.01, not {args.precision}")
    require_outputs([args.out], [args.network, args.known], args.force)
    net, known = inputs.with_known(args, inputs.network(args), feasible=not args.weight_spread)
    graph = Layout.of(net, pad=False).graph(net.weights)
    learnt = None if known is None else float(np.exp(jax.jit(typical_theta)(graph, known)))
    prior = jaxbc.Prior(learnt if args.prior_ratio is None else args.prior_ratio, args.prior_spread)
    with inputs.ticking("planning") as bar:

        def progress(done: int, most: int) -> None:
            bar.set_postfix_str(f"choice {done} of at most {most}", refresh=False)

        chosen = jaxbc.choose_observed(
            net,
            args.count,
            args.steps,
            args.walks,
            candidates=args.candidates,
            prior=prior,
            progress=progress,
            weight_spread=args.weight_spread,
        )
        planned = net.with_observed(chosen)
        prediction = jaxbc.predict(
            planned,
            steps=args.steps,
            walks=args.walks,
            length=args.length,
            prior=prior,
            weight_spread=args.weight_spread,
        )

    unit, name = ("walks a pair", "walks_needed") if args.length is None else ("steps of log", "length_needed")
    each = prediction.needed(args.precision, each=True)
    overall = prediction.needed(args.precision)
    role = np.full(net.structure.size, "hidden", object)
    role[chosen] = "chosen"
    role[net.observed] = "kept"
    needed = [int(amount) if np.isfinite(amount) else np.inf for amount in each]
    header = "vertex", "role", "predicted_error", name
    errors = prediction.errors().tolist()
    if inputs.is_for_people(args.out):
        columns = map(str, net.labels), role, map(rough_percent, errors), (significant(x, 2) for x in each)
        print(text_table(dict(zip(header, map(list, columns), strict=True))), flush=True)
    else:
        write_table(args.out, header, zip(net.labels, role, errors, needed, strict=True))
    inputs.say(f"Observe {', '.join(repr(net.labels[x]) for x in chosen)}.")
    inputs.say(f"With {prediction.amount:,.0f} {unit}, the predicted error is {prediction.error():.2%}.")
    amount = (
        f"about {float(f'{overall:.2g}'):,.0f} {unit}"
        if np.isfinite(overall)
        else "more sensors or steps: no number of walks would do"
    )
    inputs.say(f"An error of {100 * args.precision:g}% needs {amount}.")
    if np.isinf(each).any():
        inputs.say(f"No number of walks would reach it at {net.structure.names(np.flatnonzero(np.isinf(each)))}.")
    return 0


def check(args: Namespace) -> int:
    """Print the explanation. A known mu below its degree is explained too, and is bad input."""
    if args.known is None and not args.observed:
        raise InputError("give the observed set with --known or --observed")
    net, known = inputs.with_known(args, inputs.network(args), feasible=False)
    with inputs.ticking("checking"):
        result = jaxbc.check(net, known, steps=args.steps, walks=args.walks, weight_spread=args.weight_spread)
    print(result)
    if result.below_degree.size and not args.weight_spread:
        raise InputError(f"{args.known}: mu is below the degree at {net.structure.names(result.below_degree)}")
    return 0
