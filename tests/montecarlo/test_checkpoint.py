import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from cpjax.montecarlo import study
from cpjax.montecarlo.program import Program

FIXTURE = Path(__file__).with_name("checkpoint_v1.npz")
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


def test_another_chunk_size_resumes(path, whole):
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
        ({"static": {"n": [3]}}, "settings"),
        ({"traced": {"shift": {0.0: 0.0, 1.5: 1.6}}}, "settings"),
        ({"replicate": lambda key, n, shift: {"x": shift}}, "outputs"),
        ({"replicate": edited}, "another replicate function"),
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


def test_format_1_resumes_in_a_later_release(tmp_path, whole, monkeypatch):
    monkeypatch.setattr("cpjax.version.__version__", "99.0")
    path = shutil.copy(FIXTURE, tmp_path)
    with pytest.raises(ValueError, match="another replicate function"):
        study(edited, 40, checkpoint=path, **SETTINGS)

    def retuned(key, n, shift):
        return replicate(key, n, shift + 1e-6)

    moved = (study(retuned, 40, checkpoint=path, **SETTINGS)["x"] - whole["x"]).to_numpy()
    np.testing.assert_allclose(moved[:, :, :12], 0, atol=1e-12)
    np.testing.assert_allclose(moved[:, :, 12:], 1e-6, atol=1e-12)
