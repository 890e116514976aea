"""Programs and files of every release keep working."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.constraints import NonNegative, Smooth

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/checkpoint.npz"))
MODELS = sorted(f"{path.parent.name}/{path.stem}" for path in HERE.glob("*/*.cpjax"))
WRITER = runpy.run_path(str(HERE / "write_files.py"))
GUARD = runpy.run_path(str(HERE.parents[1] / ".ci" / "api.py"))


def said(release, name):
    with np.load(HERE / release / "answers.npz") as file:
        return file[name]


@pytest.mark.parametrize("stored", [model for model in MODELS if model != "0.1.0/pegged"])
def test_a_model_says_what_it_said_and_saves_again(stored, tmp_path):
    release, name = stored.split("/")
    model = cpjax.load(HERE / f"{stored}.cpjax")
    assert_allclose(WRITER["answers"](name, model), said(release, name), atol=1e-12)
    model.save(tmp_path / "again")
    again = cpjax.load(tmp_path / "again")
    assert_array_equal(WRITER["answers"](name, again), WRITER["answers"](name, model))


def test_format_3_keeps_its_constraints():
    stored = cpjax.load(HERE / "format-3" / "constrained.cpjax").model.options.constraints
    assert stored == ((NonNegative(),), (), (), (NonNegative(), Smooth(2.0)))


def test_a_pegged_series_is_corrected_and_the_others_stay():
    model, before = cpjax.load(HERE / "0.1.0" / "pegged.cpjax"), said("0.1.0", "pegged")
    assert abs(before[0, 0] - 0.005) > 1e-3
    assert_array_equal(model.forecast(3).iloc[:, 0], 0.005)
    assert_allclose(model.forecast(1).to_numpy()[0, 1:], before[0, 1:], atol=1e-15)


@pytest.mark.parametrize("release", RELEASES)
def test_a_checkpoint_of_core_fits_resumes(release, tmp_path):
    path, errors = shutil.copy(HERE / release / "checkpoint.npz", tmp_path), said(release, "errors")
    stored = len(errors)
    with pytest.warns(RuntimeWarning, match=f"written by cpjax {release}"):
        runs = cpjax.monte_carlo(WRITER["replicate"], stored + 2, checkpoint=path, progress=False)
    assert_array_equal(runs["error"][:stored], errors)
    assert np.all(runs["error"][stored:] > 0)


def released(Y, rank, steps=1, *, ridge=0.0): ...


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda Y, rank=1, steps=1, more=2, *, lags=1, ridge=0.0: 0, None),
        (lambda Y, rank, steps=1, *, ridge=0.1: 0, "the default of ridge was 0.0"),
        (lambda Y, rank, steps=1: 0, "ridge is gone"),
        (lambda Y, rank, *, steps=1, ridge=0.0: 0, "steps is no longer argument 2"),
        (lambda Y, rank, lags=1, steps=1, *, ridge=0.0: 0, "steps is no longer argument 2"),
        (lambda Y, rank, steps=1, *, lags, ridge=0.0: 0, "lags is new and has no default"),
    ],
)
def test_the_guard_tells_breaks_from_additions(later, fault):
    old, new = ({"f()": GUARD["_parameters"](function)} for function in (released, later))
    found = list(GUARD["breaks"](old, new))
    assert [fault in text for text in found] == ([True] if fault else [])


def test_the_guard_misses_no_name():
    surface = GUARD["surface"](*GUARD["PACKAGES"])
    assert "cpjax.core.terms.fit_terms()" in surface
    assert {"cpjax.Fit.coef", "cpjax.core.fit()", "cpjax.Status.CONVERGED"} <= set(surface)
    later = {name: entry for name, entry in surface.items() if name != "cpjax.Fit.coef"}
    assert list(GUARD["breaks"](surface, later)) == ["cpjax.Fit.coef is gone"]
