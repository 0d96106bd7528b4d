"""The command line: arguments and reports, no numerics."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack

from torchmg.cli import job, parsing, paths, report
from torchmg.cli.commands import COMMANDS
from torchmg.cli.report import BAD_INPUT, DONE, INTERRUPTED, NOT_CONVERGED
from torchmg.split.ranks import Ranks


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # where the encoding has no Greek
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else list(argv)
    try:
        with ExitStack() as stack:
            if early := any(word.lower().partition("=")[0] == "--split" for word in words):
                stack.enter_context(job.joined())  # Then even a mistyped flag is reported once.
            name, options, as_json, config = parsing.parse(words, COMMANDS)
            if getattr(options, "split", None) is not None:
                if not early:
                    stack.enter_context(job.joined())
                job.form_groups(options.split, options.device)
            stack.enter_context(paths.guarded(options, config))
            result = COMMANDS[name].run(options)
            if Ranks.here().index > 0:  # the first rank reports for all
                return DONE
            report.show(result, as_json)
    except KeyboardInterrupt:
        report.complain("interrupted")
        return INTERRUPTED
    except Exception as error:
        if (message := report.fatal_cause(error)) is None:
            raise
        report.complain(message)
        return report.status_of(error)
    good = result.get("converged", True) and result.get("agree", True)
    return BAD_INPUT if result.get("failed") else DONE if good else NOT_CONVERGED
