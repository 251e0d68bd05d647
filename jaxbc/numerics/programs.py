"""How code is run, in a plain call and in a traced one.

Traced, everything becomes one program. A plain call runs the same code as several small programs, which Python joins.
They are shared by all networks of a size, only those with real work are optimised, and between them Ctrl-C is obeyed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Int

from jaxbc.numerics import devices, memory, sharding, store
from jaxbc.numerics.arrays import Arguments, Flag, Result, Tree, concrete, even_parts, gated, is_plain, take_rows
from jaxbc.numerics.gates import guarded
from jaxbc.numerics.guest import SMALL
from jaxbc.numerics.rules import one_by_one, opened, side_by_side, with_rules

Check = Callable[..., Int[Array, ""]]
"""A code for what is wrong with the arguments of a function, or 0."""
Static = tuple[tuple[str, Hashable], ...]
NARROWER = 16
"""So many times fewer lanes take the last problems. The slowest fit of a batch needs up to 20 times the usual steps."""
FULL = 2**25
"""With so many numbers in its data and states, a batch keeps a GPU busy. A pass over fewer takes as long as its
launches do, so a narrower one would gain nothing, and it takes as long again to compile."""


class Stage(NamedTuple):
    """One kind of step. No problem waits for two stages at once."""

    waits: Callable[[Any], Bool[Array, ""]]
    step: Callable[..., Any]


class Closure(ABC):
    """A pytree with traced values in its static part. A function with rules must get those as arguments."""

    @abstractmethod
    def opened(self) -> object:
        """The same, with them as leaves."""


def _is_closure(value: object) -> bool:
    return isinstance(value, Closure)


def run(
    function: Callable[..., Result],
    *args: object,
    chunk: int | None = 1,
    check: Check | None = None,
    outline: Callable[..., Result] | None = None,
    **static: Hashable,
) -> Result:
    """The way in for a traceable public function. ``function`` packs its arguments into slots, and calls programs.

    Under ``vmap`` a CPU works through the batch ``chunk`` problems at a time, so that each stays in cache. Other
    devices, and a CPU if ``chunk`` is None, take as many as their memory allows. With a ``check``, ``function`` gets
    its code as ``status``, and arguments that fail it get a gradient of zero. Concrete ones have been refused before.
    With an ``outline``, which gives results of the same shapes, it is traced only if its results are used.
    """
    if not is_plain(args):
        args = jax.tree.map(lambda x: x.opened() if _is_closure(x) else x, args, is_leaf=_is_closure)
        mapping = chunk if devices.is_cpu() else None, devices.chunk_bytes()
        return sharding.on_mesh(partial(_whole, function, check, outline, mapping, tuple(static.items())), *args)
    verdict = {} if check is None else {"status": np.int32(0)}
    return jax.device_put(function(*args, **verdict, **static))


def program(
    *static: str, bookkeeping: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``jit`` with the ``static`` argument names, and quick to compile for small, concrete arguments on a CPU."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        usual = store.jitted(*static)(function)
        quick = store.jitted(*static, options=store.UNOPTIMISED if bookkeeping else store.QUICK)(function)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            is_small = all(getattr(x, "size", 1) <= SMALL for x in leaves)
            return (quick if is_small and devices.is_cpu() and is_plain(leaves) else usual)(*args, **kwargs)

        return call

    return decorate


def branch(first: Flag | bool, one: Callable[[], Result], other: Callable[[], Result]) -> Result:
    """``lax.cond``."""
    if not concrete(first):
        return lax.cond(first, one, other)
    return one() if first else other()


def work_through(stages: Sequence[Stage], state: Result, watch: Callable[[Result], None] = lambda _: None) -> Result:
    """Take steps until the state waits for no stage. In a plain call, ``watch`` sees the state after each."""
    if not concrete(state):
        return pooled_loop(stages, state)
    while stage := next((stage for stage in stages if stage.waits(state)), None):
        state = stage.step(state)
        watch(state)
    return state


def _in_chunks(chunk: int | None, room: float, function: Callable[..., Result], rows: list[Array]) -> Result:
    size = len(rows[0])
    if not size:
        return side_by_side(function, rows)
    if chunk is None:
        one = jax.make_jaxpr(function)(*(x[0] for x in rows))
        chunk = max(int(room / memory.working_bytes(one.jaxpr)), 1)
        if chunk >= size:
            return side_by_side(function, rows)
    if chunk == 1:
        return one_by_one(function, rows)
    chunks, width = even_parts(size, chunk)

    def split(x: Array) -> Array:
        padding = [(0, chunks * width - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, width, *x.shape[1:])

    results = lax.map(partial(side_by_side, function), [split(x) for x in rows])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], results)


@store.jitted("function", "check", "outline", "mapping", "static")
def _whole(
    function: Callable[..., Result],
    check: Check | None,
    outline: Callable[..., Result] | None,
    mapping: tuple[int | None, float],
    static: Static,
    *args: object,
) -> Result:
    """One program, which is safe under ``vmap`` and ``shard_map``."""

    @jax.jit
    def checked(*args: object) -> Result:
        verdict = {} if check is None else {"status": check(*args)}
        return function(*args, **verdict, **dict(static))

    def behind_gate(args: tuple[Any, ...], moved: tuple[Any, ...]) -> tuple[Result, Result]:
        """The NaN of a member that is bad or fails would else reach the gradient of all that the batch shares."""
        if check is not None:
            is_open = check(*args) == 0
            moved = jax.tree.map(lambda fixed, x: x if x is fixed else gated(is_open, x), args, moved)
        result = guarded(partial(sharding.untyped, checked), args, moved)
        return result, result

    mapper = partial(sharding.by_shard, partial(_in_chunks, *mapping))
    return sharding.unvarying(with_rules(checked, mapper, behind_gate, outline), *args)


def pooled_loop(stages: Sequence[Stage], state: Tree) -> Tree:
    """The traced ``work_through``, in which under ``vmap`` a slow problem holds up no other. It has no derivative.

    JAX's own rule runs every problem of a batch until the last has ended, and through both sides of every branch. Here
    each pass gathers all problems that wait for one stage, takes them through it side by side, and puts them back. A
    pass has a lane for each problem of the batch, until so few are left that a narrow one holds them all.
    """
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    steps, given = zip(*(opened(stage.step, state) for stage in stages), strict=True)
    return _loop(tuple(map(Stage, (stage.waits for stage in stages), steps)), None)(list(given), state)


def _inner_size(state: Any, has_outer: Any) -> int:
    """The size of a batch of states, whose arrays may have the axis of an outer batch in front."""
    axis = 1 if jax.tree.leaves(has_outer)[0] else 0
    return jax.tree.leaves(state)[0].shape[axis]


def _loop(stages: tuple[Stage, ...], own: Any) -> Callable[[Any, Tree], Tree]:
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


def _alone(stages: tuple[Stage, ...], given: list[list[Array]], state: Tree) -> Tree:
    def each_in_turn(now: Tree) -> Tree:
        for stage, values in zip(stages, given, strict=True):
            now = lax.while_loop(stage.waits, partial(stage.step, values), now)
        return now

    if len(stages) == 1:
        return each_in_turn(state)
    return lax.while_loop(lambda now: jnp.stack([stage.waits(now) for stage in stages]).any(), each_in_turn, state)


def _pooled(stages: tuple[Stage, ...], own: list[list[bool]], given: list[list[Array]], state: Tree) -> Tree:
    size = len(jax.tree.leaves(state)[0])

    def one_pass(k: int, lanes: int, now: Tree) -> Tree:
        """Spare lanes repeat the first problem, so that their inner loops end with it."""
        (chosen,) = jnp.nonzero(jax.vmap(stages[k].waits)(now), size=lanes, fill_value=size)
        take = partial(take_rows, rows=jnp.where(chosen < size, chosen, chosen[0]))
        values = [take(x) if has else x for x, has in zip(given[k], own[k], strict=True)]
        moved = jax.vmap(stages[k].step, ([0 if has else None for has in own[k]], 0))(values, jax.tree.map(take, now))
        return jax.tree.map(lambda every, some: every.at[chosen].set(some, mode="drop"), now, moved)

    def passes(lanes: int, left: int, first: Tree) -> Tree:
        """Until no more than ``left`` problems go on."""

        def longest_queue(now: Tree) -> Array:
            """The stage that most problems wait for, or -1 at the end."""
            queues = jnp.stack([jax.vmap(stage.waits)(now).sum() for stage in stages])
            return jnp.where(queues.sum() > left, queues.argmax(), -1)

        def is_due(k: int, now: Tree) -> Array:
            return longest_queue(now) == k

        def each_in_turn(now: Tree) -> Tree:
            """Loops update the batch in place, where branches would copy it."""
            for k in range(len(stages)):
                now = lax.while_loop(partial(is_due, k), partial(one_pass, k, lanes), now)
            return now

        return lax.while_loop(lambda now: longest_queue(now) >= 0, each_in_turn, first)

    narrow = size // NARROWER
    if narrow and sum(x.size for x in jax.tree.leaves((given, state))) >= FULL:
        return passes(narrow, 0, passes(size, narrow, state))
    return passes(size, 0, state) if size else state
