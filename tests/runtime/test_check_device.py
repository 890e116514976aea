"""The command that checks a device. A draw stands for the fit, which other tests cover."""

import jax
import jax.numpy as jnp
import pytest

from cpjax import check_device


@pytest.mark.parametrize(("fault", "status"), [(0.0, 0), (0.5, 1), (jnp.nan, 1)])
def test_a_device_passes_only_with_the_cpus_estimates(monkeypatch, capsys, fault, status):
    def replicate(key, **design):
        weights = jax.random.uniform(key, (1,), jnp.float32).astype(float)
        weights += fault if weights.dtype == jnp.float32 else 0
        return {"weights": weights, "factors": jnp.ones((2, 1, 1)), "error": 1.0, "status": 0}

    monkeypatch.setattr(check_device, "_replicate", replicate)
    assert check_device.main(["--replications", "70"]) == status
    printed = capsys.readouterr().out
    assert f"loop: {0 if status else 32} of 32" in printed and "Converged: 70 of 70" in printed
    assert "Replications a second" in printed and "no accelerator" in printed


def test_the_real_replication_gives_what_is_compared():
    found = jax.eval_shape(lambda: check_device._replicate(jax.random.key(0), (3, 3), 2, 20))
    assert (found["weights"].shape, found["factors"].shape) == ((2,), (4, 3, 2))
