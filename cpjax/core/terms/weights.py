"""The weights of the squared errors: by row, by series, by gap, and across each mode."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import by_row, flatten, mode_product, ratio
from cpjax.core.terms.small import weighted_grams


class ModeWeights(NamedTuple):
    """A mode's weight matrix `basis @ diag(values) @ basis.T`. Without a basis it is diagonal."""

    values: Array
    basis: Array | None = None

    def power(self, exponent: float) -> Array:
        """The matrix to this power. A label without weight stays without."""
        values = jnp.where(self.values > 0, self.values**exponent, 0)
        if self.basis is None:
            return jnp.diag(values)
        return (self.basis * values[None]) @ self.basis.T

    def rotate(self, rows: Array) -> Array:
        """`(p_d, n)` in the basis."""
        return rows if self.basis is None else self.basis.T @ rows

    def unrotate(self, rows: Array) -> Array:
        """The inverse of `rotate`."""
        return rows if self.basis is None else self.basis @ rows


class Weights(NamedTuple):
    """The loss is `sum(E * weigh(E))`. Either `spectra` is empty or the cells are alike.

    Attributes:
        rows: Shape `(n,)`.
        cells: Shaped like a response.
        observed: A boolean mask, shape `(n, p...)`, or `None` if all count.
        spectra: The inverse of the noise covariance of each mode.
    """

    rows: Array
    cells: Array
    observed: Array | None = None
    spectra: tuple[ModeWeights, ...] = ()

    def weigh(self, E: Array) -> Array:
        """The weight matrix of each row, times that row of `E`."""
        return self.across(self.mask(E) * by_row(self.rows, E))

    def mask(self, E: Array) -> Array:
        """`E` with zeros in the gaps."""
        return E if self.observed is None else jnp.where(self.observed, E, 0)

    def across(self, E: Array, skip: int | None = None) -> Array:
        """The weights that all rows share, times each row of `E`, but for those of one mode."""
        for mode, spectrum in enumerate(self.spectra):
            if mode != skip:
                E = mode_product(E, spectrum.power(1), mode)
        cells = self.cells if skip is None else jnp.mean(self.cells, axis=skip, keepdims=True)
        return E * cells[None]

    def of_mode(self, mode: int) -> ModeWeights:
        """What `across` skips. Where the cells' weights are no product over modes, it is rough."""
        if self.spectra:
            return self.spectra[mode]
        others = tuple(axis for axis in range(self.cells.ndim) if axis != mode)
        return ModeWeights(ratio(jnp.mean(self.cells, axis=others), jnp.mean(self.cells)))

    def uncoupled(self) -> "Weights":
        """The diagonal of these weights."""
        cells = self.cells
        for mode, spectrum in enumerate(self.spectra):
            others = [axis for axis in range(cells.ndim) if axis != mode]
            cells = cells * jnp.expand_dims(jnp.diag(spectrum.power(1)), others)
        return self._replace(cells=cells, spectra=())

    def row_grams(self, A: Array) -> Array:
        """`A W_t A'` for each row `t`, shape `(n, R, R)`, where `A` is `(R, p...)`."""
        if self.observed is None:
            return self.rows[:, None, None] * (flatten(A) @ flatten(self.across(A)).T)[None]
        seen = flatten(self.observed).astype(A.dtype) * self.cells.reshape(1, -1)
        return self.rows[:, None, None] * weighted_grams(seen, flatten(A).T)

    def series_grams(self, F: Array) -> Array:
        """`F' W_c F` for each series `c`, without its own weight, where `F` is `(n, R)`.

        The shape is `(p_y, R, R)`, or `(1, R, R)` if there are no gaps.
        """
        if self.observed is None:
            return (F.T @ (F * self.rows[:, None]))[None]
        return weighted_grams(flatten(self.observed).T.astype(F.dtype) * self.rows[None], F)
