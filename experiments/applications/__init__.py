"""The data, methods and figures of the applications."""
