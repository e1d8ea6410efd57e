"""The `fieldfit` command."""

import gc
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from fieldfit.cli.arguments import make_parser
from fieldfit.cli.commands import run
from fieldfit.cli.messages import say
from fieldfit.cli.startup import lighten
from fieldfit.errors import FieldfitError, FieldfitWarning, InputError, MissingExtraError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failed fit, and 130 after Ctrl-C."""
    return _main(argv, lambda _: None)


def program() -> int:
    """The same, as all that a process does."""
    status = _main(None, lighten)
    gc.freeze()  # or Python would search all the libraries for garbage as it exits
    return status


def _main(argv: Sequence[str] | None, prepare: Callable[[Namespace], None]) -> int:
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 2

    arguments.call = shlex.join(["fieldfit", *(sys.argv[1:] if argv is None else argv)])

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("default", FieldfitWarning)
            prepare(arguments)
            run(arguments)
    except BrokenPipeError:
        sys.stdout = None  # the reader has all that it wants
        return 0
    except (FieldfitError, OSError, MemoryError, BrokenExecutor) as error:
        say("error", str(error) or "out of memory")
        return 2 if isinstance(error, InputError | MissingExtraError | OSError) else 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 0
