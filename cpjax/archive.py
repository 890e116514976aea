"""Versioned files of arrays: an `.npz` with a JSON header, written atomically, with no pickle."""

import contextlib
import glob
import json
import os
import stat
import sys
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

if sys.platform != "win32":
    import fcntl

FilePath = str | os.PathLike[str]

_HEADER = "__cpjax__"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(
    path: FilePath,
    header: Mapping[str, object],
    arrays: Mapping[str, np.ndarray],
    *,
    kind: str,
    version: int,
) -> None:
    """Write to exactly `path`. A failure at any point leaves an earlier file there as it was.

    The new file has the permissions of the one that it replaces.

    Args:
        path: The file, whose folder is created if it is missing.
        header: Anything that JSON can hold.
        arrays: Arrays by name, none of them of Python objects.
        kind: What the file holds, as a noun for messages: "model", "checkpoint".
        version: The version of that kind's format.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise ValueError(f"path '{path}' is a folder: pass the name of a file.")
    envelope = json.dumps({"kind": kind, "version": version, "header": header})
    members = {**arrays, _HEADER: np.frombuffer(envelope.encode(), np.uint8)}
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_dead_drafts(target)
    with _replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: FilePath, *, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this `kind`, in format `version` or an older one.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, of another kind, or newer.
    """
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                envelope = json.loads(_read_member(archive, f"{_HEADER}.npy").tobytes())
                if envelope["kind"] == kind and envelope["version"] <= version:
                    names = [name for name in archive.namelist() if name != f"{_HEADER}.npy"]
                    arrays = {n.removesuffix(".npy"): _read_member(archive, n) for n in names}
                    return dict(envelope["header"]), arrays
        except _DAMAGE as error:
            raise damaged(path, kind, error) from error
    if envelope["kind"] != kind:
        raise ValueError(f"'{path}' holds a cpjax {envelope['kind']}: pass the path of a {kind}.")
    raise ValueError(
        f"'{path}' is in format version {envelope['version']}, and this cpjax reads versions up "
        f"to {version}: upgrade cpjax."
    )


def damaged(path: FilePath, kind: str, cause: Exception) -> ValueError:
    """The error for a file that cannot be understood."""
    return ValueError(
        f"'{path}' is damaged, or is not a cpjax {kind} ({type(cause).__name__}: {cause}): "
        "check the path, or restore the file from a copy."
    )


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # The checksum comes first, so that a damaged shape is never trusted with an allocation.
    with archive.open(name) as member:
        while member.read(1 << 24):
            pass
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """A hidden draft that takes the place of `target` once it is whole. It is locked until then."""
    earlier = target.stat() if target.exists() else None
    mode = 0o666 if earlier is None else 0o600
    while True:
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
                with contextlib.suppress(OSError):  # Some file systems have no locks.
                    _lock(file, wait=True)
                if not draft.exists():
                    continue  # Another save took it for dead, just before it was locked.
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":
                    file.close()
                elif earlier is not None:
                    _inherit_access(draft, earlier)
                os.replace(draft, target)
                return
        finally:
            draft.unlink(missing_ok=True)


def _inherit_access(draft: Path, earlier: os.stat_result) -> None:
    mode = stat.S_IMODE(earlier.st_mode)
    with contextlib.suppress(OSError):  # Only root can give a file away.
        os.chown(draft, earlier.st_uid, -1)
    try:
        os.chown(draft, -1, earlier.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG  # What one group was allowed must not pass to another.
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        draft.chmod(mode)


def _remove_dead_drafts(target: Path) -> None:
    """Remove what killed saves left behind: the drafts of `target` that no process has locked."""
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 32}.tmp"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            if sys.platform != "win32":  # There, a file that is open cannot be removed.
                _lock(held.enter_context(open(draft, "r+b")), wait=False)
            draft.unlink()


def _lock(file: BinaryIO, *, wait: bool) -> None:
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
