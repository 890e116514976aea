"""A fit as ordinary least squares: weighted as in its loss, and net of its regressors."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import CP
from cpjax.core.sign_flips import PROBES, linear_refit, on_support
from cpjax.core.terms import Regressors, Terms
from cpjax.core.terms.term import Coefficients, Term
from cpjax.inference.checks import double_precision
from cpjax.inference.influence import error_weights
from cpjax.inference.residuals import Residuals
from cpjax.models.algebra import in_float64
from cpjax.models.arrays import Alike, flatten, mode_products
from cpjax.models.engine import padded_length
from cpjax.models.model import Model
from cpjax.runtime.compilation import compiler_options

Estimated = tuple[CP | None, Array, list[Coefficients]]
"""The CP term, the coefficients of the regressors, and those of the other terms."""


class Weighted(NamedTuple):
    """The rows of a model's design, followed by rows of zeros so that lengths share programs.

    Attributes:
        X: The predictors less their regression on `columns`, times the root of each row's weight.
        columns: An orthonormal basis of the regressors, weighted likewise.
        residuals: Weighted and whitened, and 0 in gaps.
        cells: The root of each cell's weight within its row, `(n, p...)`.
        whiteners: A matrix for each mode that undoes the noise's correlations, or none.
    """

    X: np.ndarray
    columns: np.ndarray
    residuals: np.ndarray
    cells: np.ndarray
    whiteners: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, model: Model) -> Self:
        """Those of a fitted model."""
        sample, residuals, X = model.sample, Residuals.of(model), model.design()[0]
        roots, correlations = error_weights(model, residuals)
        weights = np.ones(len(X)) if model.row_weights is None else model.row_weights
        rows = np.sqrt(weights * (residuals.weights > 0))
        columns = sample.columns()[sample.lags :, int(not model.options.intercept) :]
        basis = _basis(columns * rows[:, None])
        # Shifting first leaves a constant series exactly zero.
        flat = flatten(X - X[rows.argmax()] * model.options.intercept) * rows[:, None]
        flat -= basis @ (basis.T @ flat)
        cells = (roots.T / np.where(rows > 0, rows, 1)).T
        whiteners = tuple(np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in correlations)
        errors = roots * residuals.values
        errors = mode_products(errors, whiteners) if whiteners else errors
        spare = padded_length(len(X)) - len(X)
        parts = flat.reshape(X.shape), basis, errors, cells
        X, basis, errors, cells = (np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)) for x in parts)
        return cls(X, basis, errors, cells, whiteners)

    def whiten(self, signal: Alike) -> Alike:
        """Predictions from `X`, in the metric of `residuals`."""
        weighted = signal * self.cells
        return mode_products(weighted, self.whiteners) if self.whiteners else weighted  # type: ignore[return-value]

    def linear_model(
        self, terms: Terms, sparse: bool
    ) -> tuple[Callable[[Estimated], Array], Estimated]:
        """The whitened predictions as a function of what was estimated, and the estimate.

        What is zero in the other terms stays so, and in the CP term too if it is `sparse`.
        """

        def fitted(values: Estimated) -> Array:
            cp, regressors, coefs = values
            others = map(_moved, terms.others, coefs)
            cp = on_support(terms.cp, cp) if sparse else cp
            moved = terms.with_others(list(others))._replace(
                cp=cp, regressors=Regressors(regressors)
            )
            return jnp.asarray(self.whiten(moved.predict(self.X, self.columns)))

        regressors = jnp.zeros((self.columns.shape[1], *self.residuals.shape[1:]), self.X.dtype)
        return fitted, (terms.cp, regressors, [term.coef for term in terms.others])

    def net_of(self, terms: Terms, signals: Iterable[np.ndarray]) -> np.ndarray:
        """What is left of each of the whitened `signals` when `terms` are fitted to it."""
        shape = (PROBES, len(self.X)) + (1,) * (self.residuals.ndim - 1)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        compiled, terms = _compiled(), in_float64(terms)
        with double_precision():
            return np.array([compiled(self, terms, x, signs) for x in signals])


@functools.cache
def _compiled() -> jax.stages.Wrapped:
    def left(data: Weighted, terms: Terms, signal: Array, signs: Array) -> Array:
        fitted, estimate = data.linear_model(terms, False)
        return linear_refit(fitted, estimate, jnp.asarray(data.residuals), signs)(signal)

    return jax.jit(left, compiler_options=compiler_options())


def _moved(term: Term, coef: Coefficients) -> Term:
    return term.with_coef(on_support(term.coef, coef))


def _basis(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), False)
    return np.asarray(basis * (sizes > np.finfo(float).eps ** 0.75))
