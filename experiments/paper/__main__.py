from experiments import harness
from experiments.paper import NAMES

harness.run_all("paper", NAMES)
