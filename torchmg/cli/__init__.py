"""The command line: arguments and reports, no numerics."""

import sys
from collections.abc import Sequence

from torchmg.cli import parsing, report
from torchmg.cli.commands import COMMANDS
from torchmg.inputs import InputError

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        name, options, as_json = parsing.parse(sys.argv[1:] if argv is None else list(argv), COMMANDS)
        result = COMMANDS[name].run(options)
        report.show(result, as_json)
    except (InputError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename and error.strerror
        report.complain(f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory")  # type: ignore[union-attr]
        return BAD_INPUT
    except ArithmeticError as error:
        report.complain(str(error))
        return NOT_CONVERGED
    except KeyboardInterrupt:
        report.complain("interrupted")
        return INTERRUPTED
    return DONE if result.get("converged", True) else NOT_CONVERGED
