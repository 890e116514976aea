"""Fits under JAX's own ways to spread a batch: `shard_map`, and `vmap` over a sharded axis.

The members of a batch never exchange data, so each device can pool its own.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec

from cpjax.core.arrays import Tree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def within_shards(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, which has no collectives, in a form that `shard_map` accepts by default.

    `shard_map` tracks which values differ between devices, and refuses a loop whose state begins
    as a constant and then takes in data. So the arguments are passed off as constants, and the
    results are marked again. Neither step computes anything.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if jax.sharding.get_abstract_mesh().empty and (mesh := _explicit_mesh((args, kwargs))):
            with jax.sharding.use_abstract_mesh(mesh):  # Or constants would belong to no mesh.
                return function(*args, **kwargs)
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        axes = frozenset().union(*map(_varying, jax.tree.leaves((args, kwargs))))

        def as_constant(leaf: Array) -> Array:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            # The derivative in a shared argument is a sum over the devices, which this cast gives.
            leaf = jax.lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
            return _marked.bind(leaf, varying=frozenset())

        if not axes:
            return function(*args, **kwargs)
        given, named = jax.tree.map(as_constant, (args, kwargs))
        return jax.tree.map(
            lambda leaf: _marked.bind(leaf, varying=axes), function(*given, **named)
        )

    return wrapped


def pooled_by_device(function: Callable[[Tree], Result], given: Tree) -> Result:
    """`function(given)`, with no derivative. Under a `vmap` over an axis that is sharded
    explicitly, each device runs its share of the batch by itself."""
    if (mesh := _explicit_mesh(given)) is None:
        return function(given)
    whole = NamedSharding(mesh, PartitionSpec())
    mapped = custom_vmap(lambda given: jax.sharding.reshard(function(given), whole))

    @mapped.def_vmap
    def rule(size: int, batched: list[Tree], given: Tree) -> tuple[Result, Result]:
        pairs = zip(jax.tree.leaves(given), jax.tree.leaves(batched), strict=True)
        layouts = [jax.typeof(leaf).sharding for leaf, has_axis in pairs if has_axis]
        layout = next((one for one in layouts if one.spec and one.spec[0]), None)
        axes = jax.tree.map(lambda has: 0 if has else None, batched[0])
        each = jax.vmap(function, (axes,))
        if layout is not None:
            split = PartitionSpec(layout.spec[0])
            specs = jax.tree.map(lambda has: split if has else PartitionSpec(), batched[0])
            layouts = jax.tree.map(lambda spec: layout.update(spec=spec), specs)
            given = jax.sharding.reshard(given, layouts)
            each = jax.shard_map(
                each, mesh=layout.mesh, in_specs=(specs,), out_specs=split, check_vma=False
            )
        found = each(given)
        return found, jax.tree.map(lambda _: True, found)

    return mapped(given)


def _explicit_mesh(tree: object) -> AbstractMesh | None:
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in traced]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _varying(leaf: object) -> frozenset[str]:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if is_traced else frozenset()


def _retyped(x: jax.core.ShapedArray, varying: frozenset[str]) -> jax.core.ShapedArray:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return x.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=varying))


def _transposed(change: Array, x: ad.UndefinedPrimal, varying: frozenset[str]) -> list[Array]:
    return [_marked.bind(change, varying=x.aval.manual_axis_type.varying)]


_marked = Primitive("marked_varying")
_marked.def_impl(lambda x, varying: x)
_marked.def_abstract_eval(_retyped)
ad.deflinear2(_marked, _transposed)
batching.defvectorized(_marked)
mlir.register_lowering(_marked, lambda _, x, varying: [x])
