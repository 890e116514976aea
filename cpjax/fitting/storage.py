"""The model file.

Version 1 is an archive whose header has `average`, `labels` (of `X` and `Y`; a TAR has only `Y`)
and one record per member in `fits`. Its arrays are `X`, `Y` and each member's `<i>/<name>`.
"""

import dataclasses
from typing import Any

import numpy as np

from cpjax.archive import FilePath, damaged, read_archive, write_archive
from cpjax.core import CP, Estimate
from cpjax.fitting.average import Average
from cpjax.fitting.results import Fit, result
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.scaling import Scaling
from cpjax.models.options import Options, check_init, check_options
from cpjax.models.sample import Sample, Series

_KIND, _VERSION = "model", 1


def save(path: FilePath, model: Fit | Average) -> None:
    """Write `model` to exactly `path`."""
    fits = model.fits if isinstance(model, Average) else (model,)
    data = _data(fits[0]._sample)
    arrays = {name: series.values for name, series in data.items()}
    for position, fit in enumerate(fits):
        arrays |= {f"{position}/{name}": array for name, array in _arrays(fit).items()}
    header = {
        "average": isinstance(model, Average),
        "labels": {name: encode_labels(series.labels) for name, series in data.items()},
        "fits": [_record(fit) for fit in fits],
    }
    write_archive(path, header, arrays, kind=_KIND, version=_VERSION)


def load(path: FilePath) -> Any:
    """Read a model that `save` wrote. The file holds no code, and none is run.

    Args:
        path: The file.

    Returns:
        A `Fit`, a `TARFit` or an `Average`, as it was saved.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is no model, or is from a newer cpjax.
    """
    header, arrays = read_archive(path, kind=_KIND, version=_VERSION)
    try:
        data = {name: _series(arrays[name], labels) for name, labels in header["labels"].items()}
        fits = tuple(
            _fit(record, data, {name: arrays[key] for name, key in _keys(arrays, position)})
            for position, record in enumerate(header["fits"])
        )
        return Average(fits) if header["average"] else fits[0]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, _KIND, error) from error


def _data(sample: Sample) -> dict[str, Series]:
    return {"Y": sample.y} if sample.lags else {"X": sample.x, "Y": sample.y}


def _record(fit: Fit) -> dict[str, Any]:
    return {
        "lags": fit._sample.lags,
        "standardized": fit._sample.standardized,
        "options": dataclasses.asdict(fit._options),
        "status": int(fit.status),
        "loss": fit.loss,
    }


def _arrays(fit: Fit) -> dict[str, np.ndarray]:
    arrays = {"weights": fit.coef.weights, "intercept": fit.intercept, "history": fit.loss_history}
    arrays |= {f"factor{mode}": factor for mode, factor in enumerate(fit.coef.factors)}
    if fit._sample.standardized:
        for name, series in _data(fit._sample).items():
            arrays[f"{name}_mean"], arrays[f"{name}_scale"] = series.scaling
    return arrays


def _keys(arrays: dict[str, np.ndarray], position: int) -> list[tuple[str, str]]:
    prefix = f"{position}/"
    return [(key.removeprefix(prefix), key) for key in arrays if key.startswith(prefix)]


def _series(values: np.ndarray, record: dict[str, Any]) -> Series:
    labels = decode_labels(record)
    if values.shape != (labels.time.size, *labels.shape):
        raise ValueError("the data and their labels differ in shape")
    values.flags.writeable = False
    return Series(values, labels)


def _fit(record: dict[str, Any], data: dict[str, Series], arrays: dict[str, Any]) -> Fit:
    if record["standardized"]:
        data = {
            name: Series(
                s.values, s.labels, Scaling(arrays[f"{name}_mean"], arrays[f"{name}_scale"])
            )
            for name, s in data.items()
        }
    sample = Sample(data["Y" if record["lags"] else "X"], data["Y"], record["lags"])
    # The device that loads a model need not support the precision in which it was fitted.
    dtype = record["options"]["dtype"]
    checked = check_options(sample.modes, **record["options"] | {"dtype": None})
    options: Options = dataclasses.replace(checked, dtype=dtype)
    coef = CP(arrays["weights"], tuple(arrays[f"factor{i}"] for i in range(len(sample.modes))))
    check_init(coef, sample.modes, options.rank)
    history, intercept = arrays["history"], arrays["intercept"].reshape(sample.response_shape)
    sweeps: Any = len(history) - 1
    found = Estimate(coef, intercept, record["loss"], history, sweeps, record["status"])
    return result(sample, options, found)
