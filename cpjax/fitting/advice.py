"""What the residuals of a fit say about the options that it was not given."""

import math

import numpy as np

from cpjax.checks import OutlierWarning
from cpjax.models.diagnostics import wild_sentence
from cpjax.models.model import Model

# Advice is given once the noise is this many times as uneven as sampling alone would make it.
_UNEVEN = 1.5
_FEWEST_ROWS = 10


def advice(model: Model) -> list[str]:
    """A sentence for each of `noise=` and `outliers=` that the residuals call for."""
    notes, sample = [], model.sample
    warned = any(problem.category is OutlierWarning for problem in model.problems)
    if model.wild is None and model.unusual.any() and not warned:
        found = wild_sentence(model.unusual, sample.time, sample.first_row)
        notes.append(f"{found}: outliers='downweight' guards against such rows.")
    if model.options.noise == "modewise" or sample.time.size < _FEWEST_ROWS:
        return notes
    calm = ~model.unusual if model.row_weights is None else ~model.unusual & (model.row_weights > 0)
    residuals, counts = model.residuals()[calm], sample.observed[calm].sum(axis=0)
    variances = np.sum(residuals**2, axis=0) / np.maximum(counts, 1)
    # What an exact fit leaves is rounding, whose pattern means nothing.
    floor = np.finfo(model.options.dtype).eps * np.mean(model.predictions() ** 2, axis=0)
    noisy = (variances > floor) & (counts >= _FEWEST_ROWS)
    if noisy.sum() < 2:
        return notes
    standard = residuals / np.sqrt(np.where(noisy, variances, np.inf))
    names = [sample.mode_names[d] for d in range(noisy.ndim) if _is_correlated(standard, d)]
    spread = variances[noisy].mean() * np.mean(1 / variances[noisy])
    if names:
        notes.append(
            f"The residuals are correlated along {' and '.join(names)}: noise='modewise' would "
            "estimate the coefficient more precisely."
        )
    elif model.options.noise == "scalar" and spread > _UNEVEN / (1 - 2 / counts[noisy].min()):
        notes.append(
            "The series' residual variances differ widely: noise='diagonal' would estimate the "
            "coefficient more precisely."
        )
    return notes


def _is_correlated(standard: np.ndarray, mode: int) -> bool:
    """Whether the top eigenvalue of a mode's correlations is far above that of white noise."""
    fibres = np.moveaxis(standard, mode + 1, -1).reshape(-1, standard.shape[mode + 1])
    lengths = np.linalg.norm(fibres, axis=0)
    fibres = fibres[fibres.any(axis=1)][:, lengths > 0] / lengths[lengths > 0]
    count, size = fibres.shape
    direction = np.random.default_rng(0).standard_normal(size)
    for _ in range(20):
        direction = fibres.T @ (fibres @ (direction / np.linalg.norm(direction)))
    edge = (1 + math.sqrt(size / count)) ** 2  # Of the Marchenko-Pastur law.
    return bool(np.linalg.norm(direction) > _UNEVEN * edge)
