"""Coefficients to and from TensorLy's CP format."""

from typing import Any

import numpy as np

from cpjax.core import CP
from cpjax.labelled.inputs import check_finite, numbers


def to_tensorly(coef: CP) -> Any:
    """A copy of `coef` as a `tensorly.cp_tensor.CPTensor` on TensorLy's current backend.

    The modes keep their order, the response's first. TensorLy's own `CPRegressor` puts the
    predictor's first.
    """
    try:
        import tensorly
    except ImportError as error:
        raise ImportError("to_tensorly needs TensorLy: pip install tensorly") from error
    if not isinstance(coef, CP) or np.ndim(coef.weights) != 1:
        raise ValueError("coef must be one cpjax.CP, with no replication axis, such as fit.coef.")
    weights, *factors = (tensorly.tensor(np.array(part)) for part in (coef.weights, *coef.factors))
    return tensorly.cp_tensor.CPTensor((weights, factors))


def from_tensorly(cp_tensor: Any) -> CP:
    """A `CPTensor`, or any `(weights, factors)` pair, as a `CP` of NumPy arrays.

    The tensor and the order of its components stay the same. Loadings get unit length, and
    weights become non-negative. `weights` may be `None`.
    """
    try:
        if hasattr(cp_tensor, "ndim"):
            raise TypeError("a dense array")
        weights, factors = cp_tensor
        factors = list(factors)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cp_tensor is a {type(cp_tensor).__name__}: pass a CPTensor, or (weights, factors)."
        ) from error
    factors = [_array(factor, f"factors[{mode}]") for mode, factor in enumerate(factors)]
    shapes = [factor.shape for factor in factors]
    weights = np.ones(shapes[0][1:]) if weights is None and shapes else _array(weights, "weights")
    if weights.ndim != 1 or not shapes or any(shape[1:] != weights.shape for shape in shapes):
        raise ValueError(
            f"cp_tensor has weights of shape {weights.shape} and factors of shapes {shapes}: pass "
            "(R,) and one (dim, R) matrix per mode."
        )
    units = []
    for factor in factors:
        length = np.linalg.norm(factor, axis=0)
        # A zero column has no direction: any unit vector will do, as its weight is 0.
        units.append(
            np.where(length > 0, factor, np.eye(len(factor), 1)) / (length + (length == 0))
        )
        weights = weights * length
    units[0] = units[0] * np.where(weights < 0, -1, 1)
    return CP(np.abs(weights), tuple(units))


def _array(values: object, name: str) -> np.ndarray:
    # PyTorch's tensors must leave their graph and their device before NumPy can read them.
    array = numbers(values.detach().cpu() if hasattr(values, "detach") else values, name)
    check_finite(array, None, name)
    return array
