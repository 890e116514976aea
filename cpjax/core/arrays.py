"""Small array operations, written in the forms that XLA compiles or runs quickest."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def choose(condition: ArrayLike, first: Tree, second: Tree) -> Tree:
    """`first` if `condition` holds, else `second`, leaf by leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def replace(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, without the bounds checks of a scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def diagonal(array: Array) -> Array:
    """`array[i, ..., i]`, without a gather."""
    on_diagonal = jnp.expand_dims(jnp.eye(len(array), dtype=bool), range(1, array.ndim - 1))
    return jnp.sum(jnp.where(on_diagonal, array, 0), axis=-1)


def draw(sampler: Callable[..., Array], key: Array, shape: tuple[int, ...]) -> Array:
    """A float32 sample. It is drawn flat, or the generator is unrolled over each short axis."""
    flat = sampler(key, shape=(math.prod(shape),), dtype=jnp.float32)
    return jax.lax.optimization_barrier(flat).reshape(shape)


@jax.custom_jvp
def tied(first: Array, second: Array) -> tuple[Array, Array]:
    """Both arrays, which XLA must take to depend on each other."""
    return jax.lax.optimization_barrier((first, second))


# JAX 0.12 cannot transpose a barrier if one of its tangents is a constant.
tied.defjvp(lambda primals, tangents: (tied(*primals), tangents))
