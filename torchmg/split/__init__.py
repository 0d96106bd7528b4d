"""One lattice over several ranks: who holds which block, and how they exchange rows."""

from torchmg.split.blocks import WHOLE, Split
from torchmg.split.refusals import SplitError
from torchmg.split.tensors import is_distributed, keeps_split, local, shaped_like
