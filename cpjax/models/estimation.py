"""From a sample and options to a model, by the estimator that they need."""

from collections.abc import Sequence

import numpy as np

from cpjax.core.terms import Terms
from cpjax.models import engine, joint
from cpjax.models.model import Model, is_plain
from cpjax.models.options import Init, Options
from cpjax.models.reading import series_name
from cpjax.models.sample import Sample
from cpjax.runtime.memory import BatchSize
from cpjax.runtime.scopes import outside_mesh

# A column duplicates those before it if they leave less than this share of its length.
_COLLINEAR = 1e-10


def estimate(sample: Sample, options: Options, init: Init | Terms = None) -> Model:
    """The fitted model, however the solver ended."""
    if not is_plain(sample, options):
        return joint.estimate(sample, options, init)
    start = init.cp if isinstance(init, Terms) else init
    if sample.lags:
        found = engine.estimate_tar(sample.series(), sample.lag_list, options, start)
    else:
        found = engine.estimate(*sample.design(), options, start)
    return Model.from_estimate(sample, options, found)


def estimate_batch(
    samples: Sequence[Sample], options: Options, inits: Sequence[Init], batch: BatchSize
) -> list[Model]:
    """`estimate` for regressions that differ only in their values, a batch at a time."""
    plain = all(is_plain(sample, options) for sample in samples)
    gaps = not plain and any(joint.spec(sample, options).gaps for sample in samples)

    def run(members: Sequence[int], size: int) -> list[Model]:
        some, starts = [samples[i] for i in members], [inits[i] for i in members]
        if not plain:
            return joint.estimate_batch(some, options, starts, size, gaps)
        found = engine.estimate_batch([sample.design() for sample in some], options, starts, size)
        return [Model.from_estimate(s, options, one) for s, one in zip(some, found, strict=True)]

    with outside_mesh():
        return batch.map(run, range(len(samples)))


def check_terms(sample: Sample, options: Options) -> None:
    """Refuse terms that this sample cannot determine."""
    if is_plain(sample, options):
        return
    if not (
        options.rank
        or options.has_other_terms
        or sample.calendar
        or sample.exog
        or sample.transform
    ):
        raise ValueError(
            "rank is 0, and the model has no other term: pass an integer, 1 or more, or add a term."
        )
    used = np.ones(sample.time.size, bool)
    if sample.weights is not None:
        used = sample.weights[sample.lags :] > 0
        if used.sum() < 2:
            raise ValueError(
                f"row_weights leaves {used.sum()} rows to fit: give two or more a weight above 0."
            )
    first = int(not options.intercept)
    columns = sample.columns()[sample.lags :][used, first:]
    _check_counts(sample, sample.observed[used].sum(axis=0), columns.shape[1], options)
    _check_distinct(sample, columns, first)


def _check_counts(sample: Sample, counts: np.ndarray, columns: int, options: Options) -> None:
    """Each series needs more values than it has parameters of its own that nothing shrinks."""
    needed = max(2, columns + 1 + (0 if options.own_ridge else len(options.own_lags)))
    if (short := sample.exists & (counts < needed)).any():
        others = f", and {short.sum() - 1} more series are as short" if short.sum() > 1 else ""
        raise ValueError(
            f"Y's series {series_name(sample.y, short)} has too few values: {counts[short][0]} to "
            f"fit, where its terms need {needed}{others}. Drop such series or make them all NaN, "
            "or use fewer seasons, harmonics or exogenous series."
        )


def _check_distinct(sample: Sample, columns: np.ndarray, first: int) -> None:
    """Refuse an exogenous series that repeats the columns before it."""
    if sample.exog is None:
        return
    owners, lengths = sample.column_owners[first:], np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    start = owners.index("exog")
    for place in range(start, len(owners)):
        shares = np.linalg.lstsq(columns[:, :place], columns[:, place], rcond=None)[0]
        if np.linalg.norm(columns[:, place] - columns[:, :place] @ shares) < _COLLINEAR:
            involved = dict.fromkeys(owners[i] for i in np.flatnonzero(np.abs(shares) > 1e-6))
            names = [
                "other series of exog" if name == "exog" else f"the {name}" for name in involved
            ]
            which = np.arange(len(owners) - start) == place - start
            label = series_name(sample.exog, which) if sample.exog.labels.modes else ""
            fault = f"duplicates {' and '.join(names)}" if names else "never varies"
            raise ValueError(f"exog{label} {fault}, so its effect cannot be told apart: drop it.")
