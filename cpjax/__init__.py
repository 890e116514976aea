"""CP low-rank regression and autoregression of tensor-valued time series."""

import importlib
from typing import TYPE_CHECKING, Any

from cpjax import constraints, core, simulate
from cpjax.checks import (
    ConvergenceWarning,
    DegeneracyWarning,
    FitWarning,
    IdentificationWarning,
    OutlierWarning,
    SpacingWarning,
    StationarityWarning,
)
from cpjax.core import CP, Status
from cpjax.core.terms.term import Term
from cpjax.fitting.average import Average
from cpjax.fitting.averaging import average
from cpjax.fitting.loading import load
from cpjax.fitting.many import Fits, fit_many
from cpjax.fitting.results import Fit
from cpjax.fitting.single import fit, fit_tar
from cpjax.fitting.tar import TARFit
from cpjax.models.algebra import distance
from cpjax.version import __version__ as __version__

if TYPE_CHECKING:
    from cpjax import baselines, data, inference, interop, montecarlo, plot
    from cpjax.montecarlo import monte_carlo, study
    from cpjax.selection import (
        Evaluation,
        Selection,
        auto_fit,
        auto_tar,
        evaluate,
        evaluate_tar,
        select,
        select_tar,
    )

__all__ = [
    "CP",
    "Average",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Evaluation",
    "Fit",
    "FitWarning",
    "Fits",
    "IdentificationWarning",
    "OutlierWarning",
    "Selection",
    "SpacingWarning",
    "StationarityWarning",
    "Status",
    "TARFit",
    "Term",
    "auto_fit",
    "auto_tar",
    "average",
    "baselines",
    "constraints",
    "core",
    "data",
    "distance",
    "evaluate",
    "evaluate_tar",
    "fit",
    "fit_many",
    "fit_tar",
    "inference",
    "interop",
    "load",
    "monte_carlo",
    "montecarlo",
    "plot",
    "select",
    "select_tar",
    "simulate",
    "study",
]

# These load on first use, so that a plain fit imports no pandas, matplotlib or optax.
_LAZY_PACKAGES = ("baselines", "data", "inference", "interop", "montecarlo", "plot")
_LAZY_NAMES = {
    "monte_carlo": "montecarlo",
    "study": "montecarlo",
    "Evaluation": "selection",
    "Selection": "selection",
    "auto_fit": "selection",
    "auto_tar": "selection",
    "evaluate": "selection",
    "evaluate_tar": "selection",
    "select": "selection",
    "select_tar": "selection",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_PACKAGES:
        return importlib.import_module(f"cpjax.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f"cpjax.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module 'cpjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
