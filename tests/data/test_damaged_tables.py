"""However a small table is cut, doubled or swapped, a reader answers with data or a ValueError."""

import io
import os
import random
import time

import pytest

from cpjax.data import read_fred, read_table

ROUNDS = int(os.environ.get("CPJAX_ROUNDS", 40))
# A table takes about 10 ms of processor time, so only a hang or a huge array comes near this.
MOST_SECONDS = 2
TABLES = {
    "wide": ("Sales,,|date,a,b|Unit,%,%|2020-01,1.5,2|2020-02,3,NA|2020-03,5,6|Total,9,8", {}),
    "long": (
        "date,k,v|2020-01-31 22:00,a,1|2020-01-31 22:00,b,2|2020-01-31 23:00,a,3"
        "|2020-01-31 23:00,b,4|2020-02-01 00:00,a,5|2020-02-01 00:00,b,-9.99",
        {"modes": "k", "value": "v", "na_values": [-9.99], "gaps": "fill"},
    ),
    "two rows": (
        "date,n,,s,|,CO,O3,CO,O3|2019Q4,1,2,3,4|2020Q1,5,6,7,8||date,x|2020,1",
        {"table": 0},
    ),
    "weeks": ("year,week,a|2014,52,1|2014,53,2|2015,1,3|2015,2,4", {"time": ["year", "week"]}),
    "unnamed": (",,a,b|2020,Nov,1,2|,Dec,3,4|2021,Jan,5,6", {"time": ["", ""]}),
    "mixed": ("date,a|2019,1|2019 Q4,2|2019 NOV,3|2019 DEC,4", {"frequency": "month"}),
    "days": ("date,a|43831,1|43831.041667,2|43831.083333,3", {"date_format": "excel"}),
    "across": ("k,2021W99,2021W02,2021W01|a,:,1,2|b,7,3 e,4|Total,7,4,6", {"dates_across": True}),
    "parts across": ("k,2020,,2021|,Q3,Q4,Q1|a,1,2,3|b,4,5,6", {"dates_across": True}),
    "fred": (
        "sasdate,A,B|Transform:,5,2|1/1/1959,1,2|2/1/1959,3,4|3/1/1959,5,6|4/1/1959,7,8",
        None,
    ),
}


def damaged(text, rng):
    rows = [line.split(",") for line in text.split("|")]
    for _ in range(rng.randint(1, 3)):
        first, second = rng.choices([rows] if rng.random() < 0.4 else rows or [rows], k=2)
        if not (first and second):
            continue
        i, j = rng.randrange(len(first)), rng.randrange(len(second))
        match rng.choice(["cut", "cut short", "double", "swap"]):
            case "cut":
                del first[i]
            case "cut short":
                first[i] = first[i][: rng.randrange(len(first[i]) + 1)]
            case "double":
                first.insert(i, first[i][:])
            case "swap":
                first[i], second[j] = second[j], first[i]
    return "\n".join(map(",".join, rows))


def answer(text, options):
    if options is None:
        return read_fred(io.StringIO(text))
    return read_table(io.StringIO(text), missing="keep", **options)


@pytest.mark.filterwarnings("error", "ignore::cpjax.data.DataWarning")
@pytest.mark.parametrize("name", TABLES)
def test_a_damaged_table_gives_data_or_a_value_error(name):
    (whole, options), rng, outcomes = TABLES[name], random.Random(name), set()
    assert answer(whole.replace("|", "\n"), options).size
    for _ in range(ROUNDS):
        text, start = damaged(whole, rng), time.process_time()
        try:
            data = answer(text, options)
        except ValueError as error:
            # Our messages are sentences, which those of NumPy and pandas are not.
            assert str(error).endswith((".", "?")), f"{error}\n{text}"
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(text) from error
        else:
            dates = data.get_index("time")
            assert data.size and dates.is_unique and dates.is_monotonic_increasing, text
            outcomes.add("read")
        assert time.process_time() - start < MOST_SECONDS, text
    assert outcomes == {"read", "refused"}
