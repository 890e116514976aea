"""pandas and xarray, imported on first use: a fit of plain arrays need not wait for them."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["pd", "xr"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
else:
    pd, xr = _LazyModule("pandas"), _LazyModule("xarray")
