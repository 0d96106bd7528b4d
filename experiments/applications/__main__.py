from experiments import harness
from experiments.applications import NAMES

harness.run_all("applications", NAMES)
