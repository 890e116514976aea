"""What an automatic search leaves with its average, in memory and in a model file."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpjax.inference.calibration import Calibration
from cpjax.labelled.lazy import pd


class Choice(NamedTuple):
    """How the members of an average were chosen.

    Attributes:
        account: The choice in plain words.
        cp_gain: The share of the validation error that the CP term saves.
        scores: One row for each candidate.
        best: The place of the member that is best to interpret.
        horizon: The steps that were validated, if more than the default.
        calibration: What the validation errors of an autoregression say of its future ones.
    """

    account: str
    cp_gain: float | None
    scores: pd.DataFrame
    best: int
    horizon: int | None = None
    calibration: Calibration | None = None

    def encoded(self) -> dict[str, Any]:
        """As plain values for JSON."""
        scores = {
            name: [*map(_plain, cells)] for name, cells in self.scores.to_dict("list").items()
        }
        calibration = self.calibration and [np.asarray(part).tolist() for part in self.calibration]
        return self._asdict() | {"scores": scores, "calibration": calibration}

    @classmethod
    def decoded(cls, record: dict[str, Any]) -> Choice:
        """The inverse of `encoded`."""
        scores = pd.DataFrame({name: [*map(_cell, x)] for name, x in record["scores"].items()})
        calibration = record["calibration"]
        if calibration is not None:
            effects, shapes, steps, period = calibration
            calibration = Calibration(np.array(effects), np.array(shapes), steps, period)
        return cls(**record | {"scores": scores, "calibration": calibration})


def _plain(cell: object) -> object:
    """JSON would turn the keys of a dict into strings."""
    return {"items": [*cell.items()]} if isinstance(cell, dict) else cell


def _cell(plain: object) -> object:
    if isinstance(plain, dict):
        return dict(plain["items"])
    return tuple(plain) if isinstance(plain, list) else plain
