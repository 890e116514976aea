"""What a batch asks of a GPU. It only lowers, so no plugin is needed."""

import re

import jax
import numpy as np
import pytest
from jax.extend.mlir.passmanager import PassManager

import theory

CASES = {
    "kappas": lambda dense: (theory.ma_kappas, np.ones((2, 40, 40))),
    "ranks": lambda dense: (theory.identifiability, dense.random_coef(0, (40, 3, 3), 12)),
    "matrix": lambda dense: (
        lambda coef: theory.expected_error(coef, 50, response_order=1),
        dense.random_coef(0, (4, 5), 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_no_factorisation_takes_a_batch_member_by_member(dense, x64, name):
    function, argument = CASES[name](dense)
    batch = jax.tree.map(lambda x: np.stack([x, x]), argument)
    lowered = jax.jit(jax.vmap(function)).trace(batch).lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir()
    # A QR lowers with its Q, which the compiler drops if nothing uses it.
    with module.context:
        PassManager.parse("builtin.module(inline,canonicalize,symbol-dce)").run(module.operation)
    solvers = set(re.findall(r"@cusolver_([a-z]+)", str(module)))
    assert solvers and solvers <= {"geqrf", "getrf", "potrf", "syevd"}
