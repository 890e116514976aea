"""Batches as large as a device's memory allows.

A batch starts at its largest useful size. It shrinks when XLA's account of the compiled program
is over the budget, and when the compiler or the device refuses it. A TPU's compiler refuses a
program that does not fit, so there the account cannot be read first.
"""

import contextvars
import math
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from cpjax.checks import warn
from cpjax.core.devices import local_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_BUDGET = 2 * 2**30
# Sixteen times the batch takes under twice the steps, so an accelerator gets a large one. On a CPU
# the time per fit doubles once a batch outgrows the cache.
_LARGEST, _LARGEST_ON_CPU = 1024, 64
_MARGIN = 0.9  # Memory is not quite linear in the size, and each miss costs a compilation.
_REFUSAL = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)
_REPORTED_NEED = re.compile(r"(?:used |temporaries \()([\d.]+)([KMGT])", re.IGNORECASE)

_sizing: contextvars.ContextVar["BatchSize | None"] = contextvars.ContextVar("sizing", default=None)


class _OverBudgetError(Exception):
    """A program that was compiled for several members needs more than the budget."""


def default_budget(device: jax.Device) -> int:
    """Bytes of working arrays: half of an accelerator's memory, and 2 GiB on a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit", 2 * _CPU_BUDGET) // 2


def largest_batch(count: int, device: jax.Device | None = None) -> int:
    """The size that runs `count` members in the fewest even batches that suit the device."""
    on_cpu = (device or local_devices()[0]).platform == "cpu"
    return math.ceil(count / math.ceil(count / (_LARGEST_ON_CPU if on_cpu else _LARGEST)))


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """XLA's account of one call on one device: its arguments, results and working arrays."""
    if (usage := compiled.memory_analysis()) is None:
        return 0
    held = usage.argument_size_in_bytes + usage.output_size_in_bytes - usage.alias_size_in_bytes
    return held + usage.temp_size_in_bytes


def is_sizing() -> bool:
    """Whether the caller runs under `BatchSize.attempt`."""
    return _sizing.get() is not None


def check_memory(compiled: jax.stages.Compiled) -> None:
    """Under `BatchSize.attempt`, start again with fewer members if `compiled` is over budget."""
    if (batch := _sizing.get()) is not None:
        batch.needed = max(batch.needed, bytes_needed(compiled))
        if batch.needed > batch.budget and batch.size > 1:
            raise _OverBudgetError


class BatchSize:
    """How many members run in one call. It only ever shrinks.

    Args:
        most: The size to try first.
        member: What messages call one member, such as `"fit"`.
        budget: Bytes per device, by default `default_budget`. With `math.inf`, only a refusal
            shrinks the batch.
        member_bytes: What each member is known to need, such as its data. It spares the attempts
            that cannot succeed.

    Attributes:
        size: The present size.
        needed: The bytes of the largest program that was checked at that size.
    """

    def __init__(
        self, most: int, member: str, budget: float | None = None, member_bytes: int = 0
    ) -> None:
        self.budget = default_budget(local_devices()[0]) if budget is None else budget
        self.size = max(1, int(min(most, self.budget / max(member_bytes, 1))))
        self.needed, self._member, self._warned = 0, member, False
        self._measured = 0, 0  # The last size that was over the budget, and its bytes.

    def attempt(self, run: Callable[[int], Result]) -> Result:
        """`run(size)`, again at smaller sizes until it fits. `run` calls `check_memory`.

        Raises:
            MemoryError: If the device has no room for one member.
        """
        while True:
            token = _sizing.set(self)
            try:
                found = run(self.size)
            except _OverBudgetError:
                self.size = self._size_within_budget()
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not (isinstance(error, MemoryError) or _REFUSAL.search(str(error))):
                    raise
                self.size = self._size_after_refusal(error)
            else:
                self._warn_if_over_budget()
                return found
            finally:
                _sizing.reset(token)
            self.needed = 0

    def map(
        self, run: Callable[[Sequence[Item], int], Sequence[Result]], items: Sequence[Item]
    ) -> list[Result]:
        """One result for each item, from calls of `run(at most size items, size)`."""
        found: list[Result] = []

        def run_next(size: int) -> Sequence[Result]:
            return run(items[len(found) : len(found) + size], size)

        while len(found) < len(items):
            found.extend(self.attempt(run_next))
        return found

    def _size_within_budget(self) -> int:
        """By the line through the last two accounts, since some memory serves all members."""
        (size, needed), self._measured = self._measured, (self.size, self.needed)
        each = (self.needed - needed) / (self.size - size)
        if each <= 0:
            return 1
        return max(1, int(_MARGIN * (self.size - (self.needed - self.budget) / each)))

    def _size_after_refusal(self, error: Exception) -> int:
        """Half, or less if the refusal says how much was needed."""
        if self.size == 1:
            raise MemoryError(
                f"One {self._member} alone does not fit in the device's memory. Use fewer rows or "
                "series, a lower rank or float32, or run it where there is more memory, such as "
                "under jax.default_device('cpu'). The refusal was: " + str(error).partition("\n")[0]
            ) from error
        share = 0.5
        if reported := _REPORTED_NEED.search(str(error)):
            needed = float(reported[1]) * 1024 ** (1 + "KMGT".index(reported[2].upper()))
            share = min(share, _MARGIN * self.budget / max(needed, 1))
        return max(1, math.floor(share * self.size))

    def _warn_if_over_budget(self) -> None:
        if self.needed > self.budget and not self._warned:
            self._warned = True
            warn(
                RuntimeWarning,
                f"One {self._member} needs {self.needed:,} bytes, and the budget for memory is "
                f"{int(self.budget):,}. They will run one at a time, over the budget.",
            )
