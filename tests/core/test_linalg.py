"""Our factorisations equal JAX's under every transform, and stay off XLA's thread pool."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpjax.core import linalg
from cpjax.core.unpooled import LAPACK_CAN_DEADLOCK

pytestmark = pytest.mark.usefixtures("x64")


def ours(a, b):
    root = linalg.cholesky(a)
    return [
        *(root, linalg.cho_solve(root, b), linalg.solve_positive(a, b), linalg.solve(a, b)),
        *(linalg.solve_triangular(root, b, lower=True, trans=1), linalg.qr(a)[0], linalg.qr_r(a)),
        *(linalg.svd(a)[0], linalg.svdvals(a), linalg.pinv(a), linalg.eigh(a)[1]),
        linalg.eigvalsh(a),
    ]


def theirs(a, b):
    root, x, (Q, R) = jnp.linalg.cholesky(a), jnp.linalg.solve(a, b), jnp.linalg.qr(a)
    (U, s, _), (values, vectors) = jnp.linalg.svd(a), jnp.linalg.eigh(a)
    return [
        root,
        x,
        x,
        x,
        jnp.linalg.solve(root.T, b),
        Q,
        R,
        U,
        s,
        jnp.linalg.inv(a),
        vectors,
        values,
    ]


def gradient(function):
    def total(m, b):
        return sum(jnp.sum(jnp.sin(x**2)) for x in function(m @ m.T + jnp.eye(len(m)), b))

    return jax.value_and_grad(total, (0, 1))


def nested(function):
    """Over the matrix alone, then the right-hand side alone, then both."""
    return jax.vmap(jax.vmap(jax.vmap(function, (0, None)), (None, 1)))


def draws(n):
    rng = np.random.default_rng(0)
    return rng.normal(size=(4, 6, n, n)), rng.normal(size=(4, n, 2))


def test_values_and_gradients_equal_those_of_jax_under_nested_vmap():
    m, b = draws(12)
    found = jax.tree.leaves(jax.jit(nested(gradient(ours)))(m, b))
    # One at a time, where JAX's own are safe.
    wanted = jax.tree.leaves(jax.jit(gradient(theirs))(m[3, 4], b[3, :, 1]))
    for x, y in zip(found, wanted, strict=True):
        np.testing.assert_allclose(x[3, 1, 4], y, rtol=1e-7, atol=1e-8)


def test_leading_axes_are_a_batch_and_second_derivatives_work_eagerly():
    a, b = np.array([[[2.0]], [[4.0]]]), np.ones((2, 1))
    curvature = jax.hessian(lambda a: linalg.solve_positive(a, b).sum())(a)
    np.testing.assert_allclose(curvature.reshape(2, 2), np.diag(2 / a.ravel() ** 3))


def largest_batch(text, target):
    calls = [line for line in text.splitlines() if f"custom_call @{target}" in line]
    shapes = [re.search(r": \(tensor<([\dx]+)x[fc]", line)[1].split("x") for line in calls]
    return max(math.prod(map(int, shape[:-2])) for shape in shapes)


def test_a_batch_is_cut_only_for_a_cpu_that_could_deadlock():
    traced = jax.jit(nested(gradient(ours))).trace(*draws(40))
    on_cpu = largest_batch(traced.lower().as_text(), "lapack")
    assert on_cpu == (1 if LAPACK_CAN_DEADLOCK else 24)
    traced = jax.jit(nested(linalg.solve)).trace(*draws(40))
    on_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert largest_batch(on_gpu, "cusolver") == 24
