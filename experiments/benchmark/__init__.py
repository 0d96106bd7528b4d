"""torchmg against the solvers that a user would pick instead: one process, the same matrices, true residuals."""
