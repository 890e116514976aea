"""From a data file to labelled arrays whose first dimension is time."""

from cpjax.data.fred import read_fred
from cpjax.data.messages import DataWarning
from cpjax.data.missing import handle_missing
from cpjax.data.reshape import add_lags, fold
from cpjax.data.scaling import Standardizer
from cpjax.data.table import read_table

__all__ = [
    "DataWarning",
    "Standardizer",
    "add_lags",
    "fold",
    "handle_missing",
    "read_fred",
    "read_table",
]
