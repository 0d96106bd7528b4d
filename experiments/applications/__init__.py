"""The disordered systems that the paper's opening names."""

NAMES = ("spin_glass", "lightning", "percolation", "localisation", "inverse_problem")
