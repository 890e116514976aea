"""`auto_tar` and `auto_fit`: a search over terms and penalties, and an average of what it finds."""

from cpjax.selection.automatic.entry import auto_fit, auto_tar

__all__ = ["auto_fit", "auto_tar"]
