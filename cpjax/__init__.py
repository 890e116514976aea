"""CP low-rank regression and autoregression of tensor-valued time series."""

from cpjax import core, simulate
from cpjax.core import CP

__all__ = ["CP", "core", "simulate"]
