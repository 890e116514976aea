"""What every public pure function promises, under strict promotion of dtypes and of ranks.

A case is a function whose parameters name entries of `inputs`. Its name is that of the function
that it calls, and then any variant.
"""

import inspect
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import theory
from cpjax import CP, core, simulate
from cpjax.constraints import Smooth
from cpjax.core import terms

MODULES = {"core": core, "terms": terms, "simulate": simulate, "theory": theory}
NOT_PURE = {"theory.diagnose"}
NEED_EIG = {"theory.companion_eigenvalues"}
# These only pick entries, or count.
KEEP_INTEGERS = {
    "core.lagged",
    "core.truncate",
    "terms.keep_components",
    "terms.lagged_values",
    "theory.identifiability",
}
SHAPE, LAGS, ROWS = (2, 3), (1, 3), 24
SPEC = terms.Spec(lags=LAGS, own_lags=True)
# A minimum is known only to the root of the machine precision, so it needs a longer step.
STEPS = {"core.fit": 1e-3, "core.fit_tar": 1e-3, "core.solve": 1e-3}
# These are parts of a loop, and would compile hundreds of operations one by one.
UNDER_JIT = {"terms.descend", "terms.init", "terms.resume", "terms.step"}
EXACT = {"tol": 1e-15, "max_sweeps": 300}
FINITE = {"finite_sample": True, "samples": 2}


def inputs(seed):
    """A regression and two autoregressions, each a little different for each seed."""
    rng, nudge = np.random.default_rng(0), np.random.default_rng(seed + 1)

    def normal(*shape):
        return rng.normal(size=shape) + 0.01 * nudge.normal(size=shape)

    def cp(*shape):
        factors = (normal(dim, 2) for dim in shape)
        return CP(0.5 + normal(2) / 20, tuple(f / np.linalg.norm(f, axis=0) for f in factors))

    coef, other, lag_coef, X = (
        cp(*SHAPE * 2),
        cp(*SHAPE * 2),
        cp(*SHAPE * 2, 2),
        normal(ROWS, *SHAPE),
    )
    return {
        "key": jax.random.key(seed),
        "coef": coef,
        "other": other,
        "lag_coef": lag_coef,
        "model": terms.Terms(lag_coef, own=terms.OwnLags(normal(2, *SHAPE) / 10)),
        "X": X,
        "Y": np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])) + normal(ROWS, *SHAPE) / 20,
        "row": normal(*SHAPE),
        "ar": np.tanh(normal(*SHAPE) / 2),
        "variances": np.exp(normal(*SHAPE) / 2),
        "phi": normal(2, 3, 3),
        "ridge": np.array(0.9 + seed / 10),
        "share": np.array(0.3 + seed / 10),
        "T": np.array(50.0 + seed),
    }


def started(Y, model, ridge):
    problem, penalties = terms.prepare(terms.Data(Y), SPEC), terms.Penalties(ridge)
    return terms.init(model, problem, penalties), problem, penalties


DIFFERENTIABLE = {
    "core.canonical": lambda coef: core.canonical(coef),
    "core.distance": lambda coef, other: core.distance(coef, other),
    "core.factor_series": lambda coef, X: core.factor_series(coef, X),
    "core.fit": lambda key, X, Y, ridge: core.fit(key, X, Y, 1, ridge=ridge, **EXACT)[:3],
    "core.fit_tar": lambda key, Y, ridge: core.fit_tar(
        key, Y, 1, lags=2, ridge=ridge, init="random", **EXACT
    )[:3],
    "core.forecast": lambda lag_coef, row, Y: core.forecast(lag_coef, row, Y, 3),
    "core.gram": lambda coef, other: core.gram(coef.factors, other.factors),
    "core.khatri_rao": lambda coef: core.khatri_rao(coef.factors),
    "core.lagged": lambda Y: core.lagged(Y, 2),
    "core.match_components": lambda coef, other: core.match_components(coef, other),
    "core.matricize": lambda coef: core.matricize(coef, 2),
    "core.norm": lambda coef: core.norm(coef),
    "core.normalize": lambda row: core.normalize(row),
    "core.objective": lambda coef, X, Y, ridge: core.objective(coef, X, Y, ridge),
    "core.predict": lambda coef, X: core.predict(coef, X),
    "core.rank_test": lambda key, coef, X, Y, ridge: (
        core.rank_test(key, coef, X, Y, draws=1, ridge=ridge).statistic
    ),
    "core.recovery": lambda coef, other: core.recovery(coef, other),
    "core.solve": lambda coef, X, Y, ridge: core.solve(
        coef, X, Y, sparsity=2, ridge=ridge, **EXACT
    )[:2],
    "core.standard_errors": lambda coef, X, Y, ridge: core.standard_errors(coef, X, Y, ridge=ridge),
    "core.sweep": lambda coef, X, Y, ridge: core.sweep(coef, X, Y, ridge=ridge),
    "core.truncate": lambda row: core.truncate(row, 1),
    "core.update_predictor": lambda coef, X, Y, ridge: core.update_predictor(
        coef, X, Y, sparsity=2, ridge=ridge
    ),
    "core.update_mode": lambda coef, X, Y, ridge: core.update_mode(
        coef, X, Y, 2, Smooth(3.0, order=1), ridge=ridge
    ),
    "core.update_response": lambda coef, X, Y, ridge: core.update_response(
        coef, X, Y, sparsity=2, ridge=ridge
    ),
    "terms.fill": lambda model, Y, row: terms.fill(
        model, LAGS, jnp.where(Y > 1, jnp.nan, Y.astype(row.dtype)), None, row
    ),
    "terms.init": lambda Y, model, ridge: started(Y, model, ridge)[0].loss,
    "terms.keep_components": lambda model: terms.keep_components(model, np.array([True, False])),
    "terms.lagged_values": lambda Y: terms.lagged_values(Y, LAGS),
    "terms.prepare": lambda Y: terms.prepare(terms.Data(Y), SPEC).target,
    "terms.propagate": lambda model, Y, X: terms.propagate(model, LAGS, Y, X),
    "terms.random_terms": lambda key, Y: terms.random_terms(
        key, terms.prepare(terms.Data(Y), SPEC), 2
    ),
    "terms.refresh": lambda Y, model: (
        terms.refresh(
            terms.prepare(terms.Data(Y), SPEC._replace(noise="diagonal")), model
        ).weights.cells
    ),
    "terms.resume": lambda Y, model, ridge: terms.resume(*started(Y, model, ridge)).loss,
    "terms.step": lambda Y, model, ridge: terms.step(*started(Y, model, ridge)).terms[:3],
    "simulate.ar_coefficients": lambda key: simulate.ar_coefficients(key, SHAPE),
    "simulate.coefficient": lambda key: simulate.coefficient(key, SHAPE, 2, sparsity=2),
    "simulate.coefficient, collinear": lambda key, share: simulate.coefficient(
        key, SHAPE, 2, collinearity=share
    ),
    "simulate.garch": lambda key, share: simulate.garch(key, SHAPE, beta=share),
    "simulate.ma_predictors": lambda key, phi: simulate.ma_predictors(key, phi, 4),
    "simulate.response": lambda key, coef, X: simulate.response(key, coef, X),
    "simulate.regression": lambda key, coef, ar, variances: simulate.regression(
        key, coef, ar, 4, noise_cov=variances
    ),
    "simulate.tar": lambda key, lag_coef, variances: simulate.tar(
        key, lag_coef, 4, noise_cov=variances
    ),
    "simulate.tar, with terms": lambda key, model: simulate.tar(key, model, 4, lags=LAGS),
    "simulate.tar_coefficient": lambda key, share: simulate.tar_coefficient(
        key, SHAPE, 2, radius=share
    ),
    "simulate.tar_terms": lambda key, share: simulate.tar_terms(
        key, SHAPE, 2, lags=LAGS, radius=share
    ),
    "simulate.with_gaps": lambda key, Y, share: jnp.nan_to_num(simulate.with_gaps(key, Y, share)),
    "simulate.with_wild_rows": lambda key, Y, share, ridge: simulate.with_wild_rows(
        key, Y, share, ridge
    ),
    "theory.ar_kappas": lambda ar: theory.ar_kappas(ar),
    "theory.companion_eigenvalues": lambda lag_coef: abs(theory.companion_eigenvalues(lag_coef)),
    "theory.companion_matrix": lambda lag_coef: theory.companion_matrix(lag_coef, lags=LAGS),
    "theory.detection_power": lambda T, share, variances: theory.detection_power(
        SHAPE * 2, T, share, response_order=2, noise_cov=variances, sparsity=2
    ),
    "theory.detection_threshold": lambda T, ar: theory.detection_threshold(
        SHAPE * 2, T, response_order=2, ar=ar
    ),
    "theory.error_rate": lambda coef, T, share, variances: theory.error_rate(
        coef, T, (share, 2), response_order=2, noise_cov=variances, sparsity=2
    ),
    "theory.expected_error": lambda coef, T, ar, variances: theory.expected_error(
        coef, T, response_order=2, ar=ar, noise_cov=variances, weighted=True
    ),
    "theory.expected_error, with a ridge": lambda coef, T, X, ridge: theory.expected_error(
        coef, T, response_order=2, X=X, ridge=ridge, sparsity=2
    ),
    "theory.expected_tar_error": lambda lag_coef, T, variances: theory.expected_tar_error(
        lag_coef, T, noise_cov=variances
    ),
    "theory.fit_constant": lambda variances, row: theory.fit_constant(variances, abs(row)),
    "theory.identifiability": lambda coef: theory.identifiability(coef),
    "theory.lasso_rate": lambda coef, T: theory.lasso_rate(coef, T),
    "theory.ma_coefficients": lambda lag_coef: theory.ma_coefficients(lag_coef, 3).to_dense(),
    "theory.ma_kappas": lambda phi: theory.ma_kappas(phi),
    "theory.ma_spectrum": lambda phi: theory.ma_spectrum(phi, points=3),
    "theory.required_rows": lambda coef, share, ar, variances: theory.required_rows(
        coef, share, response_order=2, ar=ar, noise_cov=variances, weighted=True
    ),
    "theory.required_tar_rows": lambda lag_coef, share, variances: theory.required_tar_rows(
        lag_coef, share, noise_cov=variances
    ),
    "theory.shorr_rate": lambda coef, T: theory.shorr_rate(CP(coef.weights, coef.factors[::2]), T),
    "theory.spectral_radius": lambda lag_coef: theory.spectral_radius(lag_coef),
    "theory.spectral_radius, with terms": lambda model: theory.spectral_radius(model, lags=LAGS),
    "theory.tar_covariance": lambda lag_coef, variances: theory.tar_covariance(
        lag_coef, variances, lag=1
    ).to_dense(),
    "theory.tar_error_rate": lambda lag_coef, T, variances: theory.tar_error_rate(
        lag_coef, T, noise_cov=variances
    ),
    "theory.tar_kappas": lambda lag_coef, variances: theory.tar_kappas(lag_coef, variances),
    "theory.tar_spectrum": lambda lag_coef: theory.tar_spectrum(lag_coef, points=3),
    "theory.tucker_rate": lambda coef, T: theory.tucker_rate(coef, T),
}
REFUSING = {
    "core.choose_rank": lambda key, X, Y: core.choose_rank(key, X, Y, 2, draws=19)[1:],
    "terms.descend": lambda Y, model, ridge: terms.descend(*started(Y, model, ridge), 0.0, 2).loss,
    "terms.fit_terms": lambda key, Y, ridge: (
        terms.fit_terms(key, terms.Data(Y), 0, SPEC, terms.Penalties(ridge)).residuals
    ),
    "simulate.regression, heavy tails": lambda key, coef, ar, T: simulate.regression(
        key, coef, ar, 4, df=T / 10
    ),
    "simulate.tar_coefficient, with lags": lambda key, share: simulate.tar_coefficient(
        key, SHAPE, 2, lags=2, radius=share
    ),
    "theory.best_ridge": lambda coef, T: theory.best_ridge(coef, T, response_order=2),
    "theory.best_tar_ridge": lambda coef, T: theory.best_tar_ridge(coef, T),
    "theory.component_variances": lambda coef, T: theory.component_variances(
        coef, T, response_order=2, samples=2
    ),
    "theory.deviation": lambda X, Y: theory.deviation(X, Y, 1, starts=1, sweeps=2)[:2],
    "theory.out_of_sample_error": lambda model, T: theory.out_of_sample_error(
        model, T, response_order=None, samples=2
    ),
    "theory.restricted_eigenvalues": lambda X: [
        found[:2] for found in theory.restricted_eigenvalues(X, 1, sparsity=2, starts=1, sweeps=2)
    ],
    "theory.expected_tar_error, finite": lambda coef, T, key: theory.expected_tar_error(
        coef, T, sparsity=2, key=key, **FINITE
    ),
    "theory.required_rows, finite": lambda coef, share, ar: theory.required_rows(
        coef, share, response_order=2, ar=ar, **FINITE
    ),
}
CASES = DIFFERENTIABLE | REFUSING


@pytest.fixture(autouse=True)
def strict(x64):
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(scope="module", params=CASES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def transformed(name):
    """The case under `jit`, `vmap` and `grad` at once, since compiling is all that this costs.

    From a list of arguments it gives their scores, results and gradients. It may be traced once.
    """
    chex.clear_trace_counter()
    function = chex.assert_max_traces(lambda given: scored(name, given), n=1)
    if name in DIFFERENTIABLE:
        function = jax.value_and_grad(function, has_aux=True, allow_int=True)
    batched = jax.jit(jax.vmap(function))

    def call(members):
        found = batched(jax.tree.map(lambda *x: jnp.stack(x), *members))
        return (*found[0], found[1]) if name in DIFFERENTIABLE else (*found, None)

    return call


def scored(name, given):
    """A sum that reads every number in the result, and the result."""
    found = CASES[name](**given)
    reals = [x.ravel().astype(float) for x in jax.tree.leaves(found) if is_real(x)]
    return sum((np.sin(1 + np.arange(x.size)) @ x for x in reals), jnp.zeros(())), found


def arguments(name, seed=0):
    every = inputs(seed)
    return {part: every[part] for part in inspect.signature(CASES[name]).parameters}


def is_real(leaf):
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def cast(tree, dtype):
    return jax.tree.map(lambda x: x.astype(dtype) if is_real(x) else x, tree)


def moved(given, part, way, step):
    return given | {part: jax.tree.map(lambda x, d: np.asarray(x + step * d), given[part], way)}


def assert_close(found, expected):
    found, expected = (jax.tree.map(lambda x: np.asarray(x, float), t) for t in (found, expected))
    chex.assert_tree_all_finite(found)
    chex.assert_trees_all_equal_shapes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_plain_calls(name, transformed):
    members = [arguments(name, seed) for seed in range(2)]
    function = jax.jit(CASES[name]) if name in UNDER_JIT else CASES[name]
    plain = [function(**given) for given in members]
    assert_close(transformed(members)[1], jax.tree.map(lambda *x: np.stack(x), *plain))


@pytest.mark.slow
def test_the_gradient_is_right_or_raises(name, transformed):
    given, rng = arguments(name), np.random.default_rng(0)
    if name in REFUSING:
        gradient = jax.grad(lambda given: scored(name, given)[0], allow_int=True)
        with pytest.raises((NotImplementedError, ValueError), match=r"derivative|Reverse-mode"):
            jax.eval_shape(gradient, given)
        return
    if given.keys() == {"key"}:
        pytest.skip("A key has no derivative.")
    gradients, step = transformed([given, given])[2], STEPS.get(name, 1e-4)
    for part in sorted(given.keys() - {"key"}):
        way = jax.tree.map(lambda x: rng.normal(size=x.shape), given[part])
        high, low = np.asarray(transformed([moved(given, part, way, h) for h in (step, -step)])[0])
        slopes = jax.tree.map(lambda x, d: np.vdot(np.asarray(x)[0], d), gradients[part], way)
        difference = pytest.approx((high - low) / (2 * step), rel=1e-4, abs=step / 10)
        assert sum(jax.tree.leaves(slopes)) == difference, part


@pytest.mark.slow
def test_float32_stays_float32_and_lowers_for_a_tpu(name):
    given = cast(arguments(name), np.float32)
    # A coefficient that is drawn from a key alone comes in JAX's default type.
    with jax.enable_x64(not given.keys() <= {"key", "share"}):
        traced = jax.jit(CASES[name]).trace(**given)
        if name not in NEED_EIG:
            traced.lower(lowering_platforms=("tpu",))
    assert {x.dtype for x in traced.jaxpr.out_avals if is_real(x.dtype)} <= {np.dtype("float32")}


def mixed(given):
    """The first argument in float32 and any data in integers, or a lone one partly in integers."""
    parts = [part for part in given if part != "key"]
    if len(parts) == 1 and parts != ["share"]:
        (first, *others), tree = jax.tree.flatten(given[parts[0]])
        return given | {parts[0]: tree.unflatten([first.astype(np.int32), *others])}
    whole = {part: given[part].astype(np.int32) for part in parts[1:] if part in ("X", "Y", "T")}
    return given | whole | {part: cast(given[part], "float32") for part in parts[:1]}


@pytest.mark.slow
def test_mixed_and_integer_inputs_give_floats(name):
    found = jax.tree.leaves(jax.eval_shape(CASES[name], **mixed(arguments(name))))
    kinds = {x.dtype.kind for x in found} - {"b"}
    assert "i" in kinds if name in KEEP_INTEGERS else kinds == {"f"}


def test_no_public_function_is_left_out_here_or_in_the_docs():
    public = {
        f"{prefix}.{member}"
        for prefix, module in MODULES.items()
        for member in module.__all__
        if callable(value := getattr(module, member)) and not inspect.isclass(value)
    }
    assert {name.partition(",")[0] for name in CASES} == public - NOT_PURE
    page = (Path(__file__).parents[1] / "docs" / "jit-vmap-grad.md").read_text()
    assert not [name for name in public if f"`{name.partition('.')[2]}`" not in page]
