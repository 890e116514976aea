"""Choosing a model, and measuring its forecasts."""

from cpjax.selection.automatic import auto_fit, auto_tar
from cpjax.selection.evaluation import Evaluation
from cpjax.selection.results import Selection
from cpjax.selection.rolling import evaluate, evaluate_tar
from cpjax.selection.selecting import select, select_tar

__all__ = [
    "Evaluation",
    "Selection",
    "auto_fit",
    "auto_tar",
    "evaluate",
    "evaluate_tar",
    "select",
    "select_tar",
]
