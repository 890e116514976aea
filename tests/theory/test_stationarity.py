import jax
import numpy as np
import pytest

import theory


def test_companion_and_moving_average_match_dense_algebra(dense):
    coef = dense.random_tar(0, (2, 2), 3, 3)
    companion = dense.companion(coef)
    np.testing.assert_allclose(theory.companion_matrix(coef), companion, atol=1e-12)
    moduli = np.sort(np.abs(np.linalg.eigvals(companion)))[::-1]
    np.testing.assert_allclose(np.abs(theory.companion_eigenvalues(coef)), moduli[:9], atol=1e-8)
    powers = [np.linalg.matrix_power(companion, j)[:4, :4] for j in range(6)]
    np.testing.assert_allclose(theory.ma_coefficients(coef, 6).to_dense(), powers, atol=1e-10)


def test_results_are_float64_without_x64(dense):
    radius = theory.spectral_radius(dense.random_tar(0, (3, 4), 2, target=1 - 1e-10))
    assert type(radius) is float and 1 - radius == pytest.approx(1e-10, rel=1e-2)


def test_a_huge_dense_matrix_is_refused(dense):
    with pytest.raises(ValueError, match="above the limit of 5000"):
        theory.companion_matrix(dense.random_coef(0, (100,) * 4, 2))


def test_a_missing_cpu_back_end_is_not_needed(dense, monkeypatch):
    # As under JAX_PLATFORMS=cuda, where asking for the CPU by name fails.
    def without_cpu(find):
        def devices(backend=None):
            if backend == "cpu":
                raise RuntimeError("Unknown backend cpu")
            return find()

        return devices

    default_device = jax.default_device
    monkeypatch.setattr(jax, "local_devices", without_cpu(jax.local_devices))
    monkeypatch.setattr(jax, "devices", without_cpu(jax.devices))
    monkeypatch.setattr(
        jax, "default_device", lambda x: jax.devices(x) if x == "cpu" else default_device(x)
    )
    assert theory.spectral_radius(dense.random_tar(0, (3, 4), 2)) == pytest.approx(0.8, rel=1e-9)
