"""MkDocs hooks that let pages link to files outside `docs/`, as they do in the repository."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FOLDERS = "experiments/results/", "experiments/notebooks/"


def on_files(files: Any, config: Any) -> Any:
    """Add the README as the front page, the studies' tables and figures, and the notebooks."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for folder in FOLDERS:
        for path in sorted(filter(Path.is_file, (ROOT / folder).iterdir())):
            files.append(File.generated(config, folder + path.name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at the copies of those files."""
    return markdown.replace("](../experiments/", "](experiments/")
