"""The demo and the studies, as a GPU or a TPU would be asked to run them."""

import functools

import jax
import numpy as np
import pytest

from experiments import study2_tucker
from experiments.simulation import runner, studies
from experiments.simulation.designs import Design, fit_errors, predictions

SPARSE = Design(3, 2, levels=(2,), order=2)
SAMPLE = {"design": SPARSE, "T": 20, "length": 24}
REPLICATIONS = {
    "fits": functools.partial(fit_errors, **SAMPLE),
    "lasso start": functools.partial(fit_errors, **SAMPLE, init="lasso"),
    "tucker": functools.partial(study2_tucker.compare, **SAMPLE, yardstick=False),
    "theory": functools.partial(predictions, design=SPARSE, T=(20, 24), finite_sample=True),
}


@pytest.mark.parametrize("name", REPLICATIONS)
def test_a_batch_of_replications_lowers_in_float32(name):
    batch = jax.vmap(lambda key, dgp, s: REPLICATIONS[name](key, dgp=dgp, s=s), (0, None, None))
    traced = jax.jit(batch).trace(jax.random.split(jax.random.key(0), 4), np.int32(1), np.int32(2))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not [x for x in ("callback", "lapack", "geev", "xf64>", "<f64>") if x in text]
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and not [x for x in products if "f32" in x and "HIGHEST" not in x]


@pytest.mark.parametrize(
    ("backend", "flags", "vectorize"),
    [("cpu", ["--vectorize", "--dtype", "float32"], True), ("tpu", [], None)],
)
def test_the_switches_reach_the_study(monkeypatch, backend, flags, vectorize):
    def replicate(key, design, dgp, s, T, length):
        return {"draw": jax.random.normal(key)}

    study, seen = runner.cpjax.study, {}
    monkeypatch.setattr(runner.cpjax, "study", lambda *x, **o: seen.update(o) or study(*x, **o))
    with monkeypatch.context() as device:
        device.setattr(jax, "default_backend", lambda: backend)
        chosen = studies.runner(studies.parser(None, 4).parse_args(["--quick", *flags]))
    assert chosen.run(replicate, SPARSE, [2], [20])["draw"].dtype == np.float32
    assert seen["vectorize"] is vectorize
