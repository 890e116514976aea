"""JAX's own ways to spread a batch of fits, with their defaults, on two CPU devices."""

import subprocess
import sys

import pytest

CHILD = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
from jax.sharding import NamedSharding, PartitionSpec as P
import theory
from cpjax import core, simulate
from cpjax.core import terms

X, Y = np.random.default_rng(0).normal(size=(2, 4, 20, 3))
Y = Y + 3 * X[..., :1]
mesh, key = jax.make_mesh((2,), ("d",)), jax.random.key(0)
spread = jax.device_put((X, Y), NamedSharding(mesh, P("d")))


def mapped(function):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=P("d")))


def loss(x, y, **options):
    return core.fit(key, x, y, 1, intercept=False, tol=1e-12, **options).loss


def joint(x, y):
    return terms.fit_terms(key, terms.Data(y, x), 1, terms.Spec(gaps=True)).loss


for fit in (loss, joint):
    mapped(jax.vmap(fit)).trace(*spread)
    jax.jit(jax.vmap(fit)).trace(*spread)
mapped(lambda *data: jax.lax.map(lambda pair: loss(*pair), data)).trace(*spread)


def replicate(x, _):
    own = jax.random.fold_in(key, (x[0, 0] > 0).astype(int))
    truth = simulate.tar_coefficient(own, (3,), 1, lags=2)
    data = core.lagged(simulate.tar(own, truth, 20), 2)
    return core.standard_errors(truth, *data).weights + theory.spectral_radius(truth)


mapped(jax.vmap(replicate)).trace(*spread)

# Reduced-rank regression has a closed form.
fitted = X @ np.linalg.pinv(X) @ Y
least = np.sum(Y**2, axis=(1, 2)) - np.linalg.svd(fitted, compute_uv=False)[:, 0] ** 2
quick = jax.vmap(lambda x, y: loss(x, y, init="random"))
explicit = jax.jit(quick).lower(*spread).compile()
np.testing.assert_allclose(explicit(*spread), least)
assert "all-gather" not in explicit.as_text() and "all-reduce" not in explicit.as_text()

# The slope of a minimum in the ridge is its squared weight, summed here over the devices.
def total(ridge):
    def local(x, y, ridge):
        return jax.vmap(lambda x, y: loss(x, y, init="random", ridge=ridge))(x, y)

    specs = {"in_specs": (P("d"), P("d"), P()), "out_specs": P("d")}
    return jax.shard_map(local, mesh=mesh, **specs)(*spread, ridge).sum()

with jax.set_mesh(mesh):
    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
top = np.linalg.svd(fitted)[2][:, :1].swapaxes(1, 2)
np.testing.assert_allclose(value, least.sum())
np.testing.assert_allclose(slope, np.sum((np.linalg.pinv(X) @ Y @ top) ** 2), rtol=1e-5)
"""


@pytest.mark.slow
def test_shard_map_and_explicit_axes_give_each_member_its_minimum():
    subprocess.run([sys.executable, "-c", CHILD], check=True, timeout=900)
