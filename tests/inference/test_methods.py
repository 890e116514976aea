"""The methods and the summary of a fit."""

import inspect
from unittest import mock

import numpy as np
import pytest

import cpjax
from cpjax import inference
from cpjax.inference import errors


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("standard_errors", (), {"robust": True}),
        ("confidence_intervals", (), {"level": 0.8}),
        ("interaction_interval", (0, 2, 1), {"level": 0.8}),
        ("noise_covariance", ("modewise",), {}),
        ("forecast_interval", (3, 0.8), {"noise": "diagonal"}),
        ("forecast_covariance", (2,), {"noise": "diagonal"}),
        ("simulate_paths", (2, 3), {"seed": 1}),
        ("impulse_response", ((0, 1), 3), {"generalized": True}),
        ("variance_decomposition", (1, 3), {"normalize": False}),
    ],
)
def test_methods_are_the_functions(tar, name, arguments, options):
    method, function = getattr(tar, name), getattr(inference, name)
    assert repr(method(*arguments, **options)) == repr(function(tar, *arguments, **options))


METHODS = [name for name in inference.__all__ if inspect.isfunction(getattr(cpjax.TARFit, name, 0))]


@pytest.mark.parametrize("name", METHODS)
def test_a_method_passes_on_every_argument_and_has_the_same_defaults(name):
    method, function = getattr(cpjax.TARFit, name), inspect.signature(getattr(inference, name))
    _, *parameters = inspect.signature(method).parameters.values()
    given = {parameter.name: object() for parameter in parameters}
    with mock.patch.object(inference, name) as spy:
        method(mock.Mock(), **given)
    _, *passed = function.bind(*spy.call_args.args, **spy.call_args.kwargs).arguments.items()
    assert dict(passed) == given
    assert [p.default for p in parameters] == [function.parameters[p].default for p in given]


def test_summary_shows_errors_and_what_they_assume(regression, regression_data):
    X, Y, coef = regression_data
    assert f"{regression.standard_errors().weights[1]:.3g}" in regression.summary()
    assert "ridge's bias" in cpjax.fit(X, Y, 2, init=coef, ridge=1.0).summary()


def test_summary_says_why_it_has_no_errors(regression, regression_data, monkeypatch):
    X, Y, coef = regression_data
    text = cpjax.fit(X[:, [0, 0, 1, 2]], Y, 2, init=coef).summary()
    assert "Std. error" not in text and "No standard errors. The fit is not identified" in text
    monkeypatch.setattr(errors, "CHEAP_COORDINATES", 10)
    assert "call standard_errors()" in regression.summary()
    monkeypatch.setattr(errors.sandwich, "MAX_COORDINATES", 10)
    with pytest.raises(ValueError, match=r"use its bootstrap\(\)"):
        regression.standard_errors()


def test_a_loaded_fit_gives_the_same_errors(tar, tmp_path):
    tar.save(tmp_path / "model.npz")
    found = cpjax.load(tmp_path / "model.npz").standard_errors()
    np.testing.assert_array_equal(found.weights, tar.standard_errors().weights)
