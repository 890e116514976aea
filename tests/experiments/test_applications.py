"""Both applications, on small synthetic files that a server on loopback publishes."""

import functools
import http.server
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpjax import baselines
from experiments import fred, real_components, taiwan
from experiments.applications import fred_data, fred_methods, taiwan_data
from experiments.applications.download import MissingData, fetch

RNG = np.random.default_rng(0)
MONTHLY = pd.DataFrame(
    RNG.normal(size=(57 * 12, 5)), pd.date_range("1966", "2022-12", freq="MS"), list("abcde")
)
QUARTERLY = MONTHLY.iloc[2::3, :3].set_axis(["x", "CUSR0000SAS", "z"], axis=1) + 10
AIR = RNG.normal(size=(12, 12, 12, 7))  # Year, month, station, pollutant.


def fred_text(table, codes):
    header, rows = table.to_csv(index_label="sasdate", date_format="%m/%d/%Y").split("\n", 1)
    return f"{header}\nTransform:,{codes}\n{rows}"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    holed = MONTHLY.copy()
    holed.loc["1980-01-01", "e"] = np.nan
    files = {
        "monthly/2024-01.csv": fred_text(holed, "1,1,1,2,1"),
        "quarterly/2025-01.csv": fred_text(QUARTERLY, "1,0,1"),
        "moved.csv": "<!DOCTYPE html>",
    }
    times = pd.date_range("2006", periods=144, freq="MS").strftime("%Y/%m")
    for i, station in enumerate(taiwan_data.STATIONS):
        values = dict(zip(taiwan_data.POLLUTANTS, AIR[:, :, i].reshape(144, 7).T, strict=True))
        table = pd.DataFrame({"Time": times, "Station": station, **values})
        files[f"{station}_2005_2017_adj.csv"] = table.to_csv()
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    (root / "old").mkdir()
    for name, member, source in [
        ("md-2015-01-to-2024-12", "MD/2024-01.csv", "monthly/2024-01.csv"),
        ("qd-2018-05-to-2025-12", "FRED-QD_2025m1.csv", "quarterly/2025-01.csv"),
    ]:
        with zipfile.ZipFile(
            root / "old" / f"historical-vintages-of-fred-{name}.zip", "w"
        ) as zipped:
            zipped.writestr(member.replace("1.csv", "11.csv"), "another vintage")
            zipped.writestr(member, files[source])

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    with server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["absent.csv", "moved.csv"])
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(site, tmp_path, name):
    with pytest.raises(MissingData, match=rf"(?s)save {site}/{name}\s+as \S+a.csv.*as \S+b.csv"):
        fetch({tmp_path / "a.csv": f"{site}/{name}", tmp_path / "b.csv": f"{site}/b.csv"})
    assert not list(tmp_path.iterdir())


def test_fred_falls_back_to_the_archives_and_then_names_the_landing_page(site, tmp_path):
    with pytest.raises(MissingData, match=r"(?s)2024-12\.zip.*lists them at \S+fred-databases"):
        fred_data.load(tmp_path, url=f"{site}/nowhere")
    archived = fred_data.load(tmp_path / "a", url=f"{site}/old")
    for found, expected in zip(archived, fred_data.load(tmp_path / "b", url=site), strict=True):
        xr.testing.assert_equal(found, expected)


def test_fred_is_downloaded_once_folded_and_grouped(site, tmp_path, capsys):
    X, Y = fred_data.load(tmp_path, url=site)
    assert (X.shape, Y.shape) == ((224, 4, 3), (224, 3))
    a = MONTHLY["a"]["1967":]
    np.testing.assert_allclose(X.sel(monthly="a").values.ravel(), (a - a.mean()) / a.std(ddof=0))
    assert set(Y["quarterly_group"].values) == {"Ungrouped"}
    assert "fred-qd-groups.csv" in capsys.readouterr().err

    (tmp_path / "fred-qd-groups.csv").write_text("series,group_id\nZ,1\nx,6\n")
    six, Y = fred_data.load(tmp_path, months=6, url=f"{site}/nowhere")
    assert list(Y["quarterly_group"].to_series().items()) == [
        ("z", "NIPA"),
        ("x", "Prices"),
        ("CUSR0000SAS", "Other"),
    ]
    np.testing.assert_array_equal(six, np.concatenate([X[:-1], X[1:]], axis=-1))
    assert six.get_index("time").equals(Y.get_index("time"))


def test_both_taiwan_layouts_from_both_kinds_of_file(site, tmp_path):
    for layout, axis in {"described": 0, "exchanged": 1}.items():
        Y = taiwan_data.load(tmp_path, layout=layout, url=site)
        standard = (AIR - AIR.mean(axis, keepdims=True)) / AIR.std(axis, keepdims=True)
        np.testing.assert_allclose(Y, standard.transpose(axis, 2, 3, 1 - axis))
    labels = [
        pd.period_range("2006", "2017-12", freq="M"),
        taiwan_data.STATIONS,
        taiwan_data.POLLUTANTS,
    ]
    index = pd.MultiIndex.from_product(map(list, labels), names=["date", "station", "pollutant"])
    (tmp_path / "taiwan").mkdir()
    pd.Series(AIR.ravel(), index, name="value").to_csv(tmp_path / "taiwan" / "taiwan-air.csv")
    xr.testing.assert_allclose(taiwan_data.load(tmp_path, layout=layout, url=f"{site}/nowhere"), Y)


def run(study, site, folder):
    study.main(["--quick", "--data", str(folder), "--out", str(folder / "out"), "--url", site])
    assert len(list((folder / "out").glob("*.png"))) == 2
    return pd.read_csv(next((folder / "out").glob("*.csv"))).query("kind != 'paper'")


def test_the_fred_study(site, tmp_path):
    errors = run(fred, site, tmp_path).set_index("method")["All"]
    _, Y = fred_data.load(tmp_path, url=site)
    assert errors["Zero"] == pytest.approx(np.linalg.norm(Y[-2:], axis=1).mean(), abs=1e-3)
    assert (errors[["Ridge", "Lasso", "CP"]] < errors["Zero"]).all()


def test_no_component_of_random_air_survives(site, tmp_path):
    folders = ["--data", str(tmp_path), "--out", str(tmp_path)]
    real_components.main(["--quick", "--only", "taiwan", "--url", site, *folders])
    table = pd.read_csv(tmp_path / "taiwan_components.csv")
    assert len(table) and not table["survives"].any()
    assert (tmp_path / "taiwan_components.png").exists()


def test_a_padded_refit_is_the_baseline_itself(site, tmp_path):
    X, Y = fred_data.load(tmp_path, url=site)
    Y = 5 * Y + 3
    method = fred_methods.baseline(baselines.Ridge, baselines.pure.ridge, len(Y))
    tuned = method(X[:-2], Y[:-2])
    np.testing.assert_allclose(method(X[:-2], Y[:-2]).predict(X[-2:]), tuned.predict(X[-2:]))


def test_the_taiwan_study(site, tmp_path):
    table = run(taiwan, site, tmp_path).set_index(["layout", "method"])
    december = ((AIR[:, -1] - AIR.mean(1)) / AIR.std(1)) ** 2
    expected = np.sqrt([*december.sum((0, 2)), december.sum()])
    assert list(table.loc[("exchanged", "Zero"), taiwan.COLUMNS]) == pytest.approx(
        expected, abs=1e-3
    )
    assert table["All"].notna().sum() == 8


@pytest.mark.parametrize("study", [fred, taiwan])
def test_without_its_data_a_study_exits_with_instructions(site, tmp_path, study):
    with pytest.raises(SystemExit, match=f"as {tmp_path}"):
        run(study, f"{site}/nowhere", tmp_path)
