"""What the automatic search tells of its choice: a table, and plain words."""

import textwrap
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from cpjax.models.sample import Sample
from cpjax.models.seasons import Calendar
from cpjax.selection.automatic.recipes import Recipe
from cpjax.selection.automatic.validation import Validation

_WIDTH = 88
_REGRESSION_ONLY = ["direct", "noise"]
_AUTOREGRESSION_ONLY = ["own_lags", "own_ridge", "lags", "mode_ridge"]


def table(trials: Validation, picks: Counter[Recipe]) -> pd.DataFrame:
    """Every recipe that was tried, best first."""
    rows = [
        {
            "season": dict(each.calendar.seasons) or None,
            "trend": bool(each.calendar.trend),
            "own_lags": each.own_lags,
            "own_ridge": each.own_ridge,
            "lags": each.shared_lags,
            "mode_ridge": each.mode_ridge,
            "direct": each.direct,
            "noise": each.noise,
            "rank": each.rank,
            "ridge": each.ridge,
            "score": trials.score(each),
            "weight": picks[each] / picks.total(),
            "chosen": each in picks,
        }
        for each in sorted(trials.tried, key=trials.score)
    ]
    unused = _REGRESSION_ONLY if trials.data.lags else _AUTOREGRESSION_ONLY
    return pd.DataFrame(rows).drop(columns=unused)


def cp_gain(trials: Validation, picks: Counter[Recipe]) -> float:
    """The share of the error of the best average without a CP term that `picks` saves."""
    without = trials.blend(each for each in trials.tried if not each.rank)
    return _saving(trials.score(*picks.elements()), trials.score(*without.elements()))


def account(trials: Validation, picks: Counter[Recipe], gain: float) -> str:
    """The choice in plain words. Members are numbered as in the average."""
    data, score = trials.data, trials.score(*picks.elements())
    held = sum(int(split.held.sum()) for split in trials.splits)
    kind = f"an average of {len(picks)} models" if len(picks) > 1 else "one model"
    opening = (
        f"Chose {kind} among {len(trials.tried)} candidates, by how well each predicted the last "
        f"{held} of the {len(data.y.values)} rows from earlier ones."
    )
    members = [
        f"fits[{place}], weight {count / picks.total():.0%}: {describe(recipe, data)}."
        for place, (recipe, count) in enumerate(picks.most_common())
    ]
    if not any(recipe.rank for recipe in picks):
        verdict = "The CP term adds nothing here, and no member has one."
    elif gain > 0:
        verdict = f"The CP term lowers it by {gain:.1%} from the best average without one."
    else:
        verdict = "The CP term adds nothing: the best average without one does as well."
    closing = (
        f"On those rows the mean squared error is {score:.3g} in standard units, "
        f"{_saving(score, trials.score(Recipe())):.0%} below that of each series' mean. {verdict} "
        "The same rows chose the models, so expect smaller gains on new ones."
    )
    listed = [
        textwrap.fill(m, _WIDTH, initial_indent="  ", subsequent_indent="    ") for m in members
    ]
    return "\n".join([textwrap.fill(opening, _WIDTH), *listed, textwrap.fill(closing, _WIDTH)])


def describe(recipe: Recipe, data: Sample) -> str:
    """A recipe's terms."""
    parts = _calendar(recipe.calendar) + (["the exogenous series"] if data.exog else [])
    shared = f" at {_lags(range(1, recipe.shared_lags + 1))}" if recipe.shared_lags else ""
    if recipe.own_lags:
        pooling = f" (own_ridge {recipe.own_ridge:g})" if data.varies.sum() > 1 else ""
        parts.append(f"each series' own past at {_lags(recipe.own_lags)}{pooling}")
    if recipe.mode_lags:
        parts.append(f"its neighbours along each mode{shared} (mode_ridge {recipe.mode_ridge:g})")
    if recipe.direct is not None:
        parts.append(f"sparse direct links (direct {recipe.direct:g})")
    if recipe.rank:
        parts.append(f"a CP term of rank {recipe.rank}{shared} (ridge {recipe.ridge:g})")
    if recipe.noise != "scalar":
        parts.append("a noise variance for each series")
    return "; ".join(parts) or "each series' mean"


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


def _saving(error: float, reference: float) -> float:
    return 1 - error / reference if reference > 0 else 0.0
