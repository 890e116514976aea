"""A digest of how each output of a traced program is computed.

It covers every operation that the output depends on, and the value of every constant, at any
depth. It does not depend on names, on other outputs, or on how replications are batched.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.extend import core

from cpjax import version

OPAQUE = "?"
"""Starts the digest of a value that passes through a Python callback, whose work is hidden."""


def fingerprints(program: core.ClosedJaxpr, inputs: Sequence[str]) -> list[str]:
    """One digest for each output, given a text that stands for each input."""
    # The same operations can give other numbers in another release, or with the other generator.
    setup = version.__version__, jax.__version__, str(jax.threefry_partitionable.value)
    return [_digest(*setup, output) for output in _Reader().outputs(program, inputs)]


class _Reader:
    def __init__(self) -> None:
        self._inner: dict[int, str] = {}  # A function that is called many times is read once.

    def outputs(self, program: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[str]) -> list[str]:
        closed = program if isinstance(program, core.ClosedJaxpr) else None
        jaxpr = closed.jaxpr if closed else program
        known = {x: _digest(str(i), _type(x)) for i, x in enumerate(jaxpr.constvars)}
        known |= zip(jaxpr.constvars, map(_constant, closed.consts if closed else ()), strict=False)
        known |= {x: _digest(name, _type(x)) for x, name in zip(jaxpr.invars, inputs, strict=True)}
        writes = ""  # What a mutable array holds depends on all that has been done to any.

        def read(x: core.Var | core.Literal) -> str:
            return _digest(_constant(x.val), _type(x)) if isinstance(x, core.Literal) else known[x]

        for equation in jaxpr.eqns:
            name, options = equation.primitive.name, dict(equation.params)
            options.pop("name", None)
            name = OPAQUE + name if "callback" in name else name
            found = _digest(name, self._option(options), *map(read, equation.invars))
            if any(_type(x).startswith("Ref") for x in equation.invars):
                found = writes = _digest(writes, found)
            known |= {x: _digest(found, str(i), _type(x)) for i, x in enumerate(equation.outvars)}
        return [_digest(read(x), writes) for x in jaxpr.outvars] or [writes]

    def _option(self, value: object) -> str:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            if id(value) not in self._inner:
                inputs = [f"argument {i}" for i in range(len(value.invars))]
                self._inner[id(value)] = _digest(*self.outputs(value, inputs))
            return self._inner[id(value)]
        if isinstance(value, Mapping):
            return _digest(*sorted(map(self._option, value.items())))
        if isinstance(value, set | frozenset):
            return _digest(*sorted(map(self._option, value)))
        if isinstance(value, tuple | list):
            return _digest(*map(self._option, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _constant(value)
        if callable(value):
            return "a function"  # A rule for derivatives or batches, or a kernel of the library.
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _constant(value: object) -> str:
    if isinstance(value, jax.Ref):
        value = value[...]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return _digest(array.dtype.name, str(array.shape), hashlib.sha256(array.tobytes()).hexdigest())


def _type(x: core.Var | core.Literal) -> str:
    return x.aval.str_short()


def _digest(*parts: str) -> str:
    opaque = any(part.startswith(OPAQUE) for part in parts)
    return OPAQUE * opaque + hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]
