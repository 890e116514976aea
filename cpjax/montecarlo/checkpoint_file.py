"""What a checkpoint holds, and its two formats. Both are cpjax archives.

Format 2's header has the `seed`, the `dtype`, the names of the `outputs`, and the `cells`. Each
cell has its `levels`, the digests of its traced `values`, and for each of its outputs a `count`
and an `origin`. For output `i`, the arrays `replications_i` and `output_i` join all the cells.

Format 1 held one whole grid. Its header has an `identity` (seed, dtype, settings and outputs) and
the `setup` that wrote it. Its arrays are `done`, `(cells, replications)`, and `output_i`.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpjax.archive import FilePath, damaged, read_archive, write_archive
from cpjax.montecarlo.grid import Levels, SettingsGrid, levels_of

_KIND, _VERSION = "checkpoint", 2


class Provenance(NamedTuple):
    """What computed an output's replications in one cell.

    Attributes:
        fingerprint: The output's, or None if it is unknown, or if two programs had a share.
        release: The versions of cpjax and JAX.
        dtypes: Those of the traced settings.
    """

    fingerprint: str | None
    release: str
    dtypes: dict[str, str]


class StoredOutput(NamedTuple):
    """The `values` of one output in one cell, at these `replications`."""

    replications: np.ndarray
    values: np.ndarray
    origin: Provenance


class StoredCell(NamedTuple):
    """A cell's `outputs`, and a digest of each traced setting's value, where that is known."""

    values: dict[str, str]
    outputs: dict[str, StoredOutput]


@dataclasses.dataclass
class Contents:
    """All that a file holds. The cells need not make up a grid."""

    seed: int
    dtype: str
    cells: dict[Levels, StoredCell]


def release_name(cpjax: str, jax: str) -> str:
    """How an `Provenance` and messages name two versions."""
    return f"cpjax {cpjax} and JAX {jax}"


def write(path: FilePath, contents: Contents) -> None:
    """Replace the file, atomically."""
    cells = contents.cells.values()
    names = sorted({name for cell in cells for name in cell.outputs})
    arrays = {}
    for i, name in enumerate(names):
        parts = [cell.outputs[name] for cell in cells if name in cell.outputs]
        arrays[f"replications_{i}"] = np.concatenate([x.replications for x in parts]).astype("u4")
        arrays[f"output_{i}"] = np.concatenate([x.values for x in parts])
    described = [
        {
            "levels": dict(levels),
            "values": cell.values,
            "outputs": {
                name: {"count": len(x.values), "origin": x.origin._asdict()}
                for name, x in cell.outputs.items()
            },
        }
        for levels, cell in contents.cells.items()
    ]
    header = {"seed": contents.seed, "dtype": contents.dtype, "outputs": names, "cells": described}
    write_archive(path, header, arrays, kind=_KIND, version=_VERSION)


def read(path: FilePath, grid: SettingsGrid) -> Contents | None:
    """What the file holds, if there is one. Format 1 is read with the help of the call's `grid`."""
    if Path(path).expanduser().is_dir():
        raise ValueError(f"checkpoint '{path}' is a folder: pass the name of a file.")
    try:
        header, arrays = read_archive(path, kind=_KIND, version=_VERSION)
    except FileNotFoundError:
        return None
    try:
        return (
            _format_1(header, arrays, grid) if "identity" in header else _format_2(header, arrays)
        )
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(path, _KIND, error) from error


def _format_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    places = {name: i for i, name in enumerate(header["outputs"])}
    used, cells = dict.fromkeys(places, 0), {}
    for cell in header["cells"]:
        outputs = {}
        for name, entry in cell["outputs"].items():
            rows = np.arange(used[name], used[name] + entry["count"])
            used[name] += entry["count"]
            indices, values = (
                arrays[f"{x}_{places[name]}"][rows] for x in ("replications", "output")
            )
            outputs[name] = StoredOutput(indices, values, Provenance(**entry["origin"]))
        cells[levels_of(cell["levels"])] = StoredCell(dict(cell["values"]), outputs)
    return Contents(header["seed"], header["dtype"], cells)


def _format_1(
    header: dict[str, Any], arrays: dict[str, np.ndarray], grid: SettingsGrid
) -> Contents:
    identity, setup = header["identity"], header["setup"]
    # Its fingerprints missed the values of large constants, so they prove nothing.
    origin = Provenance(None, release_name(setup["cpjax"], setup["jax"]), {})
    labels = {name: labels for name, labels, _ in identity["settings"]}
    # One digest stood for all of a setting's values, so it tells only of an unchanged list.
    now = {name: (labels, digest) for name, labels, digest in grid.identity()}
    changed = {
        name: digest
        for name, labels, digest in identity["settings"]
        if name in now and now[name][0] == labels and now[name][1] != digest
    }
    cells = {}
    for row, cell in enumerate(itertools.product(*labels.values())):
        done = np.flatnonzero(arrays["done"][row])
        outputs = {
            name: StoredOutput(done, arrays[f"output_{i}"][row, done], origin)
            for i, (name, _, _) in enumerate(identity["outputs"])
        }
        if len(done):
            cells[levels_of(dict(zip(labels, cell, strict=True)))] = StoredCell(changed, outputs)
    return Contents(identity["seed"], identity["dtype"], cells)
