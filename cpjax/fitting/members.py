"""A member of an average: in plain words, and as the arguments that fit it again."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

from cpjax.core.terms.term import name_in_words
from cpjax.models.effects import named_constraints
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.seasons import Calendar

WIDTH = 88


def listed(models: Sequence[Model], weights: Sequence[float]) -> list[str]:
    """A paragraph for each member."""
    pairs = enumerate(zip(models, weights, strict=True))
    return [f"fits[{place}], share {share:.0%}: {describe(m)}." for place, (m, share) in pairs]


def indented(paragraph: str) -> str:
    """A paragraph as an item of a list."""
    return textwrap.fill(paragraph, WIDTH, initial_indent="  ", subsequent_indent="    ")


def describe(model: Model) -> str:
    """A model's transform and terms."""
    sample, options = model.sample, model.options
    parts = _calendar(sample.calendar) + (["the exogenous series"] if sample.exog else [])
    if options.own_lags:
        pooling = f" (own_ridge {options.own_ridge:g})" if sample.varies.sum() > 1 else ""
        parts.append(f"each series' own past at {_lags(options.own_lags)}{pooling}")
    if options.mode_lags:
        lags = _lags(sample.lag_list[: options.mode_lags])
        parts.append(
            f"its neighbours along each mode at {lags} (mode_ridge {options.mode_ridge:g})"
        )
    if options.direct is not None:
        parts.append(f"sparse direct links (direct {options.direct:g})")
    parts += map(name_in_words, options.terms)
    if options.rank:
        at = f" at {_lags(options.cp_lags or sample.lag_list)}" if sample.lags else ""
        parts.append(f"a CP term of rank {options.rank}{at} (ridge {options.ridge:g})")
        parts += named_constraints(model)
    if options.noise != "scalar":
        parts.append(
            "a noise variance for each series"
            if options.noise == "diagonal"
            else "correlated noise"
        )
    terms = "; ".join(parts) or "each series' mean"
    return f"{sample.transform}; {terms}" if sample.transform else terms


def settings(model: Model) -> dict[str, Any]:
    """The arguments of `fit` or `fit_tar` that differ from their defaults, but for the data."""
    sample, transform, defaults = model.sample, model.sample.transform, Options(-1)
    found = {
        field.name: value
        for field in dataclasses.fields(Options)
        if (value := getattr(model.options, field.name)) != getattr(defaults, field.name)
    }
    of_sample = {
        "lags": list(sample.lag_list),
        "log": transform.log,
        "power": transform.power != 1 and transform.power,
        "difference": list(transform.differences),
        "moving_level": transform.moving_level,
        "season": dict(sample.calendar.seasons),
        "trend": bool(sample.calendar.trend),
        "standardize": sample.standardized,
        "missing": sample.allows_gaps and "model",
        "init": model.terms.cp,
    }
    return found | {name: value for name, value in of_sample.items() if value}


def _calendar(calendar: Calendar) -> list[str]:
    seasons = [
        f"a {'smooth ' if harmonics < period // 2 else ''}season of {period:.5g} rows"
        for period, harmonics in calendar.seasons
    ]
    return seasons + ["a trend"] * bool(calendar.trend)


def _lags(lags: Sequence[int]) -> str:
    """Such as `lags 1-3, 12`."""
    firsts = [lag for lag in lags if lag - 1 not in lags]
    lasts = [lag for lag in lags if lag + 1 not in lags]
    runs = [f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)]
    return f"lag{'s' if len(lags) > 1 else ''} {', '.join(runs)}"
