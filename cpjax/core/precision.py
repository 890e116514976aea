"""Floating-point policy of the core."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

P = ParamSpec("P")
R = TypeVar("R")
Tree = TypeVar("Tree")


def float_dtype(*trees: object) -> np.dtype:
    """The floating dtype that all these arrays fit in, also under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*jax.tree.leaves(trees), float)


def floats(tree: Tree) -> Tree:
    """Every array of `tree` in their common floating dtype."""
    dtype = float_dtype(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def as_dtype(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floating arrays in `dtype`. Masks and indices stay as they are."""

    def cast(leaf: ArrayLike) -> jax.Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(cast, tree)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Trace `function` with true float32 products, not the TPU's bfloat16 or the GPU's TF32."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return traced
