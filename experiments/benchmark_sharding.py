"""One fit sharded over CPU devices: its distance from the plain fit, and each device's memory.

Memory is XLA's account of `core.fit_tar` as one program: arguments, results and working space.
The fits themselves go through `cpjax.fit_tar`, with and without a mesh.
"""

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cpjax
from cpjax import core, simulate
from experiments.timing import benchmarking

DEVICES, RANK, LAGS = 4, 3, 2


def bytes_per_device(Y: np.ndarray, mesh: Mesh) -> int:
    """With the first mode of `Y` split over the mesh."""
    data = jax.ShapeDtypeStruct(
        Y.shape, Y.dtype, sharding=NamedSharding(mesh, PartitionSpec(None, "d"))
    )
    with jax.enable_x64(True):
        fit = jax.jit(lambda Y: core.fit_tar(jax.random.key(0), Y, RANK, lags=LAGS))
        usage = fit.lower(data).compile().memory_analysis()
    assert usage is not None
    return usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes


def measure(shape: tuple[int, ...], T: int) -> dict[str, object]:
    """It must run in a new process, since JAX fixes its devices at first use."""
    jax.config.update("jax_num_cpu_devices", DEVICES)
    with jax.enable_x64(True):
        truth = simulate.tar_coefficient(jax.random.key(0), shape, RANK, lags=LAGS)
        Y = np.asarray(simulate.tar(jax.random.key(1), truth, T))
    one, several = (Mesh(np.array(jax.devices()[:count]), ("d",)) for count in (1, DEVICES))

    def distance(tol: float) -> float:
        plain = cpjax.fit_tar(Y, RANK, lags=LAGS, tol=tol)
        with jax.set_mesh(several):
            sharded = cpjax.fit_tar(Y, RANK, lags=LAGS, tol=tol)
        return float(cpjax.distance(plain.coef, sharded.coef))

    whole, part = bytes_per_device(Y, one), bytes_per_device(Y, several)
    return {
        "series": " x ".join(map(str, shape)),
        "T": T,
        "devices": DEVICES,
        "coefficient_norm": float(core.norm(jax.device_get(truth))),
        "distance_default_tol": distance(1e-6),
        "distance_tol_1e-12": distance(1e-12),
        "one_device_mb": whole / 1e6,
        "each_device_mb": part / 1e6,
        "share": part / whole,
    }


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_sharding.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    size = ((16, 12, 12), 98) if args.quick else ((32, 24, 20), 322)
    row, _ = benchmarking.with_peak_memory(measure, *size)
    benchmarking.publish(pd.DataFrame([row]), "benchmark_sharding", args)


if __name__ == "__main__":
    main()
