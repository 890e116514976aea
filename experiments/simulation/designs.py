"""The paper's simulation designs, as replications for `cpjax.study`.

Both DGPs give data of one shape, so the DGP and the sparsity level are traced and share a
program. The paper's model has no intercept, and neither have these fits.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import xarray as xr
from jax import Array

import cpjax
import theory
from cpjax import CP, core, simulate

RECOVERY_MARGIN = 1.2


@dataclasses.dataclass(frozen=True)
class Design:
    """A response and a predictor of `order` modes of size `p`.

    Attributes:
        levels: The sparsity levels to try; none for a dense coefficient.
        fixed: Whether all replications share one coefficient, and one set of AR coefficients.
    """

    p: int
    rank: int
    levels: tuple[int, ...] = ()
    fixed: bool = False
    order: int = 3

    def __str__(self) -> str:
        return f"{'sparse' if self.levels else 'dense'} p={self.p} R={self.rank}"

    def sparsity(self, s: Any) -> Any:
        """The `sparsity` argument at level `s`, which a dense design ignores."""
        return s if self.levels else None

    def model(self, key: Array, s: Any) -> tuple[CP, Array]:
        """The true coefficient, and the AR coefficients of DGP 1's predictors."""
        coef_key, ar_key, _, _ = jax.random.split(jax.random.key(0) if self.fixed else key, 4)
        shape = (self.p,) * self.order
        truth = simulate.tar_coefficient(coef_key, shape, self.rank, sparsity=self.sparsity(s))
        return truth, simulate.ar_coefficients(ar_key, shape)

    def draw(self, key: Array, dgp: Any, s: Any, length: int) -> tuple[CP, Array, Array, Array]:
        """The true coefficient, `length` rows of `X` and `Y`, and a key for the fit."""
        _, _, data_key, fit_key = jax.random.split(key, 4)
        truth, ar = self.model(key, s)
        X, Y = jax.lax.cond(
            dgp == 1,
            lambda: simulate.regression(data_key, truth, ar, length),
            lambda: core.lagged(simulate.tar(data_key, truth, length + 1), 1),
        )
        return truth, X, Y, fit_key


QUICK = Design(p=3, rank=2, order=2)
QUICK_T = (30, 48)


def fit_errors(
    key: Array, design: Design, dgp: Any, s: Any, T: Any, length: int, init: str | None = None
) -> dict[str, Any]:
    """The errors of a fit to `T` rows, and of the yardstick: the solver started from the truth."""
    truth, X, Y, fit_key = design.draw(key, dgp, s, length)
    rows = jnp.arange(length) < T
    options = {"sparsity": design.sparsity(s), "intercept": False, "rows": rows}
    fit = core.fit(fit_key, X, Y, design.rank, init=init, **options)
    yardstick = core.fit(fit_key, X, Y, design.rank, init=truth, **options)
    gaps = (core.predict(fit.coef, X) - core.predict(truth, X)).reshape(length, -1)
    return {
        "estimation": core.distance(fit.coef, truth),
        "prediction": jnp.mean(jnp.sum(gaps**2, axis=1), where=rows),
        "yardstick": core.distance(yardstick.coef, truth),
        "status": fit.status,
    }


def predictions(key: Array, design: Design, dgp: Any, s: Any) -> dict[str, Any]:
    """Theory for the coefficient that `draw` takes from this key, at `T = 1`."""
    truth, ar = design.model(key, s)
    sparsity, order = design.sparsity(s), design.order

    def regression() -> tuple[Any, Any]:
        options = {"response_order": order, "sparsity": sparsity}
        sharp = theory.expected_error(truth, 1, predictor_cov=1 / (1 - ar**2), **options)
        return sharp, theory.error_rate(truth, 1, theory.ar_kappas(ar), **options)[:2]

    def autoregression() -> tuple[Any, Any]:
        sharp = theory.expected_tar_error(truth, 1, sparsity=sparsity)
        return sharp, theory.tar_error_rate(truth, 1, sparsity=sparsity)[:2]

    sharp, rate = jax.lax.cond(dgp == 1, regression, autoregression)
    return {
        "estimation_sharp": sharp.estimation,
        "prediction_sharp": sharp.prediction,
        "estimation_rate": rate[0],
        "prediction_rate": rate[1],
    }


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs replications over the cells of a design, with a checkpoint for each call."""

    replications: int
    seed: int = 0
    checkpoints: Path | None = None

    def run(
        self,
        replicate: Callable[..., Any],
        design: Design,
        dgps: Sequence[int],
        T: Sequence[int],
        *,
        pad: bool = False,
        dtype: str = "float64",
        **options: Any,
    ) -> xr.Dataset:
        """`replicate` over `dgp`, `s` and `T`.

        With `pad`, every `T` takes the first rows of the longest sample. That compiles one
        program for all, and pays when the fits are few or small.
        """

        def one(key: Array, dgp: Any, s: Any, T: Any) -> Any:
            return replicate(key, design, dgp, s, T, longest if pad else T, **options)

        longest, lengths = max(T), {"T": list(T)}
        static, traced = ({}, lengths) if pad else (lengths, {})
        name = replicate.__name__, pad, options
        return self._study(one, name, design, dgps, static, traced, dtype, "fits")

    def predict(self, design: Design, dgps: Sequence[int], T: Sequence[int]) -> xr.Dataset:
        """Each replication's theory. It is computed once, since `T` only scales it."""
        replicate = functools.partial(predictions, design=design)
        unit = self._study(replicate, "theory", design, dgps, {}, {}, "float64", "theory")
        rows = xr.DataArray(list(T), {"T": list(T)})
        power = {name: 0.5 if str(name).startswith("estimation") else 1 for name in unit}
        return xr.Dataset({name: unit[name] / rows ** power[name] for name in unit})

    def _study(
        self,
        replicate: Callable[..., Any],
        name: Any,
        design: Design,
        dgps: Sequence[int],
        static: dict[str, Any],
        traced: dict[str, Any],
        dtype: str,
        title: str,
    ) -> xr.Dataset:
        traced = {"dgp": list(dgps), "s": list(design.levels or [design.p]), **traced}
        settings = repr((name, design, static, traced, dtype, self.seed))
        digest = hashlib.sha256(settings.encode()).hexdigest()[:12]
        file = f"{title}-p{design.p}-R{design.rank}-{digest}"
        runs = cpjax.study(
            replicate,
            self.replications,
            self.seed,
            None if self.checkpoints is None else self.checkpoints / f"{file}.npz",
            static=static,
            traced=traced,
            dtype=dtype,
            progress=f"{design}, {title}",
        )
        return runs.transpose("dgp", "s", ...)
