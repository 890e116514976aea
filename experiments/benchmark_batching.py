"""The processor time of batched fits over that of a loop on the same samples.

Four pairs are timed, with compilation left out: `jax.vmap(core.fit)` and `lax.map`; `fit_many`
with and without `batch_size`; the same as a joint fit, with 2% of the responses missing; and
`monte_carlo`, which also simulates, with and without
`vectorize`. Samples alternate between the paper's two DGPs, and R = 3. Two fits reach the same
minimum if their losses agree to 1e-4. Use a quiet machine.

`--wide` gives a CPU the wider pools of an accelerator. It also counts the turns of all loops in the
vmapped fit, which an accelerator takes one after another.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax import Array

import cpjax
from cpjax import core
from cpjax.core import batching
from experiments.simulation.designs import QUICK, Design
from experiments.timing import benchmarking
from experiments.timing.steps import count_steps

CELLS = [
    (Design(6, 3), 64),
    (Design(10, 3), 64),
    (Design(10, 3), 120),
    (Design(10, 3, levels=(3,)), 64),
]
Timed = tuple[np.ndarray, float]  # Each fit's loss, and the processor's seconds.


def clock(function: Callable[[], Array | np.ndarray]) -> Timed:
    """Processor time, over all threads."""
    began = time.process_time()
    losses = np.asarray(function())
    return losses, time.process_time() - began


def pure(fit: Callable[..., Array], Xs: np.ndarray, Ys: np.ndarray, batched: bool) -> Timed:
    """A user's own `vmap` or `lax.map`."""
    program = jax.vmap(fit) if batched else lambda *data: jax.lax.map(lambda d: fit(*d), data)
    data = jax.block_until_ready(jax.device_put((Xs, Ys)))
    compiled = jax.jit(program).lower(*data).compile()
    return clock(lambda: compiled(*data))


def many(design: Design, Xs: np.ndarray, Ys: np.ndarray, batched: bool) -> Timed:
    """`fit_many`, after a call that compiles it."""
    level, size = next(iter(design.levels), None), len(Xs) if batched else None
    run = functools.partial(cpjax.fit_many, rank=design.rank, sparsity=level, batch_size=size)
    run = functools.partial(run, missing="model" if np.isnan(Ys).any() else "raise")
    with warnings.catch_warnings(action="ignore", category=cpjax.FitWarning):
        run(Xs[: size or 2], Ys[: size or 2])
        return clock(lambda: run(Xs, Ys).loss)


def study(design: Design, T: int, count: int, batched: bool) -> Timed:
    """`monte_carlo` in one chunk. It compiles in each call, so the clock starts after that."""

    def replicate(key: Array) -> dict[str, Array]:
        dgp, level = 1 + jax.random.bernoulli(key).astype(int), next(iter(design.levels), None)
        _, X, Y, fit_key = design.draw(key, dgp, level, T)
        return {"loss": core.fit(fit_key, X, Y, design.rank, sparsity=level).loss}

    marks, compile = [], jax.stages.Lowered.compile

    def compile_and_mark(*arguments: object, **options: object) -> object:
        compiled = compile(*arguments, **options)  # type: ignore[arg-type]
        marks.append(time.process_time())
        return compiled

    options = {"chunk_size": count, "memory": 2**34, "workers": 1} if batched else {}
    with mock.patch.object(jax.stages.Lowered, "compile", compile_and_mark):
        runs = cpjax.monte_carlo(replicate, count, progress=False, vectorize=batched, **options)  # type: ignore[arg-type]
    return runs["loss"].to_numpy(), time.process_time() - marks[-1]


def measure(design: Design, T: int, sizes: list[int], paths: list[str]) -> Iterator[dict]:
    """A row for each size of batch and each path."""
    _, Xs, Ys = benchmarking.samples(design, T, [1 + i % 2 for i in range(max(sizes))])
    level, wide = next(iter(design.levels), None), batching.platform() != "cpu"

    def fit(X: Array, Y: Array) -> Array:
        return core.fit(jax.random.key(0), X, Y, design.rank, sparsity=level).loss

    for size in sizes:
        data = Xs[:size], Ys[:size]
        gaps = np.random.default_rng(0).random(data[1].shape) < 0.02
        runners = {
            "vmap": functools.partial(pure, fit, *data),
            "fit_many": functools.partial(many, design, *data),
            "joint": functools.partial(many, design, data[0], np.where(gaps, np.nan, data[1])),
            "monte_carlo": functools.partial(study, design, T, size),
        }
        for path in paths:
            (looped, loop), (found, batch) = runners[path](False), runners[path](True)
            counted = wide and path == "vmap" and size in (min(sizes), max(sizes))
            yield {"design": str(design), "T": T, "batch": size, "path": path} | {
                "loop_ms": 1e3 * loop / size,
                "batched_ms": 1e3 * batch / size,
                "ratio": batch / loop,
                "same_minimum": np.mean(np.isclose(found, looped, rtol=1e-4)),
                "steps": count_steps(jax.vmap(fit), *data) if counted else None,
            }


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_batching.csv`, or `benchmark_batching_wide.csv`."""
    parser, paths = benchmarking.parser(__doc__), ["vmap", "fit_many", "joint", "monte_carlo"]
    parser.add_argument("--batches", type=int, nargs="+", default=[64, 256, 1024])
    parser.add_argument("--paths", nargs="+", choices=paths, default=paths)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--wide", action="store_true", help="use an accelerator's pools")
    args = parser.parse_args(arguments)
    cells, sizes = (
        ([(QUICK, 48)], [12]) if args.quick else ([CELLS[i] for i in args.cells], args.batches)
    )
    rows, platform = [], "gpu" if args.wide else batching.platform()
    with jax.enable_x64(True), mock.patch.object(batching, "platform", lambda: platform):
        for design, T in cells:
            for row in measure(design, T, sizes, args.paths):
                print(*row.values(), flush=True)
                rows.append(row)
    benchmarking.publish(pd.DataFrame(rows), "benchmark_batching" + "_wide" * args.wide, args)


if __name__ == "__main__":
    main()
