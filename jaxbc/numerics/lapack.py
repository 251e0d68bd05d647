"""Keeping a user's function from hanging in LAPACK.

On a CPU, a call for a batch of matrices hands parts of it to XLA's threads, and waits for them on one of those threads.
Once every thread waits so, the process hangs beyond the reach of Ctrl-C. A call for one matrix waits for nothing. Our
own factorisations are written that way. A user's are rewritten after ``vmap``, so all else stays side by side.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.lax import linalg

from jaxbc.numerics import guest, sharding
from jaxbc.numerics.arrays import Arguments, Result, is_plain
from jaxbc.numerics.rules import has_rules, one_by_one_on_cpu, with_rules

_CALLS_LAPACK = {x for x in vars(linalg).values() if isinstance(x, Primitive)} - {linalg.lu_pivots_to_permutation_p}


def _matrix_by_matrix(equation: JaxprEqn) -> JaxprEqn:
    """An operation with the same arguments and results."""
    shapes: list[Any] = [x.aval for x in equation.invars]
    batch_axes = max(x.ndim for x in shapes) - 2
    if batch_axes < 1:
        return equation

    def factorise(*operands: jax.Array) -> object:
        return equation.primitive.bind(*operands, **equation.params)

    looped = with_rules(factorise, partial(sharding.by_shard, one_by_one_on_cpu))
    for _ in range(batch_axes):
        looped = jax.vmap(looped)
    with equation.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(partial(sharding.unvarying, looped)))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _rewritten(outermost: Jaxpr) -> Jaxpr:
    """With the programs inside it, such as the bodies of loops. What holds no such call stays the same object."""

    def parameter(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return program(value)
        if isinstance(value, ClosedJaxpr):
            return value if program(value.jaxpr) is value.jaxpr else value.replace(jaxpr=program(value.jaxpr))
        if not isinstance(value, tuple):
            return value
        parts = list(map(parameter, value))
        return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)

    def operation(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive in _CALLS_LAPACK:
            return _matrix_by_matrix(equation)
        if has_rules(equation):
            return equation
        params = {name: parameter(value) for name, value in equation.params.items()}
        return equation if _are_same(params.values(), equation.params.values()) else equation.replace(params=params)

    @cache
    def program(jaxpr: Jaxpr) -> Jaxpr:
        equations = list(map(operation, jaxpr.eqns))
        return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)

    return program(outermost)


def _are_same(ones: Any, others: Any) -> bool:
    return all(one is other for one, other in zip(ones, others, strict=True))


def without_deadlock(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A traceable function, in which a CPU factorises one matrix at a time."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if guest.is_debugging() and is_plain():  # JAX is seeking the cause, in the function itself
            return function(*args, **kwargs)
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        results = jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
