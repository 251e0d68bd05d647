"""The one way to give a computation a batching or a derivative of its own.

It is a primitive that holds a function, a way to map it over a batch, and a stand-in that JAX differentiates in its
place. ``vmap`` maps both alike, so they agree on which results have a batch axis. JAX's decorators cannot promise that:

- ``custom_vmap`` cannot be transposed, and ``custom_jvp`` around it trusts the batch axes of one of its two functions.
- JAX 0.10 drops a ``custom_jvp``, and so a ``custom_root``, from a loop that it differentiates. A Hessian through
  ``scan`` then comes out as zero, without an error.

A function with rules takes every traced value as an argument, and closes over none.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxbc.errors import InputError
from jaxbc.numerics.arrays import Result, Tree, concrete, is_float32
from jaxbc.numerics.guest import own_settings

Function = TypeVar("Function", bound=Callable[..., object])
Tangent: TypeAlias = Array | ad.Zero
Moving = Sequence[Array | None]
"""For each array, the copy in which a derivative is taken, or None if it stays fixed."""
Mapper = Callable[[Callable[..., Result], list[Array]], Result]
"""Applies a function to each member of a batch, given as arrays with the batch first. The function is a pytree, whose
leaves are the arrays that the members share."""
MOST_MATRICES = 2**18
"""In one call of a GPU's library. cuSOLVER refuses 2^20 eigenproblems of 32 rows, and 2^21 of 9."""


class _Rules(NamedTuple):
    """On lists of arrays."""

    function: Callable[[Sequence[Array]], list[Array]]
    stand_in: Callable[[Sequence[Array], Moving], tuple[list[Array], list[Array]]]
    mapper: Mapper
    outline: Callable[[Sequence[Array]], list[Array]] | None
    """What is traced for the shapes, if the function waits until it is run or compiled."""
    has_x64: bool
    """As when the function was called. A transformation may come later, and from outside ``jax.enable_x64``."""


def _mapped(mapper: Mapper, is_mapped: Sequence[bool], function: Callable[..., Result], *lists: Moving) -> Result:
    """A function of lists of arrays, on a batch that the arrays which are mapped have first."""

    def only(mapped: bool) -> list[Moving]:
        return [[x if has_rows == mapped else None for x, has_rows in zip(xs, is_mapped, strict=True)] for xs in lists]

    def member(shared: list[Moving], *row: Array) -> Result:
        return function(*map(_overlaid, shared, jax.tree.unflatten(tree, row)))

    rows, tree = jax.tree.flatten(only(mapped=True))
    return mapper(jax.tree_util.Partial(member, only(mapped=False)), rows)


def _overlaid(arrays: Moving, others: Moving) -> list[Array | None]:
    """The others, where there are any."""
    return [x if other is None else other for x, other in zip(arrays, others, strict=True)]


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], *, rules: _Rules, **_: object
) -> tuple[list[Array], list[int]]:
    """A batch has rules of the same kind, and each of its results has the batch first."""
    mapped = partial(_mapped, rules.mapper, [axis is not None for axis in axes])
    whole = rules._replace(
        function=partial(mapped, rules.function),
        stand_in=partial(mapped, rules.stand_in),
        outline=None if rules.outline is None else partial(mapped, rules.outline),
    )
    with own_settings(), jax.enable_x64(rules.has_x64):
        arrays = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True)]
        results = _CALL.bind(*arrays, jaxpr=jax.make_jaxpr(whole.outline or whole.function)(arrays), rules=whole)
    return results, [0] * len(results)


def _is_zero(tangent: Tangent) -> bool:
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


def require_precision(has_x64: bool) -> None:
    """Refuse a derivative that is taken under another setting than its function was called under."""
    if has_x64 == is_float32():
        raise InputError(
            "this call stands inside jax.enable_x64, and its derivative is taken from outside, where JAX would mix the "
            "two precisions; enter jax.enable_x64 around the whole transformation, or set jax_enable_x64"
        )


def _differentiated(
    arrays: Sequence[Array], tangents: Sequence[Tangent], *, rules: _Rules, **_: object
) -> tuple[list[Array], list[Tangent]]:
    require_precision(rules.has_x64)
    moving = [None if _is_zero(tangent) else x for x, tangent in zip(arrays, tangents, strict=True)]
    along = [None if _is_zero(tangent) else tangent for tangent in tangents]
    with own_settings():
        _, changes, results = jax.jvp(partial(rules.stand_in, arrays), (moving,), (along,), has_aux=True)
    return results, [ad.Zero(jax.typeof(x)) if _is_zero(x) else x for x in changes]


def _in_full(jaxpr: ClosedJaxpr, rules: _Rules) -> ClosedJaxpr:
    """The program of the function itself, and not of its outline."""
    if rules.outline is None:
        return jaxpr
    with own_settings(), jax.enable_x64(rules.has_x64):
        return jax.make_jaxpr(rules.function)(jaxpr.in_avals)


def has_rules(equation: JaxprEqn) -> bool:
    """Whether an operation is a call of a function with rules."""
    return equation.primitive is _CALL


def called_by(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation of any kind runs."""
    if has_rules(equation):
        return [_in_full(**equation.params).jaxpr]
    return list(jaxprs_in_params(equation.params))


def opened(function: Callable[[Tree], Tree], example: Tree) -> tuple[Callable[[list[Array], Tree], Tree], list[Array]]:
    """A function that keeps the shapes of its argument, as one of all that it closes over too; and those values."""
    traced = jax.make_jaxpr(function)(example)
    tree = jax.tree.structure(example)
    jaxpr = traced.jaxpr

    def of_all(given: list[Array], argument: Tree) -> Tree:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, given, *jax.tree.leaves(argument)))

    return of_all, [jnp.asarray(x) for x in traced.consts]


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """With all its arguments, but without the operations whose results are not used."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _evaluated(*arrays: Array, jaxpr: ClosedJaxpr, rules: _Rules) -> list[Array]:
    return jaxpr_as_fun(_in_full(jaxpr, rules))(*arrays)


def _lowered(context: mlir.LoweringRuleContext, *arrays: Any, jaxpr: ClosedJaxpr, rules: _Rules) -> Any:
    with jax.enable_x64(rules.has_x64):  # some of JAX's operations trace again as they are lowered
        return mlir.lower_fun(_evaluated)(context, *arrays, jaxpr=jaxpr, rules=rules)


_CALL = Primitive("with_rules")
_CALL.multiple_results = True
_CALL.def_impl(_evaluated)
_CALL.to_lojax = _evaluated  # type: ignore[method-assign]  # JAX expands its higher primitives after all transformations
_CALL.def_effectful_abstract_eval(lambda *_, jaxpr, rules: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_CALL, _lowered)
batching.primitive_batchers[_CALL] = _batched
ad.primitive_jvps[_CALL] = _differentiated


def side_by_side(function: Callable[..., Result], rows: list[Array]) -> Result:
    """The ``Mapper`` of JAX itself."""
    return jax.vmap(function)(*rows)


def one_by_one(function: Callable[..., Result], rows: list[Array]) -> Result:
    """The ``Mapper`` that loops."""
    return lax.map(lambda row: function(*row), rows)


def one_by_one_on_cpu(function: Callable[..., Result], rows: list[Array]) -> Result:
    """The ``Mapper`` for factorisations."""
    matrices_each = max(math.prod(rows[0].shape[1:-2]), 1)  # a member may be a batch itself
    in_parts = partial(lax.map, lambda row: function(*row), batch_size=max(MOST_MATRICES // matrices_each, 1))
    return lax.platform_dependent(rows, cpu=partial(one_by_one, function), default=in_parts)


def with_rules(
    function: Function,
    mapper: Mapper = side_by_side,
    stand_in: Callable[[tuple[Any, ...], tuple[Any, ...]], tuple[object, object]] | None = None,
    outline: Callable[..., object] | None = None,
) -> Function:
    """``function``, which ``mapper`` takes through a batch.

    ``stand_in(args, moved)`` gets the arguments twice, and returns two results. The derivative of the first in
    ``moved`` is the function's, and the second is its value. By default both are the function itself.

    ``outline`` is a cheap function with results of the same shapes. The function is then traced only when it is run or
    compiled, and so not at all if ``jit`` finds its results unused.
    """

    @wraps(function)
    def call(*args: object) -> object:
        leaves, tree = jax.tree.flatten(args)
        arguments = partial(jax.tree.unflatten, tree)

        def flat(of_trees: Callable[..., object], arrays: Moving) -> list[Array]:
            return jax.tree.leaves(of_trees(*arguments(arrays)))

        def flat_stand_in(arrays: Sequence[Array], moving: Moving) -> tuple[list[Array], list[Array]]:
            moved = arguments(_overlaid(arrays, moving))
            sloped, value = (function(*moved),) * 2 if stand_in is None else stand_in(arguments(arrays), moved)
            return jax.tree.leaves(sloped), jax.tree.leaves(value)

        jaxpr, shapes = jax.make_jaxpr(outline or function, return_shape=True)(*args)
        flat_outline = None if outline is None else partial(flat, outline)
        rules = _Rules(partial(flat, function), flat_stand_in, mapper, flat_outline, has_x64=not is_float32())
        results = _CALL.bind(*leaves, jaxpr=jaxpr, rules=rules)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call  # type: ignore[return-value]


def unbatched_on_cpu(function: Function) -> Function:
    """Under ``vmap``, take a batch of matrices one by one on a CPU, and ``MOST_MATRICES`` at a time elsewhere.

    Batched LAPACK calls can hang, as ``lapack.py`` explains, so every factorisation in this package goes through here.
    """
    return with_rules(function, one_by_one_on_cpu)


def with_slope(slope: Callable[[Any, tuple[Any, ...], tuple[Any, ...]], Any]) -> Callable[[Function], Function]:
    """Give a function the derivative that ``slope(value, args, moved)`` has in ``moved``, a copy of its arguments.

    The function is then never differentiated itself. The value comes from it, rule and all, so a slope that is written
    in terms of ``value`` and ``args`` is right to every order.
    """

    def decorate(function: Function) -> Function:
        def stand_in(args: tuple[Any, ...], moved: tuple[Any, ...]) -> tuple[object, object]:
            value = ruled(*args)
            return slope(value, args, moved), value

        ruled = with_rules(function, stand_in=stand_in)
        return ruled

    return decorate


def differentiated_as(twin: Callable[..., object]) -> Callable[[Function], Function]:
    """Give a function the derivatives of ``twin``, which has the same values but is slower."""
    return with_slope(lambda _, __, moved: twin(*moved))


def without_derivative(reason: str, values: Result) -> Result:
    """The same values. To differentiate them raises an ``InputError`` with the ``reason``."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(reason)

    return values if concrete(values) else with_rules(lambda same: same, stand_in=refuse)(values)


def implicit_root(residual: Callable[..., Array], solve: Callable[..., Array], given: object, root: Array) -> Array:
    """``root``, with the derivatives that keep ``residual(given, root)`` as it is:

        d root = -(d residual / d root)^-1 (d residual / d given) d given

    ``solve(given, operator, rhs)`` inverts the first of these, and must be differentiable in its turn.
    """

    def newton_step(root: Array, args: tuple[Any, ...], moved: tuple[Any, ...]) -> Array:
        operator = jax.linearize(partial(residual, args[0]), root)[1]
        return -solve(args[0], operator, residual(moved[0], root))

    return with_slope(newton_step)(lambda _, root: root)(given, root)
