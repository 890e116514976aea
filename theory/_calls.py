"""One function, two kinds of call.

With concrete arrays it checks them, computes in float64 and returns NumPy values. Under `jit` or
`vmap` it checks shapes only, follows its inputs' dtype, and reports failure as inf or NaN.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, TypeVarTuple, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from cpjax.checks import integer
from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, NoiseCov, covariance_form
from cpjax.core.cp import CP
from cpjax.core.meshes import within_shards
from cpjax.core.sparsity import ModeLevels, Sparsity, sparsity_levels
from cpjax.core.terms import Terms
from cpjax.runtime.compilation import compiler_options, make_room

MAX_DENSE_SIDE = 5000
_UNOPTIMISED: dict[str, str | bool] = {"xla_backend_optimization_level": 0}  # type: ignore[dict-item]

Numbers: TypeAlias = Values | float | Sequence["Numbers"]
"""An argument before it is checked. A concrete result without axes is a Python number."""
Result = TypeVar("Result")
Trees = TypeVarTuple("Trees")


def is_traced(*values: object) -> bool:
    """Whether any array in `values` belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numpy_for(*values: object) -> ModuleType:
    """`jax.numpy` if any of `values` is traced, and NumPy if none is."""
    return jnp if is_traced(values) else np


def special_for(*values: object) -> ModuleType:
    """The special functions that go with `numpy_for`."""
    return jax.scipy.special if is_traced(values) else scipy.special


def evaluate(
    function: Callable[..., Result], *arrays: object, hurry: bool = False, **static: object
) -> Result:
    """Call a jitted function on `arrays`, all cast to one float type.

    With `hurry`, a concrete call compiles without optimising: for a long program whose running
    time is mostly LAPACK's.
    """
    if is_traced(arrays):
        return within_shards(functools.partial(function, **static))(*one_type(*arrays))
    make_room()
    device = _device()
    # The evaluation context keeps a call on constants concrete inside a caller's `jit`.
    with jax.core.eval_context(), jax.enable_x64(device.platform != "tpu"):
        with jax.default_device(device):
            found = _program(function, tuple(static), device, hurry)(*one_type(*arrays), **static)
        return jax.tree.map(lambda x: x.item() if x.ndim == 0 else np.array(x), found)


@functools.cache
def _program(
    function: Callable[..., Result], static: tuple[str, ...], device: jax.Device, hurry: bool
) -> Callable[..., Result]:
    """`function` as a program of its own. Compiling is most of what a concrete call costs."""
    with jax.default_device(device):
        options = compiler_options()
    if hurry and device.platform == "cpu":
        options = options | _UNOPTIMISED
    return jax.jit(function, static_argnames=static, compiler_options=options)


def one_type(*trees: *Trees) -> tuple[*Trees]:
    """The numbers in `trees` as NumPy's float64, or in the widest float type that is traced."""
    traced = [x for x in jax.tree.leaves(trees) if is_traced(x) and not is_key(x)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *traced)
    if is_traced(trees):
        return jax.tree.map(lambda x: x if is_key(x) else jnp.asarray(x, dtype), trees)
    return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x, np.float64), trees)


def is_key(value: object) -> bool:
    """Whether `value` is a typed PRNG key."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _device() -> jax.Device:
    """The CPU, which is quickest for small matrices, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def check_finite(value: Numbers, name: str) -> Values:
    """`value` as an array of finite real numbers."""
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        raise ValueError(f"{name} is a {type(value).__name__}: pass an array, such as one field.")
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ValueError(f"{name} is {value!r}: pass real numbers.")
    if not np.isfinite(array).all():
        place = f" at {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} is not finite{place}: pass finite numbers.")
    return array


def check_positive(value: Numbers, name: str) -> Values:
    """`value` as an array of positive numbers. Traced entries that are not become NaN."""
    array = check_finite(value, name)
    if is_traced(array):
        (array,) = one_type(array)
        return jnp.where(array > 0, array, jnp.nan)
    if np.any(array <= 0):
        raise ValueError(f"{name} has the value {array.min()}: pass positive numbers.")
    return array


def check_ar(ar: Numbers) -> Values:
    """AR(1) coefficients, which are stationary if they are concrete."""
    ar = check_finite(ar, "ar")
    if not is_traced(ar) and np.abs(ar).max() >= 1:
        raise ValueError(
            f"ar is not stationary: it reaches {np.abs(ar).max()} in size. Pass values in (-1, 1)."
        )
    return ar


def check_broadcast(T: Values, other: Values, name: str) -> None:
    """Refuse an array that does not broadcast with `T`."""
    try:
        np.broadcast_shapes(T.shape, other.shape)
    except ValueError:
        raise ValueError(
            f"T has shape {T.shape} and {name} has {other.shape}: pass shapes that broadcast, "
            "such as a column and a row."
        ) from None


def check_count(value: object, name: str, least: int) -> int:
    """A Python or NumPy integer of `least` or more."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}: pass a static integer of {least} or more.")
    # The other counts enter only formulas, or arrays whose side is checked.
    return integer(value, name, least) if name in ("points", "samples") else int(value)


def check_key(key: jax.Array | None) -> jax.Array:
    """One typed PRNG key, and a fixed one for `None`."""
    if key is None:
        with jax.core.eval_context(), jax.default_device(_device()):
            return jax.random.key(0)
    if isinstance(key, jax.Array) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not is_key(key) or key.shape:
        raise ValueError(f"key is {key!r}: pass one PRNG key, such as jax.random.key(0).")
    return key


def check_coef(coef: object) -> CP:
    """One finite CP tensor."""
    if isinstance(coef, Terms):
        raise ValueError(
            "coef is a Terms, but this result holds only for the paper's model: pass a cpjax.CP, "
            "if the CP term is all that acts on the predictors."
        )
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


def check_sparsity(sparsity: Sparsity, coef: CP) -> ModeLevels:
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


def check_covariance(cov: NoiseCov, shape: tuple[int, ...], name: str = "noise_cov") -> CheckedCov:
    """A positive definite covariance of series of this `shape`."""
    form = covariance_form(cov, shape, name)
    if cov is None:
        return None
    if form == "modewise":
        matrices = cast(Sequence[Values], cov)
        return tuple(_check_matrix(matrix, f"{name}[{d}]") for d, matrix in enumerate(matrices))
    if form != "full":
        return check_positive(cast(Numbers, cov), name)
    full = cast(Values, cov)
    check_dense_side(len(full), name, "pass variances, or one matrix per mode")
    return _check_matrix(full, name)


def check_dense_side(side: int, what: str, cure: str) -> None:
    """Refuse a square matrix that is too large to decompose or to hold."""
    if side > MAX_DENSE_SIDE:
        raise ValueError(f"{what} has side {side}, above the limit of {MAX_DENSE_SIDE}: {cure}.")


def _check_matrix(value: Numbers, name: str) -> Values:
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
