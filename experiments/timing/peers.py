"""Other packages' CP regressions, on this project's layout. They need the `peers` extra.

This module imports neither JAX nor cpjax, so that timing a peer's process times the peer alone.
"""

import time
from typing import NamedTuple

import numpy as np

TOLERANCE, MAX_SWEEPS = 1e-6, 200


class PeerFit(NamedTuple):
    """A CP with the response's modes first, its seconds, and its sweeps."""

    weights: np.ndarray
    factors: tuple[np.ndarray, ...]
    seconds: float
    sweeps: int


def gtotr(X: np.ndarray, Y: np.ndarray, rank: int, max_sweeps: int = MAX_SWEEPS) -> PeerFit:
    """One random start of gtotr's solver for the Gaussian family, which is its fastest."""
    import pyttb
    from gtotr import gtotr_cp

    x, y = (pyttb.tensor(np.moveaxis(data, 0, -1)) for data in (X, Y))
    began = time.perf_counter()
    model = gtotr_cp(responses=y, covariates=x, family="gaussian", link="identity")
    found = model.fit(rank=rank, tolerance=TOLERANCE, maxiters=max_sweeps)
    seconds, factors = time.perf_counter() - began, found.coef_.factor_matrices
    ordered = (*factors[X.ndim - 1 :], *factors[: X.ndim - 1])
    return PeerFit(found.coef_.weights, ordered, seconds, found.fit_info["niter"])


def tensorly(X: np.ndarray, Y: np.ndarray, rank: int) -> PeerFit:
    """One random start of TensorLy's `CPRegressor`, with a penalty small enough to add no bias."""
    from tensorly.regression import CPRegressor

    model = CPRegressor(rank, TOLERANCE, 1e-6, MAX_SWEEPS, random_state=0, verbose=0)
    began = time.perf_counter()
    weights, factors = model.fit(X, Y).cp_weight_
    ordered = (*factors[X.ndim - 1 :], *factors[: X.ndim - 1])
    return PeerFit(weights, ordered, time.perf_counter() - began, model.n_iterations_)
