"""The one way to give a computation a batching or a derivative of its own.

It is a primitive that holds a function, its derivative and a way to map over a batch. ``vmap`` maps both alike, so
they always agree on which results have a batch axis. JAX's own decorators cannot promise that:

- ``custom_vmap`` cannot be transposed, and ``custom_jvp`` around it trusts the batch axes of one of its two functions.
- JAX 0.10 drops a ``custom_jvp``, and so a ``custom_root``, from a loop that it differentiates. A Hessian through
  ``scan`` then comes out as zero, without an error.

A function with rules takes every traced value as an argument, and closes over none.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxbc.numerics.guest import own_settings

Function = TypeVar("Function", bound=Callable[..., Any])
Tangents = Sequence[Array | None]
"""One for each array, and None where it stays fixed."""
Mapper = Callable[[Callable[..., Any], list[Array]], Any]
"""Applies a function to each member of a batch, given as arrays with the batch first."""
Change = Callable[[Callable[..., Any]], Any]
"""Gives the change of any function of the arguments, to first order, as they are perturbed."""


class Perturbation(NamedTuple):
    """The arrays among some arguments that move, and their tangents."""

    moving: list[Array]
    tangents: list[Array]
    arguments: Callable[[list[Array]], tuple[Any, ...]]
    """All the arguments, from the arrays that move."""

    def jvp(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """The value of a function of the arguments, and its tangent."""
        return jax.jvp(lambda moving: function(*self.arguments(moving)), (self.moving,), (self.tangents,))


class _Rules(NamedTuple):
    """On lists of arrays."""

    function: Callable[[Sequence[Array]], list[Array]]
    derivative: Callable[[Sequence[Array], Tangents], tuple[list[Array], Tangents]]
    mapper: Mapper


def _chosen(values: Sequence[Any], is_chosen: Sequence[bool]) -> list[Any]:
    return [x for x, chosen in zip(values, is_chosen, strict=True) if chosen]


def _replaced(values: Sequence[Any], is_chosen: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    source = iter(new)
    return [next(source) if chosen else x for x, chosen in zip(values, is_chosen, strict=True)]


def _unless_fixed(tangent: Any) -> Array | None:
    is_fixed = tangent is None or isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0
    return None if is_fixed else tangent


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], *, rules: _Rules, **_: Any) -> tuple[Any, Any]:
    """Every result, and every tangent, has the batch first."""
    is_mapped = [axis is not None for axis in axes]

    def mapped(function: Callable[..., Any], *lists: Tangents) -> Any:
        def one(*row: Any) -> Any:
            pairs = zip(lists, jax.tree.unflatten(tree, row), strict=True)
            return function(*(_replaced(every, is_mapped, own) for every, own in pairs))

        rows, tree = jax.tree.flatten([_chosen(x, is_mapped) for x in lists])
        return rules.mapper(one, rows)

    with own_settings():
        arrays = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True)]
        whole = _Rules(partial(mapped, rules.function), partial(mapped, rules.derivative), rules.mapper)
        results = _CALL.bind(*arrays, jaxpr=jax.make_jaxpr(whole.function)(arrays), rules=whole)
    return results, [0] * len(results)


def _differentiated(arrays: Sequence[Array], tangents: Sequence[Any], *, rules: _Rules, **_: Any) -> tuple[Any, Any]:
    with own_settings():
        results, changes = rules.derivative(arrays, [_unless_fixed(x) for x in tangents])
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [zero if change is None else change for change, zero in zip(changes, zeros, strict=True)]


def _evaluated(*arrays: Array, jaxpr: Any, **_: Any) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*arrays)


_CALL = Primitive("with_rules")
_CALL.multiple_results = True
_CALL.def_impl(_evaluated)
_CALL.def_effectful_abstract_eval(lambda *_, jaxpr, rules: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_CALL, mlir.lower_fun(_evaluated))
batching.primitive_batchers[_CALL] = _batched
ad.primitive_jvps[_CALL] = _differentiated


def side_by_side(function: Callable[..., Any], rows: list[Array]) -> Any:
    """The ``Mapper`` of JAX itself."""
    return jax.vmap(function)(*rows)


def with_rules(
    function: Function, mapper: Mapper = side_by_side, derivative: Callable[..., tuple[Any, Any]] | None = None
) -> Function:
    """``function``, which ``mapper`` takes through a batch.

    ``derivative(perturbation, *args)`` gives its value and its tangent, with None for a part that stays fixed. By
    default they are JAX's.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        result_tree: Any = jax.tree.structure(shapes)

        def flat_function(arrays: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(function(*jax.tree.unflatten(tree, arrays)))

        def flat_derivative(arrays: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
            moves = [x is not None for x in tangents]
            perturbation = Perturbation(
                moving=_chosen(arrays, moves),
                tangents=_chosen(tangents, moves),
                arguments=lambda moving: jax.tree.unflatten(tree, _replaced(arrays, moves, moving)),
            )
            args = jax.tree.unflatten(tree, arrays)
            value, tangent = perturbation.jvp(function) if derivative is None else derivative(perturbation, *args)
            return jax.tree.leaves(value), [_unless_fixed(x) for x in result_tree.flatten_up_to(tangent)]

        results = _CALL.bind(*leaves, jaxpr=jaxpr, rules=_Rules(flat_function, flat_derivative, mapper))
        return jax.tree.unflatten(result_tree, results)

    return call  # type: ignore[return-value]


def with_slope(slope: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let ``slope(change, value, *args)`` give the tangent of a function, which is then never differentiated itself.

    The value comes from the function, rule and all. So a slope that is written in terms of it is right to every order.
    """

    def decorate(function: Function) -> Function:
        def derivative(perturbation: Perturbation, *args: Any) -> tuple[Any, Any]:
            value = ruled(*args)
            return value, slope(lambda other: perturbation.jvp(other)[1], value, *args)

        ruled = with_rules(function, derivative=derivative)
        return ruled

    return decorate


def differentiated_as(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function the derivatives of ``twin``, which has the same values but is slower."""
    return with_slope(lambda change, *_: change(twin))


def implicit_root(
    residual: Callable[[Any, Array], Array], solve: Callable[..., Array], given: Any, root: Array
) -> Array:
    """``root``, with the derivatives that keep ``residual(given, root)`` as it is:

        d root = -(d residual / d root)^-1 (d residual / d given) d given

    ``solve(given, operator, rhs)`` inverts the first of these, and must be differentiable in its turn.
    """

    def slope(change: Change, root: Array, given: Any, _: Array) -> Array:
        operator = jax.linearize(partial(residual, given), root)[1]
        return -solve(given, operator, change(lambda moved, _: residual(moved, root)))

    return with_slope(slope)(lambda _, root: root)(given, root)
