"""Components that a ridge has split into copies, joined again.

Splitting a component in `k` divides its penalty by `k`, so a fit with a ridge and spare rank does
just that. The copies are one finding.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from cpjax.core import CP
from cpjax.models.algebra import cosines
from cpjax.models.arrays import ratio
from cpjax.models.model import Model

# Distinct components whose loadings have a cosine of 0.95 in each of three modes stay below this.
_COPY = 0.9


class Tree(NamedTuple):
    """The `R` components of a coefficient, followed by the joins of similar ones.

    Attributes:
        nodes: All of them, as the components of one `CP`.
        children: The two nodes that each join replaces.
        members: For each node, the components that it stands for, in rising order.
    """

    nodes: CP
    children: list[tuple[int, int]]
    members: list[list[int]]


@dataclasses.dataclass(frozen=True, eq=False)
class Joined(Model):
    """A model with one component for each set of copies, which `members` lists by their numbers."""

    members: tuple[list[int], ...] = ()


def join_similar(coef: CP, least: float) -> Tree:
    """Join the two most similar components, for as long as their cosine is above `least`."""
    nodes = CP(np.asarray(coef.weights, float), tuple(np.asarray(f, float) for f in coef.factors))
    members, children = [[r] for r in range(coef.rank)], []
    free = nodes.weights > 0
    while (similar := np.triu(cosines(nodes) * np.outer(free, free), 1)).max() > least:
        pair = sorted(np.unravel_index(similar.argmax(), similar.shape), key=members.__getitem__)
        factors = tuple(np.c_[f, _mean(f[:, pair], nodes.weights[pair])] for f in nodes.factors)
        overlap = np.prod([f[:, -1] @ f[:, pair] for f in factors], axis=0)
        nodes = CP(np.append(nodes.weights, overlap @ nodes.weights[pair]), factors)
        members.append(sorted(members[pair[0]] + members[pair[1]]))
        children.append((int(pair[0]), int(pair[1])))
        free = np.append(free & ~np.isin(range(len(free)), pair), True)
    return Tree(nodes, children, members)


def members_of(model: Model) -> list[list[int]]:
    """The numbers of the copies of each distinct component, which goes by the first of them."""
    if isinstance(found := joined(model), Joined):
        return list(found.members)
    return [[r] for r in range(model.options.rank)]


def places_of(model: Model) -> np.ndarray:
    """For each component of `coef`, its place among the distinct ones."""
    places = np.zeros(model.coef.rank, int)
    for place, group in enumerate(members_of(model)):
        places[group] = place
    return places


def reported(model: Model) -> CP:
    """`coef`, in which copies have the loadings of their join and share its weight."""
    if (found := joined(model)) is model:
        return model.coef
    places, weights = places_of(model), model.coef.weights
    weights = weights * ratio(found.coef.weights, np.bincount(places, weights))[places]
    return CP(weights, tuple(factor[:, places] for factor in found.coef.factors))


def joined(model: Model) -> Model:
    """The model as it is reported: itself, or a `Joined` if it has copies."""
    if isinstance(model, Joined) or not model.options.is_penalised or model.options.rank < 2:
        return model
    nodes, children, members = join_similar(model.coef, _COPY)
    if not children:
        return model
    kept = sorted(set(range(nodes.rank)) - set(np.ravel(children)), key=members.__getitem__)
    coef = CP(nodes.weights[kept], tuple(factor[:, kept] for factor in nodes.factors))
    parts = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    parts["terms"] = model.terms._replace(cp=coef)
    parts["options"] = dataclasses.replace(model.options, rank=len(kept))
    return Joined(**parts, members=tuple(members[node] for node in kept))


def ridges_of(model: Model) -> np.ndarray:
    """The penalty on each component's squared weight."""
    counts = [len(m) for m in model.members] if isinstance(model, Joined) else [1] * model.coef.rank
    return model.options.ridge / np.array(counts)


def _mean(loadings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean direction of two loadings, with the first one's sign and support."""
    mean = loadings @ (weights * np.sign(loadings[:, 0] @ loadings)) * (loadings[:, 0] != 0)
    return np.asarray(mean / np.linalg.norm(mean))
