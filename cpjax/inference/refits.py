"""Refits to data that are rebuilt from a fit and its resampled residuals."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax import core
from cpjax.checks import ConvergenceWarning, check_size, flag, integer, warn
from cpjax.core import Status, terms
from cpjax.core.devices import platform
from cpjax.core.sparsity import Sparsity
from cpjax.core.terms import Data, Penalties, Regressors, Spec, Terms
from cpjax.inference.checks import double_precision
from cpjax.inference.residuals import Residuals
from cpjax.models import joint
from cpjax.models.algebra import in_float64
from cpjax.models.model import Model
from cpjax.runtime.compilation import compiler_options
from cpjax.runtime.memory import BatchSize, check_memory, largest_batch
from cpjax.runtime.threads import in_threads


class Refit(NamedTuple):
    """One refit.

    Attributes:
        terms: The estimate.
        X: Its predictors, or the whole series of an autoregression, with any gaps filled.
        residuals: Shape `(n, p...)`, and 0 in gaps.
    """

    terms: Terms
    X: Array
    residuals: Array


Argument = TypeVar("Argument")
Kept = TypeVar("Kept")
Measure = Callable[[Refit, Argument], Kept]
"""What to keep of a refit, given the caller's argument, which is any tree of arrays.

It is a static argument of the compiled program, so it must compare equal from call to call.
"""

_IN_TURN = 20  # Refits in one compiled loop: few enough for Ctrl-C and for the cores to share.
# Rows of unequal weight may have unequal noise, so each is drawn from this many of like weight.
_ALIKE_ROWS = 25


class _World(NamedTuple):
    """The fit as the truth. `given` is a regression's filled `X`, or a TAR's first rows."""

    terms: Terms
    data: Data
    given: Array
    errors: Array
    penalties: Penalties
    intercept: bool
    tol: float


class _Method(NamedTuple):
    """All that a program of refits is compiled for."""

    spec: Spec
    is_plain: bool
    max_sweeps: int
    measure: Measure
    vectorize: bool


def centred_errors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The residuals to resample, and the weights of their rows: 0 for one that is not typical."""
    residuals = Residuals.inflated(model)
    errors, weights = residuals.completed() * model.sample.varies, residuals.weights
    if model.wild is not None and model.row_weights is not None:
        asked = 1 if model.sample.weights is None else model.sample.weights[model.sample.lags :]
        weights = weights * (model.row_weights > asked / 2)
    return errors - np.tensordot(weights / weights.sum(), errors, 1), weights


def refit(
    model: Model,
    method: str,
    draws: int,
    seed: int,
    vectorize: bool | None,
    measure: Measure[Argument, Kept],
    argument: Argument,
) -> tuple[Kept, np.ndarray]:
    """`measure` of each refit along a first axis, and whether each converged.

    `method` draws the residuals' rows with replacement (`"residual"`), shuffles them
    (`"permutation"`) or flips their signs (`"wild"`). Gaps, wild rows and rows of no weight stay
    where they are, so each refit faces what the fit faced, with the same estimator.
    """
    sample, options, (errors, weights) = model.sample, model.options, centred_errors(model)
    check_size(draws=draws, rows=len(weights))
    rng = np.random.default_rng(integer(seed, "seed", 0))
    rows, signs = _resampled_rows(weights, method, draws, rng)
    vectorize = platform() != "cpu" if vectorize is None else flag(vectorize, "vectorize")
    how = _Method(
        joint.spec(sample, options), model.is_plain, options.max_sweeps, measure, vectorize
    )
    given = model.filled[: sample.lags] if sample.lags else model.filled
    parts = in_float64(model.terms), joint.data(sample, options), given, errors
    penalties = joint.penalties(sample, options)
    with double_precision():
        world = _World(*jax.device_put((*parts, penalties, options.intercept, options.tol)))

        def run_all(size: int) -> list[tuple[Kept, np.ndarray]]:
            chunks = np.resize(np.arange(draws), (-(-draws // size), size))
            calls = [(world, rows[chunk], signs[chunk], argument, how) for chunk in chunks]
            # Compiled here once, where threads would each do it for themselves.
            compiled = _compiled().lower(*calls[0]).compile()
            if vectorize:
                check_memory(compiled)

            def run(call: Sequence[object]) -> tuple[Kept, np.ndarray]:
                return jax.device_get(_compiled()(*call))

            return in_threads(run, calls) if platform() == "cpu" else list(map(run, calls))

        found = BatchSize(largest_batch(draws) if vectorize else _IN_TURN, "refit").attempt(run_all)
    kept, status = jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *found)
    if failed := np.sum(status == Status.NOT_FINITE):
        raise ValueError(f"{failed} of {draws} refits overflowed: fit with standardize=True.")
    if stopped := np.sum(status != Status.CONVERGED):
        warn(
            ConvergenceWarning,
            f"{stopped} of {draws} refits did not converge, and are kept. Fit with a larger "
            "max_sweeps, a lower rank or a larger ridge.",
        )
    return kept, status == Status.CONVERGED


def _resampled_rows(
    weights: np.ndarray, method: str, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw and row, the residual that it gets and that residual's sign."""
    rows, signs = np.tile(np.arange(len(weights)), (draws, 1)), np.ones((draws, len(weights)))
    usable = np.flatnonzero(weights)
    if method == "wild":
        signs[:, usable] = rng.choice([-1.0, 1.0], (draws, len(usable)))
        return rows, signs
    groups = max(1, len(usable) // _ALIKE_ROWS) if np.ptp(weights[usable]) else 1
    for group in np.array_split(usable[np.argsort(weights[usable], kind="stable")], groups):
        if method == "residual":
            rows[:, group] = group[rng.integers(len(group), size=(draws, len(group)))]
        else:
            rows[:, group] = rng.permuted(rows[:, group], axis=-1)
    return rows, signs


@functools.cache
def _compiled() -> jax.stages.Wrapped:
    return jax.jit(_refit_chunk, static_argnums=4, compiler_options=compiler_options())


def _refit_chunk(
    world: _World, rows: Array, signs: Array, argument: object, how: _Method
) -> tuple[object, Array]:
    truth, data, lags = world.terms, world.data, how.spec.lags
    assert truth.regressors is not None and data.columns is not None
    # The first column is 1 here even with no intercept, to give a constant series its value.
    drift = truth.regressors.predict(jnp.asarray(data.columns).at[:, 0].set(1)[how.spec.depth :])

    def one(draw: tuple[Array, Array]) -> tuple[object, Array]:
        errors = world.errors[draw[0]]
        shocks = drift + errors * jnp.expand_dims(draw[1], range(1, errors.ndim))
        if lags:
            Y = jnp.concatenate([world.given, terms.propagate(truth, lags, world.given, shocks)])
        else:
            Y = truth.apply(world.given) + shocks
        found, status = (_plain if how.is_plain else _joint)(world, Y, how)
        return how.measure(found, argument), status

    return jax.vmap(one)((rows, signs)) if how.vectorize else jax.lax.map(one, (rows, signs))


def _plain(world: _World, Y: Array, how: _Method) -> tuple[Refit, Array]:
    start, lags, penalties = world.terms.cp, how.spec.lags, world.penalties
    assert start is not None
    found = core.fit(
        jax.random.key(0),  # A given start draws nothing.
        core.Lagged(Y, lags) if lags else world.given,
        Y[how.spec.depth :],
        start.rank,
        init=start,
        sparsity=cast(Sparsity, penalties.sparsity),  # Any constraints in it pass through.
        ridge=penalties.ridge,
        intercept=world.intercept,
        tol=world.tol,
        max_sweeps=how.max_sweeps,
    )
    fitted = Terms(found.coef, Regressors(found.intercept[None]), active=world.terms.active)
    X = Y if lags else world.given
    signal = fitted.apply_lags(terms.lagged_values(Y, lags)) if lags else fitted.apply(X)
    return Refit(fitted, X, Y[how.spec.depth :] - signal - found.intercept[None]), found.status


def _joint(world: _World, Y: Array, how: _Method) -> tuple[Refit, Array]:
    found = terms.fit_terms(
        jax.random.key(0),
        world.data._replace(Y=jnp.where(jnp.isnan(world.data.Y), jnp.nan, Y)),
        0 if world.terms.cp is None else world.terms.cp.rank,
        how.spec,
        world.penalties,
        init=world.terms,
        tol=world.tol,
        max_sweeps=how.max_sweeps,
    )
    return Refit(found.terms, found.filled, found.residuals), found.status
