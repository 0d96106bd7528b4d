"""The manual's examples run, and its pages are whole."""

import re
import shlex
from pathlib import Path

import pytest

from torchmg.cli import main, parsing
from torchmg.cli.commands import COMMANDS

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(examples(page, "python")), names)
    assert names["solution"].converged if "solution" in names else names["samples"].averages["energy"].error > 0


@pytest.mark.parametrize("name", ["command-line.md", "ensembles.md", "measurements.md", "split.md"])
def test_command_line_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(examples(ROOT / "docs" / name, "sh")).splitlines():
        if line.startswith("mkdir "):
            Path(line.split()[1]).mkdir()
        elif line.startswith("torchmg "):
            assert main(shlex.split(line)[1:]) == 0, line
        elif "-- torchmg " in line:  # for torchrun, which tests/ranks and tests/split start
            parsing.parse(shlex.split(line.partition("-- torchmg ")[2]), COMMANDS)
    assert list(tmp_path.iterdir()) or name == "split.md"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_tables_are_filled(page):
    text = page.read_text()
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text):
        headings = re.findall("^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert "-->\n<!-- end" not in text
