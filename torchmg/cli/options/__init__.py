"""Groups of options that several commands take, and the steps that they stand for."""

from torchmg.cli.options.checks import (
    changed,
    check_output,
    check_recognised,
    check_result,
    check_weights,
    checked_device,
    files_in,
    pick,
)
from torchmg.cli.options.links import LinkOptions
from torchmg.cli.options.mesons import MesonOptions
from torchmg.cli.options.network import NetworkOptions, learner_named
from torchmg.cli.options.operator import GaugeOptions, OperatorOptions
from torchmg.cli.options.source import SourceOptions
from torchmg.cli.options.split import SplitOptions

__all__ = [
    "GaugeOptions",
    "LinkOptions",
    "MesonOptions",
    "NetworkOptions",
    "OperatorOptions",
    "SourceOptions",
    "SplitOptions",
    "changed",
    "check_output",
    "check_recognised",
    "check_result",
    "check_weights",
    "checked_device",
    "files_in",
    "learner_named",
    "pick",
]
