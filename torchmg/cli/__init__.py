"""The command line: arguments and reports, no numerics."""

import sys
from collections.abc import Sequence

from torchmg.api.solution import ConvergenceError
from torchmg.cli import parsing, report
from torchmg.cli.commands import COMMANDS
from torchmg.ranks import Ranks

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # where the encoding has no Greek
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        name, options, as_json = parsing.parse(sys.argv[1:] if argv is None else list(argv), COMMANDS)
        result = COMMANDS[name].run(options)
        if Ranks.here().index > 0:  # the first rank reports for all
            return DONE
        report.show(result, as_json)
    except (ArithmeticError, ConvergenceError) as error:
        report.complain(str(error))
        return NOT_CONVERGED
    except KeyboardInterrupt:
        report.complain("interrupted")
        return INTERRUPTED
    except Exception as error:
        if (message := report.cause(error)) is None:
            raise
        report.complain(message)
        return BAD_INPUT
    good = result.get("converged", True) and result.get("agree", True)
    return BAD_INPUT if result.get("failed") else DONE if good else NOT_CONVERGED
