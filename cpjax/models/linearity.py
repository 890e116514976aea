"""A check of what the solver and the forecasts assume of a user's own terms."""

import jax
import numpy as np

from cpjax.core.terms import Terms
from cpjax.core.terms.extended import ExtendedTerms, with_added
from cpjax.core.terms.term import Term
from cpjax.models.options import in_dtype
from cpjax.models.sample import Sample
from cpjax.runtime.compilation import host_scope

_ROWS = 3
_TOLERANCE = 1e-2  # An accelerator's products may keep only three digits.


def check_linear(sample: Sample, added: tuple[Term, ...]) -> None:
    """Refuse a term that does not fit the sample, or that is not linear in rows and `coef`."""
    shape, lags, rng = sample.response_shape, len(sample.lag_list), np.random.default_rng(0)
    one_lag = jax.ShapeDtypeStruct((_ROWS, *(shape if lags else sample.predictor_shape)), "float32")
    with host_scope():
        with_added(Terms(None), added, one_lag, shape, lags)

    def effect(term: Term, coef: object, X: np.ndarray) -> np.ndarray:
        alone = ExtendedTerms.of(Terms(None), [term.with_coef(coef)], range(lags), shape)  # type: ignore[arg-type]
        return np.asarray(alone.apply(X))

    for place, term in enumerate(in_dtype(added, "float64")):
        X, Z = rng.normal(size=(2, _ROWS, *sample.predictor_shape))
        a, b = (jax.tree.map(lambda x: np.array(rng.normal(size=x.shape)), term.coef) for _ in "ab")
        base, mixed = effect(term, a, X), jax.tree.map(lambda x, y: np.array(x - 2 * y), a, b)
        errors = {
            "is not linear in its rows": effect(term, a, X - 2 * Z) + 2 * effect(term, a, Z) - base,
            "is not linear in its coef": effect(term, mixed, X) + 2 * effect(term, b, X) - base,
            "mixes its rows": effect(term, a, np.concatenate([X[1:], Z[:1]]))[:-1] - base[1:],
        }
        for fault, error in errors.items():
            if not np.abs(error).max() <= _TOLERANCE * np.abs(base).max():
                raise ValueError(
                    f"terms[{place}], a {type(term).__name__}, {fault}: make its apply linear in "
                    "both rows and coef, and treat each row alone. Pass other functions of the "
                    "data as exog, or as part of X."
                )
