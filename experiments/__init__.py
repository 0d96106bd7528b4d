"""Scripts that measure what the docs state. Run them from the project's root: python -m experiments.NAME."""
