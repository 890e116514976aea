"""Starting values for the solver."""
