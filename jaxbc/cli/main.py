"""The entry point: arguments in, exit status out."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jaxbc.cli.arguments import parse
from jaxbc.errors import ConvergenceWarning, InputError, InputWarning, MisfitWarning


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
            return import_module(f"jaxbc.cli.{args.command}").run(args)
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
