"""The `trustopt` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from trustopt._cli import compare, problems, solve
from trustopt._core.names import nearest, unknown_name

COMMANDS = {"solve": solve, "compare": compare, "problems": problems}
BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141
"""Exit statuses. The last two are those that a shell gives for SIGINT and SIGPIPE."""


class _Parser(argparse.ArgumentParser):
    """Raises on bad arguments, so that they are reported like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Bad input gets one line on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Messages hold signs such as ≤, which some consoles lack.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # As in `trustopt problems | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        print("trustopt: error:", " ".join(str(error).split()), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("trustopt: interrupted", file=sys.stderr)
        return INTERRUPTED


def _dispatch(argv: list[str]) -> int:
    parser = _Parser(
        prog="trustopt", description="Solve test problems by trust regions, and compare methods."
    )
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name, command in COMMANDS.items():
        summary = str(command.__doc__).partition("\n")[0].replace("`", "")
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=command.EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
    if not argv:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    if not argv[0].startswith("-") and argv[0] not in COMMANDS:
        raise unknown_name("command", argv[0], COMMANDS)
    args, extra = parser.parse_known_args(argv)
    if extra:
        chosen = subparsers.choices.get(args.command, parser)
        close = nearest(extra[0].partition("=")[0], chosen._option_string_actions)
        chosen.error(f"Unknown argument {extra[0]!r}" + (f" (did you mean {close[0]}?)" if close else ""))
    return COMMANDS[args.command].run(args)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"trustopt: warning: {message}", file=sys.stderr)
