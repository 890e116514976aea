import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from cpjax.montecarlo import performance, required_replications, summarize

Z = stats.norm.ppf(0.975)


def studies(count, replications):
    """Repeated studies of two correlated Gaussian estimators of 1, with noisy standard errors."""
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, count, replications))
    outputs = {"a": 1.1 + 0.5 * first, "b": 1.3 + 0.6 * (0.8 * first + 0.6 * second)}
    outputs |= {"se_a": 0.4 * np.sqrt(rng.chisquare(20, first.shape) / 20), "se_b": 0.6 + 0 * first}
    return xr.Dataset({name: (("study", "replication"), x) for name, x in outputs.items()})


@pytest.fixture(scope="module")
def repeated():
    return performance(
        studies(1000, 400), ["a", "b"], truth=1, std_error=["se_a", "se_b"], versus="a"
    )


def test_the_measures_average_to_their_closed_forms(repeated):
    def inside(mean):
        return stats.norm.cdf(Z, mean / 0.6) - stats.norm.cdf(-Z, mean / 0.6)

    exact = {"mean": 1.3, "bias": 0.3, "empirical_se": 0.6, "mse": 0.45, "rmse": 0.45**0.5}
    exact |= {"model_se": 0.6, "coverage": inside(0.3), "debiased_coverage": 0.95}
    exact |= {"width": 1.2 * Z, "rejection": 1 - inside(1.3)}
    found = repeated["value"].groupby(["method", "measure"]).mean()
    assert_allclose(found["b"][list(exact)], list(exact.values()), rtol=0.01)
    assert found["b", "precision_gain"] == pytest.approx(100 * (25 / 36 - 1), abs=1)
    assert found["a", "model_se_error"] == pytest.approx(-20, rel=0.01)


@pytest.mark.parametrize("column", ["value", "difference", "ratio"])
def test_each_error_is_the_spread_over_repeated_studies(repeated, column):
    groups = repeated.groupby(["method", "measure"])
    errors = groups["mcse" if column == "value" else f"{column}_mcse"].mean()
    ratios = (errors / groups[column].std())[errors > 1e-9]
    if column == "ratio":
        ratios = ratios.drop("bias", level="measure")  # Its denominator is 4 errors from 0.
    assert len(ratios) >= 10
    assert_allclose(ratios, 1, atol=0.08)


def test_the_errors_are_those_of_morris_white_and_crowther():
    runs, n = studies(1, 30).squeeze(), 30
    a, b, variances = runs["a"].values, runs["b"].values, runs["se_a"].values ** 2
    empirical, model, covered = (
        a.std(ddof=1),
        variances.mean() ** 0.5,
        (a - 1) ** 2 <= Z**2 * variances,
    )
    model_part = variances.var(ddof=1) / (4 * n * model**4)
    exact = {
        "bias": stats.sem(a),
        "empirical_se": empirical / np.sqrt(2 * (n - 1)),
        "mse": stats.sem((a - 1) ** 2),
        "model_se": model * np.sqrt(model_part),
        "model_se_error": 100 * model / empirical * np.sqrt(model_part + 1 / (2 * (n - 1))),
        "coverage": np.sqrt(covered.mean() * (1 - covered.mean()) / n),
        "precision_gain": 200
        * b.var()
        / a.var()
        * np.sqrt((1 - np.corrcoef(a, b)[0, 1] ** 2) / 29),
    }
    found = performance(runs, ["a", "b"], truth=1, std_error={"a": "se_a"}, versus="b")
    assert_allclose(found.loc["a"].loc[list(exact), "mcse"], list(exact.values()))
    assert found.loc[("a", "bias"), "difference_mcse"] == pytest.approx(stats.sem(a - b))
    assert found.loc[("b", "coverage"), "n"] == 0


def test_a_comparison_keeps_only_the_replications_that_both_methods_have():
    runs = xr.Dataset(
        {"a": ("replication", [1, 2, 4, 90]), "b": ("replication", [2, 4, 7, np.inf])}
    )
    found = performance(runs, {"A": "a", "B": "b"}, versus={"method": "A"}, measures="mean")
    assert found["n"].tolist() == [4, 3]
    assert found["difference"].tolist() == pytest.approx([0, 2])


def test_the_truth_lines_up_with_the_axes_of_an_output():
    truth = np.random.default_rng(0).normal(size=(5, 2))
    runs = xr.Dataset(
        {
            "w": (("replication", "w_dim_0"), truth + np.array([1, 2])),
            "true": (("replication", "true_dim_0"), truth),
        }
    )
    found = performance(runs, "w", truth="true", measures=["bias", "empirical_se"])
    assert_allclose(found["value"], [1, 0, 2, 0], atol=1e-12)
    assert_allclose(performance(runs["w"], truth=truth.mean(0), measures="bias")["value"], [1, 2])


def test_own_intervals_and_p_values_are_used():
    columns = {"x": [0, 0, 0, 0], "low": [-1, 1, -np.inf, np.nan], "p": [0.1, 0.2, 0.01, 0.5]}
    runs = xr.Dataset({name: ("replication", x) for name, x in columns.items()})
    found = performance(runs, "x", truth=0, interval=("low", 2), pvalue="p", level=0.9)["value"]
    assert found[["coverage", "rejection"]].tolist() == [2 / 3, 0.5]


def test_the_replications_asked_for_give_the_precision():
    assert required_replications(0.005, rate=0.95) == 1900
    assert required_replications(0.005, std=0.2) == 1600
    plan = performance(studies(1, 2000), "a", truth=1, measures="bias", precision=0.005)
    assert plan["replications"].item() == pytest.approx((0.5 / 0.005) ** 2, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": None}, "name the estimate"),
        ({"estimate": "c"}, "pass one of"),
        ({"measures": "coverage"}, "std_error or interval, and truth"),
        ({"measures": "power"}, "measures is"),
        ({"level": 95}, "level is 95"),
        ({"truth": [1, 2, 3]}, "truth has shape"),
        ({"std_error": ["se_a", "se_b"]}, "one for each"),
        ({"interval": ("a", "b")}, "lower end above"),
        ({"versus": "b"}, "versus is"),
        ({"precision": 0}, "precision is 0"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        performance(studies(2, 30), **{"estimate": "a", **options})


def test_the_summary_keeps_labels_and_counts_failures_by_output():
    dims = ("T", "replication", "method")
    runs = xr.Dataset(
        {
            "error": (dims, np.ones((1, 4, 2))),
            "cover": (dims, np.tile([1, np.nan], (1, 4, 1))),
            "status": (dims, np.tile([0, 1], (1, 4, 1))),
        },
        {"T": [50], "method": ["CP", "RRR"]},
    )
    table = summarize(runs).loc[50].iloc[:4]
    assert list(table.index) == ["error[CP]", "error[RRR]", "cover[CP]", "cover[RRR]"]
    assert table[["failed", "unconverged"]].values.tolist() == [[0, 0], [0, 4], [0, 0], [4, 0]]
    assert summarize(2 * runs["error"]).loc[(50, "error[RRR]"), "mean"] == 2
    other = xr.DataArray(np.ones((2, 4)), {"s": [1, 2]}, ("s", "replication"), "other")
    assert summarize(xr.merge([runs, other])).loc[(50, 2, "other"), "n"] == 4
