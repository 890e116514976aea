"""The version, where every floor can read it."""

__version__ = "0.3.0"
