"""How much memory a traced function takes, without compiling it.

For the functions of this package it is within a factor of two of what XLA's compiler for GPUs reserves, as
``jaxbc benchmark --compile-only`` checks.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core
from jax.stages import Compiled

from jaxbc.numerics.rules import called_by, pruned

FREE = {"broadcast_in_dim", "iota"}
"""XLA computes their results where they are read, and stores none."""
INDEXING = {
    "add",
    "sub",
    "mul",
    "rem",
    "max",
    "and",
    "xor",
    "shift_left",
    "shift_right_logical",
    "convert_element_type",
}
"""The same holds for these on whole numbers, which are mostly indices."""
LOOPS = {"scan", "while"}


def _shape(variable: core.Var) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _bytes(variable: core.Var) -> int:
    dtype = getattr(variable.aval, "dtype", None)
    return 0 if dtype is None else math.prod(_shape(variable)) * dtype.itemsize


def _is_stored(operation: str, result: Any) -> bool:
    is_index = operation in INDEXING and not jnp.issubdtype(result.aval.dtype, jnp.inexact)
    return operation not in FREE and not is_index


def _variables(atoms: Sequence[core.Var | core.Literal]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _peak(jaxpr: core.Jaxpr, handed: Sequence[int] = ()) -> int:
    """The most that a function's values take at once, if each lives until its last use.

    ``handed`` gives for its last arguments the bytes that it may free, as its caller has no further use for them.
    """
    uses = Counter(_variables([*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]))
    alive = {x: size for x, size in zip(reversed(jaxpr.invars), reversed(handed), strict=False) if uses[x]}
    held = peak = sum(alive.values())
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        read = _variables(equation.invars)
        uses.subtract(read)
        freed = [alive.pop(x, 0) if isinstance(x, core.Var) and not uses[x] else 0 for x in equation.invars]
        made = {x: _bytes(x) for x in equation.outvars if uses[x] and _is_stored(name, x)}
        inner = called_by(equation)
        held -= sum(freed)
        if name in LOOPS:  # under ``vmap``, a scan's results are copied to bring the batch axis first
            during = max(sum(freed) + sum(made.values()) + max(map(_peak, inner)), 2 * sum(made.values()))
        elif inner:
            during = max(_peak(called, freed) for called in inner)
        elif all(_shape(x) in map(_shape, read) for x in made):  # it works in place
            during = 0
        else:
            during = sum(freed) + sum(made.values())
        peak = max(peak, held + during, held + sum(made.values()))
        alive |= made
        held += sum(made.values())
    return peak


def working_bytes(jaxpr: core.Jaxpr) -> int:
    """About the most that it takes for each member of a batch, with its arguments and results."""
    return max(sum(map(_bytes, jaxpr.invars)) + _peak(pruned(jaxpr)), 1)


def compiled_bytes(compiled: Compiled) -> int:
    """What the compiler has reserved on each device: arguments, results and scratch."""
    reserved: Any = compiled.memory_analysis()
    return reserved.argument_size_in_bytes + reserved.output_size_in_bytes + reserved.temp_size_in_bytes
