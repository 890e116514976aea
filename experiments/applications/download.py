"""Fetching a publisher's file into the data folder, once."""

import http.client
import os
import sys
import urllib.request
from collections.abc import Mapping
from pathlib import Path


class MissingData(FileNotFoundError):
    """Files are neither in the data folder nor to be had from their publisher."""


def study_folder(folder: Path | str, study: str) -> Path:
    """`folder/study` if there is one, so that a data folder can serve several studies."""
    return Path(folder, study) if Path(folder, study).is_dir() else Path(folder)


def fetch(sources: Mapping[Path, str]) -> None:
    """Download each path that is missing from its URL. A failure leaves no partial file."""
    missing = {path: url for path, url in sources.items() if not path.exists()}
    for path, url in list(missing.items()):
        print(f"Downloading {url}", file=sys.stderr)
        try:
            _download(url, path)
        except (OSError, http.client.HTTPException) as error:
            wanted = "".join(f"\n  save {url}\n    as {path}" for path, url in missing.items())
            raise MissingData(f"Could not download {url} ({error}). Please{wanted}") from None
        del missing[path]


def _download(url: str, path: Path) -> None:
    with urllib.request.urlopen(url, timeout=60) as response:
        content = response.read()
    # A moved file or a captive portal answers with a web page and a status of success.
    if not content.strip() or content.lstrip().startswith(b"<"):
        raise OSError("the answer is not a data file")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
