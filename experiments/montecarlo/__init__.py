"""Stochastic multigrid: autocorrelation times against the correlation length."""

NAMES = ("o3", "other_spins", "gaussian", "gauge")
