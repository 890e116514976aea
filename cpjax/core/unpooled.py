"""Batched factorisations that keep off XLA's CPU threads, for the jaxlibs where those deadlock.

jaxlib 0.10.0 to 0.11.0 hand a large batch of LAPACK calls to XLA's thread pool, and block one of
its threads until they end. When every thread is so blocked, the process hangs. A single matrix,
or a cheap batch, runs in place. So a primitive of ours records each `vmap`, and only when it is
lowered for a CPU does it cut the batch into cheap pieces. Other devices get one wide call.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array
from jax.extend import core as jax_core
from jax.interpreters import ad, batching, mlir

from cpjax.core.precision import full_precision

# A function of one matrix, and perhaps of other arrays, that factorises nothing but that matrix.
Kernel = Callable[..., Sequence[Array]]

LAPACK_CAN_DEADLOCK = tuple(map(int, jaxlib.__version__.split(".")[:3])) <= (0, 11, 0)

# jaxlib runs a batch in place if it reckons it at fewer operations than this.
_IN_PLACE_WORK = 200_000
# More than it reckons for any routine, per entry of the largest array and row of the matrix.
_WORK_PER_ENTRY = 16

_LAPACK_PRIMITIVES = {
    *("cholesky", "triangular_solve", "lu", "svd", "eigh", "eig", "schur", "hessenberg"),
    *("qr", "geqrf", "geqp3", "householder_product", "ormqr", "tridiagonal"),
}

_each = jax_core.Primitive("each_matrix")
_each.multiple_results = True


def each_matrix(kernel: Kernel, *operands: Array, depth: int) -> Sequence[Array]:
    """`kernel` mapped over the first `depth` axes of every operand. The first is the matrix."""
    if not LAPACK_CAN_DEADLOCK:
        return _at_once(*operands, kernel=kernel, depth=depth)
    return _each.bind(*operands, kernel=kernel, depth=depth)


def unpool(program: jax_core.ClosedJaxpr) -> jax_core.ClosedJaxpr:
    """A traced program with JAX's own factorisations, such as a user's, sent to `each_matrix`."""
    seen: dict[int, object] = {}  # A function that is called twice stays one function.

    def rewrite(part: Any) -> Any:
        if isinstance(part, tuple):
            items = list(map(rewrite, part))
            if all(map(operator.is_, items, part)):
                return part
            return tuple(items) if type(part) is tuple else type(part)(*items)
        if id(part) not in seen and isinstance(part, jax_core.ClosedJaxpr):
            seen[id(part)] = part.replace(jaxpr=rewrite(part.jaxpr))
        elif id(part) not in seen and isinstance(part, jax_core.Jaxpr):
            seen[id(part)] = part.replace(eqns=list(map(reroute, part.eqns)))
        return seen.get(id(part), part)

    def reroute(equation: jax_core.JaxprEqn) -> jax_core.JaxprEqn:
        primitive, options = equation.primitive, equation.params
        if primitive.name not in _LAPACK_PRIMITIVES:
            return equation.replace(params={name: rewrite(x) for name, x in options.items()})

        def kernel(*operands: Array) -> list[Array]:
            return jax.tree.leaves(primitive.bind(*operands, **options))

        depth = equation.invars[0].aval.ndim - 2  # type: ignore[attr-defined]
        return equation.replace(primitive=_each, params={"kernel": kernel, "depth": depth})

    return rewrite(program) if LAPACK_CAN_DEADLOCK else program


@full_precision
def _at_once(*operands: Array, kernel: Kernel, depth: int) -> Sequence[Array]:
    for _ in range(depth):
        kernel = jax.vmap(kernel)
    return kernel(*operands)


def _in_pieces(*operands: Array, kernel: Kernel, depth: int) -> Sequence[Array]:
    batch, sides = operands[0].shape[:depth], operands[0].shape[depth:]
    count = math.prod(batch)
    entries = max(max(sides) ** 2, *(math.prod(x.shape[depth:]) for x in operands))
    work = _WORK_PER_ENTRY * entries * min(sides) * (3 if jnp.iscomplexobj(operands[0]) else 1)
    most = max(1, (_IN_PLACE_WORK - 1) // max(1, work))
    if count <= most:
        return _at_once(*operands, kernel=kernel, depth=depth)
    size = max(size for size in range(1, most + 1) if count % size == 0)
    pieces = [x.reshape(count // size, size, *x.shape[depth:]) for x in operands]
    found = jax.lax.map(lambda piece: _at_once(*piece, kernel=kernel, depth=1), pieces)
    return [x.reshape(*batch, *x.shape[2:]) for x in found]


@functools.partial(jax.jit, static_argnames=("kernel", "depth"))
def _compiled(*operands: Array, kernel: Kernel, depth: int) -> Sequence[Array]:
    return _each.bind(*operands, kernel=kernel, depth=depth)


def _eagerly(*operands: Array, kernel: Kernel, depth: int) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, kernel=kernel, depth=depth)


@functools.lru_cache(maxsize=1024)
def _shapes(*operands: jax.core.ShapedArray, kernel: Kernel, depth: int) -> Sequence[object]:
    wide = functools.partial(_at_once, kernel=kernel, depth=depth)
    return jax.make_jaxpr(wide)(*operands).out_avals


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, kernel: Kernel, depth: int
) -> tuple[Sequence[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    if axes[0] is None:
        # One matrix serves the whole new axis, so LAPACK sees only more right-hand sides.
        inside = [x if axis is None else jnp.moveaxis(x, axis, depth) for x, axis in pairs]
        kernel = _mapped(kernel, tuple(None if axis is None else 0 for axis in axes))
        found = _each.bind(*inside, kernel=kernel, depth=depth)
        return found, [depth] * len(found)
    size = operands[0].shape[axes[0]]
    outside = [
        jax.lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]
    found = _each.bind(*outside, kernel=kernel, depth=depth + 1)
    return found, [0] * len(found)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array], *, kernel: Kernel, depth: int
) -> tuple[Sequence[Array], Sequence[Array]]:
    moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    changes = [tangents[i] for i in moving]
    return (
        _each.bind(*operands, kernel=kernel, depth=depth),
        _each.bind(*operands, *changes, kernel=_derivative(kernel, moving), depth=depth),
    )


def _transpose(
    cotangents: Sequence[Array], *operands: Any, kernel: Kernel, depth: int
) -> list[Array | None]:
    linear = [ad.is_undefined_primal(x) for x in operands]
    blanks = tuple(
        jax.ShapeDtypeStruct(x.aval.shape[depth:], x.aval.dtype) if unknown else None
        for x, unknown in zip(operands, linear, strict=True)
    )
    known = [x for x, unknown in zip(operands, linear, strict=True) if not unknown]
    given = map(ad.instantiate_zeros, cotangents)
    found = iter(_each.bind(*known, *given, kernel=_adjoint(kernel, blanks), depth=depth))
    return [next(found) if unknown else None for unknown in linear]


# Derived kernels are cached, because JAX tells programs apart by the identity of their parameters.
@functools.cache
def _mapped(kernel: Kernel, axes: tuple[int | None, ...]) -> Kernel:
    return jax.vmap(kernel, axes)


@functools.cache
def _derivative(kernel: Kernel, moving: tuple[int, ...]) -> Kernel:
    def derivative(*arrays: Array) -> Sequence[Array]:
        operands, changes = arrays[: -len(moving)], arrays[-len(moving) :]
        at = tuple(operands[i] for i in moving)
        return jax.jvp(_varying(kernel, operands, moving), at, changes)[1]

    return derivative


@functools.cache
def _adjoint(kernel: Kernel, blanks: tuple[jax.ShapeDtypeStruct | None, ...]) -> Kernel:
    def adjoint(*arrays: Array) -> Sequence[Array]:
        rest = iter(arrays)
        operands = [next(rest) if x is None else jnp.zeros(x.shape, x.dtype) for x in blanks]
        linear = tuple(i for i, blank in enumerate(blanks) if blank is not None)
        pull = jax.vjp(_varying(kernel, operands, linear), *(operands[i] for i in linear))[1]
        return pull(list(rest))

    return adjoint


def _varying(kernel: Kernel, operands: Sequence[Array], places: tuple[int, ...]) -> Kernel:
    """`kernel` as a function of the operands at `places` alone."""

    def partial(*values: Array) -> list[Array]:
        new = dict(zip(places, values, strict=True))
        return list(kernel(*(new.get(i, x) for i, x in enumerate(operands))))

    return partial


if LAPACK_CAN_DEADLOCK:
    _each.def_impl(_eagerly)
    _each.def_abstract_eval(_shapes)
    batching.primitive_batchers[_each] = _batch
    ad.primitive_jvps[_each] = _differentiate
    ad.primitive_transposes[_each] = _transpose
    mlir.register_lowering(_each, mlir.lower_fun(_at_once))
    mlir.register_lowering(_each, mlir.lower_fun(_in_pieces), platform="cpu")
