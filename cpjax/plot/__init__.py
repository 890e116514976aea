"""Plots on matplotlib. Each draws on the axes `ax`, or on a new figure, and returns the axes."""

from cpjax.plot.components import loadings, scree
from cpjax.plot.matrices import coefficient, heatmap, interaction, projection
from cpjax.plot.paths import fan_chart, forecast, impulse_response
from cpjax.plot.simulation import study
from cpjax.plot.validation import scores

__all__ = [
    "coefficient",
    "fan_chart",
    "forecast",
    "heatmap",
    "impulse_response",
    "interaction",
    "loadings",
    "projection",
    "scores",
    "scree",
    "study",
]
