"""The residual and the wild bootstrap."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.checks import check_size, choice, integer, warn
from cpjax.core import CP, match_components
from cpjax.core.terms import Terms
from cpjax.inference import checks, errors, impulses
from cpjax.inference.intervals import Parameters, errors_of, interval_table, limits_of, screened
from cpjax.inference.outlook import Outlook
from cpjax.inference.refits import Refit, centred_errors, refit
from cpjax.inference.shocks import Shock
from cpjax.labelled.lazy import xr
from cpjax.models.components import interaction, interaction_indices
from cpjax.models.effects import labelled_terms
from cpjax.models.engine import member
from cpjax.models.forms import Data, LikeY
from cpjax.models.model import Fitted, Model, model_of, pinned
from cpjax.models.origin import forecast_origin


class Bootstrap:
    """Refits of one model, as `bootstrap` returns them. Its intervals are percentile intervals.

    Attributes:
        coef: The coefficients, with a leading axis of draws, in the fit's order and signs.
        intercept: The intercepts, with the same leading axis.
        terms: All terms, as a `core.terms.Terms` with the same leading axis.
        converged: Whether each refit converged.
    """

    def __init__(self, model: Model, terms: Terms, converged: np.ndarray, seed: int) -> None:
        self._model = model
        self._seed = seed
        self.terms, self.converged = terms, converged
        assert terms.regressors is not None
        self.intercept = np.asarray(terms.regressors.coef)[:, 0]
        blank = jax.tree.map(lambda x: np.broadcast_to(x, (len(self), *x.shape)), model.coef)
        self.coef: CP = blank if terms.cp is None else terms.cp

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        return f"Bootstrap(draws={len(self)}, converged={self.converged.sum()})"

    def standard_errors(self) -> Parameters:
        """The standard deviations of the weights and loadings over the draws."""
        spread = jax.tree.map(lambda part: part.std(axis=0, ddof=1), self._components())
        return errors_of(self._model, spread)

    def confidence_intervals(self, *, level: float = 0.95) -> tuple[Parameters, Parameters]:
        """The lower and the upper limits of the weights and loadings."""
        limits = jax.tree.map(lambda part: _limits(part, level), self._components())
        return limits_of(self._model, member(limits, 0), member(limits, 1))

    def interaction_interval(
        self, mode_a: str | int, mode_b: str | int, component: int = 0, *, level: float = 0.95
    ) -> xr.Dataset:
        """As `cpjax.inference.interaction_interval`."""
        a, b, component = interaction_indices(self._model, mode_a, mode_b, component)
        factors = self._components().factors
        draws = factors[a][:, :, None, component] * factors[b][:, None, :, component]
        table = _table(interaction(self._model, a, b, component), draws, level)
        return screened(self._model, table, component)

    def term_errors(self) -> dict[str, xr.DataArray]:
        """The standard deviations of the other terms over the draws, named like `fit.terms`."""
        draws = [labelled_terms(refitted) for refitted in self._models()]
        return {
            name: term.copy(data=np.std([draw[name].to_numpy() for draw in draws], axis=0, ddof=1))
            for name, term in labelled_terms(self._model).items()
        }

    def impulse_response(
        self,
        shock: Shock,
        steps: int = 10,
        *,
        level: float = 0.95,
        generalized: bool = False,
        noise: str = "full",
        cumulative: bool = False,
    ) -> xr.Dataset:
        """`cpjax.inference.impulse_response` with pointwise bands.

        Every draw gets the same shock, so the band at horizon 0 has no width.

        Returns:
            `estimate`, `standard_error`, `lower`, `upper` and `significant`.
        """
        model = self._model
        impact = impulses.impact_of(model, shock, generalized, noise)
        values = impulses.responses_to(model, model.operator, impact, steps, cumulative)
        estimate = impulses.named_responses(model, values, shock, generalized, cumulative)
        check_size(draws=len(self), steps=steps, series=impact.size)
        draws = np.empty((len(self), *values.shape))
        for draw, refitted in enumerate(self._models()):
            draws[draw] = impulses.responses_to(model, refitted.operator, impact, steps, cumulative)
        return _table(estimate, draws.reshape(-1, *estimate.shape), level)

    def forecast_interval(
        self,
        steps: int = 1,
        level: float = 0.95,
        *,
        history: Data | None = None,
        exog: Data | None = None,
        given: Data | None = None,
    ) -> tuple[LikeY, LikeY]:
        """Forecast intervals that count the estimate's error, and assume no normal noise.

        Each draw continues the data with its own coefficients and with resampled residuals. The
        options are those of `cpjax.inference.forecast_interval`.

        Returns:
            The lower and the upper limits, each in the form of `fit.forecast(steps)`.
        """
        model = self._model
        checks.require_dynamics(model)
        check_size(draws=len(self), steps=integer(steps, "steps"), series=model.sample.exists.size)
        origin, (residuals, weights) = (
            forecast_origin(model, steps, history, exog),
            centred_errors(model),
        )
        rng, shares = np.random.default_rng([self._seed, 1]), weights / weights.sum()
        paths = np.empty((origin.time.size, len(self), *residuals.shape[1:]))
        for draw, refitted in enumerate(self._models()):
            shocks = rng.choice(residuals, len(paths), p=shares if np.ptp(shares) else None)
            shocks += refitted.drift(origin.columns)
            paths[:, draw] = refitted.operator.continued(origin.recent, shocks)
        outlook = Outlook(origin, given, "full")
        paths = outlook.conditioned(outlook.blurred(origin.levels(paths), rng))
        lower, upper = _limits(paths.swapaxes(0, 1), level)
        return origin.wrap(lower), origin.wrap(upper)

    def _models(self) -> Iterator[Model]:
        for draw in range(len(self)):
            terms = pinned(member(self.terms, draw), self._model.sample)
            yield dataclasses.replace(self._model, terms=terms)

    def _components(self) -> CP:
        """The draws, if their weights and loadings mean anything."""
        checks.require_components(self._model)
        # Refits that start at the estimate hardly move along a flat direction, and would hide it.
        if errors.is_cheap(self._model):
            errors.component_covariances(self._model, False)
        return self.coef


def bootstrap(
    fit: Fitted | Model,
    draws: int = 200,
    *,
    method: str = "residual",
    seed: int = 0,
    vectorize: bool | None = None,
) -> Bootstrap:
    """Rebuild the data from the fit and its residuals many times, and refit from the estimate.

    A regression keeps its predictors, and an autoregression is run forward from its first rows.
    Whole rows of residuals are drawn, which keeps their correlation across series. The rank,
    ridge and sparsity levels stay fixed, but a sparse refit may choose another support. Each refit
    has the fit's terms, constraints, gaps, row weights and wild rows, and estimates any noise
    covariance anew.

    Args:
        fit: A fitted model.
        draws: The number of refits.
        method: `"residual"` draws rows with replacement. `"wild"` flips each row's sign at random,
            which allows for heteroskedasticity.
        seed: The same seed gives the same set of draws.
        vectorize: Whether refits run side by side under `vmap`, the default on accelerators, or
            in a compiled loop on each core, the default on CPU.

    Raises:
        ValueError: If the fit is not identified.

    Warns:
        ConvergenceWarning: If some refits did not converge.
        StationarityWarning: If the spectral radius is 1 or more.
    """
    model = model_of(fit)
    checks.require_identified(model)
    checks.warn_if_explosive(model)
    choice(method, "method", ("residual", "wild"))
    draws, matched = integer(draws, "draws", 2), _Matched(model.options.signed_modes)
    terms, converged = refit(model, method, draws, seed, vectorize, matched, model.coef)
    return Bootstrap(model, terms, converged, seed)


@dataclasses.dataclass(frozen=True)
class _Matched:
    """A refit in the fit's order and signs. No sign changes in the `signed` modes."""

    signed: tuple[int, ...]

    def __call__(self, found: Refit, reference: CP) -> Terms:
        if (cp := found.terms.cp) is None:
            return found.terms
        numbered = cp._replace(weights=jnp.arange(cp.rank, dtype=cp.weights.dtype))
        order = match_components(numbered, reference).weights.astype(int)
        factors = [factor[:, order] for factor in cp.factors]
        free = [mode for mode in range(len(factors)) if mode not in self.signed]
        for mode in free[1:]:
            opposed = jnp.sum(factors[mode] * reference.factors[mode], axis=0, keepdims=True) < 0
            for each in (mode, free[0]):
                factors[each] = jnp.where(opposed, -factors[each], factors[each])
        return found.terms._replace(cp=CP(cp.weights[order], tuple(factors)))


def _limits(draws: np.ndarray, level: float) -> np.ndarray:
    tail = checks.tail(level)
    if len(draws) < (needed := math.ceil(round(1 / tail, 6)) - 1):
        warn(
            RuntimeWarning,
            f"{len(draws)} draws are too few for a level of {level}, so the intervals are too "
            f"narrow: make {needed} draws or more, or lower the level.",
        )
    # Under the rank (n + 1) p, a further draw falls inside with the stated probability.
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")


def _table(estimate: xr.DataArray, draws: np.ndarray, level: float) -> xr.Dataset:
    lower, upper = _limits(draws, level)
    return interval_table(estimate, draws.std(axis=0, ddof=1), lower, upper, level)
