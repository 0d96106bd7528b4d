"""A verdict and figures from a GPU, within a budget of time.

`plan` lists the steps, `pool` runs them in `worker` processes, and `results` writes the table. The steps themselves are
in `checks` and `solves`. Only workers import torch, so no fault of the GPU reaches the process that keeps the results.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
