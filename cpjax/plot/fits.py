"""What a plot needs to know about a fit: which one is meant, and whether its CP term is all."""

from typing import TypeVar

from cpjax.core.terms.term import name_in_words
from cpjax.fitting.average import Average
from cpjax.fitting.results import Fit
from cpjax.models.copies import places_of

Result = TypeVar("Result")


def chosen(fit: Result) -> Result:
    """A selection's model, or the only member of an average; anything else as it is."""
    fit = vars(fit).get("fit", fit) if hasattr(fit, "__dict__") else fit
    return fit.fits[0] if isinstance(fit, Average) and len(fit.fits) == 1 else fit  # type: ignore[return-value]


def single(fit: Result) -> Result:
    """`chosen`, which must be one model."""
    fit = chosen(fit)
    if isinstance(fit, Average):
        raise ValueError(
            f"fit is an average of {len(fit.fits)} models, which differ in their terms: plot one "
            "of them, such as fit.fits[0]."
        )
    return fit


def cp_fit(fit: object) -> Fit:
    """`single`, which must have a CP term."""
    fit = single(fit)
    if not isinstance(fit, Fit):
        raise ValueError(f"fit is a {type(fit).__name__}: pass the result of fit or fit_tar.")
    if fit.model.terms.cp is None:
        raise ValueError("fit has no CP term: plot its coefficient, or a heatmap of fit.terms.")
    return fit


def other_terms(fit: object) -> list[str]:
    """The terms that act on the predictors beside the CP term."""
    if not isinstance(fit, Fit):
        return []
    return [name_in_words(term) for term in fit.model.terms.others]


def cp_remark(fit: object) -> str:
    """A line for the title of a plot that shows the CP term of a larger model."""
    others = other_terms(fit)
    return f"\nCP term only: the fit also has {' and '.join(others)}" if others else ""


def component_title(fit: Fit, component: int, modes: str) -> str:
    """The modes that are shown, the component's number and weight, and any doubt of it."""
    row = fit.components.iloc[places_of(fit.model)[component]]
    weight = f"weight {row['weight']:.3g}" + f" in {row['copies']} copies" * int(row["copies"] > 1)
    doubt = "" if row["detected"] else "\nNot detected: this may be noise"
    return f"{modes}, component {row.name} ({weight}){doubt}{cp_remark(fit)}"
