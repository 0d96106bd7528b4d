"""A module for each command."""

from torchmg.cli.commands import check, demo, fit, generate, inspect, learn, modes, sample, solve
from torchmg.cli.parsing import Command

COMMANDS = {
    module.__name__.rpartition(".")[2]: Command(module.Options, module.run)
    for module in (demo, generate, fit, learn, solve, inspect, modes, sample, check)
}
