"""Stochastic multigrid: Monte Carlo updates with smooth kernels (the paper's §2.2)."""
