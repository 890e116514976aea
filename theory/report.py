"""All the theory of one model, as a report."""

import dataclasses
import textwrap
from typing import Any

import numpy as np

from cpjax.core.covariance import NoiseCov, eigenvalue_range
from cpjax.core.cp import CP
from cpjax.core.sparsity import Sparsity
from theory import _calls, sharp
from theory.rates import Rate, error_rate, tar_error_rate
from theory.spectrum import Kappas, tar_kappas
from theory.stationarity import spectral_radius, tar_shape
from theory.uniqueness import Identifiability, identifiability


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for the report. What does not apply is `None`.

    Attributes:
        model: A line that describes the model.
        T: The number of rows.
        identifiability: Kruskal's condition.
        spectral_radius: That of a TAR.
        mus: A stationary TAR's `mu_min` and `mu_max`.
        kappas: The predictors' kappas.
        rate: The paper's bounds, with constant 1.
        expected: The sharp prediction.
        target: The estimation error that was asked for.
        required_rows: The `T` that reaches `target`.
        notes: Each condition that fails, and each thing that was assumed or left out.
    """

    model: str
    T: int
    identifiability: Identifiability
    spectral_radius: float | None = None
    mus: Kappas | None = None
    kappas: Kappas | None = None
    rate: Rate | None = None
    expected: sharp.ExpectedError | None = None
    target: float | None = None
    required_rows: int | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        ranks, exact, required, unique = self.identifiability
        listed = ", ".join(f"{'' if e else '>='}{k}" for k, e in zip(ranks, exact, strict=True))
        rows = [
            ("Spectral radius", "{:.4g}", self.spectral_radius),
            ("mu_min, mu_max", "{0[0]:.4g}, {0[1]:.4g}", self.mus),
            ("kappa1, kappa2", "{0[0]:.4g}, {0[1]:.4g}", self.kappas),
            ("Kruskal ranks", "{}", f"{listed} (sum {sum(ranks)}; {required} suffices)"),
            ("Unique", "{}", "yes" if unique else "not proved"),
            ("Expected error", "estimation {0[0]:.4g}, prediction {0[1]:.4g}", self.expected),
            ("Paper's rate", "estimation {0[0]:.4g}, prediction {0[1]:.4g}", self.rate),
            ("Paper's condition", "T >= {0[2]:.4g}, for probability {0[3]:.6g}", self.rate),
            ("Rows needed", f"{{}} for an estimation error of {self.target}", self.required_rows),
        ]
        lines = [f"{self.model}, T = {self.T}"]
        lines += [f"{name:<19}{form.format(x)}" for name, form, x in rows if x is not None]
        lines += [textwrap.fill(f"- {note}", 88, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)


def diagnose(
    model: Any,
    T: int | None = None,
    *,
    response_order: int | None = None,
    predictor_cov: NoiseCov = None,
    kappas: tuple[float, float] | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    target: float | None = None,
) -> Diagnosis:
    """Stationarity, difficulty, identifiability and error of a fit or a coefficient.

    A condition that fails becomes a note, not an error. It needs concrete arrays.

    Args:
        model: A fit, whose estimate is taken for the truth, or a `CP`.
        T: The number of rows. A fit's own by default.
        response_order: For a regression's `CP`, how many modes are the response's. Without it a
            `CP` is a TAR's.
        predictor_cov: For a regression, as in `expected_error`. By default a fit's predictors'
            sample covariance, and white noise for a `CP`.
        kappas: For a regression, the predictors' kappas, which the paper's rates need.
        noise_cov: As in `expected_error`. By default a fit's residual variances.
        sparsity: The estimator's levels. A fit's own by default.
        target: An estimation error, to report the rows that it needs.
    """
    notes, X = [], None
    if not isinstance(model, CP):
        if not hasattr(model, "model"):
            raise ValueError(
                f"model is a {type(model).__name__}: pass a cpjax.CP, or one result of fit or "
                "fit_tar, such as a selection's fit."
            )
        X, Y = model.model.design()
        X = X - X.mean(axis=0) if model.model.options.intercept else X
        T, response_order = len(Y) if T is None else T, None if model.sample.lags else Y.ndim - 1
        sparsity = model.sparsity if sparsity is None else sparsity
        notes += [problem.message for problem in model.model.problems]
        if noise_cov is None:
            variances = np.mean(model.model.residuals() ** 2, axis=0)
            noise_cov = np.maximum(variances, 1e-12 * variances.max() + 1e-150)
            notes.append("The noise is taken to be uncorrelated, with the residuals' variances.")
        if model.ridge > 0:
            notes.append("The theory is of the estimator without a ridge, and this fit has one.")
        model = model.coef
    coef = _calls.check_coef(model)
    if _calls.is_traced(coef):
        raise ValueError("model is traced: call diagnose outside jit and vmap, or use its parts.")
    rows: Any = T
    _calls.check_count(rows, "T", 1)
    levels = _calls.check_sparsity(sparsity, coef)
    if target is not None:
        if np.ndim(target):
            raise ValueError(f"target is {target!r}: pass one number.")
        target = _calls.check_positive(target, "target").item()
    if response_order is None:
        if predictor_cov is not None or kappas is not None:
            raise ValueError(
                "predictor_cov and kappas are for a regression: leave them out for a TAR, or pass "
                "response_order."
            )
        found = _autoregression(coef, rows, noise_cov, levels)
    else:
        found = _regression(coef, rows, response_order, predictor_cov, kappas, noise_cov, levels, X)
    unit, notes = found.pop("unit", None), notes + found.pop("notes")
    if unit is not None:
        try:
            error = unit()
        except ValueError as reason:
            notes.append(f"No expected error: {reason}")
        else:
            found["expected"] = error.at(rows)
            found["required_rows"] = None if target is None else error.rows_for(target)
            if rows < error.parameters + 2:
                notes.append(
                    f"A component has {error.parameters:.0f} free predictor parameters, so a fit "
                    f"to {rows} rows interpolates, and the expected error does not hold."
                )
    report = Diagnosis(T=rows, identifiability=identifiability(coef), target=target, **found)
    return dataclasses.replace(report, notes=(*notes, *_failed_conditions(report, coef, levels)))


def _autoregression(coef: CP, T: int, noise_cov: NoiseCov, levels: Sparsity) -> dict[str, Any]:
    (shape, lags), radius = tar_shape(coef), spectral_radius(coef)
    _calls.check_covariance(noise_cov, shape)
    found = {"model": f"TAR({lags}) of {shape} series, rank {coef.rank}", "spectral_radius": radius}
    if not radius < 1:
        return found | {"notes": ["The TAR is not stationary, so no theorem or prediction holds."]}
    return found | {
        "mus": tar_kappas(coef),
        "kappas": tar_kappas(coef, noise_cov),
        "rate": tar_error_rate(coef, T, noise_cov=noise_cov, sparsity=levels),
        "unit": lambda: sharp.unit_tar_error(coef, noise_cov, levels),
        "notes": [],
    }


def _regression(
    coef: CP,
    T: int,
    order: int,
    predictor_cov: NoiseCov,
    kappas: tuple[float, float] | None,
    noise_cov: NoiseCov,
    levels: Sparsity,
    X: np.ndarray | None,
) -> dict[str, Any]:
    _calls.check_response_order(order, coef)
    response, predictor = coef.shape[:order], coef.shape[order:]
    _calls.check_covariance(noise_cov, response)
    predictor_cov = _calls.check_covariance(predictor_cov, predictor, "predictor_cov")
    notes: list[str] = []
    found: dict[str, Any] = {"notes": notes}
    found["model"] = f"Regression of {response} on {predictor}, rank {coef.rank}"
    X = X if predictor_cov is None else None
    found["unit"] = lambda: sharp.unit_error(coef, order, predictor_cov, X, noise_cov, levels)
    if X is None and predictor_cov is None:
        notes.append("The predictors are taken to be uncorrelated, with variance 1.")
    if kappas is None:
        notes.append("The paper's rates need the predictors' spectrum: pass kappas.")
        return found
    found["kappas"] = Kappas(*kappas)
    smallest = np.inf
    if predictor_cov is not None:
        smallest = _calls.evaluate(eigenvalue_range, predictor_cov, shape=predictor)[0]
    if not 0 < kappas[0] <= smallest * (1 + 1e-6):
        notes.append("kappa1 is no positive lower bound on predictor_cov, so the theorems fail.")
        return found
    options = {"response_order": order, "noise_cov": noise_cov, "sparsity": levels}
    return found | {"rate": error_rate(coef, T, kappas, **options)}


def _failed_conditions(report: Diagnosis, coef: CP, levels: Sparsity) -> list[str]:
    notes = []
    if not report.identifiability.unique:
        notes.append("Kruskal's condition is not shown, and the theorems assume a unique CP form.")
    if report.rate is not None and report.rate.min_rows > report.T:
        notes.append("T is below the theorem's sample-size condition, with its constant set to 1.")
    counts = [np.count_nonzero(factor, axis=0).max() for factor in coef.factors]
    pairs = [(n, s) for n, s in zip(counts, levels, strict=True) if s is not None]
    if any(count > level for count, level in pairs):
        notes.append("A loading has more non-zero entries than sparsity allows: expect a bias.")
    return notes
