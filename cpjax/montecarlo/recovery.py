"""How well an estimate finds the true components. Both run under `jit` and `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.cp import CP, match_components, normalize
from cpjax.core.precision import floats


class SupportRecovery(NamedTuple):
    """The non-zero entries of matched loadings, against the truth's.

    Attributes:
        true_positive_rate: The share of the true non-zero entries that were found.
        false_positive_rate: The share of the true zeros that were not estimated as 0, or 0 if
            there are none.
        exact: Whether every entry is right, and there is no spare component.
    """

    true_positive_rate: Array
    false_positive_rate: Array
    exact: Array


def loading_errors(coef: CP, truth: CP) -> Array:
    """The distance of each true unit loading from its estimate, shape `(modes, truth.rank)`.

    Components are matched as in `core.match_components`, and each loading takes the nearer sign.
    The ranks may differ: a true component that is left without an estimate has errors of 1.
    """
    found, true = _matched(coef, truth)
    errors = [
        jnp.minimum(normalize(a - b)[1], normalize(a + b)[1])
        for a, b in zip(found.factors, true.factors, strict=True)
    ]
    return jnp.stack(errors)[:, : truth.rank]


def support_recovery(coef: CP, truth: CP) -> SupportRecovery:
    """Which entries of the loadings a sparse estimate found, matched as in `loading_errors`."""
    found, true = (jnp.vstack(x.factors) for x in _matched(coef, truth))
    chosen, support = found[:, : truth.rank] != 0, true[:, : truth.rank] != 0
    valid = jnp.all(jnp.isfinite(found))

    def share(among: Array) -> Array:
        rate = jnp.sum(chosen & among, dtype=true.dtype) / jnp.sum(among, dtype=true.dtype).clip(1)
        return jnp.where(valid, rate, jnp.nan)

    exact = valid & jnp.all((found != 0) == (true != 0))
    return SupportRecovery(share(support), share(~support), exact)


def _matched(coef: CP, truth: CP) -> tuple[CP, CP]:
    """Both at the larger rank, with unit loadings, or zeros where a component has no weight."""
    if not isinstance(coef, CP) or not isinstance(truth, CP) or coef.shape != truth.shape:
        raise ValueError("coef and truth must be cpjax.CP of one shape: for a fit, pass its coef.")
    rank = max(coef.rank, truth.rank)

    def padded(x: CP) -> CP:
        units = (normalize(factor)[0] * jnp.sign(abs(x.weights))[None] for factor in x.factors)
        spare = (0, rank - x.rank)
        return CP(jnp.pad(x.weights, spare), tuple(jnp.pad(f, ((0, 0), spare)) for f in units))

    found, true = map(padded, floats((coef, truth)))
    # The assignment needs finite costs, so any NaN is put back afterwards, everywhere.
    blank = CP(found.weights, tuple(map(jnp.nan_to_num, found.factors)))
    matched = match_components(blank, CP(true.weights, tuple(map(jnp.nan_to_num, true.factors))))
    poison = 0 * sum(jnp.sum(factor) for factor in found.factors)
    return CP(matched.weights, tuple(factor + poison for factor in matched.factors)), true
