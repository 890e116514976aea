"""The programs that are compiled, all in float32. Each function lowers them for some chips."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NoReturn
from unittest import mock

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding
from jax.stages import Lowered

import cpjax
from cpjax import CP, core
from cpjax.core import terms
from cpjax.montecarlo.program import Plan, Program
from cpjax.runtime import staged
from cpjax.runtime.compilation import Call
from experiments import demo
from experiments.simulation.designs import fit_errors, predictions

Chips = Sequence[jax.Device]
Parts = Iterator[tuple[str, Lowered]]  # A program's parts by name. Most have one, with no name.

_RANK, _ROWS, _MODES = 3, 120, (10, 10, 10)


def fits(
    chips: Chips,
    members: int,
    sparsity: int | None = None,
    rows: int = _ROWS,
    modes: tuple[int, ...] = _MODES,
) -> Parts:
    """A batch of regressions, each from the automatic start."""
    one = functools.partial(core.fit, rank=_RANK, sparsity=sparsity)
    data = _floats(members, rows, *modes)
    yield "", _lower(jax.vmap(one), chips[0], _keys(members), data, data)


def sweeps(chips: Chips, members: int) -> Parts:
    """A batch of descents from given starts, whose main loop is a sweep."""
    start = CP(_floats(members, _RANK), tuple(_floats(members, p, _RANK) for p in 2 * _MODES))
    data = _floats(members, _ROWS, *_MODES)
    yield "", _lower(jax.vmap(core.solve), chips[0], start, data, data)


def study(chips: Chips) -> Parts:
    """The demo's study as `monte_carlo` builds it: a draw, two fits, and their errors."""

    def one(key: Array, T: Array) -> dict[str, Array]:
        return fit_errors(key, demo.DESIGN, 2, demo.DESIGN.p, T, max(demo.LENGTHS))

    plan = Plan(
        seed=0,
        replications=60,
        x64=False,
        devices=(chips[0],),
        vectorize=True,
        workers=1,
        memory=2**33,
        chunk_size=None,
    )
    with jax.default_device(chips[0]):
        lowered = Program(one, {}, {"T": np.zeros((), np.int32)}, plan).lower()
    yield "", lowered


def theory(chips: Chips) -> Parts:
    """The demo's predictions: the paper's rate, and the first-order and finite-sample errors."""

    def one(key: Array) -> dict[str, Array]:
        return predictions(key, demo.DESIGN, 2, demo.DESIGN.p, demo.LENGTHS, finite_sample=True)

    yield "", _lower(jax.vmap(one), chips[0], _keys(60))


def joint(chips: Chips) -> Parts:
    """An autoregression with gaps, own lags and a variance for each series."""
    spec = terms.Spec(lags=(1, 2), own_lags=True, gaps=True, noise="diagonal")

    def one(key: Array, Y: Array) -> terms.JointEstimate:
        return terms.fit_terms(key, terms.Data(Y), _RANK, spec)

    yield "", _lower(one, chips[0], _keys(), _floats(_ROWS, 10, 10))


def staged_fits(chips: Chips, members: int) -> Parts:
    """The stages that `fit_many` has compiled ahead, taken from a call that ends at that point."""

    class TakenError(Exception):
        pass

    calls: list[Call] = []

    def take(ahead: Iterable[Call], *_: object) -> NoReturn:
        calls.extend(ahead)
        raise TakenError

    X, Y = np.random.default_rng(0).normal(size=(2, members, _ROWS, *_MODES))
    # The host's own small arrays must stay on the CPU, so the chip cannot be the default device.
    with (
        mock.patch("cpjax.core.devices.local_devices", lambda: chips[:1]),
        mock.patch.object(staged, "compiling", take),
        contextlib.suppress(TakenError),
    ):
        cpjax.fit_many(X, Y, _RANK, dtype="float32", batch_size=members)
    for program, arguments in calls:
        yield getattr(program, "__name__", "stage"), _lower(program, chips[0], *arguments)


def sharded_fit(chips: Chips) -> Parts:
    """One regression whose data are split over all the chips, along their first mode."""
    layout = NamedSharding(Mesh(np.array(chips), ("series",)), PartitionSpec(None, "series"))
    data = ShapeDtypeStruct((_ROWS, 16 * len(chips), 32, 32), np.float32, sharding=layout)
    with jax.default_device(chips[0]):
        lowered = jax.jit(lambda X, Y: core.fit(jax.random.key(0), X, Y, _RANK)).lower(data, data)
    yield "", lowered


PROGRAMS: dict[str, Callable[[Chips], Parts]] = {
    "sweep": functools.partial(sweeps, members=1024),
    "dense-64": functools.partial(fits, members=64),
    "dense-1024": functools.partial(fits, members=1024),
    "sparse-64": functools.partial(fits, members=64, sparsity=3),
    "sparse-1024": functools.partial(fits, members=1024, sparsity=3),
    "long-1024": functools.partial(fits, members=1024, rows=1000, modes=(3, 3)),
    "study": study,
    "theory": theory,
    "joint": joint,
    "staged": functools.partial(staged_fits, members=64),
    "sharded": sharded_fit,
}


def _floats(*shape: int) -> Array:
    return ShapeDtypeStruct(shape, np.float32)  # type: ignore[return-value]


def _keys(*shape: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape, jax.eval_shape(jax.random.key, 0).dtype)


def _lower(function: Callable[..., object], chip: jax.Device, *arguments: object) -> Lowered:
    def on_chip(leaf: Array) -> ShapeDtypeStruct:
        return ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=make_single_device_sharding(chip))

    with jax.default_device(chip):  # The core chooses its loops by the default device.
        return jax.jit(function).lower(*jax.tree.map(on_chip, arguments))
