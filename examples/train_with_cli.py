"""Training from a YAML file, by Lightning's own command line.

Run it with `python examples/train_with_cli.py fit --config configs/lightning_cli.yaml`.
"""

from pytorch_lightning.cli import LightningCLI

import torchmg as mg

if __name__ == "__main__":
    LightningCLI(mg.MultigridModule, mg.NoiseDataModule)
