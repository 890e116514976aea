"""What a baseline learns before it fits: each series' scale and its seasonal means."""

from typing import NamedTuple

import numpy as np

from cpjax.models.sample import Sample
from cpjax.models.series import Series

# A series with gaps may never show some phase of a season, and is at its mean there.
_UNSEEN_PHASE_RIDGE = 1e-3


class Means(NamedTuple):
    """A data set's training rows, and its coefficients on the seasons' columns, if any."""

    training: Series
    coef: np.ndarray | None

    @classmethod
    def learn(cls, training: Series, columns: np.ndarray) -> "Means":
        """Least squares for each series, on the rows in which it is seen."""
        if columns.shape[1] == 1:
            return cls(training, None)
        values = training.completed(training.values) - training.level
        values, seen = (
            part.reshape(len(columns), -1) for part in (values, ~np.isnan(training.values))
        )
        grams = np.tensordot(seen.T, columns[:, :, None] * columns[:, None], 1)
        ridges = _UNSEEN_PHASE_RIDGE * ~seen.all(axis=0)
        grams += ridges[:, None, None] * np.eye(columns.shape[1])
        coef = (np.linalg.pinv(grams, hermitian=True) @ (values.T @ columns)[..., None])[..., 0].T
        return cls(training, coef.reshape(-1, *training.labels.shape))

    def at(self, columns: np.ndarray) -> np.ndarray | float:
        """The seasonal means, in model units."""
        return (
            0.0 if self.coef is None else self.training.level + np.tensordot(columns, self.coef, 1)
        )

    def remove(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Rows in model units, less any seasonal means. A gap is at its mean."""
        filled = self.training.completed(values)
        if self.coef is None:
            return filled
        return np.where(np.isnan(values) | ~self.training.exists, 0, filled - self.at(columns))


class Adjustment(NamedTuple):
    """A sample, with what its first rows say of its predictors and its responses."""

    sample: Sample
    x: Means
    y: Means

    @classmethod
    def learn(cls, sample: Sample, rows: int) -> "Adjustment":
        """From the first `rows` rows of the design, and their lags."""
        head = sample.head(rows + sample.lags)
        columns = sample.columns()[: rows + sample.lags]
        y = Means.learn(head.y, columns)
        return cls(sample, y if sample.lags else Means.learn(head.x, columns), y)

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The adjusted predictors and responses, at all rows of the sample."""
        sample, columns = self.sample, self.sample.columns()
        Y = self.y.remove(sample.y.values, columns).reshape(-1, *sample.response_shape)
        if sample.lags:
            return sample.lagged(Y)[:-1], Y[sample.lags :]
        return self.x.remove(sample.x.values, columns).reshape(-1, *sample.predictor_shape), Y

    def restore(self, predicted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Predictions of adjusted responses, with their seasonal means put back."""
        found = predicted.reshape(-1, *self.sample.y.labels.shape) + self.y.at(columns)
        if self.y.coef is None:
            return found
        return self.sample.extrapolation.restrained(found, columns, self.y.coef)

    def errors(self, residuals: np.ndarray, rows: slice) -> np.ndarray:
        """The residuals of these rows in the units of the whole sample's model, and 0 in gaps."""
        units = self.y.training.scaling.scale * self.sample.y.scaling.inverse
        return np.where(self.sample.observed[rows], residuals * units, 0)
