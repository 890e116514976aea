"""Which components stand clear of the noise: a screen that needs no refit.

Components are taken out one at a time, the least missed first, and the weights of the others and
any other terms make up for each as far as they can. What the loss then rises by is compared with
the fall that a component achieves on the residuals with their rows' signs flipped.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator

import numpy as np

from cpjax.core import khatri_rao
from cpjax.inference.threshold import noise_threshold
from cpjax.inference.weighted import Weighted
from cpjax.models.algebra import factor_series
from cpjax.models.arrays import flatten, ratio
from cpjax.models.copies import Tree, join_similar, joined, members_of, places_of
from cpjax.models.model import Model

# Components with a cosine above this may be two halves of one.
_SIMILAR = 0.3
_MOST_LISTED = 8

_KNOWN: weakref.WeakKeyDictionary[Model, np.ndarray] = weakref.WeakKeyDictionary()


def signal_to_noise(model: Model) -> np.ndarray:
    """For each distinct component, the loss that it saves over the most that noise plausibly would.

    Above 1 it is detected.
    """
    if model not in _KNOWN:
        _KNOWN[model] = _screen(joined(model)) if model.options.rank else np.zeros(0)
    return _KNOWN[model].copy()


def detected(model: Model) -> np.ndarray:
    """Whether each component of `coef` is detected. Of a set of copies, only the first can be."""
    found = np.zeros(model.options.rank, bool)
    found[[group[0] for group in members_of(model)]] = signal_to_noise(model) > 1
    return found


def is_clear(model: Model) -> np.ndarray:
    """Whether each component of `coef` is detected, or is a copy of one that is."""
    return (signal_to_noise(model) > 1)[places_of(model)]


def doubts(model: Model) -> str:
    """A sentence on the components that are not detected, or nothing."""
    pairs = zip(members_of(model), signal_to_noise(model), strict=True)
    if not (weak := [group[0] for group, clearance in pairs if not clearance > 1]):
        return ""
    listed = ", ".join(map(str, weak[:_MOST_LISTED])) + " and others" * (len(weak) > _MOST_LISTED)
    subject = f"Components {listed} do" if len(weak) > 1 else f"Component {listed} does"
    return (
        f"{subject} not stand clear of the noise. A component fitted to noise alone has a weight "
        "of many standard errors, so read only those that are marked in fit.detected."
    )


def _screen(model: Model) -> np.ndarray:
    data, rank = Weighted.of(model), model.coef.rank
    tree = join_similar(model.coef, _SIMILAR)
    nodes, shape, errors = tree.nodes, data.residuals.shape, flatten(data.residuals)
    series = factor_series(nodes, data.X)
    patterns = khatri_rao([np.ones((1, nodes.rank)), *nodes.factors[: len(shape) - 1]])
    patterns = patterns.T.reshape(-1, *shape[1:])
    white = flatten(data._replace(cells=data.cells.max(axis=0)).whiten(patterns))
    gram = (series.T @ series) * (white @ white.T)
    shrinkage = ratio(np.diag(gram), np.diag(gram) + model.options.ridge)

    # A ridge leaves part of each component in the residuals, where it would pass for noise.
    if model.sample.has_gaps or model.terms.others:
        signals = map(data.whiten, map(np.multiply.outer, series.T, patterns))
        left = flatten(data.net_of(model.terms._replace(cp=None), signals))
        gram, moments = left @ left.T, left @ errors.ravel()
        unfitted = (_inverse(gram[:rank, :rank]) @ moments[:rank]) @ left[:rank]
    else:
        moments = np.sum(series * (errors @ white.T), axis=0)
        unfitted = series[:, :rank] * (_inverse(gram[:rank, :rank]) @ moments[:rank]) @ white[:rank]
    threshold = noise_threshold(model, data, errors - unfitted.reshape(errors.shape), white[:rank])

    moments = moments + gram[:, :rank] @ nodes.weights[:rank]
    steps = list(_eliminate(tree, gram, moments))[::-1]
    rises = _falling([rise * shrinkage[node] for _, node, rise in steps])
    found = np.zeros(rank)
    found[[component for component, _, _ in steps]] = ratio(rises, np.asarray(threshold))
    return found


def _eliminate(
    tree: Tree, gram: np.ndarray, moments: np.ndarray
) -> Iterator[tuple[int, int, float]]:
    """Each component as it goes, with its node and the rise in the loss.

    A node goes by being dropped, or by being joined with a similar one that has a lower number.
    """

    def explained(kept: list[int]) -> float:
        return float(moments[kept] @ _inverse(gram[np.ix_(kept, kept)]) @ moments[kept])

    rank = tree.nodes.rank - len(tree.children)
    kept = list(range(rank))
    while kept:
        inverse, total = _inverse(gram[np.ix_(kept, kept)]), explained(kept)
        rises = (inverse @ moments[kept]) ** 2 / np.diag(inverse)
        # Of two that are equally missed, as a matrix's can be, the lighter goes.
        place = len(kept) - 1 - int(rises[::-1].argmin())
        moves = [(float(rises[place]), kept[place], kept[:place] + kept[place + 1 :])]
        for parent, pair in enumerate(tree.children, rank):
            if set(pair) <= set(kept):
                rest = [parent if node == pair[0] else node for node in kept if node != pair[1]]
                moves.append((total - explained(rest), pair[1], rest))
        rise, node, kept = min(moves)
        yield tree.members[node][0], node, max(rise, 0.0)


def _falling(rises: list[float]) -> np.ndarray:
    """The nearest falling sequence. Components that help only together share what they save."""
    from scipy.optimize import isotonic_regression

    return np.asarray(isotonic_regression(rises, increasing=False).x)


def _inverse(gram: np.ndarray) -> np.ndarray:
    # On a unit diagonal, one small jitter suits components of every size.
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    units = np.outer(scale, scale)
    return np.asarray(np.linalg.inv(gram / units + 1e-13 * np.eye(len(gram))) / units)
