import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.models.options import check_options
from cpjax.models.sample import Sample
from cpjax.selection import folds
from cpjax.selection.grid import Candidate, make_grid
from cpjax.selection.pruning import prune
from cpjax.selection.search import choose
from cpjax.selection.trials import Trial, Trials
from experiments import rank_selection

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
DENSE = {"sparsities": [None], "progress": False}


def regression(weights, noise=0.3):
    rng = np.random.default_rng(0)
    factors = tuple(np.linalg.qr(rng.normal(size=(dim, 2)))[0] for dim in (3, 4, 3, 4))
    truth, X = cpjax.CP(np.array(weights, float), factors), rng.normal(size=(48, 3, 4))
    Y = np.einsum("abcd,tcd->tab", truth.to_dense(), X) + noise * rng.normal(size=(48, 3, 4))
    return X, Y, truth


@pytest.mark.slow
def test_the_default_grid_finds_the_truth_in_any_units(capsys):
    X, Y, truth = regression([3, 2])
    chosen = cpjax.select(X, Y)
    assert (chosen.fit.rank, chosen.fit.converged) == (2, True)
    assert cpjax.distance(chosen.fit.coef, truth) < 0.4
    assert chosen.scores["score"].is_monotonic_increasing
    row = chosen.scores[chosen.scores["chosen"]].squeeze()
    assert (row["rank"], row["ridge"]) == (2, chosen.fit.ridge)
    assert "Selecting" in capsys.readouterr().err
    rescaled = cpjax.select(X * 1e-6, Y * 1e4, progress=False).fit
    assert_allclose(rescaled.fitted_values / 1e4, chosen.fit.fitted_values, atol=1e-3)


@pytest.mark.parametrize("criterion", ["cv", "bic", "test"])
def test_noise_gets_no_cp_term(criterion, tmp_path):
    X, Y, _ = regression([0, 0])
    chosen = cpjax.select(X, Y + 5, criterion=criterion, **DENSE)
    assert chosen.fit.rank == 0 and chosen.scores.query("chosen")["rank"].item() == 0
    assert chosen.detected.shape == (0,) and "Rank" in chosen.summary()
    chosen.save(tmp_path / "mean.cpjax")
    assert_allclose(cpjax.load(tmp_path / "mean.cpjax").predict(X)[0], Y.mean(axis=0) + 5)


@pytest.mark.slow
def test_the_rank_test_selects_the_true_rank():
    X, Y, _ = regression([3, 2])
    chosen = cpjax.select(X, Y, criterion="test", progress=False)
    assert chosen.scores["rank"].tolist() == [0, 1, 2] and chosen.fit.rank == 2
    with pytest.raises(ValueError, match="only the rank"):
        cpjax.select(X, Y, criterion="test", ridges=[0, 1])


def test_one_wild_predictor_does_not_decide_the_ridge():
    X, Y, _ = regression([3, 2])
    X[-1, 0, 0] = 1e4
    best = cpjax.select(X, Y, ranks=2, ridges=[0, 1e6], **DENSE).scores.iloc[0]
    assert best["ridge"] == 0


@pytest.mark.slow
def test_a_sparse_truth_gets_its_level():
    X, Y, _ = regression([0, 0])
    Y[:, 0, 1] += 3 * X[:, 2, 3]
    Y[:, 2, 0] += 2 * X[:, 1, 1]
    chosen = cpjax.select(X, Y, sparsities=[1, None, 3], ridges=0, progress=False)
    assert chosen.fit.sparsity == (1, 1, 1, 1)
    # A surplus component of one entry costs next to nothing, so a few may be kept.
    B = chosen.fit.coef.to_dense()
    B[0, 1, 2, 3] -= 3
    B[2, 0, 1, 1] -= 2
    assert np.linalg.norm(B) < 0.35


@pytest.mark.slow
def test_a_second_lag_is_found():
    Y = np.random.default_rng(0).normal(size=(49, 3, 4))
    for t in range(2, 49):
        Y[t] += -0.97 * Y[t - 2].mean()
    fit = cpjax.select_tar(Y, lags=[1, 2], ranks=1, **DENSE).fit
    assert fit.lags == 2
    assert abs(fit.coef.factors[-1][1, 0]) > 0.9


def test_scores_match_closed_forms():
    X, Y, _ = regression([3, 2])
    x, y = X[:, 0, 0], Y[:, 0, 0]
    chosen = cpjax.select(x, y, ridges=[0, 20], validation_rows=6, folds=2, progress=False)
    assert sorted(chosen.scores["rank"]) == [0, 1, 1]
    for rank, ridge, score in chosen.scores[["rank", "ridge", "score"]].to_numpy():
        errors = []
        for end in (42, 45):
            u, v = x - x[:end].mean(), y - y[:end].mean()
            slope = rank * u[:end] @ v[:end] / (u[:end] @ u[:end] + ridge)
            errors.extend(np.abs(v - slope * u)[end : end + 3])
        assert_allclose(score, np.mean(errors))
    variance = np.var(y - np.polyval(np.polyfit(x, y, 1), x))
    for criterion, price in (("aic", 2), ("bic", np.log(48))):
        scores = cpjax.select(x, y, criterion=criterion, progress=False).scores
        expected = [np.log(np.var(y)), np.log(variance) + price / 48]
        assert_allclose(scores.sort_values("rank")["score"], expected)


@pytest.mark.parametrize("noise", [0.3, 0])
def test_bic_finds_the_rank(noise):
    X, Y, _ = regression([3, 2], noise)
    assert cpjax.select(X, Y, criterion="bic", **DENSE).fit.rank == 2


@pytest.mark.parametrize("lags", [0, 1])
def test_later_rows_reach_no_earlier_error(lags):
    def errors(X, Y):
        sample = (
            Sample.autoregression(Y, 1, standardize=True)
            if lags
            else Sample.regression(X, Y, standardize=True)
        )
        # Fix the units of the score, which are those of all rows.
        y = dataclasses.replace(
            sample.y, scaling=sample.y.scaling._replace(scale=np.ones(Y.shape[1:]))
        )
        sample = dataclasses.replace(sample, y=y)
        grid = make_grid(sample.head(32), (lags,), None, None, None, set())
        trials = Trials(sample, grid, check_options(sample.modes, 1), "cv", [32, 38, 43], int)
        trials.run(Candidate(lags, 3, ridge, None) for ridge in grid.values["ridge"][::5])
        return np.array([trial.errors for trial in trials.done.values()])

    X, Y, _ = regression([3, 2])
    before = errors(X, Y)
    X[40:], Y[40:] = 50 - X[40:], 7 * Y[40:]
    after = errors(X, Y)
    assert_array_equal(after[:, :8], before[:, :8])
    assert (after[:, 8:] != before[:, 8:]).all()


def test_pruning_keeps_what_a_search_of_subsets_would():
    X, Y, truth = regression([3, 2])
    X[:, 0, 0] *= 1e-4
    idle = [np.eye(dim)[:, :1] for dim in truth.shape]
    wide = cpjax.CP(
        np.array([1e3, 3, 2]), tuple(map(np.hstack, zip(idle, truth.factors, strict=True)))
    )
    columns = np.einsum("tcd,ar,br,cr,dr->tabr", X, *wide.factors).reshape(-1, 3)
    fits = [
        (*np.linalg.lstsq(columns[:, kept], Y.ravel())[:2], kept)
        for kept in map(list, itertools.combinations(range(3), 2))
    ]
    weights, _, kept = min(fits, key=lambda fit: fit[1])
    pruned = prune(wide, X, Y, rank=2, ridge=0)
    assert np.flatnonzero(pruned.weights).tolist() == kept == [1, 2]
    assert_allclose(pruned.weights[kept], weights)


@pytest.mark.parametrize(
    ("gaps", "rank"),
    [([0.5, -0.3, 0.2, -0.2, 0], 2), ([0.01] * 5, 3), ([0.2, 0.3, 0.1, 50, -49], 3)],
    ids=["tie", "consistent gain", "outlier"],
)
def test_only_a_true_tie_goes_to_the_lower_rank(gaps, rank):
    errors = {3: np.full(5, 60.0), 2: 60 + np.array(gaps)}
    done = {Candidate(0, r, 0.0, None): Trial(e.mean(), e, None) for r, e in errors.items()}
    assert choose(done, paired=True).rank == rank


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": [1, -1]}, r"ranks\[1\] is -1"),
        ({"ranks": 0}, "to compare it with"),
        ({"ranks": []}, "ranks is empty"),
        ({"ridges": [-1]}, r"ridges\[0\] is -1"),
        ({"sparsities": [None, 9]}, "sparsity is 9"),
        ({"sparsities": [(1, 2)]}, "sparsity has 2 entries"),
        ({"criterion": "mse"}, "criterion is 'mse'"),
        ({"criterion": "bic", "ridges": [0, 1]}, "use criterion='cv'"),
        ({"validation_rows": 46}, "fewer than 2"),
        ({"folds": 0}, "folds is 0"),
        ({"lags": [1, 47]}, "lags is 47"),
    ],
)
def test_bad_options_are_named_before_any_fit(options, message, monkeypatch):
    def start_fitting(*_):
        raise InterruptedError

    monkeypatch.setattr(Trials, "run", start_fitting)
    Y = regression([3, 2])[1]
    with pytest.raises(InterruptedError):  # Good options do get as far as the trap.
        cpjax.select_tar(Y, progress=False)
    with pytest.raises(ValueError, match=message):
        cpjax.select_tar(Y, progress=False, **options)


@pytest.mark.slow
def test_the_study_of_rank_selection_runs(tmp_path):
    rank_selection.main(["--quick", "--out", str(tmp_path)])
    runs = pd.read_csv(tmp_path / "rank_selection.csv")
    assert runs["dgp"].tolist() == [1, 2]
    assert (runs["candidates"] > 5).all()


@pytest.mark.slow
def test_a_list_of_lags_is_one_candidate_and_the_winner_is_an_ordinary_fit():
    Y = np.random.default_rng(0).normal(size=(49, 3, 4))
    for t in range(3, 49):
        Y[t] += -0.97 * Y[t - 3].mean()
    chosen = cpjax.select_tar(Y, lags=[1, [3]], ranks=1, ridges=0, **DENSE)
    assert set(chosen.scores["lags"]) == {1, (3,)}
    again = cpjax.fit_tar(Y, 1, lags=[3], init=chosen.fit.coef)
    assert chosen.fit.loss == pytest.approx(again.loss)
    assert_allclose(chosen.forecast(2), again.forecast(2), atol=0.01)


@pytest.mark.slow
def test_other_terms_and_gaps_reach_every_candidate():
    X, Y, truth = regression([3, 2])
    Y += 5 * np.cos(np.pi * np.arange(48) / 2)[:, None, None]
    Y[[3, 40], 1, 1] = np.nan
    options = {"season": 4, "missing": "model", "ranks": [1, 2, 3], "ridges": 0}
    chosen = cpjax.select(X, Y, **options, **DENSE)
    assert chosen.fit.rank == 2
    assert cpjax.distance(chosen.fit.coef, truth) < 0.4
    assert chosen.scores["score"].min() < 1.25 * 0.3 * 12**0.5


@pytest.mark.slow
def test_an_accelerators_batches_give_the_same_scores(monkeypatch):
    X, Y, _ = regression([3, 2])
    options = {"ranks": [1, 2, 8], "ridges": [0, 5, 50], **DENSE}
    expected = cpjax.select(X, Y, **options).scores
    monkeypatch.setattr(folds, "platform", lambda: "gpu")
    monkeypatch.delattr(folds.Folds, "_solve_one")
    pd.testing.assert_frame_equal(cpjax.select(X, Y, **options).scores, expected, atol=1e-4)


@pytest.mark.slow
def test_ranks_lags_and_folds_share_their_programs(monkeypatch):
    shapes, estimate = set(), folds.engine.estimate

    def spy(X, Y, options, init, length):
        shapes.add((X.shape[1:], options.rank, length))
        return estimate(X, Y, options, init, length)

    monkeypatch.setattr(folds.engine, "estimate", spy)
    Y = np.random.default_rng(0).normal(size=(49, 3, 4))
    assert len(cpjax.select_tar(Y, lags=[1, 2], ranks=1, **DENSE).scores) > 8
    assert len(shapes) == 1
