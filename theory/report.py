"""All the theory of one model, as a report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from cpjax.core.covariance import NoiseCov, covariance_form, eigenvalue_range
from cpjax.core.sparsity import ModeLevels, Sparsity
from theory import _calls, _setting, sharp
from theory._dynamics import Dynamics, General, check_dynamics
from theory._rank_test import weak_components
from theory._setting import Setting
from theory._subject import Subject, subject_of
from theory.diagnosis import Diagnosis
from theory.planning import rows
from theory.rates import error_rate, tar_error_rate
from theory.spectrum import Kappas, tar_kappas, with_noise
from theory.stationarity import spectral_radius, tar_shape
from theory.uniqueness import identifiability

_TERM_NAMES = {"OwnLags": "own lags", "ModeLags": "mode terms", "Direct": "a direct term"}
_WORTHWHILE_GAIN = 1.1
"""A smaller gain from weighting may be no more than the error of an estimated covariance."""


def diagnose(
    model: Dynamics,
    T: int | None = None,
    *,
    response_order: int | None = None,
    predictor_cov: NoiseCov = None,
    kappas: tuple[float, float] | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    target: float | None = None,
    lags: Sequence[int] | None = None,
) -> Diagnosis:
    """Stationarity, difficulty, identifiability and error of a fit or a coefficient.

    A condition that fails becomes a note, not an error. It needs concrete arrays. The radius and
    the kappas count every term. So does a TAR's expected error. The rates hold only for the paper's
    model, and are left out for any other.

    Args:
        model: A fit, whose estimate is taken for the truth, a `CP`, or a `core.terms.Terms`.
        T: The number of rows. A fit's own by default.
        response_order: For a regression's `CP`, how many modes are the response's. Without it a
            `CP` is a TAR's.
        predictor_cov: For a regression, as in `expected_error`. By default a fit's predictors'
            sample covariance, and white noise for a `CP`.
        kappas: For a regression, the predictors' kappas, which the paper's rates need.
        noise_cov: As in `expected_error`. By default a weighted fit's own estimate, and any other
            fit's residual variances, with their mode-wise covariance for the gain from weighting.
        sparsity: The estimator's levels. A fit's own by default.
        target: An estimation error, to report the rows that it needs.
        lags: As in `spectral_radius`.
    """
    subject = subject_of(model, T, response_order, lags, noise_cov, sparsity)
    if _calls.is_traced(subject.terms):
        raise ValueError("model is traced: call diagnose outside jit and vmap, or use its parts.")
    report = Diagnosis("", _calls.check_count(subject.T, "T", 1), notes=subject.notes)
    if target is not None:
        if np.ndim(target):
            raise ValueError(f"target is {target!r}: pass one number.")
        report = replace(report, target=_calls.check_positive(target, "target").item())
    if subject.terms.cp is not None:
        coef = _calls.check_coef(subject.terms.cp)
        subject = replace(subject, sparsity=_calls.check_sparsity(subject.sparsity, coef))
        report = replace(report, identifiability=identifiability(coef))
    if subject.order is not None:
        if lags is not None:
            raise ValueError("lags is for a TAR: leave it out, or leave out response_order.")
        report = _regression(report, subject, subject.order, predictor_cov, kappas)
    elif predictor_cov is None and kappas is None:
        report = _autoregression(report, subject)
    else:
        raise ValueError(
            "predictor_cov and kappas are for a regression: leave them out for a TAR, or pass "
            "response_order."
        )
    return _noted(report, *_failed_conditions(report, subject))


def _autoregression(report: Diagnosis, subject: Subject) -> Diagnosis:
    terms, lags, levels = subject.terms, subject.lags, subject.sparsity
    model = check_dynamics(terms, lags)
    (shape, depth), radius = tar_shape(model), float(spectral_radius(terms, lags=lags))
    noise_cov = _calls.check_covariance(subject.noise_cov, shape)
    skips = lags is not None and np.ndim(lags) == 1 and len(lags) < depth
    title = f"TAR({', '.join(map(str, lags)) if lags is not None and skips else depth})"
    report = replace(
        report, model=f"{title} of {shape} series, {_terms(subject)}", spectral_radius=radius
    )
    if not radius < 1:
        return _noted(report, "The TAR is not stationary, so no theorem or prediction holds.")
    mus = tar_kappas(terms, lags=lags)
    report = replace(report, mus=mus, kappas=with_noise(mus, noise_cov, shape))
    if isinstance(model, General):
        return _with_terms(report, subject)
    # The bound of a single later lag is that of a TAR(1).
    model = terms.cp if terms.cp is not None and not len(terms.cp.shape) % 2 else model
    rate = tar_error_rate(model, report.T, noise_cov=noise_cov, sparsity=levels)
    return _with_errors(
        replace(report, rate=rate),
        subject,
        lambda: _setting.autoregression(terms, noise_cov, levels, lags),
    )


def _with_terms(report: Diagnosis, subject: Subject) -> Diagnosis:
    note = "The paper's rates hold only where a CP term alone acts on every series."
    if subject.terms.cp is not None:
        note += " Kruskal's condition is of its CP term."
    try:
        setting = _setting.autoregression(
            subject.terms, subject.noise_cov, subject.sparsity, subject.lags, subject.own_ridge
        ).weighting(subject.weighted)
    except ValueError as reason:
        return _noted(report, note, f"No expected error: {reason}")
    found, signal = sharp.detailed(setting, report.T, None)
    needed = None if report.target is None else int(rows(setting, report.target))
    report = replace(report, expected=sharp.ExpectedError(*found[:2]), required_rows=needed)
    report = _noted(report, note, "The expected error allows for no penalty but own_ridge.")
    return _noted(report, weak_components(setting, signal, report.T, subject.fitted))


def _regression(
    report: Diagnosis,
    subject: Subject,
    order: int,
    predictor_cov: NoiseCov,
    kappas: tuple[float, float] | None,
) -> Diagnosis:
    terms, noise_cov, levels = subject.terms, subject.noise_cov, subject.sparsity
    if terms.cp is None or terms.others:
        report = replace(report, model=f"Regression, {_terms(subject)}")
        return _noted(report, _beyond_the_paper(subject))
    coef = _calls.check_coef(terms.cp)
    _calls.check_response_order(order, coef)
    response, predictor = coef.shape[:order], coef.shape[order:]
    _calls.check_covariance(noise_cov, response)
    predictor_cov = _calls.check_covariance(predictor_cov, predictor, "predictor_cov")
    report = replace(report, model=f"Regression of {response} on {predictor}, {_terms(subject)}")
    X = subject.X if predictor_cov is None else None
    if X is None and predictor_cov is None:
        report = _noted(report, "The predictors are taken to be uncorrelated, with variance 1.")
    report = _with_errors(
        report,
        subject,
        lambda: _setting.regression(coef, order, predictor_cov, None, X, noise_cov, levels),
    )
    if kappas is None:
        return _noted(report, "The paper's rates need the predictors' spectrum: pass kappas.")
    report, smallest = replace(report, kappas=Kappas(*kappas)), np.inf
    if predictor_cov is not None:
        smallest = float(_calls.evaluate(eigenvalue_range, predictor_cov, shape=predictor)[0])
    if not 0 < kappas[0] <= smallest * (1 + 1e-6):
        return _noted(
            report, "kappa1 is no positive lower bound on predictor_cov, so the theorems fail."
        )
    rate = error_rate(
        coef, report.T, kappas, response_order=order, noise_cov=noise_cov, sparsity=levels
    )
    return replace(report, rate=rate)


def _with_errors(report: Diagnosis, subject: Subject, build: Callable[[], Setting]) -> Diagnosis:
    T, target = report.T, report.target
    try:
        setting = build()
        own = sharp.unit_error(setting.weighting(subject.weighted))
        plain = weighted = own
        judged = (
            setting
            if subject.correlated is None
            else replace(setting, noise_cov=subject.correlated)
        )
        form = covariance_form(judged.noise_cov, setting.coef.shape[: setting.order])
        if form != "scalar":
            plain, weighted = (sharp.unit_error(judged.weighting(x)) for x in (False, True))
    except ValueError as reason:
        return _noted(report, f"No expected error: {reason}")
    gain = float(plain.estimation / weighted.estimation) ** 0.5
    needed = None if target is None else int(own.rows_for(target))
    report = replace(report, expected=own.at(T), required_rows=needed)
    report = replace(report, weighted=weighted.at(T), weighting_gain=gain)
    if gain > _WORTHWHILE_GAIN and not subject.weighted:
        option = "diagonal" if form == "diagonal" else "modewise"
        if subject.correlated is not None:
            report = _noted(
                report, "The gain from weighting allows for correlation along each mode."
            )
        if form != "full":
            report = _noted(report, f'Fit with noise="{option}" for that gain.')
    if subject.ridge > 0:
        report = _noted(report, "The expected error and the rates are those without a ridge.")
        if not subject.weighted:
            report = replace(report, with_ridge=sharp.detailed(setting, T, subject.ridge)[0])
    if own.parameters + 2 > T:
        report = _noted(
            report,
            f"A component has {own.parameters:.0f} free predictor parameters, so a fit to {T} rows "
            "interpolates, and the expected error does not hold.",
        )
    elif weak := weak_components(
        setting.weighting(subject.weighted), own.signal, T, subject.fitted
    ):
        report = _noted(report, weak)
    return report


def _terms(subject: Subject) -> str:
    cp, names = subject.terms.cp, [type(term).__name__ for term in subject.terms.others]
    others = " and ".join(_TERM_NAMES.get(name, name) for name in names)
    return f"rank {0 if cp is None else cp.rank}" + (f", with {others}" if others else "")


def _beyond_the_paper(subject: Subject) -> str:
    return (
        "The expected error and the paper's rates hold only where a CP term alone acts on every "
        "series, and are left out. For this model's error, use a fit's standard_errors() or "
        "bootstrap()." + (subject.terms.cp is not None) * " Kruskal's condition is of its CP term."
    )


def _noted(report: Diagnosis, *notes: str) -> Diagnosis:
    return replace(report, notes=(*report.notes, *filter(None, notes)))


def _failed_conditions(report: Diagnosis, subject: Subject) -> list[str]:
    notes, coef = [], subject.terms.cp
    if coef is None or report.identifiability is None:
        return []
    if not report.identifiability.unique:
        notes.append("Kruskal's condition is not shown, and the theorems assume a unique CP form.")
    if report.rate is not None and report.rate.min_rows > report.T:
        notes.append("T is below the theorem's sample-size condition, with its constant set to 1.")
    counts = [np.count_nonzero(factor, axis=0).max() for factor in coef.factors]
    levels = cast(ModeLevels, subject.sparsity)
    pairs = [(n, s) for n, s in zip(counts, levels, strict=True) if s is not None]
    if any(count > level for count, level in pairs):
        notes.append("A loading has more non-zero entries than sparsity allows: expect a bias.")
    return notes
