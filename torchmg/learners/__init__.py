"""Models that write the weights of a network."""

from torchmg.learners.learner import Learner

__all__ = ["Learner"]
