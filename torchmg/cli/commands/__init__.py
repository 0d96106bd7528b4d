"""A module for each command."""

from torchmg.cli.commands import check, demo, fit, generate, inspect, learn, links, modes, sample, solve
from torchmg.cli.parsing import Command

COMMANDS = {
    module.__name__.rpartition(".")[2]: Command(module.Options, module.run)
    for module in (demo, generate, links, fit, learn, solve, inspect, modes, sample, check)
}
