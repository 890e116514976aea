import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cpjax
from cpjax.interop import CPRegressor


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    coef = cpjax.CP(np.ones(2), tuple(rng.normal(size=(dim, 2)) for dim in (3, 4, 4, 3)))
    X = rng.normal(size=(48, 4, 3))
    return X, np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])) + rng.normal(size=(48, 3, 4)), coef


def test_a_search_over_time_series_splits_finds_the_better_ridge(data):
    X, Y, coef = data
    splits = TimeSeriesSplit(2, test_size=6)
    search = GridSearchCV(CPRegressor(2, init=coef), {"ridge": [1e4, 0.1]}, cv=splits).fit(X, Y)
    assert search.best_params_ == {"ridge": 0.1}
    expected = cpjax.fit(X, Y, 2, ridge=0.1, init=coef).predict(X)
    np.testing.assert_array_equal(search.predict(X), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), expected)
    with pytest.raises(NotFittedError):
        clone(search.best_estimator_).predict(X)


def test_flat_rows_pass_through_a_pipeline(data):
    X, Y, coef = data
    model = CPRegressor(2, predictor_shape=(4, 3), response_shape=(3, 4), init=coef)
    pipeline = make_pipeline(StandardScaler(), model).fit(X.reshape(48, -1), Y.reshape(48, -1))
    expected = cpjax.fit((X - X.mean(0)) / X.std(0), Y, 2, init=coef).fitted_values
    np.testing.assert_allclose(pipeline.predict(X.reshape(48, -1)), expected.reshape(48, -1), 1e-6)
    with pytest.raises(ValueError, match="product is 12"):
        CPRegressor(predictor_shape=(5, 2)).fit(X, Y)
