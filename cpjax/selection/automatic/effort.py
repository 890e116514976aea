"""How hard the automatic search works, which depends on the size of the panel."""

from typing import NamedTuple

from cpjax.models.sample import Sample

# Above this many values, one fold tells candidates apart, and a full search would take minutes.
_LARGE_PANEL = 2**19


class Effort(NamedTuple):
    """The budget of a search.

    Attributes:
        folds: The number of blocks of held rows.
        held: Their share of the rows.
        transforms: How many of the most promising transforms get a full search.
        shared_lags: The numbers of lags to try in the CP and mode terms.
        cp_lags: The most of those at which the CP term is tried without mode terms.
        ranks: How many ranks to try, from the highest.
        slack: Shared terms join the fewest own lags that score within this share of the best.
        patience: A path ends after this many points in a row that are worse than its best.
        mode_points: The points in a decade of the mode terms' path.
        path_sweeps: The sweeps at each point of a path.
        final_sweeps: The most sweeps of a member's fit to all rows.
        final_rounds: The most times that it refills its gaps.
        tol: The tolerance. A shrunken fit's forecasts settle long before its loadings do.
        dtype: The precision. Shrunken fits to standardised data need few digits.
    """

    folds: int
    held: float
    transforms: int
    shared_lags: tuple[int, ...]
    cp_lags: int
    ranks: int
    slack: float
    patience: int
    mode_points: int
    path_sweeps: int
    final_sweeps: int
    final_rounds: int
    tol: float
    dtype: str | None


_THOROUGH = Effort(
    folds=3,
    held=0.45,
    transforms=3,
    shared_lags=(1, 2, 4),
    cp_lags=4,
    ranks=2,
    slack=0.0,
    patience=2,
    mode_points=2,
    path_sweeps=5,
    final_sweeps=100,
    final_rounds=50,
    tol=1e-3,
    dtype=None,
)
_BRISK = Effort(
    folds=1,
    held=0.25,
    transforms=2,
    shared_lags=(1, 2),
    cp_lags=1,
    ranks=1,
    slack=0.02,
    patience=1,
    mode_points=1,
    path_sweeps=3,
    final_sweeps=12,
    final_rounds=6,
    tol=3e-3,
    dtype="float32",
)


def effort_for(data: Sample) -> Effort:
    """The budget for this sample."""
    return _BRISK if max(data.x.values.size, data.y.values.size) > _LARGE_PANEL else _THOROUGH
