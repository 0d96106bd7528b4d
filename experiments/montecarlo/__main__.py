from experiments import harness
from experiments.montecarlo import NAMES

harness.run_all("montecarlo", NAMES)
