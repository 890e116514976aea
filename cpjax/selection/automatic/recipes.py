"""A candidate of the automatic search, and the wider model whose program fits it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cpjax.core import CP, Status
from cpjax.core.terms import Direct, ModeLags, OwnLags, Regressors, Terms
from cpjax.models.memory import remembered
from cpjax.models.model import Model, pinned
from cpjax.models.options import Options
from cpjax.models.sample import Sample
from cpjax.models.seasons import Calendar
from cpjax.models.series import Series
from cpjax.models.transform import Transform
from cpjax.selection.widening import keep_lags, random_start


class Recipe(NamedTuple):
    """The terms and penalties of a candidate, as `fit` and `fit_tar` mean them.

    `shared_lags` is how many of the first lags the CP and mode terms use. A term whose penalty
    is `None` is left out.
    """

    calendar: Calendar = Calendar()
    own_lags: tuple[int, ...] = ()
    own_ridge: float = 0.0
    shared_lags: int = 0
    mode_ridge: float | None = None
    direct: float | None = None
    rank: int = 0
    ridge: float = 0.0
    noise: str = "scalar"
    transform: Transform = Transform()

    @classmethod
    def of(cls, model: Model) -> Recipe:
        """The inverse of `sample` and `options`."""
        options = model.options
        return cls(
            model.sample.calendar,
            options.own_lags,
            options.own_ridge,
            len(options.cp_lags or ()) or options.mode_lags,
            options.mode_ridge if options.mode_lags else None,
            options.direct,
            options.rank,
            options.ridge,
            options.noise,
            model.sample.transform,
        )

    @property
    def lags(self) -> tuple[int, ...]:
        """Every lag in use. An autoregression that uses none still has the first."""
        return tuple(sorted({1, *self.own_lags, *range(1, self.shared_lags + 1)}))

    @property
    def mode_lags(self) -> int:
        """How many lags have mode terms."""
        return 0 if self.mode_ridge is None else self.shared_lags

    def sample(self, data: Sample) -> Sample:
        """`data` with this transform, this calendar and these lags."""

        def compute() -> Sample:
            sample = dataclasses.replace(transformed(data, self.transform), calendar=self.calendar)
            return sample.with_lags(self.lags) if data.lags else sample

        return remembered(data, "recipe", (self.transform, self.calendar, self.lags), compute)

    def options(self, base: Options) -> Options:
        """`base` with these terms and penalties."""
        return dataclasses.replace(
            base,
            rank=self.rank,
            ridge=self.ridge,
            own_lags=self.own_lags,
            own_ridge=self.own_ridge,
            mode_lags=self.mode_lags,
            mode_ridge=self.mode_ridge or 0.0,
            cp_lags=self.lags[: self.shared_lags] if self.rank and self.shared_lags else None,
            direct=self.direct,
            noise=self.noise,
        )


def transformed(data: Sample, transform: Transform) -> Sample:
    """The standardised sample that `fit_tar` would make of `data` with this transform."""

    def compute() -> Sample:
        levels, lost, exog = data.y.scaled(False), transform.lost, data.exog
        y = transform.apply(levels, "Y").scaled(True)
        exog = exog and Series(exog.values[lost:], exog.labels.at(y.labels.time)).scaled(True)
        return dataclasses.replace(data, x=y, y=y, exog=exog, transform=transform, levels=levels)

    return remembered(data, f"after {transform}", None, compute) if transform else data


class Layout(NamedTuple):
    """The least model that holds some recipes. All of them run in its one program."""

    lags: tuple[int, ...]
    columns: int
    mode_lags: int
    rank: int
    direct: bool

    @classmethod
    def around(cls, recipes: Iterable[Recipe], data: Sample) -> Layout:
        """The layout of these recipes on `data`."""
        recipes = list(recipes)
        return cls(
            tuple(sorted({lag for each in recipes for lag in each.lags})) if data.lags else (),
            len(data.column_owners) + max(len(each.calendar.owners) for each in recipes),
            max(each.mode_lags for each in recipes),
            max(each.rank for each in recipes),
            any(each.direct is not None for each in recipes),
        )

    def blank(self, recipe: Recipe, data: Sample, seed: int) -> Terms:
        """Terms of no effect, with random directions for the components that `recipe` has."""
        shape, count = data.response_shape, len(self.lags)
        modes = shape + (data.x.labels.shape or (1,)) + ((count,) if count > 1 else ())
        cp = random_start([seed, recipe.rank, recipe.shared_lags], modes, self.rank, recipe.rank)
        matrices = tuple(np.zeros((self.mode_lags, size, size)) for size in shape)
        return Terms(
            cp if self.rank else None,
            own=OwnLags(np.zeros((count, *shape))) if count else None,
            modes=ModeLags(matrices) if self.mode_lags else None,
            direct=Direct(np.zeros(modes)) if self.direct else None,
        )

    def narrowed(self, terms: Terms, recipe: Recipe, columns: int) -> Terms:
        """NumPy `terms` of this layout, cut down to those of `recipe`."""
        used, cp = np.isin(self.lags, recipe.lags), None
        if terms.cp is not None and recipe.rank:
            weights, factors = keep_lags(terms.cp, used)
            order = np.argsort(-weights[: recipe.rank], kind="stable")
            cp = CP(weights[order], tuple(factor[:, order] for factor in factors))
        assert terms.regressors is not None
        found = Terms(cp, Regressors(terms.regressors.coef[:columns]))
        if terms.own is not None and recipe.own_lags:
            found = found._replace(own=OwnLags(terms.own.coef[used]))
        if terms.modes is not None and recipe.mode_lags:
            matrices = tuple(each[: recipe.mode_lags] for each in terms.modes.matrices)
            found = found._replace(modes=ModeLags(matrices))
        return found._replace(direct=None if recipe.direct is None else terms.direct)

    def model(self, terms: Terms, recipe: Recipe, data: Sample, base: Options) -> Model:
        """Those terms as a model that can forecast, but knows nothing of its loss."""
        sample = recipe.sample(data)
        found = pinned(self.narrowed(terms, recipe, len(sample.column_owners)), sample)
        return Model(sample, recipe.options(base), found, np.nan, np.zeros(1), Status.MAX_SWEEPS)

    def widened(self, model: Model) -> Terms:
        """The terms of `model` as a start in this layout. Own lags need none."""
        recipe, given = Recipe.of(model), model.terms
        terms = self.blank(recipe, model.sample, model.options.seed)
        if terms.cp is not None and given.cp is not None:
            factors = list(given.cp.factors)
            if len(self.lags) > 1:
                on_lags = np.zeros((len(self.lags), recipe.rank))
                on_lags[np.isin(self.lags, recipe.lags)] = factors.pop() if recipe.lags[1:] else 1
                factors.append(on_lags)
            spare = (0, self.rank - recipe.rank)
            wide = tuple(np.pad(factor, ((0, 0), spare)) for factor in factors)
            terms = terms._replace(cp=CP(np.pad(given.cp.weights, spare), wide))
        if given.modes is not None:
            spare_lags = ((0, self.mode_lags - recipe.mode_lags), (0, 0), (0, 0))
            matrices = tuple(np.pad(each, spare_lags) for each in given.modes.matrices)
            terms = terms._replace(modes=ModeLags(matrices))
        return terms._replace(direct=given.direct or terms.direct)
