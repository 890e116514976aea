import jax
import numpy as np
import pytest

import cpjax
from cpjax import CP, core
from cpjax.baselines.pure.coefficients import FactoredCoef, TuckerCoef

RNG = np.random.default_rng(0)
TRUTH = CP(np.array([2.0, 1.0]), tuple(RNG.normal(size=(dim, 2)) for dim in (3, 4, 2)))
OTHERS = [
    FactoredCoef(RNG.normal(size=(3, 4, 1)), RNG.normal(size=(2, 1))),
    TuckerCoef(RNG.normal(size=(2, 2, 2)), tuple(np.eye(dim, 2) for dim in (3, 4, 2))),
    RNG.normal(size=(3, 4, 2)),
]


@pytest.mark.parametrize("other", OTHERS)
def test_the_distance_to_any_coefficient_is_that_of_the_dense_tensors(other, x64):
    dense = other if isinstance(other, np.ndarray) else other.to_dense()
    exact = pytest.approx(np.linalg.norm(dense - TRUTH.to_dense()))
    assert jax.jit(core.distance)(other, TRUTH) == exact
    assert cpjax.distance(TRUTH, other) == exact


def test_what_is_no_coefficient_of_that_shape_is_named():
    with pytest.raises(ValueError, match="pass its coef"):
        core.distance((TRUTH, 0.0), TRUTH)
    with pytest.raises(ValueError, match="of one shape"):
        core.distance(np.ones(2), TRUTH)
