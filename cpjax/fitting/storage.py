"""The model file.

It is an archive whose header has `format`, `average` (the members' weights, or null), `labels` (of
`X` and `Y`; a TAR has only `Y`), one record per member in `fits`, and perhaps the `choice` of an
automatic search. Its arrays are `X`, `Y`, which is in levels, and each member's `<i>/<name>`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpjax.archive import FilePath, damaged, read_archive, write_archive
from cpjax.constraints import Constraint, NonNegative, Smooth
from cpjax.core import CP, Status
from cpjax.core.terms import Regressors, Terms
from cpjax.core.terms.model import named_arrays, with_named_arrays
from cpjax.fitting.choice import Choice
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.scaling import Scaling, is_constant
from cpjax.models.model import Model, pinned
from cpjax.models.options import NAMES, Options, check_init, check_options
from cpjax.models.sample import Sample
from cpjax.models.seasons import Calendar, Season
from cpjax.models.series import Series
from cpjax.models.transform import Transform

_KIND, _VERSION = "model", 3
_CONSTRAINTS = {kind.__name__: kind for kind in (NonNegative, Smooth)}
_OPTIONAL = ("row_weights", "wild", "own_ridge")

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]


def write_models(
    path: FilePath,
    models: Sequence[Model],
    weights: np.ndarray | None,
    choice: Choice | None = None,
) -> None:
    """Write one model, or those of an average with these `weights`, to exactly `path`."""
    sample = models[0].sample
    data = {"Y": sample.given} if sample.lags else {"X": sample.x, "Y": sample.y}
    arrays = {name: series.values for name, series in data.items()}
    for position, model in enumerate(models):
        arrays |= {f"{position}/{name}": array for name, array in _arrays(model).items()}
    header = {
        "format": _VERSION,
        "average": None if weights is None else weights.tolist(),
        "choice": choice and choice.encoded(),
        "labels": {name: encode_labels(series.labels) for name, series in data.items()},
        "fits": [_record(model) for model in models],
    }
    write_archive(path, header, arrays, kind=_KIND, version=_VERSION)


def read_models(path: FilePath) -> tuple[list[Model], np.ndarray | None, Choice | None]:
    """The models in a file, and if they are an average, their weights and how they were chosen."""
    header, arrays = read_archive(path, kind=_KIND, version=_VERSION)
    try:
        if "format" not in header:
            _migrate_version_1(header, arrays)
        if header.get("format", 1) < 3:
            _migrate_version_2(header)
        data = {name: _series(arrays[name], labels) for name, labels in header["labels"].items()}
        models = [
            _model(record, data, _under(arrays, f"{position}/"))
            for position, record in enumerate(header["fits"])
        ]
        weights, choice = header["average"], header.get("choice")
        weights = None if weights is None else np.array(weights, float).reshape(len(models))
        return models, weights, None if choice is None else Choice.decoded(choice)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, _KIND, error) from error


def _migrate_version_1(header: Record, arrays: Arrays) -> None:
    """Version 1 held the paper's model alone, and gave a constant series the scale 1."""
    count = len(header["fits"])
    header["average"] = [1 / count] * count if header["average"] else None
    for position, record in enumerate(header["fits"]):
        record |= {"skipped": [], "seasons": [], "trend": 0, "exog": None, "allows_gaps": False}
        record |= {"log": False, "differences": []}
        arrays[f"{position}/regressors"] = arrays.pop(f"{position}/intercept")[None]
        for name in header["labels"] if record["standardized"] else ():
            key = f"{position}/{name}_scale"
            arrays[key] = np.where(is_constant(arrays[name]), 0.0, arrays[key])


def _migrate_version_2(header: Record) -> None:
    """Version 2 had no constraints."""
    for record in header["fits"]:
        record["options"]["constraints"] = None


def _stored_options(options: Options) -> Record:
    """A file holds no code, so it can only name the library's own terms and constraints."""
    constraints = [one for each in options.constraints or () for one in each]
    for own in [*options.terms, *constraints]:
        if type(own) not in _CONSTRAINTS.values():
            raise ValueError(
                f"This fit has your own {type(own).__name__}, whose code a model file cannot "
                "hold. Store the arrays of fit.coef and fit.terms yourself, or fit again from the "
                "data: the same seed gives the same fit."
            )
    stored = {name: getattr(options, name) for name in NAMES if name != "terms"}
    if options.constraints:
        stored["constraints"] = [list(map(_stored_constraint, x)) for x in options.constraints]
    return stored


def _stored_constraint(constraint: Constraint) -> tuple[str, Record]:
    fields = {name: np.asarray(value).item() for name, value in vars(constraint).items()}
    return type(constraint).__name__, fields


def _record(model: Model) -> Record:
    sample = model.sample
    return {
        "lags": sample.lags,
        "skipped": sample.skipped,
        "seasons": sample.calendar.seasons,
        "trend": sample.calendar.trend,
        "exog": sample.exog and encode_labels(sample.exog.labels),
        "allows_gaps": sample.allows_gaps,
        "reads_clock": sample.reads_clock,
        **dataclasses.asdict(sample.transform),
        "standardized": sample.standardized,
        "options": _stored_options(model.options),
        "status": int(model.status),
        "loss": model.loss,
    }


def _arrays(model: Model) -> Arrays:
    sample, terms, noise = model.sample, model.terms, model.noise_cov
    found: dict[str, object] = {
        "history": model.loss_history,
        "regressors": model.regressors,
        "weights": terms.cp and terms.cp.weights,
        **_numbered("factor", terms.cp.factors if terms.cp else ()),
        **named_arrays(terms),
        **(_numbered("noise", noise) if isinstance(noise, tuple) else {"variances": noise}),
        **{name: getattr(model, name) for name in _OPTIONAL},
        "exog": sample.exog and sample.exog.values,
        "given_weights": sample.weights,
    }
    scaled = {"X": None if sample.lags else sample.x, "Y": sample.y, "exog": sample.exog}
    for name, series in scaled.items():
        if series is not None and series.scaling.learned:
            found[f"{name}_mean"], found[f"{name}_scale"] = series.scaling
    return {name: np.asarray(array) for name, array in found.items() if array is not None}


def _model(record: Record, data: Mapping[str, Series], arrays: Arrays) -> Model:
    sample = _sample(record, data, arrays)
    # The device that loads a model need not support the precision in which it was fitted.
    stored = record["options"]
    listed = enumerate(stored["constraints"] or ())
    stored["constraints"] = {i: [_CONSTRAINTS[kind](**own) for kind, own in x] for i, x in listed}
    checked = check_options(sample.modes, lags=sample.lag_list, **stored | {"dtype": None})
    options = dataclasses.replace(checked, dtype=stored["dtype"])
    coef = CP(arrays["weights"], _listed(arrays, "factor")) if options.rank else None
    check_init(coef, sample.modes, options.rank)
    regressors = arrays["regressors"].reshape(len(sample.column_owners), *sample.response_shape)
    terms = with_named_arrays(Terms(coef, Regressors(regressors)), arrays)
    return Model(
        sample,
        options,
        pinned(terms, sample),
        float(record["loss"]),
        arrays["history"],
        Status(record["status"]),
        _listed(arrays, "noise") or arrays.get("variances"),
        **{name: arrays.get(name) for name in _OPTIONAL},
    )


def _sample(record: Record, data: Mapping[str, Series], arrays: Arrays) -> Sample:
    def scaled(series: Series, name: str) -> Series:
        robust = record["options"].get("outliers") == "downweight"
        series = series.counting(arrays.get("given_weights"), robust)
        if not record["standardized"]:
            return series
        scaling = Scaling(arrays[f"{name}_mean"], arrays[f"{name}_scale"])
        return dataclasses.replace(series, scaling=scaling)

    transform = Transform(
        record["log"],
        tuple(record["differences"]),
        record.get("power", 1.0),
        record.get("moving_level", 0.0),
    )
    y = scaled(transform.apply(data["Y"], "Y"), "Y")
    return Sample(
        x=y if record["lags"] else scaled(data["X"], "X"),
        y=y,
        lags=record["lags"],
        skipped=tuple(record["skipped"]),
        calendar=Calendar(tuple(Season(*season) for season in record["seasons"]), record["trend"]),
        exog=record["exog"] and scaled(_series(arrays["exog"], record["exog"]), "exog"),
        weights=arrays.get("given_weights"),
        allows_gaps=record["allows_gaps"],
        transform=transform,
        levels=data["Y"] if transform else None,
        reads_clock=record.get("reads_clock", False),
    )


def _series(values: np.ndarray, record: Record) -> Series:
    labels = decode_labels(record)
    if values.shape != (labels.time.size, *labels.shape):
        raise ValueError("the data and their labels differ in shape")
    values.flags.writeable = False
    return Series(values, labels)


def _numbered(name: str, arrays: Sequence[object]) -> dict[str, object]:
    return {f"{name}{position}": array for position, array in enumerate(arrays)}


def _listed(arrays: Arrays, name: str) -> tuple[np.ndarray, ...]:
    return tuple(arrays[f"{name}{i}"] for i in range(len(_under(arrays, name))))


def _under(arrays: Arrays, prefix: str) -> Arrays:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
