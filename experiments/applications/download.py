"""Fetching a publisher's file into the data folder, once."""

import http.client
import io
import os
import re
import sys
import urllib.request
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_FAILURES = OSError, http.client.HTTPException, zipfile.BadZipFile, zlib.error


class MissingData(FileNotFoundError):
    """Files are neither in the data folder nor to be had from their publisher."""


class Archived(NamedTuple):
    """A file inside a zip archive: the archive's URL, and a pattern for the end of its name."""

    url: str
    pattern: str


def study_folder(folder: Path | str, study: str) -> Path:
    """`folder/study` if there is one, so that a data folder can serve several studies."""
    return Path(folder, study) if Path(folder, study).is_dir() else Path(folder)


def fetch(
    sources: Mapping[Path, str],
    fallbacks: Mapping[Path, Sequence[str | Archived]] | None = None,
    page: str | None = None,
) -> None:
    """Download each path that is missing from its URL. A failure leaves no partial file.

    Args:
        sources: Each path's URL.
        fallbacks: Where else to look for a path, in turn.
        page: The publisher's page that lists the files, to name if all fail.
    """
    missing = {path: url for path, url in sources.items() if not path.exists()}
    for path, url in list(missing.items()):
        failures = []
        for source in [url, *(fallbacks or {}).get(path, ())]:
            address = source if isinstance(source, str) else source.url
            print(f"Downloading {address}", file=sys.stderr)
            try:
                _save(_content(source), path)
                break
            except _FAILURES as error:
                failures.append(f"{address} ({error})")
        else:
            wanted = "".join(f"\n  save {url}\n    as {path}" for path, url in missing.items())
            moved = f"\nIf they have moved, the publisher lists them at {page}" if page else ""
            raise MissingData(f"Could not download {' or '.join(failures)}. Please{wanted}{moved}")
        del missing[path]


def _content(source: str | Archived) -> bytes:
    url = source if isinstance(source, str) else source.url
    with urllib.request.urlopen(url, timeout=60) as response:
        content = response.read()
    if isinstance(source, Archived):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        found = [name for name in names if re.search(f"(?:{source.pattern})$", name, re.IGNORECASE)]
        if len(found) != 1:
            raise OSError(f"{len(found)} files in the archive match {source.pattern}")
        content = archive.read(found[0])
    # A moved file or a captive portal answers with a web page and a status of success.
    if not content.strip() or content.lstrip().startswith(b"<"):
        raise OSError("the answer is not a data file")
    return content


def _save(content: bytes, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
