"""The spectrum of an autoregression with own lags or mode terms, from products with vectors alone.

How many products each angle needs is not known in advance, so this runs in NumPy.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, sparse

from cpjax.core.cp import khatri_rao
from cpjax.core.tar import tar_parts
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
        self._active = 1.0 if self._terms.active is None else self._terms.active.ravel()
        if (direct := self._terms.direct) is not None:
            by_lag = direct.coef.reshape(self._size, self._size, -1).transpose(2, 0, 1)
            self._links = [sparse.csr_array(links) for links in by_lag]
        if self._terms.cp is not None:
            response, predictor, self._lag_weights = tar_parts(self._terms.cp)
            self._A, self._V = (khatri_rao(x).astype(complex) for x in (response, predictor))

    def curves(self, angles: np.ndarray, tol: float = _FINE) -> np.ndarray:
        """The spectrum's least and greatest eigenvalue at each angle, shape `(2, angles)`."""
        batches = np.array_split(angles, self._batches(len(angles)))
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
        own = self._terms.own.coef.reshape(len(self._lags), -1) * self._active
        batches = np.array_split(angles, self._batches(len(angles)))
        least = [np.abs(1 - self._powers(batch) @ own).min(axis=1) for batch in batches]
        return angles[_peaks(-np.concatenate(least), 4)]

    def _powers(self, angles: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.outer(angles, self._lags))

    def _products(self, angles: np.ndarray) -> tuple[Product, Product]:
        """`Phi` and its conjugate transpose, at one angle for each row of an `(n, p_y)` array."""
        powers, (cp, _, own, modes, direct, _) = self._powers(angles), self._terms
        diagonal = 0.0 if own is None else powers @ own.coef.reshape(len(self._lags), -1)
        gains = None if cp is None else powers @ self._lag_weights
        matrices = [] if modes is None else modes.matrices
        matrices = [np.tensordot(powers[:, : len(each)], each, 1) for each in matrices]

        def lagged(rows: np.ndarray, transpose: bool) -> np.ndarray:
            found = diagonal * rows
            if gains is not None:
                A, V = (self._V, self._A) if transpose else (self._A, self._V)
                found += (rows @ V * gains) @ A.T
            if direct is not None:
                for power, links in zip(powers.T, self._links, strict=True):
                    found += power[:, None] * (rows @ (links if transpose else links.T))
            for mode, each in enumerate(matrices):
                fibres = rows.reshape(len(rows), *self._shape).swapaxes(mode + 1, -1)
                product = fibres.reshape(len(rows), -1, each.shape[1]) @ (
                    each if transpose else each.swapaxes(1, 2)
                )
                found += product.reshape(fibres.shape).swapaxes(mode + 1, -1).reshape(rows.shape)
            return found

        return (
            lambda rows: rows - self._active * lagged(rows, False),
            lambda rows: rows - lagged(self._active * rows.conj(), True).conj(),
        )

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
