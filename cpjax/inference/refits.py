"""Refits to data that are rebuilt from a fit and its resampled residuals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax import core
from cpjax.checks import ConvergenceWarning, integer, warn
from cpjax.core import CP, Estimate, Status
from cpjax.core.tar import propagate
from cpjax.inference.checks import double_precision
from cpjax.inference.noise import inflated_residuals
from cpjax.models.model import Model
from cpjax.runtime.threads import in_threads

Measure = Callable[[Estimate, Array, Array, Any], Any]
"""What to keep of a refit, from the refit, its `X`, its residuals and the caller's argument.

It is a static argument of the compiled program, so it must compare equal from call to call.
"""

_CHUNK = 20


class _World(NamedTuple):
    """The fit as the truth. `given` is a regression's `X`, or a TAR's first `lags` rows."""

    coef: CP
    intercept: Any
    given: Any
    errors: Any
    options: dict[str, Any]


def centred_errors(model: Model) -> np.ndarray:
    """The residuals to resample."""
    residuals = inflated_residuals(model)
    return residuals - residuals.mean(axis=0)


def refit(
    model: Model, method: str, draws: int, seed: int, measure: Measure, argument: Any
) -> tuple[Any, np.ndarray]:
    """`measure` of each refit along a first axis, and whether each converged.

    `method` draws the residuals' rows with replacement (`"residual"`), shuffles them
    (`"permutation"`) or flips their signs (`"wild"`).
    """
    sample, options, errors = model.sample, model.options, centred_errors(model)
    rng, T = np.random.default_rng(integer(seed, "seed", 0)), len(errors)
    shape = (-(-draws // _CHUNK), _CHUNK, T)
    rows, signs = np.broadcast_to(np.arange(T), shape), np.ones(shape)
    if method == "wild":
        signs = rng.choice([-1.0, 1.0], shape)
    else:
        rows = rng.integers(T, size=shape) if method == "residual" else rng.permuted(rows, axis=-1)
    if sample.lags:
        given = sample.y.scaling.apply(sample.y.values[: sample.lags])
        given = given.reshape(-1, *sample.response_shape)
    else:
        given = sample.design()[0]
    traced = {name: getattr(options, name) for name in ("sparsity", "ridge", "intercept", "tol")}
    coef = jax.tree.map(lambda part: np.asarray(part, np.float64), model.coef)
    with double_precision():
        world = jax.device_put(_World(coef, model.intercept, given, errors, traced))

    def run(chunk: tuple[np.ndarray, np.ndarray]) -> Any:
        with double_precision():
            found = _refit_chunk(world, chunk, argument, measure, sample.lags, options.max_sweeps)
            return jax.device_get(found)

    chunks = list(zip(rows, signs, strict=True))
    # The first call compiles, which threads would each do for themselves.
    found = [run(chunks[0]), *in_threads(run, chunks[1:])]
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


@functools.partial(jax.jit, static_argnames=("measure", "lags", "max_sweeps"))
def _refit_chunk(
    world: _World, chunk: Any, argument: Any, measure: Measure, lags: int, max_sweeps: int
) -> Any:
    coef, X = world.coef, world.given

    def one(draw: tuple[Array, Array]) -> Any:
        rows, signs = draw
        errors = world.errors[rows] * jnp.expand_dims(signs, range(1, world.errors.ndim))
        shocks = world.intercept[None] + errors
        if lags:
            x, y = core.lagged(jnp.concatenate([X, propagate(coef, X, shocks)]), lags)
        else:
            x, y = X, core.predict(coef, X) + shocks
        key = jax.random.key(0)  # A given start draws nothing.
        found = core.fit(key, x, y, coef.rank, init=coef, max_sweeps=max_sweeps, **world.options)
        residuals = y - core.predict(found.coef, x) - found.intercept[None]
        return measure(found, x, residuals, argument), found.status

    # Side by side pays on an accelerator. On a CPU it costs memory and waits for the slowest.
    return jax.lax.map(one, chunk, batch_size=None if jax.default_backend() == "cpu" else _CHUNK)
