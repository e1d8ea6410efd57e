"""Errors and warnings as one line each, in the command line's own terms."""

import contextlib
import os
import re
import shlex
import sys
from collections.abc import Iterator

from fieldfit._support.notices import holding, warn
from fieldfit.io.files import together

_FLAGS = (
    "variable|band|x|y|z|by|nodata|crs|sheet|mask|within|max_distance|max_gap|enclosed"
    "|method|scheme|trend|nugget|stretch|ratio|transform|bounds|local|outliers|joint|range|at"
    "|time|date_format|header|names|lines|separator|decimal|encoding|member|gaps|circular|noise"
)
# A model in a message, as Matern(nugget=None), is a quotation and stays as it is.
_ARGUMENT = re.compile(
    rf"""(?:Matern|Spherical)\(.*?\)|\b({_FLAGS})=("[\w-]+"|'[^']*'|None|-?\d[\d.e+]*)?"""
)
_PHRASES = {
    "give its values there as covariates=": "add it to them",
    'Use solver="auto"': "Use --method vecchia",
    ', or solver="dense"': "",
    ", as --band does on reading": " with --band",
    " on reading": "",
}


def _as_flag(match: re.Match[str]) -> str:
    if match[1] is None:
        return match[0]
    value = "free" if match[2] == "None" else (match[2] or "").strip("\"'")
    value = shlex.quote(value) if value else value
    return f"--{match[1].replace('_', '-')} {value}".rstrip()


def in_flags(text: str) -> str:
    """With Python's arguments spelt as flags."""
    text = _ARGUMENT.sub(_as_flag, text)
    for python, flags in _PHRASES.items():
        text = text.replace(python, flags)
    return text


def say(kind: str, message: object) -> None:
    print(f"fieldfit: {kind}: {in_flags(' '.join(str(message).split()))}", file=sys.stderr)


@contextlib.contextmanager
def saving() -> Iterator[None]:
    """Files written inside land together.

    libtiff would print a failure for each of their blocks.
    """
    with holding() as warnings, together(), open(os.devnull, "w") as sink:
        sys.stderr.flush()
        saved = os.dup(2)
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
    for message in warnings:
        warn(message)
