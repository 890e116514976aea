import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpjax import baselines
from experiments import benchmark_auto, panels
from experiments.applications import horizon_protocol, panel_protocol


def panel():
    Y = np.random.default_rng(0).normal(size=(40, 4)).cumsum(axis=0) * [1, 2, 1e-3, 1]
    Y[:20, 3] = Y[35, 0] = np.nan
    return xr.DataArray(Y, {"time": pd.date_range("1980", periods=40, freq="YS"), "s": range(4)})


def test_the_score_floors_the_scale_and_skips_gaps_and_late_series():
    Y = panel()
    deviations = np.nanstd(Y[:32], axis=0)
    scale = [*deviations[:2], np.median(deviations) / 10]
    expected = np.nanmean(((Y.values[32:, :3] - Y.values[1:32, :3].mean(axis=0)) / scale) ** 2)
    fit = baselines.Mean().fit_tar(panel_protocol.training(Y))
    assert panel_protocol.score(fit, Y) == pytest.approx(expected)


def test_the_table_keeps_earlier_scores_and_sets_ours_over_the_best(tmp_path, monkeypatch, capsys):
    panel().to_netcdf(tmp_path / "walks.nc")
    monkeypatch.setattr(panels, "automatic", lambda Y: [{"method": "auto_tar", "score": 0.5}])
    monkeypatch.setattr(panel_protocol, "_FEW_SERIES", 0)
    for only in ("auto", "baselines", "auto"):
        panels.main([str(tmp_path), "--out", str(tmp_path), "--only", only])
    scores = pd.read_csv(tmp_path / "panels.csv").set_index("method")["score"]
    assert len(scores) == 10
    assert scores["Pooled AR"] < scores["Mean"]
    ratio = float(capsys.readouterr().out.split()[-1])
    assert ratio == pytest.approx(0.5 / scores.drop("auto_tar").min(), rel=1e-3)


def test_a_peer_is_scored_by_its_pinball_loss_and_sees_no_later_row(tmp_path, monkeypatch, capsys):
    Y = panel()
    Y[:] = np.arange(40.0)[:, None]
    Y.to_netcdf(tmp_path / "line.nc")

    def peer(history, series, steps):
        ahead = history.values[-1, series] + np.arange(1, steps + 1)[:, None]
        return ahead + np.array([-1, 0, 0, 0, 3])[:, None, None]

    monkeypatch.setitem(horizon_protocol.PEERS, "AutoETS", peer)
    options = ["--horizon", "3", "--peers", "AutoETS", "--only", "baselines"]
    panels.main([str(tmp_path), "--out", str(tmp_path), *options])
    row = pd.read_csv(tmp_path / "panels_horizon.csv").iloc[0]
    assert row["pinball"] == pytest.approx((0.1 + 0.3) / 5 / np.arange(32).std(), rel=1e-4)
    assert row["coverage"] == 1 and "AutoETS" in capsys.readouterr().out


def test_a_folder_without_panels_is_named(tmp_path):
    with pytest.raises(SystemExit, match="has no"):
        panels.main(["--data", str(tmp_path)])


def test_the_benchmark_imports_the_source_that_it_is_given(tmp_path):
    (tmp_path / "cpjax.py").write_text("import time\ndef wait(seconds): time.sleep(seconds)")
    pd.to_pickle((0.1, None), tmp_path / "data")
    assert benchmark_auto.measure("cpjax.wait(X)", tmp_path / "data", tmp_path)[0] >= 0.1
