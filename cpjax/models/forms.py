"""The types of what users pass and get back."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cpjax.labelled.lazy import pd, xr

if TYPE_CHECKING:
    Data: TypeAlias = ArrayLike | xr.DataArray | pd.DataFrame | pd.Series
    """Rows with time first: an array, DataArray, DataFrame or Series."""
else:
    Data = ArrayLike  # Naming the others would import pandas and xarray.

LikeY: TypeAlias = "np.ndarray | xr.DataArray | pd.DataFrame | pd.Series"
"""Rows in the container of the training `Y`, which is known only at run time."""
