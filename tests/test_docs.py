"""The manual's examples run, and its pages are whole."""

import re
import shlex
from pathlib import Path

import pytest

from torchmg.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(examples(page, "python")), names)
    assert names["solution"].converged if "solution" in names else names["samples"].averages["energy"].error > 0


def test_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(examples(ROOT / "docs" / "command-line.md", "sh")).splitlines()
    assert {main(shlex.split(line)[1:]) for line in lines} == {0}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_tables_are_filled(page):
    text = page.read_text()
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))
    assert "-->\n<!-- end" not in text
