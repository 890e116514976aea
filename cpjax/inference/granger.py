"""Does the past of some labels of a mode help to predict the other labels' series?"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.checks import FitWarning, warn
from cpjax.core import CP, sandwich
from cpjax.inference import checks
from cpjax.inference.influence import influence, live_labels
from cpjax.inference.shocks import position, response_mode
from cpjax.models.arrays import flatten
from cpjax.models.model import Fitted, Model, model_of

Cause = Mapping[str, Hashable | Sequence[Hashable]] | Mapping[int, Hashable | Sequence[Hashable]]

# A restriction with less than this share of the others' spread repeats them.
_REPEATED = 1e-7
# A component is weak if the variances of its unit loadings sum to more than this. In simulations,
# fits with such a component rejected a true null some four times too often.
_WEAK = 0.15


class Granger(NamedTuple):
    """The result of `granger_test`.

    Attributes:
        statistic: Wald's statistic.
        df: The number of restrictions.
        pvalue: From Hotelling's distribution. A small one says that the cause helps to predict.
    """

    statistic: float
    df: int
    pvalue: float


class _Restrictions(NamedTuple):
    """Quantities that are zero under the null, `(m,)`, and each row's influence, `(n, m)`."""

    values: np.ndarray
    changes: np.ndarray


def granger_test(fit: Fitted | Model, cause: Cause) -> Granger:
    """Test that the past of some labels of one mode does not help to predict the other labels.

    A component links the cause to the rest unless its predictor loadings on the cause are zero,
    or its response loadings on the rest are. For each, the likelier of these is taken. They are
    tested together with the mode term's entries from the cause to the rest, under White's
    covariance. Like standard errors, the test takes the rank as right: a spare component fits
    noise, and makes it reject too often.

    Args:
        fit: A fitted autoregression, dense in that mode.
        cause: One mode with a label or a list of labels, such as `{"country": ["US", "UK"]}`.
            Without labels, give positions: `{0: [1, 2]}`.

    Raises:
        ValueError: If the fit is not identified, not stationary, or sparse in that mode.

    Warns:
        FitWarning: If a component is too weak for the p-value to be trusted.
    """
    model = model_of(fit)
    checks.require_sandwich(model)
    checks.require_sound(model)
    checks.require_dynamics(model)
    mode, chosen = _read_cause(model, cause)
    cp, order = model.terms.cp, len(model.sample.response_shape)
    _require_free_links(model, mode)
    found, parts = influence(model), []
    if cp is not None:
        changes = np.asarray(found.shared.cp)
        if cp.rank > 1 and sandwich.is_matrix(cp):
            parts.append(_block(cp, changes, mode, order, chosen))
        else:
            checks.require_components(model)
            _warn_if_weak(cp, changes)
            for component in range(cp.rank):
                sides = (
                    _loadings(cp, changes, component, order + mode, chosen),
                    _loadings(cp, changes, component, mode, ~chosen),
                )
                parts.append(max(sides, key=lambda side: _wald(side, found.rows).pvalue))
    if model.terms.modes is not None and found.shared.modes is not None:
        links = np.outer(~chosen, chosen)
        matrices, changes = model.terms.modes.matrices[mode], np.asarray(found.shared.modes[mode])
        parts.append(_Restrictions(np.ravel(matrices[:, links]), flatten(changes[:, :, links])))
    test = _wald(_Restrictions(*map(np.hstack, zip(*parts, strict=True))), found.rows)
    if test.df > found.rows / 2:
        raise ValueError(
            f"The test has {test.df} restrictions, too many for {found.rows} rows: name fewer "
            "labels in cause, or fit a lower rank."
        )
    return test


def _read_cause(model: Model, cause: Cause) -> tuple[int, np.ndarray]:
    if not isinstance(cause, Mapping) or len(cause) != 1:
        raise ValueError(
            f"cause is {cause!r}: pass a dict of one mode and its label or labels, such as "
            f"{{{model.sample.mode_names[0]!r}: [...]}}."
        )
    ((name, labels),) = cause.items()
    mode = response_mode(model, name, "The key of cause")
    axis = model.sample.modes[mode]
    is_label = axis.index is not None and isinstance(labels, tuple) and labels in list(axis.index)
    several = np.iterable(labels) and not isinstance(labels, str) and not is_label
    chosen = np.zeros(axis.size, bool)
    for label in labels if several else [labels]:  # type: ignore[union-attr]
        chosen[position(axis, label, "cause")] = True
    alive = live_labels(model, mode)
    if not (alive[chosen].any() and alive[~chosen].any()):
        raise ValueError(
            f"cause has {chosen.sum()} of the {axis.size} labels of {axis.name}: name some whose "
            "series vary, and leave some to be predicted."
        )
    return mode, chosen


def _require_free_links(model: Model, mode: int) -> None:
    terms, shape = model.terms, model.sample.response_shape
    if terms.cp is None and terms.modes is None and terms.direct is None:
        raise ValueError("No series of this model acts on another: fit a rank of 1 or more.")
    levels = (model.options.sparsity or model.coef.shape)[mode :: len(shape)][:2]
    if terms.direct is not None or any(level and level < shape[mode] for level in levels):
        raise ValueError(
            "A sparse fit keeps the links that look strongest, so a test of them would reject too "
            "often: fit without direct, and without sparsity in the mode of cause."
        )


def _warn_if_weak(coef: CP, changes: np.ndarray) -> None:
    spread = np.sum(changes[:, :, 1:] ** 2, axis=(0, 2)) / coef.weights**2
    if spread.max() > _WEAK:
        warn(
            FitWarning,
            f"The loadings of component {spread.argmax()} are poorly determined, so the p-value is "
            "probably too small. Lower the rank, or if the noise is correlated fit with "
            "noise='modewise'.",
        )


def _loadings(
    coef: CP, changes: np.ndarray, component: int, mode: int, labels: np.ndarray
) -> _Restrictions:
    """A loading's entries times the weight. Unlike the unit loading, they can all vary."""
    loading, start = coef.factors[mode][:, component], 1 + sum(coef.shape[:mode])
    moves = changes[:, component, start : start + len(loading)]
    moves = moves + np.outer(changes[:, component, 0], loading)
    return _Restrictions(coef.weights[component] * loading[labels], moves[:, labels])


def _block(
    coef: CP, changes: np.ndarray, mode: int, order: int, chosen: np.ndarray
) -> _Restrictions:
    """A matrix has no unique components, so its block is tested, in the directions it can move."""
    sides = mode, order + mode
    signs = np.prod([np.ones(coef.rank), *(f[0] for f in coef.factors if len(f) == 1)], axis=0)
    left, right = coef.factors[sides[0]][~chosen] * signs, coef.factors[sides[1]][chosen]
    starts = [1 + sum(coef.shape[:side]) for side in sides]
    of_left, of_right = (changes[:, :, start : start + len(chosen)] for start in starts)
    of_left = of_left[:, :, ~chosen] * signs[:, None] + changes[:, :, :1] * left.T
    moves = flatten(of_left.swapaxes(1, 2) @ right.T + left @ of_right[:, :, chosen])
    directions = np.linalg.svd(moves, full_matrices=False)[2][: min(left.shape) * len(right)]
    block = left * coef.weights @ right.T
    return _Restrictions(directions @ np.ravel(block), moves @ directions.T)


def _wald(restrictions: _Restrictions, rows: int) -> Granger:
    from scipy.special import fdtrc

    errors = np.linalg.norm(restrictions.changes, axis=0)
    if not (used := errors > 0).any():
        return Granger(0.0, 0, 1.0)
    standard = restrictions.changes[:, used] / errors[used]
    _, spreads, directions = np.linalg.svd(standard, full_matrices=False)
    kept = spreads > _REPEATED * spreads[0]
    scores = directions[kept] @ (restrictions.values[used] / errors[used]) / spreads[kept]
    statistic, df = float(scores @ scores), len(scores)
    spare = max(1, rows - df)
    return Granger(statistic, df, float(fdtrc(df, spare, statistic * spare / (df * rows))))
