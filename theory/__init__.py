"""What theory says of a CP model: stationarity, spectra, identifiability and error.

Given concrete arrays, a function checks them, computes in float64 and returns NumPy or Python
values. Under `jit` and `vmap` it follows its inputs' dtype, and a failed check gives NaN.
"""

from theory.accuracy import (
    ComponentVariances,
    OutOfSampleError,
    component_variances,
    out_of_sample_error,
)
from theory.covariance import Autocovariance, tar_covariance
from theory.detection import detection_power, detection_threshold
from theory.diagnosis import Diagnosis
from theory.planning import best_ridge, best_tar_ridge, required_rows, required_tar_rows
from theory.rates import (
    FittedConstant,
    Rate,
    error_rate,
    fit_constant,
    lasso_rate,
    shorr_rate,
    tar_error_rate,
    tucker_rate,
)
from theory.report import diagnose
from theory.restricted import Bracket, RestrictedEigenvalues, deviation, restricted_eigenvalues
from theory.sharp import DetailedError, ExpectedError, expected_error, expected_tar_error
from theory.spectrum import (
    Kappas,
    Spectrum,
    ar_kappas,
    ma_kappas,
    ma_spectrum,
    tar_kappas,
    tar_spectrum,
)
from theory.stationarity import (
    MovingAverage,
    companion_eigenvalues,
    companion_matrix,
    ma_coefficients,
    spectral_radius,
)
from theory.uniqueness import Identifiability, identifiability

__all__ = [
    "Autocovariance",
    "Bracket",
    "ComponentVariances",
    "DetailedError",
    "Diagnosis",
    "ExpectedError",
    "FittedConstant",
    "Identifiability",
    "Kappas",
    "MovingAverage",
    "OutOfSampleError",
    "Rate",
    "RestrictedEigenvalues",
    "Spectrum",
    "ar_kappas",
    "best_ridge",
    "best_tar_ridge",
    "companion_eigenvalues",
    "companion_matrix",
    "component_variances",
    "detection_power",
    "detection_threshold",
    "deviation",
    "diagnose",
    "error_rate",
    "expected_error",
    "expected_tar_error",
    "fit_constant",
    "identifiability",
    "lasso_rate",
    "ma_coefficients",
    "ma_kappas",
    "ma_spectrum",
    "out_of_sample_error",
    "required_rows",
    "required_tar_rows",
    "restricted_eigenvalues",
    "shorr_rate",
    "spectral_radius",
    "tar_covariance",
    "tar_error_rate",
    "tar_kappas",
    "tar_spectrum",
    "tucker_rate",
]
