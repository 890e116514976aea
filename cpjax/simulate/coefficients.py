"""Random coefficients: the paper's, and those of models with more terms."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import draw
from cpjax.core.cp import CP, largest, normalize
from cpjax.core.envelope import refuse_derivative
from cpjax.core.radius import operator_radius
from cpjax.core.sparsity import Sparsity, sparsity_levels
from cpjax.core.tar import spectral_radius
from cpjax.core.terms import ModeLags, OwnLags, Regressors, Terms
from cpjax.simulate.arguments import checked, listed

_MAX_REDRAWS = 100_000
# Sizes at which no term of `tar_terms` drowns the others.
_CP_GAIN, _OWN_LAG, _MODE_ROW = 2.0, 0.3, 0.15


@checked
@functools.partial(jax.jit, static_argnames=("shape", "rank"))
def coefficient(key: Array, shape: tuple[int, ...], rank: int, *, sparsity: Sparsity = None) -> CP:
    """A coefficient of any `shape`: normalised uniform loadings, and weights from 0.6 to 0.8.

    With `sparsity`, each loading has that many non-zero entries, in random places.
    """
    draws = _uniform(key, (2, sum(shape), rank))
    modes = jnp.split(draws, np.cumsum(shape)[:-1], axis=1)
    factors = []
    for (values, lots), level in zip(modes, sparsity_levels(sparsity, len(shape)), strict=True):
        kept = values if level is None else jnp.where(largest(lots, level), values, 0)
        factors.append(normalize(kept)[0])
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
) -> CP:
    """The paper's coefficient for both DGPs, with weights rescaled to this spectral `radius`.

    `shape` is the response's. A sparse draw often has radius 0 and cannot be rescaled, so it is
    drawn again; if 100,000 draws all have radius 0, the weights are not finite.
    """
    if not isinstance(lags, int):
        raise ValueError(f"lags is {lags!r}: pass their number, or draw from tar_terms for a list.")
    modes = shape + shape + ((lags,) if lags > 1 else ())

    def redraw(state: tuple[int, CP, Array]) -> tuple[int, CP, Array]:
        coef = coefficient(jax.random.fold_in(key, state[0]), modes, rank, sparsity=sparsity)
        return state[0] + 1, coef, spectral_radius(coef)

    blank = CP(jnp.zeros(rank), tuple(jnp.zeros((dim, rank)) for dim in modes))
    _, coef, found = jax.lax.while_loop(
        lambda state: (state[2] == 0) & (state[0] < _MAX_REDRAWS), redraw, (0, blank, jnp.zeros(()))
    )
    scale = radius / found if lags == 1 else _scale_for_radius(coef, radius)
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
    ratio = radius / operator_radius(scaled(jnp.ones(len(lags))), lags)
    found = scaled(ratio ** jnp.asarray(lags, float))
    drift = Regressors(_uniform(regressor_key, (regressors, *shape)))
    return found._replace(regressors=drift if regressors else None)


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    # The shift centres the float32 grid, which would otherwise include -1 and 0.
    return (2 * draw(jax.random.uniform, key, shape) - (1 - 2.0**-23)).astype(float)


def _scale_for_radius(coef: CP, radius: float) -> Array:
    """Bisect on the log of the scale: with several lags the radius is not linear in it."""
    radius = refuse_derivative(radius, "With several lags there is no derivative in radius.")

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        below = spectral_radius(CP(coef.weights * jnp.exp(middle), coef.factors)) < radius
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    low, _ = jax.lax.fori_loop(0, 56, halve, (jnp.full((), -30.0), jnp.full((), 30.0)))
    return jnp.exp(low)
