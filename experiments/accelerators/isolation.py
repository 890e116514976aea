"""The compilers' own environment, whose processes run with no network and no reporting.

On its defaults libtpu asks a cloud host's metadata service about the machine, and reports its use
and its crashes. So it is never installed beside the library, and only `run` starts its Python.
"""

import os
import platform
import subprocess
import sys
import sysconfig
import tomllib
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]

_SETTINGS = {
    "JAX_PLATFORMS": "cpu",  # Look for no hardware.
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    # Ask nothing, and report nothing.
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "LIBTPU_INIT_ARGS": "--remote_coredump_enabled=false",
    "TPU_LOG_DIR": "disabled",
    # What the metadata service would have answered.
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
# The first needs root, and the second a system that lets users make namespaces.
_WITHOUT_NETWORK = (["unshare", "--net"], ["unshare", "--user", "--map-root-user", "--net"])


class UnavailableError(Exception):
    """Why the compilers cannot run on this machine."""


def without_network() -> list[str]:
    """The words that start a command with no network."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise UnavailableError("they need Linux on x86-64")
    for prefix in _WITHOUT_NETWORK:
        try:
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                return prefix
        except OSError:
            break
    raise UnavailableError("`unshare --net` cannot cut them off from the network here")


def build(folder: Path) -> None:
    """Install the library's dependencies and both compilers in `folder`, unless it has them."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras, stamp = project["optional-dependencies"], folder / "requirements.txt"
    wanted = [*project["dependencies"], *extras["cuda"], *extras["tpu"]]
    if stamp.exists() and stamp.read_text().splitlines() == wanted:
        return
    print(f"Installing the compilers in {folder}. They take several GB.", flush=True)
    venv.create(folder, clear=True, symlinks=True)
    # This interpreter's pip fills it, so that its own Python never runs with a network.
    packages = sysconfig.get_path("purelib", "venv", {"base": str(folder)})
    install = ["install", "--quiet", "--no-compile", "--target", packages, *wanted]
    if subprocess.run([sys.executable, "-m", "pip", *install]).returncode:
        raise UnavailableError("pip could not install them")
    stamp.write_text("\n".join(wanted))


def run(folder: Path, arguments: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """The Python of the environment in `folder`, with no network and on this copy of the code."""
    dropped = "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE"
    variables = {name: value for name, value in os.environ.items() if name not in dropped}
    return subprocess.run(
        [*without_network(), str(folder.absolute() / "bin" / "python"), *arguments],
        env=variables | _SETTINGS | {"PYTHONPATH": str(ROOT)},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


def require_isolation() -> None:
    """End a process that could report or reach a network, before it loads a compiler."""
    quiet = all(os.environ.get(name) == value for name, value in _SETTINGS.items())
    if not quiet or Path("/proc/net/route").read_text().splitlines()[1:]:
        sys.exit("This process is not cut off from the network: run `make accelerators`.")
