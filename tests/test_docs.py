"""The manual's examples run, and its pages are whole."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from experiments import harness
from torchmg.cli import main, parsing
from torchmg.cli.commands import COMMANDS

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=name_of)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(examples(page, "python")), names)
    assert names["solution"].converged if "solution" in names else names["samples"].averages["energy"].error > 0


@pytest.mark.parametrize("name", ["command-line.md", "ensembles.md", "propagators.md", "split.md"])
def test_command_line_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(examples(ROOT / "docs" / "guide" / name, "sh")).splitlines():
        if line.startswith("mkdir "):
            Path(line.split()[1]).mkdir()
        elif line.startswith("torchmg "):
            assert main(shlex.split(line)[1:]) == 0, line
        elif "-- torchmg " in line:  # for torchrun, which tests/ranks and tests/split start
            parsing.parse(shlex.split(line.partition("-- torchmg ")[2]), COMMANDS)
    assert list(tmp_path.iterdir()) or name == "split.md"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve_and_tables_are_filled(page):
    text = page.read_text()
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text):
        headings = re.findall("^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert "-->\n<!-- end" not in text


def test_each_published_table_stands_once_where_publishing_finds_it(tmp_path, monkeypatch):
    marker = re.compile(r"^<!-- (?!end )(\S+) -->$", re.MULTILINE)
    homes = [(name, page) for page in PAGES for name in marker.findall(page.read_text())]
    assert len(homes) == len(dict(homes))
    assert {page.parent for _, page in homes} == {ROOT, ROOT / "docs" / "measurements"}
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "README.md", tmp_path)
    monkeypatch.setattr(harness, "ROOT", tmp_path)
    for name, page in homes:
        harness.Run(None, tmp_path, publish=True).table(name, ["new"], [])
        assert f"<!-- {name} -->\n| new |\n| --- |\n<!-- end -->" in (tmp_path / name_of(page)).read_text()
