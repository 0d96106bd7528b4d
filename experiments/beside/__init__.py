"""This checkout beside an earlier commit, on the same fields in one run: `python -m experiments.beside COMMIT`."""
