"""The macroeconomic panel: FRED-QD as the response, and FRED-MD as the predictor.

The data are by McCracken and Ng, Federal Reserve Bank of St. Louis. The paper names no vintage.
These two give its counts: 179 quarterly and 112 monthly series without a gap since 1967.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from cpjax.data import add_lags, fold, read_fred
from experiments.applications.download import Archived, fetch, study_folder

URL = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"
# Old vintages are in archives named by their first and last month, so the name changes yearly.
_ARCHIVES = {"md": "2015-01", "qd": "2018-05"}
_ARCHIVE_YEARS = range(2026, 2023, -1)
START, END = "1967", "2022"
# The publisher's group numbers, as the paper's categories in the paper's order.
QUARTERLY_GROUPS = {
    1: "NIPA",
    2: "Production",
    3: "Employment",
    4: "Housing",
    6: "Prices",
    8: "Rates",
    9: "Money",
}
MONTHLY_GROUPS = {
    1: "Output",
    4: "Trade",
    2: "Labor",
    3: "Housing",
    5: "Money",
    6: "Rates",
    7: "Prices",
}


def load(
    folder: Path | str, *, months: int = 3, url: str = URL
) -> tuple[xr.DataArray, xr.DataArray]:
    """`X (time, monthly, month)` and `Y (time, quarterly)`, for the quarters of 1967 to 2022.

    Each series is standardised over that whole sample, as in the paper. The series are sorted
    by category, which the coordinates `monthly_group` and `quarterly_group` give.

    Args:
        folder: Holds the files, or receives them.
        months: 3 for the quarter's months, or 6 with the previous quarter's, labelled -2 to 0.
        url: Where missing files come from.
    """
    if months not in (3, 6):
        raise ValueError(f"months={months} is not offered: pass 3 or 6.")
    folder = study_folder(folder, "fred")
    md, qd = folder / "fred-md-2024-01.csv", folder / "fred-qd-2025-01.csv"
    fetch(
        {md: f"{url}/monthly/2024-01.csv", qd: f"{url}/quarterly/2025-01.csv"},
        {md: _archived(url, "md", 2024, 1), qd: _archived(url, "qd", 2025, 1)},
        PAGE,
    )
    monthly = read_fred(md, start=START, missing="drop")
    # This vintage gives one series the invalid code 0. The vintage before it has 6.
    quarterly = read_fred(qd, codes={"CUSR0000SAS": 6}, start=START, missing="drop")
    monthly = _prepare(monthly, "monthly", folder / "fred-md-groups.csv", MONTHLY_GROUPS)
    Y = _prepare(quarterly, "quarterly", folder / "fred-qd-groups.csv", QUARTERLY_GROUPS)
    X = fold(monthly, "quarter")
    if months == 6:
        both = add_lags(X, [0, 1])
        now, before = both.sel(lag=0, drop=True), both.sel(lag=1, drop=True)
        X = xr.concat([before.assign_coords(month=[-2, -1, 0]), now], "month")
    return X, Y.sel(time=slice(X.get_index("time")[0], None))


def _archived(url: str, database: str, year: int, month: int) -> list[Archived]:
    """The archives that may hold a vintage, which is called 2024-01.csv or ..._2024m1.csv there."""
    stem = f"{url}/historical-vintages-of-fred-{database}-{_ARCHIVES[database]}"
    pattern = rf"{year}[-m]0?{month}\.csv"
    return [
        Archived(f"{stem}-to-{last}-12.zip", pattern) for last in _ARCHIVE_YEARS if last >= year
    ]


def _prepare(data: xr.DataArray, name: str, path: Path, titles: Mapping[int, str]) -> xr.DataArray:
    data = data.sel(time=slice(None, END))
    data = (data - data.mean("time")) / data.std("time")
    if path.exists():
        table = pd.read_csv(path)
        numbers = dict(zip(table["series"].str.casefold(), table["group_id"], strict=True))
        groups = [titles.get(numbers.get(s.casefold(), 0), "Other") for s in data["series"].values]
    else:
        print(
            f"There is no {path}, so the {name} series form one category. For the paper's, write "
            "that file with the columns series and group_id, from the publisher's appendix.",
            file=sys.stderr,
        )
        groups = ["Ungrouped"] * data.sizes["series"]
    order = pd.Categorical(groups, [*titles.values(), "Other", "Ungrouped"]).argsort(kind="stable")
    data = data.assign_coords({f"{name}_group": ("series", groups)})
    return data.isel(series=order).rename(series=name)
