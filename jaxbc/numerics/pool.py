"""Loops in which, under ``vmap``, a slow problem does not hold up the rest.

JAX's own rule runs every problem of a batch until the last has ended, and through both sides of every branch. Here
each pass gathers all problems that wait for one stage, takes them through it side by side, and puts them back. A pass
has a lane for each problem of the batch, until so few are left that a narrow one holds them all.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from jaxbc.numerics.arrays import take_rows
from jaxbc.numerics.rules import opened

State = TypeVar("State")

NARROWER = 16
"""So many times fewer lanes take the last problems. The slowest fit of a batch needs up to 20 times the usual steps."""
FULL = 2**25
"""With so many numbers in its data and states, a batch keeps a GPU busy. A pass over fewer takes as long as its
launches do, so a narrower one would gain nothing, and it takes as long again to compile."""


class Stage(NamedTuple):
    """One kind of step. No problem waits for two stages at once."""

    waits: Callable[[Any], Bool[Array, ""]]
    step: Callable[..., Any]


def pooled_loop(stages: Sequence[Stage], state: State) -> State:
    """Take steps until the state waits for no stage. It has no derivative."""
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    steps, given = zip(*(opened(stage.step, state) for stage in stages), strict=True)
    return _loop(tuple(map(Stage, (stage.waits for stage in stages), steps)), None)(list(given), state)


def _inner_size(state: Any, has_outer: Any) -> int:
    """The size of a batch of states, whose arrays may have the axis of an outer batch in front."""
    axis = 1 if jax.tree.leaves(has_outer)[0] else 0
    return jax.tree.leaves(state)[0].shape[axis]


def _loop(stages: tuple[Stage, ...], own: Any) -> Callable[[Any, State], State]:
    """For one problem if ``own`` is None. Otherwise for a batch, and ``own`` marks the given values with a row each."""
    loop = custom_vmap(partial(_alone, stages) if own is None else partial(_pooled, stages, own))

    @loop.def_vmap
    def rule(size: int, batched: list[Any], given: Any, state: Any) -> tuple[Any, Any]:
        """Batches of batches become one."""
        inner = () if own is None else (_inner_size(state, batched[1]),)

        def rows(x: Array, has_outer: bool, has_inner: bool = True) -> Array:
            x = x if has_outer else x[None]
            x = x[:, None] if inner and not has_inner else x
            shape = x.shape[1 + len(inner) :]
            return lax.collapse(jnp.broadcast_to(x, (size, *inner, *shape)), 0, 1 + len(inner))

        before = jax.tree.map(lambda _: False, given) if own is None else own
        given = jax.tree.map(lambda x, *has: rows(x, *has) if any(has) else x, given, batched[0], before)
        last = _loop(stages, jax.tree.map(max, batched[0], before))(given, jax.tree.map(rows, state, batched[1]))
        return jax.tree.map(lambda x: x.reshape(size, *inner, *x.shape[1:]), last), jax.tree.map(lambda _: True, last)

    return loop


def _alone(stages: tuple[Stage, ...], given: list[list[Array]], state: State) -> State:
    def each_in_turn(now: State) -> State:
        for stage, values in zip(stages, given, strict=True):
            now = lax.while_loop(stage.waits, partial(stage.step, values), now)
        return now

    if len(stages) == 1:
        return each_in_turn(state)
    return lax.while_loop(lambda now: jnp.stack([stage.waits(now) for stage in stages]).any(), each_in_turn, state)


def _pooled(stages: tuple[Stage, ...], own: list[list[bool]], given: list[list[Array]], state: State) -> State:
    size = len(jax.tree.leaves(state)[0])

    def one_pass(k: int, lanes: int, now: State) -> State:
        """Spare lanes repeat the first problem, so that their inner loops end with it."""
        (chosen,) = jnp.nonzero(jax.vmap(stages[k].waits)(now), size=lanes, fill_value=size)
        take = partial(take_rows, rows=jnp.where(chosen < size, chosen, chosen[0]))
        values = [take(x) if has else x for x, has in zip(given[k], own[k], strict=True)]
        moved = jax.vmap(stages[k].step, ([0 if has else None for has in own[k]], 0))(values, jax.tree.map(take, now))
        return jax.tree.map(lambda every, some: every.at[chosen].set(some, mode="drop"), now, moved)

    def passes(lanes: int, left: int, first: State) -> State:
        """Until no more than ``left`` problems go on."""

        def longest_queue(now: State) -> Array:
            """The stage that most problems wait for, or -1 at the end."""
            queues = jnp.stack([jax.vmap(stage.waits)(now).sum() for stage in stages])
            return jnp.where(queues.sum() > left, queues.argmax(), -1)

        def is_due(k: int, now: State) -> Array:
            return longest_queue(now) == k

        def each_in_turn(now: State) -> State:
            """Loops update the batch in place, where branches would copy it."""
            for k in range(len(stages)):
                now = lax.while_loop(partial(is_due, k), partial(one_pass, k, lanes), now)
            return now

        return lax.while_loop(lambda now: longest_queue(now) >= 0, each_in_turn, first)

    narrow = size // NARROWER
    if narrow and sum(x.size for x in jax.tree.leaves((given, state))) >= FULL:
        return passes(narrow, 0, passes(size, narrow, state))
    return passes(size, 0, state) if size else state
