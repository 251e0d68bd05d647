"""Running on a mesh of devices.

JAX types each array by how it is spread over a mesh. Loops that start from a constant, here and inside optax and
``jax.random``, break those types. So the core runs on each device's own share with the types switched off: its
share of a batch of problems, or of the blocks of one large problem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbc.numerics import devices


def by_shard(function: Callable[[Any, Any], Any], common: list[Any], rows: list[Any]) -> Any:
    """Call ``function(common, rows)`` on each device's share of the rows, if their type says that they are split."""
    for sharding in (jax.typeof(x).sharding for x in rows):
        if sharding.spec[0] is not None:
            split = PartitionSpec(sharding.spec[0])
            specs: Any = {"in_specs": (PartitionSpec(), split), "out_specs": split}
            with jax.sharding.use_abstract_mesh(sharding.mesh):
                rows = jax.sharding.reshard(rows, split)
                return jax.shard_map(function, mesh=sharding.mesh, check_vma=False, **specs)(common, rows)
    return function(common, rows)


def _varying(tree: Any) -> frozenset[Any]:
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)))


def _marked(tree: Any, axes: frozenset[Any]) -> Any:
    def mark(x: Any) -> Any:
        missing = () if x.dtype == jax.dtypes.float0 else tuple(axes - _varying(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(mark, tree)


_UNMARK = Primitive("unmark")
"""The identity, which forgets that a value varies over the devices. JAX has a cast for the other way alone."""
_UNMARK.def_impl(lambda x: x)
_UNMARK.def_abstract_eval(lambda x: x.update(manual_axis_type=x.manual_axis_type.update(varying=frozenset())))
mlir.register_lowering(_UNMARK, lambda _, x: [x])
batching.primitive_batchers[_UNMARK] = lambda values, axes: (_UNMARK.bind(*values), axes[0])


def _unmarked(tree: Any) -> Any:
    return jax.tree.map(lambda x: _UNMARK.bind(x) if _varying(x) else x, tree)


def _cast(there: Callable[[Any], Any], back: Callable[[Any], Any], tree: Any) -> Any:
    """A change of type alone. JAX's own transpose of it would sum over the devices."""
    cast = jax.custom_vjp(lambda x: there(x))
    cast.defvjp(lambda x: (cast(x), None), lambda _, cotangent: (_cast(back, there, cotangent),))
    return cast(tree)


def on_mesh(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` on its arguments' mesh. Inside ``shard_map``, its results vary as its arguments do."""
    if axes := _varying(args):
        mark = partial(_marked, axes=axes)
        return _cast(mark, _unmarked, function(*_cast(_unmarked, mark, mark(jax.tree.map(jnp.asarray, args)))))
    for mesh in (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)):
        if mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
            with jax.sharding.use_abstract_mesh(mesh):
                return function(*args)
    return function(*args)


def untyped(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function``, and leave it to the compiler to spread its work over the mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function(*args)
    return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def block_mesh(blocks: int) -> Mesh | None:
    """This process's devices, up to one for each block; None if that is one."""
    chosen = devices.local()[:blocks]
    return Mesh(np.array(chosen), ("blocks",)) if len(chosen) > 1 else None


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Place concrete values on every device of the mesh, or else on the default one."""
    return jax.device_put(tree, None if mesh is None else NamedSharding(mesh, PartitionSpec()))


def summed(add: Callable[..., Any], given: tuple[Any, ...], zero: Any, blocks: int, mesh: Mesh | None) -> Any:
    """The sum of what ``add(*given, total, block)`` adds for each block. The devices of a mesh take blocks in turn."""
    if blocks == 1:
        return add(*given, zero, 0)
    if mesh is None:
        return lax.fori_loop(0, blocks, lambda block, total: add(*given, total, block), zero)

    def own_share(given: tuple[Any, ...], zero: Any) -> Any:
        first = lax.axis_index("blocks").astype(int)
        turns = -((first - blocks) // mesh.size)
        own = lax.fori_loop(0, turns, lambda k, total: add(*given, total, first + k * mesh.size), zero)
        return lax.psum(own, "blocks")

    whole = PartitionSpec()
    return jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(given, zero)
