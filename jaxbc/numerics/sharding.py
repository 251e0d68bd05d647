"""Running on a mesh of devices.

JAX types each array by how it is spread over a mesh. Loops that start from a constant, here and inside optax and
``jax.random``, break those types. So the core runs on each device's own share with the types switched off: its
share of a batch of problems, or of the blocks of one large problem.
"""

from collections.abc import Callable, Hashable
from functools import partial

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbc.numerics import devices
from jaxbc.numerics.arrays import Result, Tree
from jaxbc.numerics.rules import Mapper


def by_shard(mapper: Mapper, function: Callable[..., Result], rows: list[Array]) -> Result:
    """Let ``mapper`` take each device's share of the rows, if their type says that they are split."""
    for sharding in (jax.typeof(x).sharding for x in rows):
        if sharding.spec[0] is not None:
            split = PartitionSpec(sharding.spec[0])
            specs = PartitionSpec(), split
            with jax.sharding.use_abstract_mesh(sharding.mesh):
                own_share = jax.shard_map(mapper, mesh=sharding.mesh, in_specs=specs, out_specs=split, check_vma=False)
                return own_share(*jax.sharding.reshard((function, rows), specs))
    return mapper(function, rows)


def _varying(tree: object) -> frozenset[Hashable]:
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)))


def _marked(x: Array, axes: frozenset[Hashable]) -> Array:
    """A value that all devices share, as one that varies. Its gradient is the sum over them."""
    missing = tuple(axes - _varying(x))
    return lax.pcast(x, missing, to="varying") if missing else x


def _retyped(tree: Tree, axes: frozenset[Hashable]) -> Tree:
    """The same values, said to vary over just these axes. JAX casts one way alone, and its transpose would sum."""
    return jax.tree.map(partial(_RETYPE.bind, mesh=jax.sharding.get_abstract_mesh(), axes=axes), tree)


def _new_type(
    x: jax.core.ShapedArray, *, mesh: jax.sharding.AbstractMesh, axes: frozenset[Hashable]
) -> jax.core.ShapedArray:
    return x.update(sharding=x.sharding.update(mesh=mesh), manual_axis_type=x.manual_axis_type.update(varying=axes))


_RETYPE = Primitive("retype")
_RETYPE.def_impl(lambda x, **_: x)
_RETYPE.def_abstract_eval(_new_type)
mlir.register_lowering(_RETYPE, lambda _, x, **__: [x])
batching.defvectorized(_RETYPE)
ad.deflinear2(_RETYPE, lambda cotangent, x, **_: [_retyped(cotangent, x.aval.manual_axis_type.varying)])


def unvarying(function: Callable[..., Result], *args: object) -> Result:
    """Inside ``shard_map``, call ``function`` as if on one device. Its results vary as its arguments do."""
    if not (axes := _varying(args)):
        return function(*args)
    marked = jax.tree.map(partial(_marked, axes=axes), args)
    return _retyped(function(*_retyped(marked, frozenset())), axes)


def on_mesh(function: Callable[..., Result], *args: object) -> Result:
    """Call ``function`` on its arguments' mesh."""
    for mesh in (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)):
        if mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
            with jax.sharding.use_abstract_mesh(mesh):
                return function(*args)
    return function(*args)


def untyped(function: Callable[..., Result], *args: object) -> Result:
    """Call ``function``, and leave it to the compiler to spread its work over the mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function(*args)
    return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def block_mesh(blocks: int) -> Mesh | None:
    """This process's devices, up to one for each block; None if that is one."""
    chosen = devices.local()[:blocks]
    return Mesh(np.array(chosen), ("blocks",)) if len(chosen) > 1 else None


def replicated(tree: Tree, mesh: Mesh) -> Tree:
    """Place concrete values on every device of the mesh."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def summed(add: Callable[..., Tree], given: tuple[object, ...], zero: Tree, blocks: int, mesh: Mesh | None) -> Tree:
    """The sum of what ``add(*given, total, block)`` adds for each block. The devices of a mesh take blocks in turn."""
    if blocks == 1:
        return add(*given, zero, 0)
    if mesh is None:
        return lax.fori_loop(0, blocks, lambda block, total: add(*given, total, block), zero)

    def own_share(given: tuple[object, ...], zero: Tree) -> Tree:
        first = lax.axis_index("blocks").astype(int)
        turns = -((first - blocks) // mesh.size)
        own = lax.fori_loop(0, turns, lambda k, total: add(*given, total, first + k * mesh.size), zero)
        return lax.psum(own, "blocks")

    whole = PartitionSpec()
    return jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(given, zero)
