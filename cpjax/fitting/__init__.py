"""`fit`, `fit_tar` and `fit_many`, their results, summaries and model files."""
