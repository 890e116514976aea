"""The host layer of a fit: input checks, labels, results and their files."""
