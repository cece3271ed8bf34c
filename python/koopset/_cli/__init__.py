"""The ``koopset`` command. Each subcommand's module declares its options and runs it."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import demo, design, fit, gain, info, predict, sample

_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="koopset", description="Uncertainty sets of dynamical models.")
    parser.add_argument("--version", action="version", version=f"koopset {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (fit, design, predict, gain, info, sample, demo):
        name, about = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_options(command)
        command.set_defaults(command=module.run)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"koopset: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    # Without a space before it, argparse takes a number such as "-1,0" for an option.
    options = _parser().parse_args([f" {x}" if _NEGATIVE.match(x) else x for x in words])
    if hasattr(sys.stdout, "reconfigure"):  # a column's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")

    # Notes wait for the end. A failure is one line, which holds them, since they may explain it.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        status, failure = 1, ""
        try:
            status = options.command(options) or 0
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except OSError as error:  # no note on the data explains this
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 1
        except (ImportError, MemoryError, TypeError, ValueError) as error:
            failure = str(error) or "out of memory"
    notes = dict.fromkeys(str(note.message) for note in caught)
    if failure:
        _say("error", ". Note: ".join([failure, *notes]))
    else:
        for note in notes:
            _say("note", note)
    return status
