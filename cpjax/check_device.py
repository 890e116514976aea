"""Check a batch of fits on this machine's devices against the CPU, and time it.

Each replication draws a p x p x p autoregression of rank 3 and fits it. They run side by side on
all of JAX's default devices, as in `cpjax.monte_carlo`. The first few also run one by one on the
CPU in float64, and the estimates are compared.
"""

import argparse
import functools
import sys
import time
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from cpjax import core, simulate
from cpjax.core import CP, Status
from cpjax.core.devices import local_devices
from cpjax.models.algebra import distance
from cpjax.montecarlo import monte_carlo
from cpjax.montecarlo.program import Outputs, Plan, Program, Replicate
from cpjax.runtime.memory import default_budget

_COMPARED = 32
# Two estimates agree if they differ by less than this share of the error of the CPU's.
_TOLERANCE = 0.1
# Rounding can now and then lead a fit to another local minimum, so not all must agree.
_LEAST_AGREEMENT = 0.9


def main(arguments: list[str] | None = None) -> int:
    """The exit status: 0 if the devices agree with the CPU, and 1 if not."""
    args, devices = _parse(arguments), tuple(local_devices())
    try:
        cpu = jax.local_devices(backend="cpu")[:1]
    except RuntimeError:
        sys.exit("JAX has no CPU to compare with: add it to JAX_PLATFORMS, as in 'cuda,cpu'.")
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}, in {args.dtype}")
    if devices[0].platform == "cpu":
        print("JAX is using no accelerator. For one, install cpjax[cuda] or cpjax[tpu].")
    replicate = functools.partial(_replicate, shape=(args.p,) * 3, rank=args.rank, rows=args.rows)
    found = _timed_batches(replicate, args.replications, args.dtype, devices)
    print(f"Converged: {np.sum(found['status'] == Status.CONVERGED)} of {args.replications}")
    with jax.default_device(cpu[0]):
        runs = monte_carlo(replicate, min(_COMPARED, args.replications), progress=False)
    gaps = _relative_gaps(found, {str(name): x.values for name, x in runs.items()})
    agreeing = np.sum(gaps < _TOLERANCE)
    print(
        f"Agree with the CPU's float64 loop: {agreeing} of {len(gaps)}. The median gap is "
        f"{np.median(gaps):.1e} of the estimation error."
    )
    passed = agreeing >= _LEAST_AGREEMENT * len(gaps)
    print("PASSED" if passed else "FAILED: do not rely on this device in this precision.")
    return int(not passed)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"{text!r} is not an integer of 1 or more")
        return int(text)

    parser = argparse.ArgumentParser("cpjax-check-device", description=__doc__)
    parser.add_argument("--replications", type=count, default=1024)
    parser.add_argument("--p", type=count, default=10, help="the length of each mode")
    parser.add_argument("--rank", type=count, default=3)
    parser.add_argument("--rows", type=count, default=120, help="the sample size T")
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    return parser.parse_args(arguments)


def _replicate(key: Array, shape: tuple[int, ...], rank: int, rows: int) -> dict[str, Array]:
    truth_key, data_key, fit_key = jax.random.split(key, 3)
    truth = simulate.tar_coefficient(truth_key, shape, rank)
    fit = core.fit_tar(fit_key, simulate.tar(data_key, truth, rows + 1), rank)
    return {
        "weights": fit.coef.weights,
        "factors": jax.numpy.stack(fit.coef.factors),
        "error": core.distance(fit.coef, truth),
        "status": fit.status,
    }


def _timed_batches(
    replicate: Replicate, count: int, dtype: str, devices: tuple[jax.Device, ...]
) -> Outputs:
    """A study's own program, whose compilation is timed apart from its runs."""
    plan = Plan(
        seed=0,
        replications=count,
        x64=dtype == "float64",
        devices=devices,
        vectorize=True,
        workers=1,
        memory=default_budget(devices[0]),
        chunk_size=None,
    )
    began = time.perf_counter()
    program = Program(replicate, {}, {}, plan)
    program.compile()
    size = program.size * len(devices)
    batches = np.split(np.arange(count), range(size, count, size))
    program.run(batches[0], {})  # A device loads its kernels in the first call.
    print(f"Compiled and warmed up in {time.perf_counter() - began:.0f} s, {size} to a batch")
    began = time.perf_counter()
    found = [program.run(batch, {}) for batch in batches]
    print(f"Replications a second: {count / (time.perf_counter() - began):.1f}")
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _relative_gaps(
    found: Mapping[str, np.ndarray], reference: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Each distance between the two estimates, over the reference's distance from the truth."""
    gaps = np.full(len(reference["error"]), np.inf)
    for i in range(len(gaps)):
        pair = [CP(side["weights"][i], tuple(side["factors"][i])) for side in (found, reference)]
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(pair)):
            gaps[i] = distance(*pair) / reference["error"][i]
    return gaps


if __name__ == "__main__":
    sys.exit(main())
