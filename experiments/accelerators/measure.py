"""Compile one program for one kind of chip, and print a line of JSON for each of its parts.

`isolation.run` starts this in a process of its own, since a compiler may abort.
"""

import json
import math
import os
import sys

from experiments.accelerators import hlo, isolation

# An H100 SXM with 80 GB, as XLA describes a device.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  clock_rate_ghz: 1.98
  core_count: 132
  fpus_per_core: 128
  device_memory_size: 85000000000
  memory_bandwidth: 3350000000000
  l2_cache_size: 52428800
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_core_limit: 2048
  threads_per_block_limit: 1024
  threads_per_warp: 32
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


def main(name: str, chip: str) -> None:
    """`chip` is `"tpu"`, for four v5e chips of 16 GB, or `"gpu"`, for one H100."""
    isolation.require_isolation()
    import jax
    from jax.experimental.topologies import get_topology_desc

    from experiments.accelerators.programs import PROGRAMS

    if chip == "tpu":
        topology = get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    for part, lowered in PROGRAMS[name](topology.devices):
        began = _processor_seconds()
        compiled = lowered.compile()
        seconds, usage = _processor_seconds() - began, compiled.memory_analysis()
        assert usage is not None
        # Counted from the shapes, since a TPU's own account of the arguments includes its padding.
        given = sum(
            math.prod(each.shape) * each.dtype.itemsize
            for each in jax.tree.leaves(lowered.args_info)
        )
        found = {"jax": jax.__version__, "part": part, "seconds": round(seconds)}
        found |= {"working_bytes": usage.temp_size_in_bytes, "argument_bytes": given}
        if chip == "gpu":
            module = hlo.Module(compiled.as_text() or "")
            found["serial"] = module.serial_factorisations()
            if name == "sweep":
                found |= module.innermost_turn()._asdict()
        print(json.dumps(found), flush=True)


def _processor_seconds() -> float:
    """With those of child processes, such as the GPU's assembler."""
    return sum(os.times()[:4])


if __name__ == "__main__":
    main(*sys.argv[1:])
