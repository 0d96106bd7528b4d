"""Layers with local-stencil weights, and the networks made of them. Layers act on `(sites, components, batch)`."""

from torchmg.nn.multigrid import Multigrid
from torchmg.nn.network import Network
from torchmg.nn.smoothers import DampedJacobi, GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.nn.unigrid import Unigrid

NETWORKS: dict[str, type[Network]] = {"vcycle": Multigrid, "feedforward": Multigrid, "unigrid": Unigrid}

__all__ = ["NETWORKS", "DampedJacobi", "GaussSeidel", "Interpolation", "Network", "Restriction"]
