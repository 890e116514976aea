"""What the automatic search tells of its choice: a table, and plain words."""

import textwrap
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from cpjax.fitting import members
from cpjax.fitting.choice import Choice
from cpjax.models.model import Model
from cpjax.selection.automatic.recipes import Recipe
from cpjax.selection.automatic.validation import Validation

_VISIBLE = 5e-4  # A smaller gain would print as 0.0%.
_REGRESSION_ONLY = ["direct", "noise"]
_AUTOREGRESSION_ONLY = ["own_lags", "own_ridge", "lags", "mode_ridge", "transform"]


def choice(trials: Validation, picks: Counter[Recipe], models: Sequence[Model]) -> Choice:
    """All that is kept of a search. The `models` are those of `picks`, in their order."""
    without = trials.blend((r for r in trials.tried if not r.rank), trials.is_stationary)
    gain = _saving(trials.joint_score(picks), trials.joint_score(without))
    # Loadings are what there is to interpret, if they help.
    with_cp = [recipe for recipe in picks if recipe.rank and gain >= _VISIBLE]
    best = [*picks].index(trials.best(with_cp or [r for r in picks if r != Recipe()] or picks))
    calibration = trials.calibration(picks) if trials.data.lags else None
    words = _account(trials, picks, models, gain, best)
    return Choice(words, gain, _table(trials, picks), best, trials.horizon, calibration)


def _table(trials: Validation, picks: Counter[Recipe]) -> pd.DataFrame:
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
            "transform": str(each.transform) or None,
        }
        for each in sorted(trials.tried, key=trials.score)
    ]
    unused = _REGRESSION_ONLY if trials.data.lags else _AUTOREGRESSION_ONLY
    return pd.DataFrame(rows).drop(columns=unused)


def _account(
    trials: Validation, picks: Counter[Recipe], models: Sequence[Model], gain: float, best: int
) -> str:
    score, rows = trials.joint_score(picks), len(trials.data.y.values)
    kind = f"an average of {len(picks)} models" if len(picks) > 1 else "one model"
    ahead = f", 1 to {trials.steps} steps ahead" if trials.steps > 1 else ""
    opening = (
        f"Chose {kind} among {len(trials.tried)} candidates, by how well each predicted the last "
        f"{len(trials.held)} of the {rows} rows from earlier ones{ahead}."
    )
    if not any(recipe.rank for recipe in picks):
        verdict = "The CP term adds nothing here, and no member has one."
    elif gain >= _VISIBLE:
        verdict = f"The CP term lowers it by {gain:.1%} from the best average without one."
    else:
        verdict = "The CP term adds nothing: the best average without one does as well."
    closing = (
        f"On those rows the mean {'absolute' if trials.horizon else 'squared'} error is "
        f"{score:.3g} in standard units, {_saving(score, trials.score(Recipe())):.0%} below that "
        f"of each series' mean. {verdict} The same rows chose the models, so expect smaller gains "
        f"on new ones. The member to interpret is fits[{best}], or .best, and .best_settings fit "
        "it again."
    )
    listed = members.listed(models, [count / picks.total() for count in picks.values()])
    opening, closing = (textwrap.fill(text, members.WIDTH) for text in (opening, closing))
    return "\n".join([opening, *map(members.indented, listed), closing])


def _saving(error: float, reference: float) -> float:
    return 1 - error / reference if reference > 0 else 0.0
