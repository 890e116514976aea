"""Small array operations, written in the forms that XLA compiles or runs quickest."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Values = Array | np.ndarray
"""JAX's arrays in the core, and NumPy's in a fitted model."""
Alike = TypeVar("Alike", bound=Values)
"""Either kind of array, where a result is of its argument's kind."""
Index = Array | int


def choose(condition: ArrayLike, first: Tree, second: Tree) -> Tree:
    """`first` if `condition` holds, else `second`, leaf by leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def replace(array: Array, index: Index, value: Array) -> Array:
    """`array.at[index].set(value)`, without the bounds checks of a scatter."""
    if isinstance(index, int):  # A selection fuses with the steps around it.
        return jnp.where(by_row(np.arange(len(array)) == index, array), value[None], array)
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def diagonal(array: Array) -> Array:
    """`array[i, ..., i]`, without a gather."""
    on_diagonal = jnp.expand_dims(jnp.eye(len(array), dtype=bool), range(1, array.ndim - 1))
    return jnp.sum(jnp.where(on_diagonal, array, 0), axis=-1)


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """`top / bottom`, or 0 where `bottom` is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def by_row(values: Alike, like: Values) -> Alike:
    """One value per row, shaped to broadcast against `like`."""
    return cast(Alike, values.reshape(len(values), *[1] * (like.ndim - 1)))


def flatten(rows: Alike) -> Alike:
    """Each row as a vector."""
    return cast(Alike, rows.reshape(len(rows), math.prod(rows.shape[1:])))


def mode_product(rows: Alike, matrix: Values, mode: int) -> Alike:
    """Multiply one mode of each row of `rows`, shape `(n, p...)`, by `matrix`."""
    moved = rows.swapaxes(mode + 1, -1)
    product = moved.reshape(-1, moved.shape[-1]) @ matrix.T
    return cast(Alike, product.reshape((*moved.shape[:-1], len(matrix))).swapaxes(mode + 1, -1))


def total(parts: Sequence[Alike]) -> Alike:
    """The sum of one array or more."""
    return functools.reduce(operator.add, parts)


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
