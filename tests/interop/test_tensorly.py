import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st

from cpjax.interop import from_tensorly, to_tensorly


@given(st.integers(0, 1000), st.booleans())
def test_the_tensor_survives_both_ways(seed, weighted):
    rng = np.random.default_rng(seed)
    factors = [rng.integers(-1, 2, (dim, 3)).astype(float) for dim in (2, 3, 4)]
    theirs = tensorly.cp_tensor.CPTensor((rng.normal(size=3) if weighted else None, factors))
    coef = from_tensorly(theirs if weighted else (None, factors))
    np.testing.assert_allclose(coef.to_dense(), tensorly.cp_to_tensor(theirs), atol=1e-12)
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in coef.factors], 1)
    assert coef.weights.min() >= 0
    np.testing.assert_allclose(to_tensorly(coef).to_tensor(), coef.to_dense(), atol=1e-12)


def test_other_objects_are_refused():
    with pytest.raises(ValueError, match="pass a CPTensor"):
        from_tensorly(np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="factors of shapes"):
        from_tensorly((np.ones(2), [np.ones((3, 2)), np.ones((3, 4))]))
