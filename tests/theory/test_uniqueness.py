import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import theory
from cpjax import CP


def kruskal_rank(factor):
    for k in range(1, factor.shape[1] + 1):
        if any(np.linalg.matrix_rank(np.array(s)) < k for s in itertools.combinations(factor.T, k)):
            return k - 1
    return factor.shape[1]


@given(st.integers(0, 1000))
def test_kruskal_ranks_match_a_search(seed):
    rng = np.random.default_rng(seed)
    factors = tuple(rng.integers(-1, 2, (dim, 4)).astype(float) for dim in (3, 4, 6))
    found, ranks = theory.identifiability(CP(np.ones(4), factors)), list(map(kruskal_rank, factors))
    assert found.kruskal_ranks.tolist() == ranks and found.exact.all()
    assert found.unique == (sum(ranks) >= 10 and min(ranks) > 0)


def test_above_the_limit_a_bound_is_labelled(dense):
    coef = dense.random_coef(0, (12, 4, 30), 11)
    coef.factors[2][:, 1] = coef.factors[2][:, 0]
    found = theory.identifiability(coef)
    assert found.exact.tolist() == [True, False, False]
    assert found.kruskal_ranks[0] == 11 and 2 <= found.kruskal_ranks[1] <= 4
    assert found.kruskal_ranks[2] == 1
