"""Loops in which a batch does not pay for its hardest member.

Under `vmap`, a plain `while_loop` runs every member until the slowest ends. These loops instead
gather the members that still have work into a pool of fixed width, and give a finished member's
place to the next. Each member gets the result that it would get alone.

A function that is passed to them must close over no array: everything goes through `data`.
"""

import functools
import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from cpjax.core.arrays import Tree, choose
from cpjax.core.devices import platform
from cpjax.core.precision import full_precision

Data = TypeVar("Data")

_NARROWEST_POOL = 8
_POOLS_IN_A_BATCH = 8  # Wider pools take fewer steps, but idle more while the last members end.
_STRAGGLER_SHARE = 8  # The last members move to a pool that is this many times narrower.


class Scored(Protocol):
    """A candidate, of which the lowest `error` is the best."""

    @property
    def error(self) -> Array: ...


Candidate = TypeVar("Candidate", bound=Scored)
_Search = tuple[Candidate, Array]  # The best so far, and the next index.


@custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any member: a branch on it stays a branch."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def pool_width(members: int) -> int:
    """How many members of a batch work side by side.

    An accelerator waits for each step, however wide. A CPU waits for memory as soon as the pool's
    data outgrow its cache.
    """
    share = 0 if platform() == "cpu" else math.ceil(members / _POOLS_IN_A_BATCH)
    return min(members, max(_NARROWEST_POOL, share))


def repeat(
    unfinished: Callable[[Tree, Data], Array],
    step: Callable[[Tree, Data], Tree],
    state: Tree,
    data: Data,
) -> Tree:
    """`while unfinished(state, data): state = step(state, data)`."""
    step = _traced_once(step)

    @custom_vmap
    def alone(state: Tree, data: Data) -> Tree:
        return jax.lax.while_loop(lambda s: unfinished(s, data), lambda s: step(s, data), state)

    @alone.def_vmap
    def pooled(size: int, batched: list, state: Tree, data: Data) -> tuple[Tree, Tree]:
        state, axes = _spread(state, batched[0], size), (0, _axes(batched[1]))
        pending = jax.vmap(unfinished, axes)

        def turn(width: int, leave: int, state: Tree) -> Tree:
            waiting = pending(state, data)
            members = _first(waiting, width)
            own = _take(data, members, batched[1])
            # While others wait, the pool is refilled as soon as half of it has finished.
            enough = jnp.where(_count(waiting) > width, width // 2, leave)

            def advance(pool: Tree) -> Tree:
                return jax.vmap(choose)(pending(pool, own), jax.vmap(step, axes)(pool, own), pool)

            pool = _take(state, members)
            pool = jax.lax.while_loop(lambda p: _count(pending(p, own)) > enough, advance, pool)
            return _put(state, members, pool)

        def more_than(leave: int, state: Tree) -> Array:
            return _count(pending(state, data)) > leave

        wide = pool_width(size)
        narrow = math.ceil(wide / _STRAGGLER_SHARE)
        for width, leave in [(wide, narrow), (narrow, 0)] if narrow > 1 else [(wide, 0)]:
            state = jax.lax.while_loop(
                functools.partial(more_than, leave),
                functools.partial(turn, width, leave),
                state,
            )
        return state, _all_batched(state)

    return alone(state, data)


def when(needed: Array, compute: Callable[[Data], Tree], otherwise: Tree, data: Data) -> Tree:
    """`compute(data) if needed else otherwise`."""
    compute = _traced_once(compute)

    @custom_vmap
    def alone(needed: Array, otherwise: Tree, data: Data) -> Tree:
        return jax.lax.cond(needed, lambda: compute(data), lambda: otherwise)

    @alone.def_vmap
    def pooled(size: int, batched: list, needed: Array, otherwise: Tree, data: Data) -> tuple:
        needed, otherwise = _spread((needed, otherwise), tuple(batched[:2]), size)
        width, queue = pool_width(size), _first(needed, size)

        # The loop counts down. If it tested the flags instead, the TPU compiler of JAX 0.10.2
        # would take them for an induction variable, and abort in analysing their update.
        def turn(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
            left, found = jnp.maximum(state[0] - width, 0), state[1]
            members = jax.lax.dynamic_slice_in_dim(queue, left, width)
            waiting, old = _take((needed, found), members)
            side_by_side = jax.vmap(compute, (_axes(batched[2]),), axis_size=width)
            new = jax.vmap(choose)(waiting, side_by_side(_take(data, members, batched[2])), old)
            return left, _put(found, members, new)

        found = jax.lax.while_loop(lambda state: state[0] > 0, turn, (_count(needed), otherwise))[1]
        return found, _all_batched(found)

    return alone(needed, otherwise, data)


def best_of(
    attempt: Callable[[Array, Data], Candidate],
    incumbent: Candidate,
    indices: tuple[Array, Array],
    good_enough: Array,
    data: Data,
) -> Candidate:
    """The best of `incumbent` and `attempt(i, data)` over `range(*indices)`, until `good_enough`.

    When a batch has fewer unfinished members than places in its pool, the spare places make their
    next attempts at once.
    """
    attempt = _traced_once(attempt)

    def unfinished(state: _Search, goal: tuple[Array, Array]) -> Array:
        return (state[1] < goal[0]) & (state[0].error > goal[1])

    @custom_vmap
    def alone(state: _Search, goal: tuple[Array, Array], data: Data) -> Candidate:
        def advance(state: _Search) -> _Search:
            best, found = state[0], attempt(state[1], data)
            return choose(found.error < best.error, found, best), state[1] + 1

        return jax.lax.while_loop(lambda state: unfinished(state, goal), advance, state)[0]

    @alone.def_vmap
    def pooled(size: int, batched: list, state: _Search, goal: tuple, data: Data) -> tuple:
        state, goal = _spread((state, goal), tuple(batched[:2]), size)
        width = pool_width(size)

        def turn(state: _Search) -> _Search:
            waiting = unfinished(state, goal)
            ahead, place = jnp.divmod(jnp.arange(width, dtype=jnp.int32), _count(waiting))
            members = _first(waiting, width)[place]
            (best, index), (stop, enough) = _take((state, goal), members)
            own = _take(data, members, batched[2])
            found = jax.vmap(attempt, (0, _axes(batched[2])))(index + ahead, own)
            # Alone, a member would not have made the attempts that follow a success.
            same = members[:, None] == members[None]
            earlier = same & (ahead[None] < ahead[:, None])
            made = (index + ahead < stop) & ~jnp.any(earlier & (found.error <= enough)[None], 1)
            better = made & (found.error < best.error)
            winner = jnp.argmin(jnp.where(same & better[None], found.error[None], jnp.inf), axis=1)
            improved = jnp.any(same & better[None], axis=1)
            best = jax.vmap(choose)(improved, _take(found, winner), best)
            return _put(state, members, (best, index + jnp.sum(same, axis=1, dtype=index.dtype)))

        best = jax.lax.while_loop(lambda state: jnp.any(unfinished(state, goal)), turn, state)[0]
        return best, _all_batched(best)

    return alone((incumbent, indices[0]), (indices[1], good_enough), data)


@functools.cache
def _traced_once(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A batching rule is traced several times, and outside the scope of its caller's precision."""
    return jax.jit(full_precision(function))


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _first(flags: Array, width: int) -> Array:
    """`width` distinct members, those with the flag first."""
    return jnp.argsort(~flags, stable=True)[:width]


def _axes(batched: Tree) -> Tree:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _all_batched(tree: Tree) -> Tree:
    return jax.tree.map(lambda _: True, tree)


def _spread(tree: Tree, batched: object, size: int) -> Tree:
    """Give every leaf the batch's axis."""
    return jax.tree.map(lambda x, has: x if has else jax.lax.broadcast(x, [size]), tree, batched)


def _take(tree: Tree, members: Array, batched: object = None) -> Tree:
    """The leaves of these members. What all members share is not copied."""

    def take(leaf: Array, has: bool) -> Array:
        return leaf.at[members].get(mode="promise_in_bounds") if has else leaf

    return jax.tree.map(take, tree, _all_batched(tree) if batched is None else batched)


def _put(tree: Tree, members: Array, values: Tree) -> Tree:
    return jax.tree.map(
        lambda x, new: x.at[members].set(new, mode="promise_in_bounds"), tree, values
    )
