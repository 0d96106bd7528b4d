"""Stochastic multigrid: Monte Carlo updates with smooth profiles, which the paper's §2.2 calls kernels."""
