"""Monte Carlo studies: write one replication as a pure function, and get thousands back."""

from cpjax.montecarlo.engine import monte_carlo, study
from cpjax.montecarlo.results import summarize

__all__ = ["monte_carlo", "study", "summarize"]
