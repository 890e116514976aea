"""Constraints on one mode of the CP term, for the argument `constraints` of any fit."""

from cpjax.core.constraints import Constraint, NonNegative, Smooth

__all__ = ["Constraint", "NonNegative", "Smooth"]
