"""Checkpoints, and the test of whether one belongs to the study at hand.

Format 1 is a cpjax archive. Its header has the study's `identity` (seed, dtype, settings and
outputs), the `setup` that wrote it, and a `fingerprints` entry for each program. Its arrays are
`done`, `(cells, replications)`, and `output_0`, `output_1`, ... in the order of their names.
"""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from cpjax import version
from cpjax.archive import FilePath, damaged, read_archive, write_archive
from cpjax.montecarlo.grid import Grid
from cpjax.montecarlo.program import Outputs, Program
from cpjax.montecarlo.results import Store
from cpjax.montecarlo.scheduler import Chunk, run_chunks

_KIND, _VERSION = "checkpoint", 1
_REPLAYS = 8


def identity(programs: Sequence[Program], grid: Grid) -> dict[str, object]:
    """What two runs must share for their replications to be pooled, as JSON."""
    plan, outputs = programs[0].plan, sorted(programs[0].outputs.items())
    return {
        "seed": plan.seed,
        "dtype": "float64" if plan.x64 else "float32",
        "settings": grid.identity(),
        "outputs": [[name, list(shape), dtype.name] for name, (shape, dtype) in outputs],
    }


def save(path: FilePath, programs: Sequence[Program], grid: Grid, store: Store) -> None:
    """Write everything that has been computed."""
    header = {
        "identity": identity(programs, grid),
        "setup": _setup(programs[0]),
        "fingerprints": [program.fingerprint for program in programs],
    }
    arrays = {f"output_{i}": store.values[name] for i, name in enumerate(sorted(store.values))}
    write_archive(path, header, {"done": store.done, **arrays}, kind=_KIND, version=_VERSION)


def load(path: FilePath, programs: Sequence[Program], grid: Grid) -> list[Chunk]:
    """The replications in the file, if there is one. It is refused if it is another study's."""
    if Path(path).expanduser().is_dir():
        raise ValueError(f"checkpoint '{path}' is a folder: pass the name of a file.")
    try:
        header, arrays = read_archive(path, kind=_KIND, version=_VERSION)
    except FileNotFoundError:
        return []
    try:
        for field, value in identity(programs, grid).items():
            if header["identity"][field] != value:
                raise _refusal(path, f"{field} {header['identity'][field]}, not {value}")
        names = sorted(programs[0].outputs)
        stored = []
        for cell in range(grid.size):
            done = np.flatnonzero(arrays["done"][cell])
            outputs = {name: arrays[f"output_{i}"][cell, done] for i, name in enumerate(names)}
            stored.append(Chunk(cell, done, outputs))
        fingerprints = [header["fingerprints"][i] for i in range(len(programs))]
        same_setup = header["setup"] == _setup(programs[0])
    except (KeyError, IndexError, TypeError) as error:
        raise damaged(path, _KIND, error) from error

    # The same program text proves the same function. Other text proves nothing, since releases
    # and chunk sizes change it too, so then a few stored replications are computed again.
    replay = np.zeros_like(arrays["done"])
    for i, program in enumerate(programs):
        if arrays["done"][grid.cells(i)].any():
            program.lower()
            if program.fingerprint != fingerprints[i]:
                for cell in grid.cells(i):
                    replay[cell, stored[cell].indices[:_REPLAYS]] = True
    fresh = Store(programs[0].outputs, *replay.shape)
    fresh.add(run_chunks(programs, grid, replay))
    for cell in np.flatnonzero(replay.any(axis=1)).tolist():
        old = {name: values[:_REPLAYS] for name, values in stored[cell].outputs.items()}
        new = {name: values[cell, replay[cell]] for name, values in fresh.values.items()}
        if changed := _changed(old, new, same_setup):
            raise _refusal(path, f"another replicate function, which gave other {changed}")
    return stored


def _changed(old: Outputs, new: Outputs, same_setup: bool) -> list[str]:
    """The outputs that a replay did not reproduce.

    Another release or device may stop a solver at another sweep, or now and then in another
    minimum. There it is enough that most replays agree to 1%, in the outputs that are not counts.
    """
    inexact = [name for name, values in old.items() if values.dtype.kind in "fc"]
    changed = []
    for name in old if same_setup or not inexact else inexact:
        rounding = 100 * float(np.finfo(old[name].dtype).eps) if name in inexact else 0.0
        rtol, atol = (rounding, 0.0) if same_setup else (0.01, rounding)
        close = np.isclose(old[name], new[name], rtol=rtol, atol=atol, equal_nan=True)
        if not close.all() and (same_setup or close.mean() < 0.5):
            changed.append(name)
    return changed


def _setup(program: Program) -> dict[str, object]:
    """What can change a replication's rounding without changing its meaning."""
    return {
        "cpjax": version.__version__,
        "jax": jax.__version__,
        "device": program.plan.devices[0].device_kind,
        "batch": program.size if program.plan.vectorize else None,
    }


def _refusal(path: FilePath, difference: str) -> ValueError:
    return ValueError(
        f"checkpoint '{path}' was written with {difference}. It is untouched: make the call that "
        "wrote it, pass another path, or delete the file to start again."
    )
