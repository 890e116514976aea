"""Titles and legends, in which users' text stays text."""

import re

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.text import Text

_SPECIAL = re.compile(r"[$%&#_^~{}\\]")
# The share of the axes' height between a legend and the data, with room for a later layout.
_CLEARANCE = 0.05


def literal(*texts: Text) -> None:
    """Keep matplotlib from reading signs such as `$` as mathematics or as TeX."""
    for text in texts:
        if _SPECIAL.search(text.get_text()):
            text.set(parse_math=False, usetex=False)


def set_title(ax: Axes, title: str) -> None:
    """A title in the plots' size."""
    literal(ax.set_title(title, fontsize="medium"))


def legend(ax: Axes) -> None:
    """A legend along the top, in room that is made for it above the data.

    It lists the data once, though each forecast on the axes may draw them.
    """
    artists = [*ax.lines, *(c for c in ax.collections if isinstance(c, PolyCollection))]
    named = [(artist, str(artist.get_label())) for artist in artists]
    entries: dict[object, tuple[object, str]] = {}
    for artist, name in named:
        if not re.fullmatch(r"_child\d+|_nolegend_|", name):
            entries.setdefault(name if name in ("data", "actual") else artist, (artist, name))
    handles, names = zip(*entries.values(), strict=True)
    frame = ax.get_window_extent()
    for columns in range(len(names), 0, -1):
        box = ax.legend(
            handles,
            ["entry"] * len(names),  # matplotlib would hide a name that starts with "_".
            loc="upper left",
            ncols=columns,
            fontsize="small",
            frameon=False,
            handlelength=1.5,
            columnspacing=1.0,
        )
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set_text(name)
            literal(text)
        extent = box.get_window_extent()
        if extent.x1 <= frame.x1:
            break
    free = max((extent.y0 - frame.y0) / frame.height - _CLEARANCE, 0.3)
    scale = ax.yaxis.get_transform()
    low, high, top = scale.transform([*ax.get_ylim(), ax.dataLim.y1])
    needed = scale.inverted().transform([max(high, low + (top - low) / free)])[0]
    ax.set_ylim(top=needed, auto=None)
