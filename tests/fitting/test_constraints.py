"""What a fitted model does under constraints, and under weights."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.archive import read_archive
from cpjax.constraints import NonNegative, Smooth
from cpjax.core.terms import Terms
from cpjax.inference.refits import Refit
from cpjax.inference.resampling import _Matched

CONSTRAINTS = {"station": NonNegative(), "gas": Smooth(2.0), 2: [NonNegative(), Smooth(1.0, 1)]}


@pytest.fixture(scope="module")
def positive(truth):
    factors = [np.abs(f) if mode in (0, 2) else f for mode, f in enumerate(truth.factors)]
    factors[0] = np.array([[0.8, 0.0], [0.6, 0.6], [0.0, 0.8]])
    return truth._replace(factors=tuple(factors))


@pytest.fixture(scope="module")
def pair(labelled, positive):
    X, Y = labelled
    signal = np.einsum("abcd,tcd->tab", positive.to_dense(), X)
    return X, Y.copy(data=signal + 0.5 * np.random.default_rng(0).normal(size=Y.shape))


@pytest.fixture(scope="module")
def fit(pair, positive):
    return cpjax.fit(*pair, 2, constraints=CONSTRAINTS, init=positive)


@pytest.mark.slow
def test_the_summary_names_them_and_the_sandwich_refuses(fit):
    summary = " ".join(fit.summary().split())
    assert "NonNegative on station; Smooth(strength=2.0, order=2) on gas" in summary
    assert "No standard errors. The fit has constraints" in summary
    assert "NonNegative on driver" in repr(fit)
    for call in (fit.standard_errors, fit.confidence_intervals, fit.term_errors):
        with pytest.raises(ValueError, match=r"has constraints.*bootstrap"):
            call()


@pytest.mark.slow
def test_the_bootstrap_keeps_them(fit):
    draws = fit.bootstrap(40)
    assert draws.coef.factors[0].min() == 0 <= draws.coef.factors[2].min()
    for drawn, factor in zip(draws.coef.factors, fit.coef.factors, strict=True):
        assert np.sum(drawn * factor, axis=1).min() > 0.9
    assert 0.02 < draws.standard_errors().weights.max() < 0.3


@pytest.mark.usefixtures("x64")
def test_matching_signs_leaves_a_non_negative_mode_alone(positive):
    a, b, c, d = (factor[:, ::-1] for factor in positive.factors)
    found = Refit(Terms(cpjax.CP(positive.weights[::-1], (a, b, c, -d))), None, None)
    matched = _Matched((0, 2))(found, positive).cp
    assert_allclose(matched.to_dense(), -positive.to_dense(), atol=1e-12)
    assert min(matched.factors[0].min(), matched.factors[2].min()) >= 0


@pytest.mark.slow
def test_both_components_are_detected_and_no_third(fit):
    assert fit.detected.all() and fit.rank_test(draws=19).pvalue > 0.05


@pytest.mark.slow
def test_a_file_keeps_ours_and_refuses_a_subclass(fit, tmp_path):
    fit.save(tmp_path / "model")
    loaded = cpjax.load(tmp_path / "model")
    assert loaded.model.options == fit.model.options
    assert loaded.summary() == fit.summary()
    loaded.model.options.constraints[0][0].__class__ = type("Mine", (NonNegative,), {})
    with pytest.raises(ValueError, match="your own Mine"):
        loaded.save(tmp_path / "model")


def test_a_file_of_format_2_has_none_and_saves_as_format_3(tmp_path):
    old, new = Path(__file__).with_name("version2.cpjax"), tmp_path / "model"
    cpjax.load(old).save(new)
    for path, version in ((old, 2), (new, 3)):
        assert read_archive(path, kind="model", version=3)[0]["format"] == version
        members = getattr(loaded := cpjax.load(path), "fits", [loaded])
        assert all(member.model.options.constraints is None for member in members)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"age": NonNegative()}}, "'age', which is no mode: choose from"),
        ({"constraints": {"gas": NonNegative}}, "pass an instance"),
        ({"constraints": {"gas": NonNegative()}, "sparsity": 2}, r"1 \(gas\).*cannot be combined"),
        ({"constraints": {"gas": NonNegative(), 1: NonNegative()}}, "cannot be combined"),
        ({"constraints": {"gas": Smooth("much")}}, "pass numbers"),
    ],
)
def test_a_bad_constraint_is_named(labelled, options, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit(*labelled, 2, **options)


def test_weights_of_one_change_nothing(data, model):
    fit = cpjax.fit(*data, 2, row_weights=np.ones(48))
    assert_array_equal(fit.loss_history, model.loss_history)
    assert_array_equal(fit.standard_errors().weights, model.standard_errors().weights)


@pytest.mark.slow
def test_a_lasso_start_under_weights_equals_repeated_rows(data):
    counts = np.tile([0, 1, 2], 16)
    weighted = cpjax.fit(*data, 2, row_weights=counts, init="lasso", tol=1e-12)
    repeated = cpjax.fit(*(np.repeat(side, counts, axis=0) for side in data), 2, tol=1e-12)
    assert cpjax.distance(weighted.coef, repeated.coef) < 1e-5


@pytest.mark.slow
def test_joint_fits_in_batches_equal_the_loop(pair):
    Xs, Ys = (np.stack([side, side[::-1], side**3 / 9]) for side in pair)
    options = {"trend": True, "noise": "diagonal", "constraints": {0: NonNegative()}, "tol": 1e-12}
    options |= {"init": "random"}
    loop, batch = (cpjax.fit_many(Xs, Ys, 2, **options, batch_size=size) for size in (None, 2))
    assert_allclose(cpjax.distance(loop.coef, batch.coef), 0, atol=1e-5)
    assert_allclose(loop.fitted_values, batch.fitted_values, atol=1e-4)
