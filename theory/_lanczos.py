"""The spectrum of an autoregression with own lags or mode terms, from products with vectors alone.

How many products each angle needs is not known in advance, so this runs in NumPy.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from scipy import linalg, optimize

from theory._calls import is_traced, one_type
from theory._dynamics import General

Product = Callable[[np.ndarray], np.ndarray]

_ROUGH, _FINE = 1e-4, 1e-9
"""Tolerances on a singular value: to rank the peaks, and to report one."""
_HALVINGS = 6
"""After these, peaks of nearly equal height are ranked right, and the best two are polished."""
_BATCH_ENTRIES = 2**16
"""Angles are taken together up to this many entries in a vector, which then stays in the cache."""
_MOST_STEPS = 20_000


class LagPolynomial:
    """`Phi(z) = I - sum_l B_l z^l`, whose inverse squared singular values are the spectrum."""

    def __init__(self, model: General) -> None:
        if is_traced(model):
            raise ValueError(
                "coef is traced and has terms beside the CP term, so its spectrum needs concrete "
                "arrays: call this outside jit, vmap and grad."
            )
        (self._terms,), self._lags = one_type(model.terms), np.array(model.lags)
        self._shape = model.terms.series_shape
        self._size = math.prod(self._shape)
        self._by_lag = [self._terms.at_lag(index) for index in range(len(self._lags))]

    def curves(self, angles: np.ndarray, tol: float = _FINE) -> np.ndarray:
        """The spectrum's least and greatest eigenvalue at each angle, shape `(2, angles)`."""
        batches = np.array_split(angles, self._batches(len(angles)))
        with jax.enable_x64(True):  # A user's own term computes in JAX.
            return np.hstack([self._singular_values(batch, tol) for batch in batches]) ** -2.0

    def extremes(self) -> tuple[float, float]:
        """`mu_min` and `mu_max`."""
        grid = np.linspace(0, np.pi, 32 * self._lags.max() + 33)
        heights = self.curves(grid, _ROUGH)
        hints = self._own_peaks(np.linspace(0, np.pi, 16 * len(grid)))

        def peak(side: int, sign: int, hints: np.ndarray) -> float:
            starts = np.append(grid[_peaks(sign * heights[side], self._lags.max() + 1)], hints)
            return sign * _climb(lambda *x: sign * self.curves(*x)[side], starts, grid[1])

        return peak(0, -1, hints[:0]), peak(1, 1, hints)

    def _batches(self, angles: int) -> int:
        return min(angles, math.ceil(angles * self._size / _BATCH_ENTRIES))

    def _own_peaks(self, angles: np.ndarray) -> np.ndarray:
        """Where single series peak, which near a unit root is too narrowly for the grid."""
        if self._terms.own is None:
            return angles[:0]
        active = 1 if self._terms.active is None else self._terms.active
        own = (self._terms.own.coef * active).reshape(len(self._lags), -1)
        batches = np.array_split(angles, self._batches(len(angles)))
        least = [np.abs(1 - self._powers(batch) @ own).min(axis=1) for batch in batches]
        return angles[_peaks(-np.concatenate(least), 4)]

    def _powers(self, angles: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.outer(angles, self._lags))

    def _products(self, angles: np.ndarray) -> tuple[Product, Product]:
        """`Phi` and its conjugate transpose, at one angle for each row of an `(n, p_y)` array."""
        powers = self._powers(angles).T.reshape(-1, len(angles), *[1] * len(self._shape))

        def product(rows: np.ndarray, adjoint: bool) -> np.ndarray:
            found = cells = rows.reshape(-1, *self._shape)
            for power, terms in zip(powers, self._by_lag, strict=True):
                lagged = (
                    power.conj() * terms.adjoint(cells) if adjoint else power * terms.apply(cells)
                )
                found = found - lagged
            return found.reshape(rows.shape)

        return lambda rows: product(rows, False), lambda rows: product(rows, True)

    def _singular_values(self, angles: np.ndarray, tol: float) -> np.ndarray:
        """The greatest and the least, by Golub and Kahan's bidiagonalisation.

        Losing orthogonality only repeats values that were found, so no basis is kept.
        """
        start = np.random.default_rng(0).standard_normal(self._size)
        start /= np.linalg.norm(start)
        vector = np.tile(start.astype(complex), (len(angles), 1))
        before, links = 0 * vector, np.zeros((len(angles), 1))
        found, pending, steps = np.full((2, len(angles)), np.inf), np.arange(len(angles)), 15
        while len(pending):
            products, lengths = self._products(angles[pending]), [links[:, -1]]
            for step in range(links.shape[1] - 1, steps):
                rest = products[step % 2](vector) - lengths[-1][:, None] * before
                lengths.append(np.linalg.norm(rest, axis=1))
                # A space that is used up starts afresh.
                rest[lengths[-1] == 0] = start
                before, vector = vector, rest / np.where(lengths[-1] > 0, lengths[-1], 1)[:, None]
            links = np.column_stack([links, *lengths[1:]])
            latest = np.array([_bidiagonal_extremes(row[1:]) for row in links]).T
            moving = (np.abs(latest - found[:, pending]) > tol * latest).any(axis=0)
            moving &= steps < _MOST_STEPS
            found[:, pending], steps = latest, steps + 2 * max(8, steps // 5)
            pending, vector, before, links = (x[moving] for x in (pending, vector, before, links))
        return found


def _bidiagonal_extremes(entries: np.ndarray) -> list[float]:
    """A bidiagonal's singular values are eigenvalues of its entries set beside a zero diagonal."""
    side = len(entries) + 1
    return [
        linalg.eigvalsh_tridiagonal(np.zeros(side), entries, "i", (place, place), False)[0]
        for place in (side - 1, side // 2)
    ]


def _peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest local maxima."""
    mirrored = np.pad(heights, 1, mode="reflect")
    places = np.flatnonzero((heights >= mirrored[:-2]) & (heights >= mirrored[2:]))
    return places[np.argsort(-heights[places])[:count]]


def _climb(
    curve: Callable[[np.ndarray, float], np.ndarray], angles: np.ndarray, step: float
) -> float:
    """The greatest height near any of `angles`."""
    heights = curve(angles, _ROUGH)
    for _ in range(_HALVINGS):
        step /= 2
        tried = angles + step * np.array([[0], [-1], [1]])
        found = np.vstack([heights, curve(tried[1:].ravel(), _ROUGH).reshape(2, -1)])
        angles, heights = np.choose(found.argmax(axis=0), tried), found.max(axis=0)

    def polished(angle: float) -> float:
        # Brent's tolerance is relative, so the search is centred on 1.
        return -optimize.minimize_scalar(
            lambda x: -curve(np.array([angle + x - 1]), _FINE)[0],
            bracket=(1 - step, 1 + step),
            tol=step * _ROUGH * 10,
        ).fun

    return max(map(polished, angles[np.argsort(-heights)[:2]]))
