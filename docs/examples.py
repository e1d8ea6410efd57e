"""Run the examples of the README and the manual, and renew their output and pictures.

A page's `python` and `console` blocks run in order, in an empty folder. A `text` block that follows
one at once is what it prints, and a picture that follows is the figure that it draws. With
--check, and in the tests, a page fails if it shows something other than what is printed.
"""

import argparse
import contextlib
import difflib
import io
import re
import shlex
import sys
import tempfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from fieldfit.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|console|json)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.S | re.M,
)
TOKEN = re.compile(
    r"(?P<count>\d{1,3}(?:,\d{3})+|\bn=\d+)"
    r"|(?P<time>\d[\d.]* s\b)"
    r"|(?P<number>-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
    r"|\w+|\S"
)
# Between instruction sets and BLAS kernels, the scores by which `fill` compares its candidates
# differ by up to 0.8%. Estimates and standard deviations differ less.
DRIFT = Decimal("0.01")


def _same_number(shown: Decimal, printed: Decimal) -> bool:
    # The finer of the two, because the format `g` drops trailing zeros.
    last_digit = Decimal(10) ** min(int(one.as_tuple().exponent) for one in (shown, printed))
    size = max(abs(shown), abs(printed))
    if size < 10 * last_digit:  # a single digit is a setting or a count, as in "nu 1" or "4 tiles"
        return shown == printed
    return abs(shown - printed) <= last_digit + DRIFT * size


def _same_token(shown: re.Match[str], printed: re.Match[str]) -> bool:
    if shown["number"] and printed["number"]:
        return _same_number(Decimal(shown[0]), Decimal(printed[0]))
    return bool(shown["time"] and printed["time"]) or shown[0] == printed[0]


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs differ by no more than another processor would explain.

    Words and counts must be equal, and other numbers within `DRIFT` and the rounding of their last
    digit. Times are free. So is white space, since columns and line breaks move with the digits.
    """
    ours, theirs = list(TOKEN.finditer(shown)), list(TOKEN.finditer(printed))
    return len(ours) == len(theirs) and all(map(_same_token, ours, theirs))


def _difference(shown: str, printed: str) -> str:
    lines = shown.splitlines(), printed.splitlines()
    return "\n".join(difflib.unified_diff(*lines, "shown", "printed", lineterm=""))


def _execute(language: str, code: str, names: dict[str, Any]) -> None:
    if language == "json":
        Path("mine.json").write_text(code)
    elif language == "python":
        exec(code, names)
    else:
        for line in re.findall(r"^\$ fieldfit (.*)", code, re.M):
            if main(shlex.split(line, comments=True)):
                raise RuntimeError(f"fieldfit {line} failed")


def run(page: Path, renew: bool = False) -> None:
    names: dict[str, Any] = {}
    stale: list[str] = []

    def renewed(found: re.Match[str]) -> str:
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            _execute(found["language"], found["code"], names)
        if found["picture"] and not plt.get_fignums():
            raise RuntimeError(f"nothing was drawn for {found['picture']}")
        if found["picture"] and renew:
            plt.savefig(page.parent / found["picture"], dpi=90, bbox_inches="tight")
        if found["output"] is None:
            return found[0]
        if not (output := re.sub(r" +\n", "\n", printed.getvalue())):
            raise RuntimeError(f"nothing was printed by\n{found['code']}")
        if not agree(found["output"], output):
            stale.append(_difference(found["output"], output))
        start, end = (place - found.start() for place in found.span("output"))
        return found[0][:start] + output + found[0][end:]

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        text = EXAMPLE.sub(renewed, page.read_text(encoding="utf-8"))
    if renew:
        page.write_text(text, encoding="utf-8")
    elif stale:
        advice = f"If the change is meant, renew the page with `python docs/examples.py {page}`."
        heading = f"{page.name} does not show what its examples print"
        raise RuntimeError("\n".join([heading, *stale, advice]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--check", action="store_true", help="compare, but change nothing")
    arguments = parser.parse_args()
    plt.switch_backend("agg")
    for one in arguments.pages:
        print(one, file=sys.stderr)
        run(one.resolve(), not arguments.check)
