"""Random coefficients: the paper's, and those of models with more terms."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import draw
from cpjax.core.cp import CP, largest, normalize, orthonormal
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import full_precision
from cpjax.core.radius import operator_radius
from cpjax.core.sparsity import Sparsity, sparsity_levels
from cpjax.core.tar import spectral_radius
from cpjax.core.terms import ModeLags, OwnLags, Regressors, Terms
from cpjax.simulate.arguments import checked, listed

Collinearity = float | Array | Sequence[float | Array | None] | None
"""The cosine between any two loadings of a mode: one for all modes, or one or None for each."""

_MAX_REDRAWS = 100_000
# Sizes at which no term of `tar_terms` drowns the others.
_CP_GAIN, _OWN_LAG, _MODE_ROW = 2.0, 0.3, 0.15


@checked
@functools.partial(jax.jit, static_argnames=("shape", "rank"))
def coefficient(
    key: Array,
    shape: tuple[int, ...],
    rank: int,
    *,
    sparsity: Sparsity = None,
    collinearity: Collinearity = None,
) -> CP:
    """A coefficient of any `shape`: normalised uniform loadings, and weights from 0.6 to 0.8.

    Args:
        key: A PRNG key.
        shape: The response's modes, and then the predictor's.
        rank: The number of components.
        sparsity: How many entries of each loading are not zero. They are in random places.
        collinearity: The exact cosine between any two loadings of a mode, in [0, 1): one number,
            or one for each mode, with None for independent loadings. Such a mode needs `rank`
            entries or more, and if it is sparse its loadings share one support.
    """
    draws = _uniform(key, (2, sum(shape), rank))
    modes = jnp.split(draws, np.cumsum(shape)[:-1], axis=1)
    levels, cosines = sparsity_levels(sparsity, len(shape)), _cosines(collinearity, len(shape))
    factors = []
    for (values, lots), level, cosine in zip(modes, levels, cosines, strict=True):
        if cosine is not None:
            lots = lots[:, :1]
        kept = values if level is None else jnp.where(largest(lots, level), values, 0)
        factors.append(normalize(kept)[0] if cosine is None else _collinear(kept, cosine))
    return CP(jnp.linspace(0.6, 0.8, rank), tuple(factors))


@checked
@functools.partial(jax.jit, static_argnames=("shape", "rank", "lags"))
def tar_coefficient(
    key: Array,
    shape: tuple[int, ...],
    rank: int,
    *,
    lags: int = 1,
    sparsity: Sparsity = None,
    radius: float = 0.8,
    collinearity: Collinearity = None,
) -> CP:
    """The paper's coefficient for both DGPs, with weights rescaled to this spectral `radius`.

    `shape` is the response's. A sparse draw often has radius 0 and cannot be rescaled, so it is
    drawn again; if 100,000 draws all have radius 0, the weights are not finite. One number
    for `collinearity`, which is as in `coefficient`, leaves the lag mode alone.
    """
    if not isinstance(lags, int):
        raise ValueError(f"lags is {lags!r}: pass their number, or draw from tar_terms for a list.")
    modes = shape + shape + ((lags,) if lags > 1 else ())
    if lags > 1 and not isinstance(collinearity, Sequence):
        collinearity = (collinearity,) * 2 * len(shape) + (None,)

    def redraw(state: tuple[int, CP, Array]) -> tuple[int, CP, Array]:
        attempt = jax.random.fold_in(key, state[0])
        coef = coefficient(attempt, modes, rank, sparsity=sparsity, collinearity=collinearity)
        return state[0] + 1, coef, spectral_radius(coef)

    blank = CP(jnp.zeros(rank), tuple(jnp.zeros((dim, rank)) for dim in modes))
    _, coef, found = jax.lax.while_loop(
        lambda state: (state[2] == 0) & (state[0] < _MAX_REDRAWS), redraw, (0, blank, jnp.zeros(()))
    )
    target = jnp.asarray(radius, float)
    scale = target / found if lags == 1 else _scale_for_radius(coef, target)
    return CP(coef.weights * scale, coef.factors)


@checked
def ar_coefficients(key: Array, shape: tuple[int, ...]) -> Array:
    """The AR(1) coefficients of DGP 1's predictors, uniform on (-1, 1)."""
    return _uniform(key, shape)


@checked
@functools.partial(
    jax.jit, static_argnames=("shape", "rank", "lags", "own_lags", "mode_lags", "regressors")
)
def tar_terms(
    key: Array,
    shape: tuple[int, ...],
    rank: int,
    *,
    lags: int | Sequence[int] = 1,
    own_lags: bool = True,
    mode_lags: int = 0,
    regressors: int = 0,
    radius: float = 0.8,
) -> Terms:
    """An autoregression with more terms than the paper's, rescaled to this spectral `radius`.

    Before that, the CP term is `coefficient`'s with twice its weights. Each series' own lags are
    uniform from 0 to 0.6 and fall as one over their place in the list. The matrices of the mode
    terms have uniform entries off the diagonal, and rows of length about 0.15.

    Args:
        key: A PRNG key.
        shape: The response's.
        rank: That of the CP term.
        lags: Their number, or a list such as `(1, 2, 12)`.
        own_lags: Whether each series follows its own past.
        mode_lags: How many of the first lags have mode terms.
        regressors: The number of columns with a coefficient for each series, uniform on (-1, 1).
        radius: The spectral radius of all terms together.
    """
    lags = listed(lags)
    if mode_lags > len(lags):
        raise ValueError(f"mode_lags is {mode_lags}: pass at most the {len(lags)} of lags.")
    cp_key, own_key, regressor_key, *mode_keys = jax.random.split(key, 3 + len(shape))
    cp = coefficient(cp_key, shape + shape + ((len(lags),) if len(lags) > 1 else ()), rank)
    places = jnp.expand_dims(jnp.arange(1.0, len(lags) + 1), range(1, len(shape) + 1))
    own = _OWN_LAG * (1 + _uniform(own_key, (len(lags), *shape))) / places
    matrices = [
        _uniform(lot, (mode_lags, dim, dim))
        * (1 - jnp.eye(dim))[None]
        * _MODE_ROW
        * (3 / dim) ** 0.5
        for lot, dim in zip(mode_keys, shape, strict=True)
    ]

    def scaled(gains: Array) -> Terms:
        weights, factors = _CP_GAIN * cp.weights * gains[0], cp.factors
        if len(lags) > 1:
            unit, lengths = normalize(factors[-1] * gains[:, None])
            weights, factors = _CP_GAIN * cp.weights * lengths, (*factors[:-1], unit)
        modes = ModeLags(tuple(matrix * gains[:mode_lags, None, None] for matrix in matrices))
        return Terms(
            CP(weights, factors),
            own=OwnLags(own * gains.reshape(places.shape)) if own_lags else None,
            modes=modes if mode_lags else None,
        )

    # Multiplying the operator of each lag l by c^l multiplies every root by c.
    ratio = jnp.asarray(radius, float) / operator_radius(scaled(jnp.ones(len(lags))), lags)
    found = scaled(ratio ** jnp.asarray(lags, float))
    drift = Regressors(_uniform(regressor_key, (regressors, *shape)))
    return found._replace(regressors=drift if regressors else None)


def _cosines(collinearity: Collinearity, modes: int) -> Sequence[float | Array | None]:
    cosines = collinearity if isinstance(collinearity, Sequence) else [collinearity] * modes
    if len(cosines) != modes or any(cosine is not None and jnp.ndim(cosine) for cosine in cosines):
        raise ValueError(f"collinearity must be one number, or a tuple with {modes}, one per mode.")
    return cosines


@full_precision
def _collinear(values: Array, cosine: float | Array) -> Array:
    """Unit vectors in the span of these columns, with this cosine between any two."""
    dim, rank = values.shape
    if dim < rank:
        raise ValueError(
            f"A mode of size {dim} cannot hold {rank} loadings at equal angles: pass collinearity "
            "as a tuple, with None for that mode."
        )
    basis = orthonormal(values)
    cosine = jnp.asarray(cosine, values.dtype)
    apart, together = jnp.sqrt(1 - cosine), jnp.sqrt(1 + (rank - 1) * cosine)
    loadings = apart * basis + (together - apart) * jnp.mean(basis, axis=1, keepdims=True)
    return jnp.where(jnp.count_nonzero(values[:, 0]) < rank, jnp.nan, loadings)


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    # The shift centres the float32 grid, which would otherwise include -1 and 0.
    return (2 * draw(jax.random.uniform, key, shape) - (1 - 2.0**-23)).astype(float)


def _scale_for_radius(coef: CP, radius: Array) -> Array:
    """Bisect on the log of the scale: with several lags the radius is not linear in it."""
    radius = refuse_derivative(radius, "With several lags there is no derivative in radius.")

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        below = spectral_radius(CP(coef.weights * jnp.exp(middle), coef.factors)) < radius
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    low, _ = jax.lax.fori_loop(0, 56, halve, (jnp.full((), -30.0), jnp.full((), 30.0)))
    return jnp.exp(low)
