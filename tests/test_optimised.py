"""The other tests compile without optimisation. Users do not, and XLA then rewrites arithmetic."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpjax

CHILD = """
import ast, sys, numpy as np, cpjax
for name, Y in np.load("samples.npz").items():
    cpjax.fit_tar(Y, 2, **ast.literal_eval(sys.argv[1])).save(name)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
@pytest.mark.parametrize("options", [{}, {"noise": "diagonal"}], ids=["paper", "joint"])
def test_fits_with_the_usual_optimisation_agree(options, tmp_path):
    rng = np.random.default_rng(0)
    loadings = tuple(np.linalg.qr(rng.normal(size=(dim, 2)))[0] for dim in (3, 4))
    B, Y = cpjax.CP(np.array([0.95, -0.9]), loadings * 2).to_dense(), rng.normal(size=(49, 3, 4))
    for t in range(1, 49):
        Y[t] += np.tensordot(B, Y[t - 1])
    samples = {"plain": Y, "tiny": 1e-12 * Y, "shifted": Y + 1e6, "constant": np.ones_like(Y)}
    np.savez(tmp_path / "samples.npz", **samples)

    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    env["PYTHONPATH"] = os.path.dirname(cpjax.__path__[0])
    command = [sys.executable, "-W", "ignore", "-c", CHILD, repr(options | {"tol": 1e-12})]
    subprocess.run(command, cwd=tmp_path, env=env, check=True, timeout=600)

    for name, sample in samples.items():
        found, expected = (
            cpjax.load(tmp_path / name),
            cpjax.fit_tar(sample, 2, tol=1e-12, **options),
        )
        assert found.converged, name
        assert_allclose(found.residuals, expected.residuals, 0, 1e-4 * sample.std(), err_msg=name)
