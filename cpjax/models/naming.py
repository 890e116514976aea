"""Distinct names for the modes of a coefficient."""

from collections import Counter

from cpjax.labelled.labels import Axis


def coefficient_modes(y: tuple[Axis, ...], x: tuple[Axis, ...], lags: int) -> tuple[Axis, ...]:
    """The modes of a regression of `y` on `x`, or of an autoregression with this many lags."""
    response = _named(y or ((Axis(1),) if lags else ()), "response", "")
    predictor = _named(x or (Axis(1),), "predictor", "lagged_" if lags else "")
    if lags > 1:
        predictor.append(Axis(lags, "lag"))
    uses = Counter(["component", *(mode.name for mode in response + predictor)])
    return tuple(
        mode if uses[mode.name] == 1 else mode.renamed(f"{side}_{mode.name}")
        for side, modes in (("response", response), ("predictor", predictor))
        for mode in modes
    )


def _named(modes: tuple[Axis, ...], side: str, prefix: str) -> list[Axis]:
    defaults = [side] if len(modes) == 1 else [f"{side}_{i + 1}" for i in range(len(modes))]
    return [
        mode.renamed(default if mode.name is None else prefix + mode.name)
        for mode, default in zip(modes, defaults, strict=True)
    ]
