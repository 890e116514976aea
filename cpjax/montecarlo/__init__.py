"""Monte Carlo studies: write one replication as a pure function, and get thousands back."""

from cpjax.montecarlo.engine import monte_carlo, study
from cpjax.montecarlo.scoring import performance, required_replications
from cpjax.montecarlo.summary import summarize
from cpjax.montecarlo.tables import to_latex, to_markdown

__all__ = [
    "monte_carlo",
    "performance",
    "required_replications",
    "study",
    "summarize",
    "to_latex",
    "to_markdown",
]
