"""The `fieldfit` command."""

import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from fieldfit.cli.arguments import make_parser
from fieldfit.errors import FieldfitError, FieldfitWarning, InputError, MissingExtraError


def _say(kind: str, message: object) -> None:
    print(f"fieldfit: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failed fit, and 130 after Ctrl-C."""
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 2
    from fieldfit.cli import commands

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        _say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("default", FieldfitWarning)
            commands.run(arguments)
    except BrokenPipeError:
        sys.stdout = None  # the reader has all that it wants
        return 0
    except (FieldfitError, OSError, MemoryError, BrokenExecutor) as error:
        _say("error", str(error) or "out of memory")
        return 2 if isinstance(error, InputError | MissingExtraError | OSError) else 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
