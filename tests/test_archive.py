"""Who may read a saved file, and what an interrupted save leaves."""

import os
import stat

import numpy as np
import pytest

from cpjax.archive import read_archive, write_archive


def save(path, value=0):
    write_archive(path, {"value": value}, {"a": np.zeros(3)}, kind="model", version=1)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.skipif(os.name != "posix", reason="These are POSIX permissions.")
@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o664])
def test_a_save_keeps_the_permissions_and_its_draft_is_private(tmp_path, monkeypatch, wanted):
    path, drafts = tmp_path / "model", []
    (tmp_path / "plain").touch()
    save(path)
    assert mode(path) == mode(tmp_path / "plain")
    path.chmod(wanted)
    monkeypatch.setattr(os, "fsync", lambda _: drafts.extend(map(mode, tmp_path.glob(".*"))))
    save(path)
    assert (mode(path), drafts) == (wanted, [0o600])


def test_a_save_removes_dead_drafts_and_spares_live_ones(tmp_path, monkeypatch):
    path, others = tmp_path / "model[1]", [".model[1].notes.tmp", f".model1.{'a' * 32}.tmp"]
    for name in (f".model[1].{'a' * 32}.tmp", *others):
        (tmp_path / name).write_text("half")

    def save_meanwhile(_):
        monkeypatch.undo()
        save(path, "second")

    monkeypatch.setattr(os, "fsync", save_meanwhile)
    save(path, "first")
    assert sorted(os.listdir(tmp_path)) == sorted([path.name, *others])
    assert read_archive(path, kind="model", version=1)[0] == {"value": "first"}
