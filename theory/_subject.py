"""What `diagnose` is asked about: a coefficient, a model's terms, or all that a fit knows."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from cpjax.core.covariance import CheckedCov, NoiseCov
from cpjax.core.cp import CP
from cpjax.core.sparsity import Sparsity
from cpjax.core.terms import Terms
from theory._dynamics import HasModel, terms_of
from theory._setting import OWN_RIDGE


@dataclasses.dataclass(frozen=True)
class Subject:
    """A true model and its estimator.

    Attributes:
        order: A regression's number of response modes; `None` for a TAR.
        X: A fitted regression's predictors, net of its other regressors.
        correlated: The covariance under which to judge weighting, if it is not `noise_cov`.
        weighted: Whether the estimator weights by the inverse of `noise_cov`.
        notes: What is wrong with a fit, and what was assumed of it.
        fitted: Whether the terms are estimates.
    """

    terms: Terms
    T: int | None
    order: int | None
    lags: Sequence[int] | None
    noise_cov: NoiseCov
    sparsity: Sparsity
    X: np.ndarray | None = None
    correlated: CheckedCov = None
    weighted: bool = False
    ridge: float = 0.0
    notes: tuple[str, ...] = ()
    fitted: bool = False
    own_ridge: float = OWN_RIDGE


def subject_of(
    model: CP | Terms | HasModel,
    T: int | None,
    order: int | None,
    lags: Sequence[int] | None,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
) -> Subject:
    """The arguments of `diagnose`, with a fit's own in place of those that are left out."""
    if isinstance(model, CP | Terms):
        terms = Terms(model) if isinstance(model, CP) else model
        return Subject(terms, T, order, lags, noise_cov, sparsity)
    if not hasattr(model, "model"):
        raise ValueError(
            f"model is a {type(model).__name__}: pass a cpjax.CP, a Terms, or one result of fit or "
            "fit_tar, such as a selection's fit."
        )
    if lags is not None:
        raise ValueError("lags is given, but a fit has its own: leave it out.")
    record = model.model
    sample, options, rows = record.sample, record.options, record.sample.time.size
    notes = [problem.message for problem in record.problems]
    table = model.components
    if len(weak := table.index[~table["detected"]]):
        notes.append(f"Components {weak.tolist()} are not detected: they may be fitted to noise.")
    if len(hidden := np.flatnonzero(~model.detected)):
        notes.append(
            f"Components {hidden.tolist()} are noise or copies, by fit.detected, but the theory "
            "takes them for true."
        )
    if sample.has_gaps or record.row_weights is not None:
        notes.append("The theory is of complete rows of equal weight, which this fit's are not.")
    if options.constraints:
        notes.append("The errors are those of a fit without this one's constraints.")
    correlated = None
    if noise_cov is None and (noise_cov := record.noise_cov) is None:
        variances = np.mean(record.residuals() ** 2, axis=0)
        noise_cov = np.maximum(variances, 1e-12 * variances.max() + 1e-150)
        notes.append("The noise is taken to be uncorrelated, with the residuals' variances.")
        # Constant or duplicate series leave no mode-wise estimate, and then the variances serve.
        with contextlib.suppress(ValueError):
            correlated = model.noise_covariance("modewise") if variances.ndim else None
    return Subject(
        terms_of(model),
        rows if T is None else T,
        None if sample.lags else len(sample.response_shape),
        sample.lag_list if sample.lags else None,
        noise_cov,
        options.sparsity if sparsity is None else sparsity,
        None if sample.lags else _net(record.design()[0], sample.columns(), options.intercept),
        correlated,
        record.noise_cov is not None,
        options.ridge,
        tuple(notes),
        fitted=True,
        own_ridge=options.own_ridge,
    )


def _net(X: np.ndarray, columns: np.ndarray, intercept: bool) -> np.ndarray:
    columns, flat = columns[:, 0 if intercept else 1 :], X.reshape(len(X), -1)
    return (flat - columns @ np.linalg.lstsq(columns, flat)[0]).reshape(X.shape)
