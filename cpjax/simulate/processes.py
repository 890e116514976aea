"""The paper's two data-generating processes, for its model or for a sum of terms."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import linalg
from cpjax.core.covariance import NoiseCov, color
from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import float_dtype, full_precision
from cpjax.core.tar import run_factors, tar_parts
from cpjax.core.terms import Terms, propagate
from cpjax.core.terms.extended import check_added, with_added
from cpjax.core.terms.term import Term
from cpjax.simulate.arguments import checked, listed
from cpjax.simulate.noise import Innovations, own_shocks, white_noise
from cpjax.simulate.predictors import ar_predictors


@checked
def regression(
    key: Array,
    coef: CP | Terms,
    ar: Array,
    T: int,
    *,
    noise_cov: NoiseCov = None,
    df: float | None = None,
    columns: Array | np.ndarray | None = None,
    innovations: Innovations = None,
) -> tuple[Array, Array]:
    """DGP 1: `Y_t = <B, X_t> + E_t`, with independent stationary AR(1) entries in `X_t`.

    Args:
        key: A PRNG key.
        coef: The coefficient `B`, or `Terms`, which may add regressors and a direct term.
        ar: The AR(1) coefficient of each predictor, in (-1, 1) and shaped like `X_t`.
        T: The number of rows.
        noise_cov: The covariance of `E_t`: a variance, an array of variances, a tuple of one
            matrix per mode, or a full matrix. The identity by default.
        df: Degrees of freedom, above 2, for Student t noise of that covariance. Gaussian by
            default.
        columns: The `(T, k)` columns of the regressors, if `coef` has any.
        innovations: Your own shocks: a `(T, p...)` array, or a function `(key, shape) -> array`
            such as `garch`. They are multiplied by the root of `noise_cov`, and not standardised.

    Returns:
        `X` of shape `(T, q...)` and `Y` of shape `(T, p...)`.
    """
    slope = _regression_slope(coef)
    ar = jnp.asarray(ar, jax.tree.leaves(slope)[0].dtype)
    if ar.ndim == 0 or slope.shape[-ar.ndim :] != ar.shape:
        raise ValueError(
            f"ar has shape {ar.shape}, but coef has {slope.shape}: pass one AR coefficient per "
            "predictor, shaped like the last modes of coef."
        )
    predictor_key, noise_key = jax.random.split(key)
    X = ar_predictors(predictor_key, ar, T)
    return X, response(
        noise_key, coef, X, noise_cov=noise_cov, df=df, columns=columns, innovations=innovations
    )


@checked
def response(
    key: Array,
    coef: CP | Terms,
    X: Array,
    *,
    noise_cov: NoiseCov = None,
    df: float | None = None,
    columns: Array | np.ndarray | None = None,
    innovations: Innovations = None,
) -> Array:
    """`Y_t = <B, X_t> + E_t` for any predictors: those of `ma_predictors` or `tar`, or real ones.

    `X` has shape `(T, q...)`, and the other arguments are as in `regression`.
    """
    slope = _regression_slope(coef)
    X = jnp.asarray(X, jax.tree.leaves(slope)[0].dtype)
    if X.ndim < 2 or slope.shape[1 - X.ndim :] != X.shape[1:]:
        raise ValueError(
            f"X has shape {X.shape}, but coef has {slope.shape}: pass time first, and then the "
            "last modes of coef."
        )
    shape = (len(X), *slope.shape[: 1 - X.ndim])
    own = own_shocks(innovations, key, shape, df, "one row for each time")
    return _respond(key, _as_terms(coef), X, noise_cov, df, columns, own)


@jax.jit
def _respond(
    key: Array,
    terms: Terms,
    X: Array,
    noise_cov: NoiseCov,
    df: float | None,
    columns: Array | None,
    own: Array | None,
) -> Array:
    signal = jnp.asarray(terms.apply(X))
    signal += _drift(terms, columns, signal)
    return signal + color(noise_cov, white_noise(key, signal.shape, X.dtype, df, own))


@checked
def tar(
    key: Array,
    coef: CP | Terms,
    T: int,
    *,
    noise_cov: NoiseCov = None,
    df: float | None = None,
    burn_in: int = 500,
    lags: int | Sequence[int] | None = None,
    columns: Array | np.ndarray | None = None,
    innovations: Innovations = None,
    terms: Sequence[Term] | None = None,
) -> Array:
    """DGP 2: `T` rows of `Y_t = sum_l <B_l, Y_(t-l)> + E_t`, shape `(T, p...)`.

    `noise_cov` and `df` are as in `regression`. The past reaches the sample only through the
    `R` factor series, so the `burn_in` periods run on those alone, with Gaussian shocks of the
    right covariance. Raise `burn_in` for a spectral radius above 0.99.

    `coef` may be `Terms`, from `tar_terms` or a fit, with the `(T, k)` `columns` of any regressors.
    The burn-in then runs on all series, with the regressors held at their first row. `lags` lists
    the lags that `coef` acts on, if they are not 1, 2 and so on. `terms` adds terms of your own,
    with their true coefficients.

    Your own `innovations` drive the burn-in too, so an array of them has `burn_in + T` rows.
    """
    added = check_added(terms)
    if (
        isinstance(coef, CP)
        and lags is None
        and columns is None
        and innovations is None
        and not added
    ):
        return _factor_series(key, coef, T, noise_cov, df, burn_in)
    model = _as_terms(coef)
    shape, (least, most) = model.series_shape, model.lag_counts
    lags = listed(least if lags is None else lags)
    if not least <= len(lags) <= most:
        raise ValueError(f"lags is {lags}, but coef acts on {least}: pass that many.")
    rows = f"{burn_in} rows for the burn-in and then {T}, or set burn_in=0 to start from zeros"
    own = own_shocks(innovations, key, (burn_in + T, *shape), df, rows)
    row = jax.ShapeDtypeStruct((1, *shape), float_dtype(model._replace(active=None)))
    model = with_added(model, added, row, shape, len(lags))
    return _all_series(key, model, T, noise_cov, df, burn_in, lags, columns, own)


@functools.partial(jax.jit, static_argnames=("T", "burn_in"))
@full_precision
def _factor_series(
    key: Array, coef: CP, T: int, noise_cov: NoiseCov, df: float | None, burn_in: int
) -> Array:
    loadings, predictor, lag_weights = tar_parts(coef)
    shape, dtype = coef.shape[: len(predictor)], lag_weights.dtype
    past_key, noise_key = jax.random.split(key)
    V = khatri_rao(predictor)
    colored = color(noise_cov, V.T.reshape(-1, *shape), transpose=True).reshape(coef.rank, -1)
    root = linalg.qr_r(colored.T)
    past = white_noise(past_key, (burn_in, len(root)), dtype) @ root
    recent, _ = run_factors(coef, jnp.zeros_like(lag_weights), past)
    noise = color(noise_cov, white_noise(noise_key, (T, *shape), dtype, df))
    _, signal = run_factors(coef, recent, noise.reshape(T, -1) @ V)
    return noise + (signal @ khatri_rao(loadings).T).reshape(noise.shape)


@functools.partial(jax.jit, static_argnames=("T", "burn_in", "lags"))
@full_precision
def _all_series(
    key: Array,
    terms: Terms,
    T: int,
    noise_cov: NoiseCov,
    df: float | None,
    burn_in: int,
    lags: tuple[int, ...],
    columns: Array | None,
    own: Array | None,
) -> Array:
    shape = terms.series_shape
    dtype = float_dtype(terms._replace(active=None))
    noise = color(noise_cov, white_noise(key, (burn_in + T, *shape), dtype, df, own))
    drift = _drift(terms, columns, noise[burn_in:])
    shocks = noise + jnp.pad(drift, [(burn_in, 0)] + [(0, 0)] * len(shape), mode="edge")
    return propagate(terms, lags, jnp.zeros((max(lags), *shape), dtype), shocks)[burn_in:]


def _as_terms(coef: CP | Terms) -> Terms:
    return Terms(coef) if isinstance(coef, CP) else coef


def _regression_slope(coef: CP | Terms) -> CP | Array | np.ndarray:
    """A term that has all the modes of the response and of the predictor."""
    terms = _as_terms(coef)
    if terms.is_by_lag:
        raise ValueError(
            "coef has terms on its past, such as own lags: simulate an autoregression with tar."
        )
    slope = terms.direct.coef if terms.cp is None and terms.direct else terms.cp
    if slope is None:
        raise ValueError("coef has no term on the predictors: pass a CP term or a direct one.")
    return slope


def _drift(terms: Terms, columns: Array | None, like: Array) -> Array:
    """What the regressors add to each row."""
    if terms.regressors is None:
        if columns is not None:
            raise ValueError("columns is given, but coef has no regressors: leave it out.")
        return jnp.zeros_like(like)
    needed = (len(like), len(terms.regressors.coef))
    if columns is None or columns.shape != needed:
        found = "is None" if columns is None else f"has shape {columns.shape}"
        raise ValueError(f"columns {found}, but coef has regressors: pass shape {needed}.")
    return jnp.asarray(terms.regressors.predict(columns.astype(like.dtype)))
