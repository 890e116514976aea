"""The paper's simulation designs, as replications for `cpjax.study`.

Both DGPs give data of one shape, so the DGP and the sparsity level are traced and share a
program. The paper's model has no intercept, and neither have these fits.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import theory
from cpjax import CP, core, simulate

RECOVERY_MARGIN = 1.2
_KEYS = 4
"""A replication's key splits into those of the coefficient, the AR terms, the data and the fit."""

Errors = theory.ExpectedError | theory.DetailedError
Result = TypeVar("Result")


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

    def sparsity(self, s: ArrayLike | None) -> ArrayLike | None:
        """The `sparsity` argument at level `s`, which a dense design ignores."""
        return s if self.levels else None

    def model(self, key: Array, s: ArrayLike | None) -> tuple[CP, Array]:
        """The true coefficient, and the AR coefficients of DGP 1's predictors."""
        coef_key, ar_key, _, _ = jax.random.split(jax.random.key(0) if self.fixed else key, _KEYS)
        shape = (self.p,) * self.order
        truth = simulate.tar_coefficient(coef_key, shape, self.rank, sparsity=self.sparsity(s))
        return truth, simulate.ar_coefficients(ar_key, shape)

    def draw(
        self, key: Array, dgp: ArrayLike, s: ArrayLike | None, length: int
    ) -> tuple[CP, Array, Array, Array]:
        """The true coefficient, `length` rows of `X` and `Y`, and a key for the fit."""
        _, _, data_key, fit_key = jax.random.split(key, _KEYS)
        truth, ar = self.model(key, s)
        X, Y = _by_dgp(
            dgp,
            lambda: simulate.regression(data_key, truth, ar, length),
            lambda: core.lagged(simulate.tar(data_key, truth, length + 1), 1),
        )
        return truth, X, Y, fit_key


QUICK = Design(p=3, rank=2, order=2)
QUICK_T = (30, 48)


def fit_errors(
    key: Array,
    design: Design,
    dgp: ArrayLike,
    s: ArrayLike,
    T: ArrayLike,
    length: int,
    init: str | None = None,
) -> dict[str, Array]:
    """The errors of a fit to `T` rows, and of the yardstick: the solver started from the truth."""
    truth, X, Y, fit_key = design.draw(key, dgp, s, length)
    rows = jnp.arange(length) < T
    fit, yardstick = (
        core.fit(
            fit_key,
            X,
            Y,
            design.rank,
            init=start,
            sparsity=design.sparsity(s),
            intercept=False,
            rows=rows,
        )
        for start in (init, truth)
    )
    gaps = (core.predict(fit.coef, X) - core.predict(truth, X)).reshape(length, -1)
    return {
        "estimation": core.distance(fit.coef, truth),
        "prediction": jnp.mean(jnp.sum(gaps**2, axis=1), where=rows),
        "yardstick": core.distance(yardstick.coef, truth),
        "status": fit.status,
    }


def predictions(
    key: Array, design: Design, dgp: ArrayLike, s: ArrayLike, T: Sequence[int], finite_sample: bool
) -> dict[str, Array]:
    """Theory at each `T`, for the coefficient that `draw` takes from this key.

    The finite-sample prediction takes one sample of predictors, which is not the fit's. The
    replications average over more.
    """
    truth, ar = design.model(key, s)
    rows, sparsity, order = jnp.asarray(T, float), design.sparsity(s), design.order

    def of(expected: Callable[..., Errors], rate: theory.Rate) -> dict[str, Array]:
        found = {"sharp": expected(truth, rows, sparsity=sparsity), "rate": rate}
        if finite_sample:
            options = {"intercept": False, "samples": 1, "key": jax.random.fold_in(key, _KEYS)}
            found["finite"] = expected(
                truth, rows, sparsity=sparsity, finite_sample=True, **options
            )
        return {
            f"{error}_{name}": getattr(errors, error)
            for name, errors in found.items()
            for error in ("estimation", "prediction")
        }

    def regression() -> dict[str, Array]:
        kappas = theory.ar_kappas(ar)
        rate = theory.error_rate(truth, rows, kappas, response_order=order, sparsity=sparsity)
        return of(functools.partial(theory.expected_error, response_order=order, ar=ar), rate)

    def autoregression() -> dict[str, Array]:
        return of(theory.expected_tar_error, theory.tar_error_rate(truth, rows, sparsity=sparsity))

    return _by_dgp(dgp, regression, autoregression)


def _by_dgp(dgp: ArrayLike, first: Callable[[], Result], second: Callable[[], Result]) -> Result:
    """A static `dgp` compiles its own branch alone."""
    if isinstance(dgp, int):
        return first() if dgp == 1 else second()
    return jax.lax.cond(dgp == 1, first, second)
