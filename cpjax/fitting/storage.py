"""The model file.

Version 1 is an archive whose header has `average`, `labels` (of `X` and `Y`; a TAR has only `Y`)
and one record per member in `fits`. Its arrays are `X`, `Y` and each member's `<i>/<name>`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpjax.archive import FilePath, damaged, read_archive, write_archive
from cpjax.core import CP, Estimate
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.scaling import Scaling
from cpjax.models.model import Model
from cpjax.models.options import Options, check_init, check_options
from cpjax.models.sample import Sample, Series

_KIND, _VERSION = "model", 1


def write_models(path: FilePath, models: Sequence[Model], *, average: bool) -> None:
    """Write models of one data set to exactly `path`."""
    data = _data(models[0].sample)
    arrays = {name: series.values for name, series in data.items()}
    for position, model in enumerate(models):
        arrays |= {f"{position}/{name}": array for name, array in _arrays(model).items()}
    header = {
        "average": average,
        "labels": {name: encode_labels(series.labels) for name, series in data.items()},
        "fits": [_record(model) for model in models],
    }
    write_archive(path, header, arrays, kind=_KIND, version=_VERSION)


def read_models(path: FilePath) -> tuple[list[Model], bool]:
    """The models in a file, and whether they are an average."""
    header, arrays = read_archive(path, kind=_KIND, version=_VERSION)
    try:
        data = {name: _series(arrays[name], labels) for name, labels in header["labels"].items()}
        models = [
            _model(record, data, {name: arrays[key] for name, key in _keys(arrays, position)})
            for position, record in enumerate(header["fits"])
        ]
        return models, bool(header["average"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, _KIND, error) from error


def _data(sample: Sample) -> dict[str, Series]:
    return {"Y": sample.y} if sample.lags else {"X": sample.x, "Y": sample.y}


def _record(model: Model) -> dict[str, Any]:
    return {
        "lags": model.sample.lags,
        "standardized": model.sample.standardized,
        "options": dataclasses.asdict(model.options),
        "status": int(model.status),
        "loss": model.loss,
    }


def _arrays(model: Model) -> dict[str, np.ndarray]:
    arrays = {
        "weights": model.coef.weights,
        "intercept": model.intercept,
        "history": model.loss_history,
    }
    arrays |= {f"factor{mode}": factor for mode, factor in enumerate(model.coef.factors)}
    if model.sample.standardized:
        for name, series in _data(model.sample).items():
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


def _model(record: dict[str, Any], data: dict[str, Series], arrays: dict[str, Any]) -> Model:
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
    return Model.from_estimate(sample, options, found)
