"""Replications over the cells of a design, on whatever device JAX has."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from jax import Array
from jax.typing import ArrayLike

import cpjax
from experiments.simulation.designs import Design, predictions

Replicate = Callable[..., Mapping[str, Array]]


def widest_dtype() -> str:
    """float64, unless the device has none."""
    return "float32" if jax.default_backend() == "tpu" else "float64"


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs replications with a checkpoint for each call. The fields are `cpjax.study`'s options."""

    replications: int
    seed: int = 0
    checkpoints: Path | None = None
    dtype: str = "float64"
    vectorize: bool | None = None

    def run(
        self,
        replicate: Replicate,
        design: Design,
        dgps: Sequence[int],
        T: Sequence[int],
        *,
        pad: bool = False,
        **options: object,
    ) -> xr.Dataset:
        """`replicate` over `dgp`, `s` and `T`.

        With `pad`, every `T` takes the first rows of the longest sample. That compiles one
        program for all, and pays when the fits are few or small.
        """

        def one(key: Array, dgp: ArrayLike, s: ArrayLike, T: ArrayLike) -> Mapping[str, Array]:
            return replicate(key, design, dgp, s, T, longest if pad else T, **options)

        longest, lengths = max(T), {"T": list(T)}
        static, traced = ({}, lengths) if pad else (lengths, {})
        name = replicate.__name__, pad, options
        return self._study(one, name, design, dgps, static, traced, "fits")

    def predict(
        self, design: Design, dgps: Sequence[int], T: Sequence[int], *, finite_sample: bool = False
    ) -> xr.Dataset:
        """Each replication's theory at every `T`, with NaN where it is not finite."""
        one = functools.partial(predictions, design=design, T=T, finite_sample=finite_sample)
        runs = self._study(one, (list(T), finite_sample), design, dgps, {}, {}, "theory")
        by_rows = {name: x.rename({x.dims[-1]: "T"}) for name, x in runs.items()}
        found = xr.Dataset(by_rows).assign_coords(T=list(T))
        return found.where(np.isfinite(found))

    def _study(
        self,
        replicate: Replicate,
        name: object,
        design: Design,
        dgps: Sequence[int],
        static: dict[str, list[int]],
        traced: dict[str, list[int]],
        title: str,
    ) -> xr.Dataset:
        traced = {"dgp": list(dgps), "s": list(design.levels or [design.p]), **traced}
        if len(dgps) == 1:
            static = {"dgp": traced.pop("dgp"), **static}
        settings = repr((name, design, static, traced, self.dtype, self.seed, self.vectorize))
        digest = hashlib.sha256(settings.encode()).hexdigest()[:12]
        file = f"{title}-p{design.p}-R{design.rank}-{digest}"
        runs = cpjax.study(
            replicate,
            self.replications,
            self.seed,
            None if self.checkpoints is None else self.checkpoints / f"{file}.npz",
            static=static,
            traced=traced,
            dtype=self.dtype,
            vectorize=self.vectorize,
            progress=f"{design}, {title}",
        )
        return runs.transpose("dgp", "s", ...)
