"""Which stored replications belong to the study at hand.

An equal fingerprint proves that an output is computed as before. Another one proves nothing, since
a harmless edit or an upgrade changes it too, so then a few replications are replayed. Those can
show that the study differs, but not that it is the same, unless they are all that is stored.
"""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from cpjax import version
from cpjax.archive import FilePath
from cpjax.checks import warn
from cpjax.montecarlo import checkpoint_file
from cpjax.montecarlo.checkpoint_file import Contents, Provenance, StoredCell, StoredOutput
from cpjax.montecarlo.fingerprints import OPAQUE
from cpjax.montecarlo.grid import SettingsGrid
from cpjax.montecarlo.program import Program
from cpjax.montecarlo.results import Store
from cpjax.montecarlo.scheduler import Chunk, run_chunks

_REPLAYS = 8
_CURE = "make the call that wrote it, pass another path, or delete the file to start again"

_Place = tuple[int, str]
"""A cell of the call's grid, and an output."""


class Checkpoint:
    """A file and the call that resumes from it. Cells and outputs that the call lacks are kept.

    Raises:
        ValueError: If the file holds another study's results, or may hold them.
    """

    def __init__(
        self, path: FilePath, programs: Sequence[Program], grid: SettingsGrid, accept_changes: bool
    ) -> None:
        self._path, self._programs, self._grid = path, programs, grid
        self._release = checkpoint_file.release_name(version.__version__, jax.__version__)
        plan = programs[0].plan
        self._contents = checkpoint_file.read(path, grid) or Contents(plan.seed, plan.dtype, {})
        if difference := next(self._differences(), None):
            raise self._refusal(difference)
        self._stored = {
            (cell, name): output
            for cell, levels in enumerate(grid.levels)
            if levels in self._contents.cells
            for name, output in self._contents.cells[levels].outputs.items()
            if name in programs[0].outputs
        }
        self._unproven = self._replay([x for x in self._stored if not self._is_same(x)])
        if accept_changes:
            self._unproven = []
        if self._unproven:
            self._object()

    @property
    def is_outdated(self) -> bool:
        """Whether a change has been accepted or proved harmless, and the file does not say so."""
        settled = self._stored.keys() - set(self._unproven)
        return any(self._stored[place].origin != self._origin(place) for place in settled)

    def chunks(self) -> list[Chunk]:
        """The stored replications of the call's cells and outputs."""
        return [
            Chunk(cell, x.replications, {name: x.values})
            for (cell, name), x in self._stored.items()
        ]

    def save(self, store: Store) -> None:
        """Write everything that has been computed."""
        unproven = set(self._unproven)
        for name, done in store.done.items():
            for cell in np.flatnonzero(done.any(axis=1)).tolist():
                indices, origin = np.flatnonzero(done[cell]), self._origin((cell, name))
                if (cell, name) in unproven:  # The doubt stays in the file until it is accepted.
                    old = self._stored[cell, name]
                    mixed = len(indices) > len(old.values) and old.origin != origin
                    origin = old.origin._replace(fingerprint=None) if mixed else old.origin
                levels = self._grid.levels[cell]
                outputs = self._contents.cells.get(levels, StoredCell({}, {})).outputs
                outputs[name] = StoredOutput(indices, store.values[name][cell, indices], origin)
                self._contents.cells[levels] = StoredCell(self._grid.digests(cell), outputs)
        checkpoint_file.write(self._path, self._contents)

    def _differences(self) -> Iterator[str]:
        """What rules the file out whatever the function is."""
        plan, layout, cells = (
            self._programs[0].plan,
            self._programs[0].outputs,
            self._contents.cells,
        )
        if self._contents.seed != plan.seed:
            yield f"seed {self._contents.seed}, not {plan.seed}"
        if self._contents.dtype != plan.dtype:
            yield f"dtype {self._contents.dtype}, not {plan.dtype}"
        if not cells:
            return
        if (names := [name for name, _ in next(iter(cells))]) != sorted(self._grid.labels):
            yield f"the settings {_listed(names)}, but this call has {_listed(self._grid.labels)}"
        stored = {name: x.values for cell in cells.values() for name, x in cell.outputs.items()}
        if not stored.keys() & layout.keys():
            yield f"the outputs {_listed(stored)}, but replicate returns {_listed(layout)}"
        for name, values in stored.items():
            if name in layout and layout[name] != (values.shape[1:], values.dtype):
                yield (
                    f"other outputs: '{name}' was {values.dtype} of shape {values.shape[1:]}, and "
                    f"with this function and these settings is {layout[name][1]} of shape "
                    f"{layout[name][0]}"
                )
        for cell, levels in enumerate(self._grid.levels):
            for name, digest in cells[levels].values.items() if levels in cells else ():
                if self._grid.digests(cell).get(name, digest) != digest:
                    yield f"other settings: a label of '{name}' stood for another value"

    def _program(self, cell: int) -> Program:
        return self._programs[cell // len(self._grid.traced)]

    def _origin(self, place: _Place) -> Provenance:
        program = self._program(place[0])
        return Provenance(program.fingerprints()[place[1]], self._release, program.dtypes)

    def _is_same(self, place: _Place) -> bool:
        old = self._stored[place].origin
        if old.fingerprint is None or old.fingerprint.startswith(OPAQUE):
            return False
        # A new level such as 0.5 turns a setting's integers into floats, and so the whole program.
        return old.fingerprint == self._program(place[0]).fingerprints(old.dtypes)[place[1]]

    def _replay(self, doubted: list[_Place]) -> list[_Place]:
        """Refuse the file if replays contradict it, and return what they leave unproven."""
        if not doubted:
            return []
        first = {place: self._stored[place].replications[:_REPLAYS] for place in doubted}
        programs = [program.only({name for _, name in doubted}) for program in self._programs]
        length = 1 + max(int(indices.max()) for indices in first.values())
        fresh = Store(programs[0].outputs, self._grid.size, length)
        wanted = np.zeros((self._grid.size, length), bool)
        for (cell, _), indices in first.items():
            wanted[cell, indices] = True
        fresh.add(run_chunks(programs, self._grid, wanted))

        judged = {x for x in doubted if self._stored[x].values.dtype.kind in "fc"} or set(doubted)
        changed, unproven = [], []
        for place in doubted:
            old, new = self._stored[place].values, fresh.values[place[1]][place[0], first[place]]
            # Another release or device may stop a solver at another sweep, or now and then in
            # another minimum. So most values must agree to 1%, in the outputs that are not counts.
            if place in judged and _close(old[:_REPLAYS], new, 0.01).mean() < 0.5:
                changed.append(place)
            elif len(old) > _REPLAYS or not _close(old, new, 0.0).all():
                unproven.append(place)
        if changed:
            raise self._refusal(
                f"another replicate function, or other values in it: stored replications of "
                f"{self._describe(changed)} came out differently when they were run again"
            )
        return unproven

    def _object(self) -> None:
        """Refuse an edit. Where the function itself may be unchanged, warn."""
        origins = {place: self._stored[place].origin for place in self._unproven}
        edited = [
            place
            for place, old in origins.items()
            if old.release == self._release
            and old.fingerprint not in (None, self._origin(place).fingerprint)
        ]
        doubt = (
            f"Replays of up to {_REPLAYS} replications a cell found no large change, but they can "
            "miss a small or a rare one, such as a new critical value."
        )
        accept = "If the results mean the same as before, pass accept_changes=True"
        if edited:
            raise ValueError(
                f"checkpoint '{self._path}' was written with another replicate function, or other "
                f"values in it: {self._describe(edited)} is computed differently now. {doubt} "
                f"{accept}. Otherwise {_CURE}. The file is untouched."
            )
        others = sorted({old.release for old in origins.values()} - {self._release})
        reason = f"was written by {others[0]}" if others else "does not record all of its program"
        if any(
            self._program(cell).fingerprints()[name].startswith(OPAQUE) for cell, name in origins
        ):
            reason = "has results of a Python callback"
        warn(
            RuntimeWarning,
            f"checkpoint '{self._path}' {reason}, so cpjax cannot tell whether the program behind "
            f"{self._describe(self._unproven)} has changed. {doubt} The stored results are used. "
            f"{accept}. Otherwise pass another path.",
        )

    def _describe(self, places: list[_Place]) -> str:
        """The outputs, and an example of the cells if it is not all of them."""
        cells = list(dict.fromkeys(cell for cell, _ in places))
        where = ", ".join(f"{name}={label}" for name, label in self._grid.levels[cells[0]])
        some = len(cells) < len({cell for cell, _ in self._stored})
        return _listed({name for _, name in places}) + (f" (as at {where})" if some else "")

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"checkpoint '{self._path}' was written with {difference}. It is untouched: {_CURE}."
        )


def _close(old: np.ndarray, new: np.ndarray, tolerance: float) -> np.ndarray:
    rounding = 100 * float(np.finfo(old.dtype).eps) if old.dtype.kind in "fc" else 0.0
    rtol, atol = (tolerance, rounding) if tolerance else (rounding, 0.0)
    return np.isclose(old, new, rtol=rtol, atol=atol, equal_nan=True)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names)) or "(none)"
