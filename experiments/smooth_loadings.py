"""What `Smooth` gains when the true loadings are smooth, and what it costs when they are not.

Each penalty is chosen by its error on the last quarter of the rows, and then fitted to all.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cpjax import core, simulate
from cpjax.constraints import Smooth

SHAPE, ORDERED, WEIGHTS, T = (30, 4, 24, 3), (0, 2), (3.0, 2.0), 120
# Each method's pairs of a ridge and a strength.
GRIDS = {
    "plain": [(0.0, 0.0)],
    "ridge": [(ridge, 0.0) for ridge in (0.0, 1.0, 3.0, 10.0, 30.0)],
    "smooth": [(0.0, strength) for strength in (0.0, 1e1, 1e2, 1e3, 1e4, 1e5)],
}


def draw_truth(rng: np.random.Generator, smooth: bool) -> core.CP:
    """Gaussian loadings. Smooth ones mix the first four cosines along each ordered mode."""
    factors = [rng.normal(size=(dim, len(WEIGHTS))) for dim in SHAPE]
    for mode in ORDERED if smooth else ():
        waves = np.cos(np.outer(np.linspace(0, np.pi, SHAPE[mode]), range(4)))
        factors[mode] = waves @ factors[mode][:4]
    return core.CP(np.array(WEIGHTS), tuple(f / np.linalg.norm(f, axis=0) for f in factors))


@jax.jit
def fit(
    X: jax.Array, Y: jax.Array, used: int, ridge: float, strength: float
) -> tuple[core.CP, jax.Array]:
    """The fit to the first `used` rows, and its squared error on the others."""
    rows, constraints = jnp.arange(T) < used, dict.fromkeys(ORDERED, Smooth(strength))
    found = core.fit(
        jax.random.key(0), X, Y, len(WEIGHTS), constraints=constraints, ridge=ridge, rows=rows
    )
    squares = jnp.sum((Y - found.intercept - core.predict(found.coef, X)) ** 2, axis=(1, 2))
    return found.coef, jnp.sum(squares, where=~rows)


def replicate(seed: int, smooth: bool) -> dict[str, float]:
    """Each method's distance from the truth, on one sample."""
    truth, errors = draw_truth(np.random.default_rng(seed), smooth), {}
    X, Y = simulate.regression(jax.random.key(seed), truth, jnp.zeros(SHAPE[2:]), T)
    for method, grid in GRIDS.items():
        scores = [float(fit(X, Y, 3 * T // 4, *pair)[1]) for pair in grid]
        coef = fit(X, Y, T, *grid[np.argmin(scores)])[0]
        errors[method] = float(np.linalg.norm(coef.to_dense() - truth.to_dense()))
    return errors


def main(arguments: list[str] | None = None) -> None:
    """Print and write `smooth_loadings.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args, rows = parser.parse_args(arguments), {}
    for name, smooth in (("smooth", True), ("rough", False)):
        with jax.enable_x64(True):
            runs = pd.DataFrame([replicate(seed, smooth) for seed in range(args.replications)])
        ratios = runs["smooth"] / runs["plain"]
        spread = {"least ratio": ratios.min(), "greatest ratio": ratios.max()}
        rows[name] = {**runs.median(), **spread, "replications": len(runs)}
    table = pd.DataFrame(rows).T.rename_axis("truth")
    print(table.round(3))
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "smooth_loadings.csv", float_format="%.4g")


if __name__ == "__main__":
    main()
