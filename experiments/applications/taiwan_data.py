"""Air pollution at 12 stations in Taiwan, by month, from 2006 to 2017.

The data are the Taiwan EPA's, as compiled and seasonally adjusted by Chen, Kolar and Tsay.
"""

from pathlib import Path

import xarray as xr

from cpjax.data import fold, read_table
from experiments.applications.download import fetch, study_folder

URL = (
    "https://raw.githubusercontent.com/youlinchen/TCCA/"
    "212598f061d7833d132f86043f457b443a3baf1c/TW_env"
)
REGIONS = {
    "North": ["Guting", "Tucheng", "Taoyuan", "Hsinchu"],
    "South": ["Erlin", "Xinying", "Xiaogang", "Meinong"],
    "East": ["Yilan", "Dongshan", "Hualien", "Taitung"],
}
STATIONS = {station: region for region, stations in REGIONS.items() for station in stations}
POLLUTANTS = {
    **dict.fromkeys(["SO2", "CO", "O3", "PM10"], "Other"),
    **dict.fromkeys(["NOx", "NO", "NO2"], "Nitrogen"),
}
SEASONS = {month: "Summer" if 4 <= month <= 9 else "Winter" for month in range(1, 13)}
LAYOUTS = ("described", "exchanged")


def load(folder: Path | str, *, layout: str = "described", url: str = URL) -> xr.DataArray:
    """The panel, with each cell standardised over all 12 periods.

    Args:
        folder: Holds `taiwan-air.csv`, a long table, or the publisher's file for each station.
            If it has neither, it receives the latter.
        layout: `"described"` is `(time, station, pollutant, month)` with years as time, as the
            paper's text has it. `"exchanged"` is `(time, station, pollutant, year)` with the
            months 1 to 12 as time, which reproduces a column of the paper's table.
        url: Where missing files come from.
    """
    if layout not in LAYOUTS:
        raise ValueError(f"layout={layout!r} is unknown: choose from {LAYOUTS}.")
    monthly = _read(study_folder(folder, "taiwan"), url)
    Y = fold(monthly.sel(station=list(STATIONS), pollutant=list(POLLUTANTS)), "year")
    if layout == "exchanged":
        Y = Y.assign_coords(time=Y["time"].dt.year).rename(time="year").rename(month="time")
        Y = Y.transpose("time", "station", "pollutant", "year")
    return (Y - Y.mean("time")) / Y.std("time")


def _read(folder: Path, url: str) -> xr.DataArray:
    if (long := folder / "taiwan-air.csv").exists():
        return read_table(long, time="date", modes=["station", "pollutant"], value="value")
    paths = [folder / f"{station}_2005_2017_adj.csv" for station in STATIONS]
    fetch({path: f"{url}/{path.name}" for path in paths})
    stations = [
        read_table(
            path, time="time", modes="station", value=list(POLLUTANTS), header_modes="pollutant"
        )
        for path in paths
    ]
    return xr.concat(stations, "station", join="exact")
