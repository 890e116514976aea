"""Compile the library's programs for a TPU v5e and an H100. Nothing is run on either.

For each program it prints the compiler's processor seconds, the working memory on one chip, and
that memory over the bytes of X and Y. For the GPU it adds a sweep's launches and waits, and any
factorisation that takes a batch's members one at a time. It fails if a program does not compile,
or passes a limit.
"""

import argparse
import json
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from experiments.accelerators import isolation

CHIPS = ("gpu", "tpu")
# Those of `programs.PROGRAMS`. This process imports no JAX, whatever is installed beside it.
BATCHES = ("sweep", "dense-64", "dense-1024", "sparse-64", "sparse-1024", "long-1024")
NAMES = (*BATCHES, "study", "theory", "joint", "staged", "sharded")
SHORT = ("sweep", "gpu")

_MOST_LAUNCHES, _MOST_WAITS = 150, 2
_MOST_MEMORY = {"gpu": 2.5, "tpu": 4.0}  # Over X and Y, for the batches of 1,024.
_ROW = "{:<24}{:<6}{:<8}{:>8}{:>12}{:>11}{:>10}{:>7}"


class Measured(NamedTuple):
    """One compiled program, or one part of it."""

    jax: str
    part: str
    seconds: int
    working_bytes: int
    argument_bytes: int
    serial: tuple[str, ...] = ()
    launches: int | None = None
    waits: int | None = None

    @property
    def memory(self) -> float:
        """The working memory over that of the arguments."""
        return self.working_bytes / self.argument_bytes


def faults(name: str, chip: str, found: Measured) -> Iterator[str]:
    """The limits that a compiled program passes."""
    if name.endswith("-1024") and found.memory > (most := _MOST_MEMORY[chip]):
        yield f"working memory is {found.memory:.2f} times X and Y, above {most}"
    if (found.launches or 0) > _MOST_LAUNCHES:
        yield f"a sweep has {found.launches} launches, above {_MOST_LAUNCHES}"
    if (found.waits or 0) > _MOST_WAITS:
        yield f"a sweep has {found.waits} waits, above {_MOST_WAITS}"
    for call in found.serial:
        yield f"{call} runs one matrix at a time"


def check(name: str, chip: str, environment: Path) -> Iterator[str]:
    """Compile one program and print its rows. Yields its faults."""
    ended = isolation.run(environment, ["-m", "experiments.accelerators.measure", name, chip])
    parts = [Measured(**json.loads(x)) for x in ended.stdout.splitlines() if x.startswith("{")]
    for found in parts:
        memory = f"{found.working_bytes / 1e6:.1f}", f"{found.memory:.2f}" * (name in BATCHES)
        counts = ("" if count is None else count for count in (found.launches, found.waits))
        row = f"{name} {found.part}", chip, found.jax, found.seconds, *memory, *counts
        print(_ROW.format(*row).rstrip(), flush=True)
        yield from faults(name, chip, found)
    if ended.returncode or not parts:
        print(ended.stderr[-3000:], file=sys.stderr)
        if ended.returncode < 0:
            yield f"the compiler's process died of {signal.Signals(-ended.returncode).name}"
        else:
            yield "it did not compile"


def main(arguments: list[str] | None = None) -> int:
    """The exit status: 0, 1 for a fault, or 2 where the compilers cannot run."""
    parser = argparse.ArgumentParser("python -m experiments.accelerators", description=__doc__)
    parser.add_argument("--programs", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--chips", nargs="+", choices=CHIPS, default=CHIPS)
    parser.add_argument(
        "--short", action="store_true", help="CI's part, which passes where it cannot run"
    )
    parser.add_argument(
        "--environment", type=Path, help="a virtual environment that already has the compilers"
    )
    args = parser.parse_args(arguments)
    if args.environment and not (args.environment / "bin" / "python").exists():
        parser.error(f"{args.environment} has no bin/python: pass a virtual environment")
    pairs = [(name, chip) for chip in args.chips for name in args.programs]
    pairs = [x for x in pairs if x != ("sharded", "gpu") and (x == SHORT or not args.short)]
    if not pairs:
        parser.error("nothing is left to compile: `sharded` is for the TPU alone")
    own = isolation.ROOT / ".venv-compilers-{}.{}".format(*sys.version_info)
    try:
        isolation.without_network()
        if args.environment is None:
            isolation.build(own)
    except isolation.UnavailableError as reason:
        print(f"Nothing was compiled for a GPU or a TPU. The compilers cannot run: {reason}.")
        return 0 if args.short else 2
    header = "program", "chip", "JAX", "seconds", "working MB", "over X, Y", "launches", "waits"
    print(_ROW.format(*header), flush=True)
    failed = 0
    for name, chip in pairs:
        found = list(check(name, chip, args.environment or own))
        failed += bool(found)
        for fault in found:
            print(f"FAILED {name} on the {chip.upper()}: {fault}", flush=True)
    print(f"{len(pairs) - failed} of {len(pairs)} compiled within the limits. None was run.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
