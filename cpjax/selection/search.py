"""Which candidates to try, and which to choose."""

import itertools
from collections.abc import Iterable

import numpy as np

from cpjax.selection.grid import Candidate, Lags, lag_list
from cpjax.selection.trials import Trial, Trials

_FIRST_STRIDE = {"rank": 4, "ridge": 2, "sparsity": 4}
_ROUNDS = 2


def search(trials: Trials, *, paired: bool) -> Candidate:
    """The chosen candidate, after a descent for each number of lags. `paired` is as in `choose`."""
    grid = trials.grid
    for lags in grid.values["lags"]:
        _descend(trials, lags)
        if "lags" not in grid.given and choose(trials.done, paired=paired).lags != lags:
            break
    # The descent seeks the least score, and may have passed over a lower rank that ties with it.
    while True:
        winner = choose(trials.done, paired=paired)
        lower = [rank for rank in grid.values["rank"] if rank < winner.rank][-2:]
        trials.run(winner._replace(rank=rank) for rank in lower)
        if choose(trials.done, paired=paired) == winner:
            break
    if grid.no_cp:
        trials.run_without_cp(winner.lags)
    return choose(trials.done, paired=paired)


def choose(done: dict[Candidate, Trial], *, paired: bool) -> Candidate:
    """The candidate of least score; or, if `paired`, the simplest within a standard error of it."""
    best = min(done, key=lambda each: (done[each].score, each.rank, len(lag_list(each.lags))))
    least = done[best]
    ties = [
        candidate
        for candidate, trial in done.items()
        if paired and trial.score - least.score <= standard_error(trial, least)
    ]
    return min(
        ties or [best], key=lambda each: (each.rank, len(lag_list(each.lags)), done[each].score)
    )


def standard_error(trial: Trial, best: Trial) -> float:
    """The standard error of the mean difference between two trials' validation errors.

    Outlying rows are clipped, or one crisis would make every candidate a tie.
    """
    gaps = trial.errors - best.errors
    if len(gaps) < 2 or not np.isfinite(gaps).all():
        return 0.0
    gaps -= np.median(gaps)
    limit = 5 * np.median(np.abs(gaps))
    return float(np.clip(gaps, -limit, limit).std(ddof=1) / np.sqrt(len(gaps)))


def _descend(trials: Trials, lags: Lags) -> None:
    """Improve one of ridge, rank and sparsity at a time."""
    grid, current = trials.grid, _best(trials, _openings(trials, lags))
    if grid.is_substantial(current.ridge):
        # A signal that needs shrinking may be spread over many components. Each then adds less
        # than the scores' noise, and a walk up from a low rank would stall. Sparse ones need far
        # less ridge than dense ones, so no walk in one setting leads from either to the other.
        rank, ridge = grid.values["rank"][-1], grid.anchor_ridge(current.ridge)
        highest = [Candidate(lags, rank, ridge, level) for level in grid.dense_and_sparse()]
        trials.run(highest)
        tuned = [_improve(trials, each, "ridge", first=True) for each in highest]
        current = _best(trials, [current, *tuned])
    for turn in range(_ROUNDS):
        before = current
        for field in ("ridge", "rank", "sparsity"):
            current = _improve(trials, current, field, first=turn == 0)
        # Among many shrunken components the scores are flat, and a second round finds only noise.
        if current == before or grid.is_diffuse(current):
            return


def _openings(trials: Trials, lags: Lags) -> list[Candidate]:
    """A few low ranks, with little shrinkage and with much."""
    grid = trials.grid
    low = [r for r in grid.values["rank"] if r <= grid.top_rank(grid.values["rank"][0])]
    ranks = low[::-1][::3]
    ridges = [grid.anchor_ridge(ridge) for ridge in grid.values["ridge"]]
    # Where a dense fit is hopeless, it says nothing of the rank and ridge that a sparse one needs.
    levels = grid.dense_and_sparse()[: 1 if trials.dense_start_serves(lags) else 2]
    settings = itertools.product(ranks, ridges, levels)
    return [Candidate(lags, *setting) for setting in settings]


def _improve(trials: Trials, current: Candidate, field: str, first: bool) -> Candidate:
    """Try all of a caller's values for `field`, or walk the default ones in shrinking strides."""
    grid, values = trials.grid, trials.grid.values[field]

    def best_of(positions: Iterable[int]) -> Candidate:
        return _best(
            trials, [current, *(current._replace(**{field: values[i]}) for i in positions)]
        )

    if field in grid.given:
        return best_of(range(len(values)))
    stride = _FIRST_STRIDE[field] if first else 1
    while stride:
        here, last = values.index(getattr(current, field)), len(values) - 1
        if field == "rank" and current.rank < grid.top_rank(current.rank):
            # The next tier costs a start and a compilation, so only its neighbour opens it.
            last = values.index(grid.top_rank(current.rank))
        best = best_of([max(here - stride, 0), min(here + stride, last)])
        stride = stride // 2 if best == current else stride
        current = best
    return current


def _best(trials: Trials, candidates: list[Candidate]) -> Candidate:
    trials.run(candidates)
    return min(candidates, key=lambda each: (trials.done[each].score, each.rank))
