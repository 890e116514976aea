import functools

import numpy as np
import pytest
from scipy import stats

import theory
from cpjax import CP, IdentificationWarning

SHAPE = (3, 4, 4, 3)
threshold = functools.partial(theory.detection_threshold, response_order=2)
power = functools.partial(theory.detection_power, response_order=2)


def best_rank_one(tensors):
    """Each tensor's largest inner product with a unit rank-one tensor, by power iterations."""
    rng = np.random.default_rng(0)
    units = [rng.normal(size=(len(tensors), 6, dim)) for dim in SHAPE]
    for mode in list(range(4)) * 12:
        a, b, c = (unit for other, unit in enumerate(units) if other != mode)
        rest = np.einsum("nsi,nsj,nsk->nsijk", a, b, c).reshape(len(tensors), 6, -1)
        image = rest @ np.moveaxis(tensors, mode + 1, -1).reshape(len(tensors), -1, SHAPE[mode])
        lengths = np.linalg.norm(image, axis=-1, keepdims=True)
        units[mode] = image / lengths
    return lengths.max(axis=(1, 2))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_power_is_that_of_a_brute_force_search_in_a_long_sample(dense, correlation):
    noise = tuple(correlation ** abs(np.subtract.outer(range(p), range(p))) for p in (3, 4))
    coef, T = dense.random_coef(0, SHAPE, 1), 10_000
    draws = np.random.default_rng(1).normal(size=(1000, 12, 12))
    draws = (np.linalg.cholesky(np.kron(*noise)) @ draws).reshape(-1, *SHAPE)
    critical = np.quantile(best_rank_one(draws), 0.95)
    for wanted in (0.3, 0.8):
        weights = threshold(coef, T, noise_cov=noise, power=wanted)
        signal = CP(weights * T**0.5, coef.factors).to_dense()
        found = np.mean(best_rank_one(draws[:400] + signal) > critical)
        assert found == pytest.approx(wanted, abs=0.1)


def test_a_single_mode_gives_the_chi_square_test():
    weights, T = np.array([0.01, 0.03, 0.05]), 10_000
    found = theory.detection_power((8,), T, weights, response_order=0)
    exact = stats.ncx2.sf(stats.chi2.isf(0.05, 8), 8, T * weights**2)
    np.testing.assert_allclose(found, exact, atol=0.06)


def test_the_threshold_inverts_the_power_and_follows_the_units():
    T = np.array([6, 48, 400])
    plain = threshold(SHAPE, T)
    assert np.isinf(plain[0])
    np.testing.assert_allclose(power(SHAPE, T[1:], plain[1:]), 0.8, atol=1e-3)
    np.testing.assert_allclose(threshold(SHAPE, T, noise_cov=9.0, ar=0.6), plain * 3 * 0.8)
    np.testing.assert_allclose(threshold((3, 4) * 2, T, noise_cov=9.0, response_order=None), plain)
    # With one entry in each loading, it is Bonferroni's test of the 144 cells.
    cells = stats.norm.isf(0.025 / 144) + stats.norm.ppf(0.8)
    assert threshold(SHAPE, 400, sparsity=1) == pytest.approx(cells / 20, rel=0.02)


def test_a_component_counts_only_what_the_others_cannot_absorb(dense):
    coef = dense.random_coef(3, SHAPE, 2)
    first, second = (CP(np.ones(1), tuple(f[:, [r]] for f in coef.factors)) for r in (0, 1))
    left = np.linalg.lstsq(dense.jacobian(first), second.to_dense().ravel())
    share = 1 - np.sum((dense.jacobian(first) @ left[0]) ** 2)
    assert share < 0.99
    assert threshold(coef, 48)[1] == pytest.approx(threshold(SHAPE, 48) / share**0.5)


def test_predictions_say_when_a_component_is_too_weak(dense, recwarn):
    factors = dense.random_coef(0, SHAPE, 2).factors
    theory.expected_error(CP(np.array([3.0, 2.0]), factors), 96, response_order=2)
    assert not recwarn
    weak = CP(np.array([3.0, 0.3]), factors)
    with pytest.warns(IdentificationWarning, match="1 of 2 components.*1 has weight 0.3") as caught:
        theory.expected_error(weak, [96, 10_000], response_order=2)
    assert caught[0].filename == __file__
    assert "detection threshold" in " ".join(theory.diagnose(weak, 96, response_order=2).notes)


def test_bad_input_is_named():
    for call, message in [
        (lambda: threshold(np.ones(SHAPE), 48), "pass a shape"),
        (lambda: threshold((3, 0, 4), 48), "An entry of the shape"),
        (lambda: threshold(SHAPE, 48, level=5), "level is 5"),
        (lambda: threshold(SHAPE, 48, power=0.01), "noise alone"),
        (lambda: threshold(SHAPE, 48, ar=0.5, response_order=None), "for a regression"),
        (lambda: power(SHAPE, 48), "pass weight"),
        (lambda: power(SHAPE, [48, 96], [1, 2, 3]), "broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
