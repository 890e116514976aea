"""A picture of which components stand clear of the noise, and which come back in refits."""

import pandas as pd
from matplotlib.axes import Axes

# A component has come back if its congruence is above this.
BACK = 0.9


def ranked(table: pd.DataFrame) -> list[int]:
    """The components' numbers: the survivors first, and then by their signal."""
    return list(table.sort_values(["survives", "signal_to_noise"], ascending=False).index)


def verdict(table: pd.DataFrame, component: int) -> str:
    """A line for the title of a component's panel."""
    row = table.loc[component]
    return f"{'Survives' if row['survives'] else 'Does not survive'}: congruence {row['least']:.2f}"


def scatter(table: pd.DataFrame, ax: Axes) -> None:
    """Each component's least congruence against its signal. Survivors are at the upper right."""
    colours = ["C3" if survives else "0.5" for survives in table["survives"]]
    x, y = table["signal_to_noise"], table["least"]
    ax.scatter(x, y, c=colours, s=14)
    for component in ranked(table)[:6]:
        place = x[component], y[component]
        ax.annotate(str(component), place, (3, 2), textcoords="offset points", fontsize="small")
    ax.axvline(1, color="black", linewidth=0.6)
    ax.axhline(BACK, color="black", linewidth=0.6)
    ax.set(xlabel="signal to noise", ylabel="least congruence in a refit", ylim=(-0.03, 1.06))
    ax.set_xscale("symlog", linthresh=1)
    ax.set_xlim(0, 1.5 * max(x.max(), 1))
    ax.set_title(f"{table['survives'].sum()} of {len(table)} components survive", fontsize="medium")
