"""`load`."""

from typing import Any

from cpjax.archive import FilePath
from cpjax.fitting.average import Average
from cpjax.fitting.storage import read_models
from cpjax.fitting.tar import result


def load(path: FilePath) -> Any:
    """Read a model that `save` wrote. The file holds no code, and none is run.

    Args:
        path: The file.

    Returns:
        A `Fit`, a `TARFit` or an `Average`, as it was saved. A result of `auto_tar` or
        `auto_fit` comes back as its `Average`, which keeps its account and serves as `like`.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is no model, or is from a newer cpjax.
    """
    models, weights, choice = read_models(path)
    fits = tuple(map(result, models))
    return fits[0] if weights is None else Average(fits, weights, choice)
