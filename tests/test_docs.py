"""The examples in the docstrings and in the manual run."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import pytest

import fieldfit
from fieldfit.cli import main
from fieldfit.cli.arguments import make_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_docstrings():
    modules = [
        importlib.import_module(one.name)
        for one in pkgutil.walk_packages(fieldfit.__path__, "fieldfit.")
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 15
    assert not sum(result.failed for result in results)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    """Python blocks run in order, and then the `console` blocks, which may use their files."""
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "json"):
        Path("mine.json").write_text(text)
    exec("\n".join(blocks(page, "python")), {})
    for line in re.findall(r"^\$ fieldfit (.*)", "".join(blocks(page, "console")), re.M):
        assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
    for line in re.findall(r"^fieldfit (.*)", "".join(blocks(page, "sh")), re.M):
        assert make_parser().parse_args(shlex.split(line, comments=True)).command
