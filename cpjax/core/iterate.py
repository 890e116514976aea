"""The CP term as the solver holds it, and what restricts it."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from cpjax.core.arrays import Index, replace
from cpjax.core.constraints import Combined, Constraint, Smooth, Sparse
from cpjax.core.cp import CP, canonical, normalize, stack, truncate, unstack
from cpjax.core.sparsity import Sparsity, sparsity_levels

Loadings = Annotated[Array, "(modes, R, largest dim): unit rows, padded with zeros"]
Series = Annotated[Array, "(R, rows)"]
Constraints = Mapping[int, Constraint | Sequence[Constraint]] | None
"""By the mode's place in `coef.factors`: the response's modes, the predictor's, then any lag."""
ByMode = tuple[tuple[Constraint, ...], ...]
SparsityOrConstraints = ArrayLike | Sequence[ArrayLike | tuple[Constraint, ...] | None] | None
"""A `Sparsity` in which a mode's entry may also be its constraints, as in a `ByMode`."""


class Iterate(NamedTuple):
    """A coefficient with the loadings of each side stacked, as by `cp.stack`."""

    weights: Annotated[Array, "(R,)"]
    response: Loadings
    predictor: Loadings

    def coordinates(self, like: "Iterate") -> tuple[list[Array], list[Array]]:
        """See `descent.Objective`."""
        return [self.weights], [like.weights[None, :, None] * side for side in self[1:]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Side:
    """The modes of the response, or those of the predictor, with their constraints.

    Attributes:
        dims: Their sizes.
        levels: Each mode's most non-zero entries, or `None` if none is sparse.
        constraints: One entry per mode, or `None` if sparsity is all there is. Only then can one
            compiled loop serve every mode.
    """

    dims: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    levels: Array | None = None
    constraints: tuple[Combined | None, ...] | None = None

    @property
    def is_mixed(self) -> bool:
        """Whether modes have constraints of their own kinds, so that a loop must be unrolled."""
        return self.constraints is not None

    @property
    def constrained(self) -> dict[int, Combined]:
        """Those constraints, by mode."""
        return {mode: c for mode, c in enumerate(self.constraints or ()) if c is not None}

    def at(self, mode: Index) -> Constraint | None:
        """The constraint of one mode."""
        if self.constraints is not None:
            return self.constraints[int(mode)]
        return None if self.levels is None else Sparse(self.levels[mode])

    def project(self, loadings: Loadings) -> Array:
        """The nearest allowed loadings, which can be shorter than 1."""
        if not self.is_mixed and self.levels is not None:
            return truncate(loadings, self.levels[:, None, None], axis=-1)
        for mode, constraint in self.constrained.items():
            allowed = jax.vmap(constraint.project)(loadings[mode, :, : self.dims[mode]])
            loadings = replace(loadings, mode, widened(allowed, loadings.shape[2]))
        return loadings

    def penalties(self, loadings: Loadings, but: Index | None = None) -> list[Array]:
        """What each mode but one adds to the factors of the squared weights, each `(R,)`."""
        return [
            jax.vmap(constraint.penalty)(loadings[mode, :, : self.dims[mode]])
            for mode, constraint in self.constrained.items()
            if mode != but
        ]


class Restrictions(NamedTuple):
    """The constraints and the penalties of the CP term."""

    response: Side
    predictor: Side
    ridge: Array

    @property
    def signed_modes(self) -> tuple[int, ...]:
        """The places of the modes whose loadings may not change sign."""
        order, found = len(self.response.dims), self.response.constrained
        found |= {order + mode: c for mode, c in self.predictor.constrained.items()}
        return tuple(place for place, c in found.items() if not c.main.symmetric)

    @property
    def is_sparse(self) -> bool:
        """Whether `relaxed` can change anything."""
        return any(side.levels is not None and not side.is_mixed for side in self[:2])

    def relaxed(self, flag: Array) -> "Restrictions":
        """These without their sparsity, if `flag`."""

        def loose(side: Side) -> Side:
            if side.levels is None:
                return side
            return dataclasses.replace(side, levels=jnp.where(flag, max(side.dims), side.levels))

        return Restrictions(loose(self.response), loose(self.predictor), self.ridge)

    def ridges(
        self, iterate: Iterate, response: Index | None = None, predictor: Index | None = None
    ) -> Annotated[Array, "(R,)"]:
        """The factor of each `w_r^2` in the objective, but for the penalty of the mode named.

        A penalty acts on the weighted loading, so to the other modes it is a ridge.
        """
        parts = self.response.penalties(iterate.response, response)
        parts += self.predictor.penalties(iterate.predictor, predictor)
        return sum(parts, jnp.broadcast_to(self.ridge, iterate.weights.shape))

    def penalty(self, iterate: Iterate) -> Array:
        """What the CP term adds to the squared error."""
        return jnp.sum(self.ridges(iterate) * iterate.weights**2)

    def blank(self, rank: int, dtype: DTypeLike) -> Iterate:
        """An iterate of zeros."""
        sides = [(len(s.dims), rank, max(s.dims, default=1)) for s in self[:2]]
        return Iterate(*(jnp.zeros(shape, dtype) for shape in (rank, *sides)))

    def stacked(self, coef: CP) -> Iterate:
        """`coef` in the data's dtype, as it is."""
        order, dtype = len(self.response.dims), self.ridge.dtype
        factors = [jnp.asarray(factor).astype(dtype) for factor in coef.factors]
        response = stack(factors[:order]) if order else jnp.zeros((0, coef.rank, 1), dtype)
        return Iterate(jnp.asarray(coef.weights).astype(dtype), response, stack(factors[order:]))

    def to_cp(self, iterate: Iterate) -> CP:
        """The inverse of `stacked`."""
        response = unstack(iterate.response, self.response.dims)
        return CP(iterate.weights, response + unstack(iterate.predictor, self.predictor.dims))

    def canonical(self, coef: CP) -> CP:
        """`cp.canonical`, with no change of sign that a constraint forbids."""
        return canonical(coef, keep_signs=self.signed_modes)

    def feasible(self, iterate: Iterate) -> Iterate:
        """An allowed iterate near this one, with unit loadings."""
        if self.signed_modes:
            iterate = self._oriented(iterate)
        response, first = normalize(self.response.project(iterate.response), axis=-1)
        predictor, second = normalize(self.predictor.project(iterate.predictor), axis=-1)
        weights = iterate.weights * jnp.prod(first, axis=0) * jnp.prod(second, axis=0)
        return Iterate(weights, response, predictor)

    def extrapolated(self, iterate: Iterate) -> Iterate:
        """Mend an extrapolation, which keeps zeros in place but may break other constraints."""
        weights, *sides = iterate
        for place, side in enumerate((self.response, self.predictor)):
            if side.is_mixed:
                weights = jnp.maximum(weights, 0)
                sides[place] = side.project(sides[place])
        return Iterate(weights, *(normalize(side, axis=-1)[0] for side in sides))

    def _oriented(self, iterate: Iterate) -> Iterate:
        """The same tensor, with the signs under which the constraints cut off the least."""
        coef, weights = self.to_cp(iterate), iterate.weights
        kept = []
        for sign in (1, -1):
            sides = [s.project(sign * x) for s, x in zip(self[:2], iterate[1:], strict=True)]
            kept.append(jnp.concatenate([jnp.sum(side**2, axis=-1) for side in sides]))
        factors = list(coef.factors)
        for place in self.signed_modes:
            flip = kept[1][place] > kept[0][place]
            factors[place] = jnp.where(flip[None], -factors[place], factors[place])
            weights = jnp.where(flip, -weights, weights)
        for place in [p for p in range(len(factors)) if p not in self.signed_modes][:1]:
            factors[place] = jnp.where(weights[None] < 0, -factors[place], factors[place])
            weights = jnp.abs(weights)
        return self.stacked(CP(jnp.maximum(weights, 0), tuple(factors)))


def widened(rows: Array, width: int) -> Array:
    """`(R, dim)` with zeros up to `width`."""
    return jnp.pad(rows, ((0, 0), (0, width - rows.shape[1])))


def by_mode(
    sparsity: SparsityOrConstraints, constraints: Constraints, order: int, names: Sequence[str] = ()
) -> ByMode:
    """The constraints of each mode, sparsity included. An entry of `sparsity` may be some too."""
    found = [_listed(level) for level in sparsity_levels(cast(Sparsity, sparsity), order)]
    if constraints is not None and not isinstance(constraints, Mapping):
        raise ValueError(
            f"constraints is a {type(constraints).__name__}: pass a dict from modes to "
            "constraints, such as {0: NonNegative()}."
        )
    for place, given in (constraints or {}).items():
        if not isinstance(place, numbers.Integral) or not -order <= place < order:
            raise ValueError(
                f"constraints names the mode {place!r}, but the coefficient has {order}: pass a "
                f"place in coef.factors, from 0 to {order - 1}."
            )
        listed = tuple(given) if isinstance(given, list | tuple) else (given,)
        if wrong := [one for one in listed if not isinstance(one, Constraint)]:
            raise ValueError(
                f"constraints[{place}] holds {wrong[0]!r}: pass an instance of a Constraint, such "
                "as NonNegative() or Smooth(10.0)."
            )
        found[place] += listed
    for place, listed in enumerate(found):
        if len(kinds := [type(one).__name__ for one in listed if not isinstance(one, Smooth)]) > 1:
            raise ValueError(
                f"Mode {names[place] if names else place} has the constraints {kinds}, which "
                "cannot be combined: keep one, as only Smooth goes with another. A single sparsity "
                "level applies to every mode, so pass one entry per mode, with None for this one."
            )
    return tuple(found)


def restrictions(
    dims: tuple[tuple[int, ...], tuple[int, ...]],
    sparsity: SparsityOrConstraints,
    ridge: Array,
    unit: ArrayLike,
) -> Restrictions:
    """Those of a response and a predictor of these `dims`. See `Combined` for the `unit`."""
    order = len(dims[0])
    listed, unit = by_mode(sparsity, None, order + len(dims[1])), jnp.asarray(unit, ridge.dtype)
    response = _side(listed[:order], dims[0], unit, first=0)
    return Restrictions(response, _side(listed[order:], dims[1], unit, first=order), ridge)


def _listed(entry: ArrayLike | tuple[Constraint, ...] | None) -> tuple[Constraint, ...]:
    if entry is None or isinstance(entry, tuple):
        return entry or ()
    return (Sparse(entry),)


def _side(listed: ByMode, dims: tuple[int, ...], unit: Array, first: int) -> Side:
    sparse = [[one.level for one in each if isinstance(one, Sparse)] for each in listed]
    filled = [(*level, dim)[0] for level, dim in zip(sparse, dims, strict=True)]
    levels = jnp.stack([jnp.asarray(x).astype(jnp.int32) for x in filled]) if any(sparse) else None
    if all(isinstance(one, Sparse) for each in listed for one in each):
        return Side(dims, levels)
    pairs = enumerate(zip(listed, dims, strict=True), first)
    return Side(
        dims, levels, tuple(_combined(each, dim, unit, mode) for mode, (each, dim) in pairs)
    )


def _combined(listed: tuple[Constraint, ...], dim: int, unit: Array, mode: int) -> Combined | None:
    if not listed:
        return None
    main, *smoothing = sorted(listed, key=lambda one: isinstance(one, Smooth))
    gram, vector = (jax.ShapeDtypeStruct(shape, unit.dtype) for shape in ((dim, dim), (dim,)))
    name = f"The constraint {type(main).__name__} on mode {mode}, of size {dim},"
    try:
        shape = jax.eval_shape(main.solve, gram, vector, vector).shape
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} fails on JAX arrays of that size: {error}") from error
    if shape != (dim,):
        raise ValueError(f"{name} gives shape {shape}: make solve return one loading, ({dim},).")
    return Combined(main, tuple(one for one in smoothing if isinstance(one, Smooth)), unit)
