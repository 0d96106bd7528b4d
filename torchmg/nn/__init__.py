"""Layers with local-stencil weights, and the networks made of them. Layers act on `(sites, components, batch)`."""

from torchmg.nn.fermions import StaggeredNetwork, WilsonNetwork
from torchmg.nn.learner import Learner
from torchmg.nn.multigrid import Multigrid
from torchmg.nn.network import Network
from torchmg.nn.smoothers import DampedJacobi, GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.nn.unigrid import Unigrid

NETWORKS: dict[str, type[Network]] = {"vcycle": Multigrid, "feedforward": Multigrid, "unigrid": Unigrid}
FERMION_NETWORKS: dict[str, type[Network]] = {"wilson": WilsonNetwork, "staggered": StaggeredNetwork}

__all__ = [
    "FERMION_NETWORKS",
    "NETWORKS",
    "DampedJacobi",
    "GaussSeidel",
    "Interpolation",
    "Learner",
    "Network",
    "Restriction",
]
