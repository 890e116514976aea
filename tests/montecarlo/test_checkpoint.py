import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from cpjax.montecarlo import monte_carlo, study
from cpjax.montecarlo.program import Program

SETTINGS = {"seed": 3, "static": {"n": [2]}, "traced": {"shift": [0.0, 1.5]}, "progress": False}


def replicate(key, n, shift):
    x = jax.random.uniform(key, (n,)) + shift
    return {"x": x, "large": x.sum() > 1}


def edited(key, n, shift):
    return replicate(key, n, 1.1 * shift)


@pytest.fixture(scope="module")
def whole():
    return study(replicate, 40, **SETTINGS)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("written") / "study.npz"
    study(replicate, 12, checkpoint=path, **SETTINGS)
    return path


@pytest.fixture
def path(written, tmp_path):
    return Path(shutil.copy(written, tmp_path))


@pytest.fixture
def computed(monkeypatch):
    indices, run = [], Program.run
    monkeypatch.setattr(Program, "run", lambda p, i, t: indices.extend(i) or run(p, i, t))
    return indices


def test_a_killed_study_resumes_to_the_same_numbers(tmp_path, whole, computed):
    # The child stalls part-way through writing its fifth checkpoint, and is killed there.
    child = """
import itertools, os, runpy, sys
here, saves, fsync = runpy.run_path(sys.argv[1]), itertools.count(1), os.fsync
def stall(file):
    if next(saves) == 5:
        print("stalled", flush=True)
        sys.stdin.read()
    fsync(file)
os.fsync = stall
here["study"](
    here["replicate"], 40, checkpoint=sys.argv[2], save_every=0, workers=1, **here["SETTINGS"]
)
"""
    path = tmp_path / "study.npz"
    command = [sys.executable, "-c", child, __file__, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        said = process.stdout.readline()
        process.kill()
    assert said.strip() == b"stalled"
    xr.testing.assert_identical(study(replicate, 40, checkpoint=path, **SETTINGS), whole)
    assert 0 < len(computed) <= 80 - 4


def test_more_replications_extend_it_and_fewer_lose_nothing(path, whole, computed):
    fewer = study(replicate, 5, checkpoint=path, **SETTINGS)
    xr.testing.assert_identical(fewer, whole.isel(replication=slice(5)))
    assert computed == []
    xr.testing.assert_identical(study(replicate, 40, checkpoint=path, **SETTINGS), whole)
    assert sorted(computed) == sorted(2 * list(range(12, 40)))


def test_another_chunk_size_resumes(path, whole, computed):
    study(replicate, 12, checkpoint=path, vectorize=True, **SETTINGS)
    assert computed == []
    runs = study(replicate, 40, checkpoint=path, chunk_size=7, **SETTINGS)
    xr.testing.assert_identical(runs, whole)


def test_an_interrupt_saves_what_was_finished(tmp_path, whole, computed, monkeypatch):
    path, run = tmp_path / "study.npz", Program.run

    def interrupted(program, indices, traced):
        if traced["shift"] > 0:
            raise KeyboardInterrupt
        return run(program, indices, traced)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Program, "run", interrupted)
        study(replicate, 40, checkpoint=path, workers=1, **SETTINGS)
    xr.testing.assert_identical(study(replicate, 40, checkpoint=path, **SETTINGS), whole)
    assert len(computed) == 80


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed 3, not 4"),
        ({"dtype": "float32"}, "dtype float64, not float32"),
        ({"static": {"n": [3]}}, r"'x' was float64 of shape \(2,\)"),
        ({"static": {}, "replicate": lambda key, shift: {"x": shift}}, "settings 'n', 'shift'"),
        ({"traced": {"shift": {0.0: 0.0, 1.5: 1.6}}}, "label of 'shift' stood for another value"),
        ({"replicate": lambda key, n, shift: {"y": shift}}, "outputs 'large', 'x'"),
        ({"replicate": edited}, r"another replicate function.*'x' \(as at n=2, shift=1.5"),
        ({"replicate": edited, "accept_changes": True}, "came out differently"),
    ],
)
def test_another_study_is_refused_and_the_file_is_untouched(path, change, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study(**{"replicate": replicate, **SETTINGS, **change}, replications=20, checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a cpjax checkpoint"):
        study(replicate, 2, checkpoint=path, **SETTINGS)
    assert path.read_text() == "notes"


@pytest.mark.parametrize("format", [1, 2])
def test_each_format_resumes_in_a_later_release(tmp_path, whole, monkeypatch, format):
    monkeypatch.setattr("cpjax.version.__version__", "99.0")
    path = shutil.copy(Path(__file__).with_name(f"checkpoint_v{format}.npz"), tmp_path)
    with pytest.raises(ValueError, match="another replicate function"):
        study(edited, 40, checkpoint=path, **SETTINGS)
    with pytest.raises(ValueError, match="another value"):
        study(replicate, 9, checkpoint=path, **SETTINGS | {"traced": {"shift": {0: 0, 1.5: 1.501}}})

    def retuned(key, n, shift):
        return replicate(key, n, shift + 1e-6)

    for _ in range(2):  # Saving new replications beside the old ones does not settle the doubt.
        with pytest.warns(RuntimeWarning, match=r"written by cpjax 0\..*accept_changes"):
            moved = (study(retuned, 40, checkpoint=path, **SETTINGS)["x"] - whole["x"]).to_numpy()
    np.testing.assert_allclose(moved[:, :, :12], 0, atol=1e-12)
    np.testing.assert_allclose(moved[:, :, 12:], 1e-6, atol=1e-12)
    with warnings.catch_warnings(action="error"):
        study(retuned, 40, checkpoint=path, accept_changes=True, **SETTINGS)
        study(retuned, 40, checkpoint=path, **SETTINGS)


def test_a_new_level_runs_alone_and_a_subset_is_served(path, whole, computed):
    def at(*shifts):
        return study(replicate, 12, checkpoint=path, **SETTINGS | {"traced": {"shift": shifts}})

    first = whole.isel(replication=slice(12))
    xr.testing.assert_equal(at(0), first.sel(shift=[0]))  # An integer makes another program.
    assert computed == []
    np.testing.assert_allclose(at(7.0, 0.0)["x"].diff("shift"), -7)
    assert sorted(computed) == list(range(12))
    xr.testing.assert_equal(at(0.0, 1.5, 7.0).isel(shift=[0, 1]), first)
    assert len(computed) == 12


def test_a_new_output_runs_alone_and_a_dropped_one_is_kept(path, whole, monkeypatch):
    def more(key, n, shift):
        extra = jax.random.normal(key)
        return {"a": extra + shift, "x": replicate(key, n, shift)["x"]}

    expected, asked, run = study(more, 14, **SETTINGS), [], Program.run
    monkeypatch.setattr(
        Program, "run", lambda p, i, t: asked.extend([*p.outputs] * len(i)) or run(p, i, t)
    )
    xr.testing.assert_identical(study(more, 14, checkpoint=path, **SETTINGS), expected)
    assert (asked.count("a"), asked.count("x")) == (2 * 14, 2 * 2)
    runs = study(replicate, 14, checkpoint=path, **SETTINGS)
    xr.testing.assert_identical(runs, whole.isel(replication=slice(14)))
    assert (asked.count("large"), asked.count("x")) == (2 * 2, 2 * 2)


def closing_over(table):
    return lambda key: {"x": jax.jit(lambda i: jnp.asarray(table)[i])(jax.random.bits(key) % 400)}


def at_critical_value(critical):
    return lambda key: {"z": (z := jax.random.normal(key)), "reject": abs(z) > critical}


@pytest.mark.parametrize(
    ("make", "old", "new", "output"),
    [
        (at_critical_value, 1.96, 1.97, "reject"),
        (closing_over, np.arange(400.0), np.arange(400.0).clip(1), "x"),
    ],
)
def test_a_change_that_replays_miss_is_refused_until_it_is_accepted(
    tmp_path, make, old, new, output
):
    options = {"checkpoint": tmp_path / "study.npz", "progress": False}
    monte_carlo(make(old), 20, **options)
    with pytest.raises(ValueError, match=f": '{output}' is computed differently.*accept_changes"):
        monte_carlo(make(new), 20, **options)
    monte_carlo(make(new), 20, accept_changes=True, **options)
    monte_carlo(make(new), 20, **options)


def test_replaying_all_that_is_stored_proves_a_change_harmless(tmp_path):
    monte_carlo(at_critical_value(1.96), 8, checkpoint=tmp_path / "study.npz")
    with warnings.catch_warnings(action="error"):
        monte_carlo(at_critical_value(1.97), 20, checkpoint=tmp_path / "study.npz")


def test_a_callback_is_never_taken_on_trust(tmp_path):
    def outside(function):
        return lambda key: {"x": jax.pure_callback(function, u := jax.random.uniform(key), u)}

    monte_carlo(outside(np.sqrt), 20, checkpoint=tmp_path / "study.npz")
    with pytest.raises(ValueError, match="came out differently"):
        monte_carlo(outside(np.square), 20, checkpoint=tmp_path / "study.npz")
    with pytest.warns(RuntimeWarning, match="Python callback"):
        monte_carlo(outside(np.sqrt), 20, checkpoint=tmp_path / "study.npz")
