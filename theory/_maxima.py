"""How well a rank-one tensor fits pure noise: the tail of a Gaussian field's maximum.

With white noise, the root of the fall in loss is `max <G, u_1 o ... o u_N>` over unit vectors, for
a standard Gaussian tensor `G`. Its tail is close to the expected number of local maxima above a
height, which the Kac-Rice formula gives, with a saddle point for the Hessian's determinant.

Concrete arrays stay in NumPy, since this takes less time to run than to compile.
"""

import functools
import math
from typing import cast

import numpy as np

from cpjax.core import linalg
from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, covariance_form
from cpjax.core.cp import khatri_rao
from theory._calls import is_traced, numpy_for, special_for

_TILTS = np.append(0, np.geomspace(0.1, 1000, 15))
"""How strongly a loading leans towards its mode's noisiest directions."""
_POINTS = 512


def critical_value(
    noise_cov: CheckedCov, shape: tuple[int, ...], order: int, kept: Values, level: Values
) -> Values:
    """The root of the fall in loss that noise alone exceeds with probability `level`.

    Where the noise is not white, a response loading can lean towards noisy directions. It then
    meets more variance but has fewer directions to choose from, and the best trade counts.

    Args:
        noise_cov: The covariance of the first `order` modes of `shape`.
        shape: That of the coefficient.
        order: The response's number of modes.
        kept: The most non-zero entries in a loading of each mode.
        level: A probability.
    """
    xp, variances = numpy_for(level), series_variances(noise_cov, shape[:order], level)
    spectra, noisiest = _by_mode(noise_cov, variances)
    tilts = xp.asarray(_TILTS, level.dtype)[:, None]
    ones = xp.ones_like(tilts[:, 0])
    variance, sizes = ones * variances.mean(), [ones * dim for dim in shape]
    for mode, spectrum in enumerate(spectra):
        spectrum = spectrum[None] / spectrum.mean()
        leaning = spectrum / (spectrum + tilts * (spectrum.max() - spectrum))
        squares = xp.sum(leaning**2, axis=1)
        variance = variance * squares / xp.sum(leaning**2 / spectrum, axis=1)
        sizes[mode] = xp.sum(leaning, axis=1) ** 2 / squares
    one_direction = xp.asarray((1,) * order + shape[order:], level.dtype)
    dims = xp.vstack([xp.stack(sizes, axis=1), one_direction])
    return xp.max(xp.sqrt(xp.append(variance, noisiest)) * white_quantile(dims, kept, level))


def white_quantile(dims: Values, kept: Values, level: Values) -> Values:
    """`critical_value` under white noise, for each row of `dims`, which need not be whole."""
    xp = numpy_for(level)
    # The count over supports errs high when they overlap much, and the dense one then holds.
    supports = xp.stack([dims, xp.minimum(dims, kept[None])])
    return _quantile(xp.stack([dims, dims]), supports, level).min(axis=0)


def series_variances(cov: CheckedCov, shape: tuple[int, ...], like: Values) -> Values:
    """The diagonal of a covariance, shaped like its series, in the type of `like`."""
    xp, form = numpy_for(like), covariance_form(cov, shape)
    if form == "modewise":
        return functools.reduce(xp.kron, map(xp.diag, cast(tuple[Values, ...], cov))).reshape(shape)
    if form == "full":
        return xp.diag(cov).reshape(shape)
    return xp.broadcast_to(xp.asarray(1 if cov is None else cov, like.dtype), shape)


def crossing(rising: Values, values: Values, target: Values) -> Values:
    """`values` where `rising` first reaches `target` along the last axis, or else at its end."""
    xp = numpy_for(rising)
    first = xp.where(xp.any(rising >= target, -1), xp.argmax(rising >= target, -1), -1)
    places = xp.maximum(first % rising.shape[-1], 1)[..., None]
    x0, x1, y0, y1 = (
        xp.take_along_axis(each, places - back, axis=-1)[..., 0]
        for each in (rising, values)
        for back in (1, 0)
    )
    return y0 + (y1 - y0) * xp.clip((target - x0) / xp.maximum(x1 - x0, 1e-9), 0, 1)


def _by_mode(cov: CheckedCov, variances: Values) -> tuple[list[Values], Values]:
    """Each mode's eigenvalues up to scale, and the variance of the noisiest rank-one direction.

    Unless `cov` is a Kronecker product, the eigenvalues are of its average over the other modes,
    which can hide one noisy series or a common shock.
    """
    form, modes = covariance_form(cov, variances.shape), list(range(variances.ndim))
    xp, solver = numpy_for(variances), linalg if is_traced(variances) else np.linalg
    if form == "scalar":
        return [], variances.max()
    if form == "diagonal":
        return [xp.einsum(variances, modes, [mode]) for mode in modes], variances.max()
    if form == "modewise":
        matrices = cast(tuple[Values, ...], cov)
        return [solver.eigvalsh(matrix) for matrix in matrices], variances.max()
    full = cast(Values, cov)
    pairs, new = full.reshape(variances.shape * 2), len(modes)
    traces = [xp.einsum(pairs, [*modes, *modes[:d], new, *modes[d + 1 :]], [d, new]) for d in modes]
    spectra, vectors = zip(*map(solver.eigh, traces), strict=True)
    leading = khatri_rao([each[:, -1:] for each in vectors])[:, 0]
    return list(spectra), xp.maximum(leading @ full @ leading, variances.max())


def _quantile(dims: Values, kept: Values, level: Values) -> Values:
    """The maximum's upper quantile, over all supports of these sizes. Modes are last."""
    xp, special = numpy_for(level), special_for(level)
    dims, kept = dims[..., None, :], kept[..., None, :]
    free, log_gamma = kept - 1, special.gammaln
    supports = xp.sum(log_gamma(dims + 1) - log_gamma(kept + 1) - log_gamma(dims - kept + 1), -1)
    step = (8 + xp.sqrt(2 * free.sum(-1) * math.log(dims.shape[-1]) + 2 * supports + 1)) / _POINTS
    # The saddle point, and the height to which it belongs, are explicit along this path.
    path = (step * xp.arange(_POINTS, 0, -1, dtype=level.dtype)[None, None])[..., None]
    saddle = 2 * free / (xp.sqrt(path**2 + 4 * free) + path)
    heights = path[..., 0] + saddle.sum(-1)
    slope = 1 - xp.sum(saddle / (path + 2 * saddle), -1)
    volume = supports - xp.sum(
        log_gamma(kept / 2) + (free * math.log(2) - math.log(math.pi)) / 2, -1
    )
    by_mode = free * xp.log(path + saddle) - saddle**2 / 2 - xp.log1p(saddle / (path + saddle)) / 2
    determinant = by_mode.sum(-1) + saddle.sum(-1) ** 2 / 2
    # A maximum on one support counts only if no entry outside would displace one inside.
    outside = special.ndtri((1 + 0.5 ** (1 / xp.maximum(dims - kept, 0.05))) / 2)
    stays = special.erfc(outside * xp.sqrt(kept / 2) / heights[..., None])
    exponent = volume + determinant + xp.sum(free * xp.log(stays + 1e-30), -1) - heights**2 / 2
    counts = (
        xp.exp(xp.minimum(exponent, 20)) * xp.sqrt(2 / math.pi * xp.maximum(slope, 1e-12)) * step
    )
    tail = xp.log(xp.cumsum(counts, -1) - counts / 2 + 1e-30)
    # Where the heights turn, the saddle point ceases to be real, so the quantile stops there.
    heights = xp.where(slope > 0, heights, heights.min(-1, keepdims=True))
    return crossing(tail, heights, xp.log(level))
