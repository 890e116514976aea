"""One function, two kinds of call.

With concrete arrays it checks them, computes in float64 and returns NumPy values. Under `jit` or
`vmap` it checks shapes only, follows its inputs' dtype, and reports failure as inf or NaN.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.core.covariance import NoiseCov, covariance_form
from cpjax.core.cp import CP
from cpjax.core.sparsity import Sparsity, sparsity_levels

MAX_DENSE_SIDE = 5000


def is_traced(*values: Any) -> bool:
    """Whether any array in `values` belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def evaluate(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """Call a jitted function on `arrays`, all cast to one float type."""
    if is_traced(arrays):
        dtype = jnp.result_type(float, *filter(is_traced, jax.tree.leaves(arrays)))
        return function(*jax.tree.map(lambda x: jnp.asarray(x, dtype), arrays), **static)
    # The evaluation context keeps a call on constants concrete inside a caller's `jit`.
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device("cpu"):
        found = function(*jax.tree.map(lambda x: np.asarray(x, np.float64), arrays), **static)
        return jax.tree.map(lambda x: x.item() if x.ndim == 0 else np.array(x), found)


def check_finite(value: Any, name: str) -> Any:
    """`value` as an array of finite real numbers."""
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ValueError(f"{name} is {value!r}: pass real numbers.")
    if not np.isfinite(array).all():
        place = f" at {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} is not finite{place}: pass finite numbers.")
    return array


def check_positive(value: Any, name: str) -> Any:
    """`value` as an array of positive numbers. Traced entries that are not become NaN."""
    array = check_finite(value, name)
    if is_traced(array):
        return jnp.where(array > 0, array, jnp.nan)
    if np.any(array <= 0):
        raise ValueError(f"{name} has the value {array.min()}: pass positive numbers.")
    return array


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse anything but a Python or NumPy integer of `least` or more."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}: pass a static integer of {least} or more.")


def check_coef(coef: CP) -> CP:
    """One finite CP tensor."""
    if not isinstance(coef, CP):
        raise ValueError(f"coef is a {type(coef).__name__}: pass a cpjax.CP, such as fit.coef.")
    weights = check_finite(coef.weights, "coef.weights")
    factors = tuple(check_finite(f, f"coef.factors[{d}]") for d, f in enumerate(coef.factors))
    shapes = [factor.shape for factor in factors]
    if weights.ndim != 1 or not factors or any(shape[1:] != weights.shape for shape in shapes):
        raise ValueError(
            f"coef has weights of shape {weights.shape} and factors of shapes {shapes}: pass "
            "(R,) and (dim, R), and use jax.vmap over a replication axis."
        )
    return CP(weights, factors)


def check_response_order(response_order: int, coef: CP) -> None:
    """Refuse an order that leaves the predictor no mode."""
    check_count(response_order, "response_order", 0)
    if response_order >= len(coef.shape):
        raise ValueError(
            f"response_order is {response_order}, but coef has {len(coef.shape)} modes: pass the "
            "number of the response's modes, which leaves the predictor one or more."
        )


def check_sparsity(sparsity: Sparsity, coef: CP) -> tuple[Any, ...]:
    """One level or `None` per mode."""
    if isinstance(sparsity, Mapping | str):
        raise ValueError(
            f"sparsity is {sparsity!r}, but a coefficient's modes have no names: pass one level, "
            "or one entry per mode, such as fit.sparsity."
        )
    levels = sparsity_levels(sparsity, len(coef.shape))
    for level in levels:
        if level is not None and not is_traced(level) and not (level >= 1 and level == int(level)):
            raise ValueError(f"sparsity has the level {level}: pass whole numbers of 1 or more.")
    return levels


def check_covariance(cov: NoiseCov, shape: tuple[int, ...], name: str = "noise_cov") -> NoiseCov:
    """A positive definite covariance of series of this `shape`."""
    form = covariance_form(cov, shape, name)
    if cov is None:
        return None
    if form == "modewise":
        return tuple(_check_matrix(matrix, f"{name}[{d}]") for d, matrix in enumerate(cov))
    if form != "full":
        return check_positive(cov, name)
    check_dense_side(len(cov), name, "pass variances, or one matrix per mode")
    return _check_matrix(cov, name)


def check_dense_side(side: int, what: str, cure: str) -> None:
    """Refuse a square matrix that is too large to decompose or to hold."""
    if side > MAX_DENSE_SIDE:
        raise ValueError(f"{what} has side {side}, above the limit of {MAX_DENSE_SIDE}: {cure}.")


def _check_matrix(value: Any, name: str) -> Any:
    matrix = check_finite(value, name)
    if is_traced(matrix):
        return matrix
    if np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max():
        raise ValueError(f"{name} is not symmetric: pass a covariance matrix.")
    variances = np.diag(matrix).astype(float)
    # Judged as a correlation matrix, so that the series' units do not matter.
    if variances.min() <= 0 or (
        np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variances, variances)))[0] < 1e-12
    ):
        raise ValueError(
            f"{name} is not positive definite: pass a covariance of full rank. A sample "
            "covariance of more series than rows never is; use variances or one matrix per mode."
        )
    return matrix
