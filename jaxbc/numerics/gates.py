"""Keeping a member of a batch out of the gradient that the batch shares.

A member that is masked out of a loss gets cotangents of zero. But zero times an infinite slope is NaN, and one NaN
spoils the sum over the batch. So on the way back, the results of a call say whether any of them is in use. If none is,
its arguments get zero in place of what is not finite. A member that is in use keeps its NaN, since that is the truth.

The word travels in a token, which is zero in value and leads from the arguments to the results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbc.numerics.arrays import Result, is_float32
from jaxbc.numerics.guest import own_settings
from jaxbc.numerics.rules import Tangent, require_precision

Rule = Callable[[Array, Array], tuple[Array, Array]]
"""From an array and a token of its shape to the same, entry by entry."""


def _same(x: Array, token: Array) -> tuple[Array, Array]:
    return x, token


def _report_use(cotangent: Array, _: Array) -> tuple[Array, Array]:
    return cotangent, (cotangent != 0).astype(cotangent.dtype)


def _drop_unless_used(cotangent: Array, uses: Array) -> tuple[Array, Array]:
    return jnp.where((uses > 0) | jnp.isfinite(cotangent), cotangent, 0), uses


def _evaluated(x: Array, token: Array, *, forward: Rule, **_: object) -> tuple[Array, Array]:
    with own_settings():
        return forward(x, token)


def _differentiated(arrays: Sequence[Array], tangents: Sequence[Tangent], **rules: Any) -> tuple[Any, Any]:
    if rules["forward"] is not _same:  # a derivative of the way back
        return jax.jvp(lambda *x: _evaluated(*x, **rules), tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))
    if isinstance(tangents[0], ad.Zero):
        return _GATE.bind(*arrays, **rules), tangents
    return _GATE.bind(*arrays, **rules), _GATE.bind(*map(ad.instantiate_zeros, tangents), **rules)


def _transposed(cotangents: Sequence[Tangent], *arrays: object, forward: Rule, backward: Rule, has_x64: bool) -> Any:
    require_precision(has_x64)
    if not isinstance(cotangents[0], ad.Zero):
        cotangents = _GATE.bind(
            *map(ad.instantiate_zeros, cotangents), forward=backward, backward=forward, has_x64=has_x64
        )
    return [cotangent if ad.is_undefined_primal(x) else None for cotangent, x in zip(cotangents, arrays, strict=True)]


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **rules: Any) -> tuple[Any, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    rows = (batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes, strict=True))
    return _GATE.bind(*rows, **rules), [0, 0]


_GATE = Primitive("gate")
"""The identity, with another rule as its transpose."""
_GATE.multiple_results = True
_GATE.def_impl(_evaluated)
_GATE.def_abstract_eval(lambda x, token, **_: (x, token))
mlir.register_lowering(_GATE, mlir.lower_fun(_evaluated))
batching.primitive_batchers[_GATE] = _batched
ad.primitive_jvps[_GATE] = _differentiated
ad.primitive_transposes[_GATE] = _transposed


def _gate(x: Array, token: Array, backward: Rule) -> tuple[Array, Array]:
    return _GATE.bind(x, token, forward=_same, backward=backward, has_x64=not is_float32())


def guarded(function: Callable[..., Result], fixed: tuple[Any, ...], moved: tuple[Any, ...]) -> Result:
    """``function(*moved)``, for a derivative in those arguments that are not ``fixed``.

    A result that holds a NaN, as that of a failed member does, never counts as in use.
    """
    tokens = [jnp.zeros(())]

    def entering(constant: Array, x: Array) -> Array:
        if x is constant:
            return x
        x, token = _gate(x, jnp.zeros_like(x), _drop_unless_used)
        tokens.append(token.sum())
        return x

    def leaving(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return _gate(x, jnp.where(jnp.isfinite(x).all(), token, jnp.zeros_like(x)), _report_use)[0]

    arguments = jax.tree.map(entering, fixed, moved)
    token = sum(tokens)
    return jax.tree.map(leaving, function(*arguments))
