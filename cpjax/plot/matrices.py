"""Heatmaps."""

import math

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from cpjax import inference
from cpjax.baselines.results import BaselineFit
from cpjax.fitting.results import Fit
from cpjax.inference.maps import unit_effects
from cpjax.labelled.containers import as_pandas, unmasked
from cpjax.labelled.labels import Axis
from cpjax.models.arrays import flatten
from cpjax.plot.canvas import Groups, Ticks, canvas, check_groups, draw_ticks, ticks
from cpjax.plot.fits import component_title, cp_fit, cp_remark, other_terms, single
from cpjax.plot.text import set_title

_MOST_ENTRIES = 25_000_000
_MOST_CELLS = 360  # About the pixels along one side.


def interaction(
    fit: Fit,
    mode_a: str | int,
    mode_b: str | int,
    component: int = 0,
    *,
    groups: Groups = None,
    mask: bool | xr.Dataset = False,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The heatmap of `fit.interaction(mode_a, mode_b, component)`.

    Args:
        fit: A fitted model.
        mode_a: The mode of the rows, by name or by position in `fit.modes`.
        mode_b: The mode of the columns.
        component: Which component, counted from 0 in order of falling weight.
        groups: By mode name, each label's group: a dict or Series by label, a sequence, or the
            name of a coordinate. A coordinate whose name ends in `group` is used unless you pass
            None for its mode. Text labels are gathered by group, and lines divide the groups.
        mask: True to grey out the entries that are not significant at 5%. For another level,
            robust errors or a bootstrap, pass the result of their `interaction_interval`.
        limit: Where the colour scale ends. By default, at the largest magnitude.
        ax: Where to draw.
    """
    fit = cp_fit(fit)
    matrix, modes = fit.interaction(mode_a, mode_b, component), fit.sample.axes
    check_groups(groups, modes)
    if mask is True:
        mask = inference.interaction_interval(fit, mode_a, mode_b, component)
    values, title = (
        matrix.to_numpy(),
        component_title(fit, component, " \N{MULTIPLICATION SIGN} ".join(map(str, matrix.dims))),
    )
    if mask is not False:
        tested = mask.get("estimate") if isinstance(mask, xr.Dataset) else None
        if tested is None or tested.dims != matrix.dims or not np.array_equal(tested, matrix):
            raise ValueError(
                "mask must be True, False, or the interaction_interval of this fit, these modes "
                "and this component."
            )
        values = np.where(mask["significant"], values, np.nan)
        title += f"\nGrey: not significant at {100 * (1 - mask.attrs['level']):.3g}%"
    rows, columns = (ticks([modes[fit.modes.index(name)]], groups) for name in matrix.dims)
    return _draw(values, rows, columns, title, limit, ax)


def coefficient(
    fit: Fit | BaselineFit,
    *,
    groups: Groups = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The coefficient as a matrix of responses by predictors, each in row-major order.

    It is the sum of all terms that act on the predictors: the CP term, and any own lags, mode terms
    and direct term. Where entries outnumber pixels, each block shows its largest.

    Args:
        fit: A fitted model or baseline, with up to 25 million coefficients.
        groups: As in `interaction`. Each side is divided by the groups of its first mode, or by
            that mode's labels.
        limit: Where the colour scale ends. By default, above 98% of the non-zero magnitudes.
        ax: Where to draw.
    """
    fit = single(fit)
    modes, order = fit.sample.axes, len(fit.sample.response_shape)
    check_groups(groups, modes)
    if (entries := math.prod(mode.size for mode in modes)) > _MOST_ENTRIES:
        raise ValueError(
            f"The coefficient has {entries:,} entries, and this plot draws up to "
            f"{_MOST_ENTRIES:,}: plot its interactions or loadings."
        )
    rows = ticks(modes[:order] or [Axis(1, "response")], groups)
    matrix = _dense(fit, len(rows.order))
    if limit is None and matrix.any():
        limit = float(np.quantile(np.abs(matrix[matrix != 0]), 0.98, method="higher"))
    title = "Coefficient of all terms" if other_terms(fit) else "Coefficient"
    return _draw(matrix, rows, ticks(modes[order:], groups), title, limit, ax)


def projection(
    fit: Fit | BaselineFit,
    mode: str | int,
    *,
    groups: Groups = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The projection `U U'` on the span of one mode's loadings, which rotations leave unchanged.

    Args:
        fit: A fitted `baselines.Tucker`, or a CP fit.
        mode: A mode of the coefficient, by name or position.
        groups: As in `interaction`.
        limit: As in `interaction`.
        ax: Where to draw.
    """
    fit = fit if isinstance(fit, BaselineFit) else cp_fit(fit)
    if (factors := getattr(fit.coef, "factors", None)) is None:
        raise ValueError("fit has no loadings by mode: pass a Tucker or a CP fit.")
    modes = fit.sample.axes
    check_groups(groups, modes)
    names = [axis.name for axis in modes]
    if mode not in (*names, *range(-len(names), len(names))):
        raise ValueError(f"mode is {mode!r}: pass one of {names}, or its position.")
    position = names.index(mode) if isinstance(mode, str) else mode
    factor, side = np.asarray(factors[position]), ticks([modes[position]], groups)
    title = f"Projection on {names[position]}{cp_remark(fit)}"
    return _draw(factor @ np.linalg.pinv(factor), side, side, title, limit, ax)


def heatmap(
    matrix: xr.DataArray | pd.DataFrame | np.ndarray,
    *,
    groups: Groups = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Any matrix in the same style, such as a mode's loadings or a variance decomposition.

    Args:
        matrix: A DataArray, DataFrame or array with two dimensions. NaN is grey. The scale starts
            at 0 if no value is negative, as with shares.
        groups: As in `interaction`.
        limit: As in `interaction`.
        ax: Where to draw.
    """
    matrix = xr.DataArray(unmasked(as_pandas(matrix, "matrix")))
    if matrix.ndim != 2:
        raise ValueError(f"matrix has the dimensions {matrix.dims}: select or pool all but two.")
    modes = []
    for name, size in matrix.sizes.items():
        along = {str(key): c.to_numpy() for key, c in matrix.coords.items() if c.dims == (name,)}
        modes.append(Axis(size, str(name), matrix.get_index(name), along))
    check_groups(groups, modes)
    rows, columns = (ticks([mode], groups) for mode in modes)
    values, title = matrix.to_numpy(), str(matrix.name or "")
    return _draw(values, rows, columns, title, limit, ax, signed=bool(np.any(values < 0)))


def _dense(fit: Fit | BaselineFit, responses: int) -> np.ndarray:
    """The matrix of all terms that act on the predictors."""
    if not isinstance(fit, Fit):
        return np.asarray(fit.coef.to_dense()).reshape(responses, -1)
    return np.concatenate([flatten(some) for _, some in unit_effects(fit.model)]).T


def _pool(values: np.ndarray) -> tuple[np.ndarray, int]:
    """The largest in each block of rows, and the rows spanned. Means would hide sparse entries."""
    block = -(-len(values) // _MOST_CELLS)
    padded = np.pad(values, [(0, -len(values) % block), (0, 0)], mode="edge")
    blocks = padded.reshape(-1, block, values.shape[1])
    largest = np.nan_to_num(np.abs(blocks), nan=-1).argmax(axis=1, keepdims=True)
    return np.take_along_axis(blocks, largest, axis=1)[:, 0], len(padded)


def _draw(
    values: np.ndarray,
    rows: Ticks,
    columns: Ticks,
    title: str,
    limit: float | None,
    ax: Axes | None,
    signed: bool = True,
) -> Axes:
    if limit is not None and not 0 < limit < math.inf:
        raise ValueError(f"limit is {limit!r}: pass a positive number, or None.")
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    limit = limit or largest or 1.0
    ax = canvas(ax, (6.0, 4.8))
    pooled, height = _pool(values[np.ix_(rows.order, columns.order)])
    pooled, width = _pool(pooled.T)
    image = ax.imshow(
        pooled.T,
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        interpolation="nearest",
        cmap=matplotlib.colormaps["RdBu_r" if signed else "Reds"].with_extremes(bad="0.7"),
        vmin=-limit if signed else 0,
        vmax=limit,
        aspect="auto",
    )
    ax.set(xlim=(-0.5, values.shape[1] - 0.5), ylim=(len(values) - 0.5, -0.5))
    draw_ticks(ax, "y", rows)
    draw_ticks(ax, "x", columns)
    set_title(ax, title)
    ends = "neither" if limit >= largest else "both" if signed else "max"
    bar = ax.figure.colorbar(image, ax=ax, extend=ends)
    bar.ax.tick_params(labelsize="small")
    return ax
