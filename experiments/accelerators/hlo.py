"""What a GPU's program asks of the host, read from the compiler's final text.

The host launches each kernel. It also waits for the device to learn which branch to take, and
whether a loop of unknown length goes on. XLA can replay runs of kernels as CUDA graphs, so the
launches are an upper bound. A call of a library, such as cuSOLVER, counts as one.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?(%\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?[\]})]) ([a-z][a-z-]*)\((.*)")
_LAUNCH_NOTHING = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("after-all", "add-dependency", "opt-barrier", "async-done", "copy-done"),
}
_ALWAYS_SERIAL = {"gesvd", "gesvdp", "orgqr", "ormqr", "geev"}
_WIDEST_BATCHED_SVD = 32


class Cost(NamedTuple):
    """Kernels that the host launches, and the times that it waits for the device."""

    launches: int
    waits: int


class _Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str

    def called(self, *attributes: str) -> list[str]:
        found = re.findall(rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*|%[\w.-]+)", self.rest)
        return re.findall(r"%[\w.-]+", " ".join(found))

    def turns(self) -> int | None:
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return int(known[1]) if known else None


class Module:
    """A compiled program's text, as lists of instructions by computation."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[_Instruction]] = {}
        current: list[_Instruction] = []
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self._computations["entry" if header[1] else header[2]] = []
            elif instruction := _INSTRUCTION.match(line):
                current.append(_Instruction(*instruction.groups()))

    def innermost_turn(self) -> Cost:
        """One turn of the main loop: the deepest open one with over half its parent's launches.

        In a batch of descents that is a sweep, inside the loop that refills the pool.
        """
        loop = max(self._open_loops("entry"), key=self._cost)
        while inner := [
            each
            for each in self._open_loops(*loop.called("body"))
            if 2 * self._cost(each).launches > self._cost(loop).launches
        ]:
            loop = inner[0]
        return self._cost(loop)

    def serial_factorisations(self) -> list[str]:
        """The calls in which jaxlib factorises a batch one matrix at a time, with their shapes."""
        found = set()
        for instructions in self._computations.values():
            for shape, _, rest in instructions:
                target = re.search(r'custom_call_target="cu(?:solver|hybrid)_(\w+?)(_ffi)?"', rest)
                sides = re.search(r"\[(\d+(?:,\d+)+)\]", shape)
                if target and sides:
                    *batch, rows, columns = map(int, sides[1].split(","))
                    wide = target[1] == "gesvdj" and max(rows, columns) > _WIDEST_BATCHED_SVD
                    serial = wide or target[1] in _ALWAYS_SERIAL or target[1].startswith("eig")
                    if serial and math.prod(batch) > 1:
                        found.add(f"{target[1]} of {math.prod(batch)} x ({rows} x {columns})")
        return sorted(found)

    def _open_loops(self, name: str) -> Iterator[_Instruction]:
        for instruction in self._computations[name]:
            if instruction.operation == "while" and instruction.turns() is None:
                yield instruction
            elif instruction.operation in ("call", "conditional"):
                for called in instruction.called("to_apply", r"\w+_computations?"):
                    yield from self._open_loops(called)

    def _cost(self, instruction: _Instruction) -> Cost:
        """A branch costs as much as its dearest side, and an open loop as one turn."""
        match instruction.operation:
            case "call":
                return self._total(*instruction.called("to_apply"))
            case "conditional":
                launches, waits = max(map(self._total, instruction.called(r"\w+_computations?")))
                return Cost(launches, waits + 1)
            case "while" if (turns := instruction.turns()) is not None:
                launches, waits = self._total(*instruction.called("body"))
                return Cost(turns * launches, turns * waits)
            case "while":
                launches, waits = self._total(*instruction.called("body", "condition"))
                return Cost(launches, waits + 1)
        return Cost(int(instruction.operation not in _LAUNCH_NOTHING), 0)

    def _total(self, *names: str) -> Cost:
        costs = [self._cost(each) for name in names for each in self._computations[name]]
        return Cost(sum(cost.launches for cost in costs), sum(cost.waits for cost in costs))
