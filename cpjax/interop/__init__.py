"""Bridges to scikit-learn and TensorLy. Each imports its library only when it is used."""

from typing import TYPE_CHECKING

from cpjax.interop.tensorly import from_tensorly, to_tensorly

if TYPE_CHECKING:
    from cpjax.interop.sklearn import CPRegressor

__all__ = ["CPRegressor", "from_tensorly", "to_tensorly"]


def __getattr__(name: str) -> type:
    if name == "CPRegressor":
        from cpjax.interop.sklearn import CPRegressor

        return CPRegressor
    raise AttributeError(f"module 'cpjax.interop' has no attribute {name!r}")
