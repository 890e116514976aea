"""Derivatives of quantities that a search finds, such as a leading root or a peak.

Differentiating the search itself can be wrong without any sign. But where the quantity is
stationary in what was searched for, its first derivative is that with the finding held fixed.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

Tree = TypeVar("Tree")
Point = TypeVar("Point")


def refuse_derivative(tree: Tree, message: str) -> Tree:
    """`tree` itself. Differentiating through it raises `NotImplementedError(message)`."""

    def refuse(*_: object) -> tuple[Tree, Tree]:
        raise NotImplementedError(message)

    same = jax.custom_jvp(lambda tree: tree)
    same.defjvp(refuse)
    return same(tree)


def envelope(
    value: Callable[[Tree], Array],
    anchor: Callable[[Tree], Point],
    held: Callable[[Point, Tree], Array],
    name: str,
) -> Callable[[Tree], Array]:
    """`value`, with the first derivative of `held(anchor(x), x)` in its second argument alone.

    A second derivative would need the anchor's own, and raises an error that uses `name`.
    """
    function = jax.custom_jvp(lambda x: value(x))

    @function.defjvp
    def first_order(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Array, Array]:
        x = refuse_derivative(
            primals[0], f"{name} has a first derivative only: take differences of its gradient."
        )
        return value(x), jax.jvp(functools.partial(held, anchor(x)), (x,), tangents)[1]

    return function
