"""Models that are tuned once, and refitted cheaply at each later forecast origin."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

import cpjax
from cpjax.baselines import Baseline, pure
from cpjax.data import Standardizer

# A refit starts near its answer, and a forecast needs fewer digits than an estimate.
REFIT_TOL = 1e-4


@dataclasses.dataclass
class Method:
    """A fitter for `cpjax.evaluate`, which tunes on the first training set that it sees.

    Attributes:
        begin: Tunes and fits on the first training set.
        refit: Fits a later one, given the model before.
        first: The first model.
        last: The latest.
    """

    begin: Callable[[Any, Any], Any]
    refit: Callable[[Any, Any, Any], Any]
    first: Any = None
    last: Any = None

    def __call__(self, X: xr.DataArray, Y: xr.DataArray) -> Any:
        if self.first is None:
            self.first = self.last = self.begin(X, Y)
        else:
            self.last = self.refit(X, Y, self.last)
        return self.last

    def settings(self) -> str:
        """The hyperparameters, as text."""
        fit = self.first
        if isinstance(fit, cpjax.Selection):
            ranks = " ".join(str(member.rank) for member in fit.fit.fits)
            return f"ranks {ranks}, CP gain {fit.cp_gain:.1%}"
        if not isinstance(fit, cpjax.Fit):
            return ", ".join(f"{name} {value:.4g}" for name, value in fit.parameters.items())
        sparsity = f", sparsity {max(filter(None, fit.sparsity))}" if fit.sparsity else ""
        return f"rank {fit.rank}, ridge {fit.ridge:g}{sparsity}"


class BaselineRefit:
    """A standardised baseline on rows padded to one `length`, so that all origins compile once."""

    def __init__(
        self, solve: Callable[..., Any], length: int, X: xr.DataArray, Y: xr.DataArray, old: Any
    ) -> None:
        self.parameters = old.parameters
        self._x, self._y = Standardizer(X.to_numpy()), Standardizer(Y.to_numpy())
        padded = [
            np.pad(
                scaler.transform(data.to_numpy()),
                [(0, length - len(X))] + [(0, 0)] * (data.ndim - 1),
            )
            for scaler, data in [(self._x, X), (self._y, Y)]
        ]
        start = {"init": old.coef} if solve is pure.lasso else {}
        with jax.enable_x64(True):
            found = solve(*padded, **self.parameters, **start, rows=np.arange(length) < len(X))
            self._found = jax.device_get(found)
        if not self._found.converged:
            raise RuntimeError(f"The refit with {self.parameters} has not converged.")
        self.coef = self._found.coef

    def predict(self, X: xr.DataArray) -> np.ndarray:
        """The predictions, in the units of `Y`."""
        return self._y.inverse_transform(self._found.predict(self._x.transform(X.to_numpy())))


def baseline(tuner: type[Baseline], solve: Callable[..., Any], length: int) -> Method:
    """A baseline, from its tuner and its pure function, for training sets up to `length` rows."""
    return Method(
        tuner(standardize=True).fit, lambda X, Y, old: BaselineRefit(solve, length, X, Y, old)
    )


def cp(begin: Callable[[Any, Any], cpjax.Fit], *, standardize: bool) -> Method:
    """A CP fit that keeps its first settings, and starts from the fit before."""

    def refit(X: xr.DataArray, Y: xr.DataArray, old: cpjax.Fit) -> cpjax.Fit:
        kept: dict[str, Any] = {"ridge": old.ridge, "sparsity": old.sparsity, "init": old.coef}
        return cpjax.fit(X, Y, old.rank, standardize=standardize, tol=REFIT_TOL, **kept)

    return Method(begin, refit)


def automatic() -> Method:
    """`auto_fit`, which keeps its first members and weights."""

    def fit(
        X: xr.DataArray, Y: xr.DataArray, old: cpjax.Selection | None = None
    ) -> cpjax.Selection:
        return cpjax.auto_fit(X, Y, like=old, progress=False)

    return Method(fit, fit)
