"""Every experiment runs in its quick mode, and those with a known answer find it."""

import math
from importlib import import_module

import pytest

from experiments import harness, montecarlo, paper

pytestmark = pytest.mark.slow


@pytest.fixture
def quick(tmp_path):
    def run(name, *more, module=""):
        result = import_module(f"experiments.{name}{module}").main(["--quick", "--output", str(tmp_path), *more])
        tables = [path.read_text() for path in (tmp_path / name).glob("*.md")]
        assert tables and all(table.count("\n") > 2 and "nan" not in table.split() for table in tables)
        assert list((tmp_path / name).glob("*.png"))
        return result

    return run


@pytest.mark.parametrize("name", ["convergence", *(f"paper.{name}" for name in paper.NAMES if name != "one_dimension")])
def test_tables_and_figures_are_written(quick, name):
    quick(name)


@pytest.mark.parametrize("name", montecarlo.NAMES)
def test_monte_carlo(quick, name):
    quick(f"montecarlo.{name}")


def test_the_benchmark(quick, tmp_path, monkeypatch):
    pytest.importorskip("pyamg"), pytest.importorskip("skfem")
    monkeypatch.setattr("time.sleep", lambda _: None)  # the waits that make its times fair
    monkeypatch.setattr("gc.collect", lambda: 0)
    suites = import_module("experiments.benchmark.__main__").SUITES.keys() - {
        "ranks",
        "split",
        "split-traffic",
    }  # The tests of ranks start those.
    quick("benchmark", "--only", *sorted(suites), module=".__main__")
    assert all(
        "given up" not in (tmp_path / "benchmark" / f"{name}.md").read_text()
        for name in ("laplacian", "media", "networks")
    )


@pytest.mark.skipif(not (harness.ROOT / ".git").exists(), reason="needs the history")
def test_beside_a_commit(tmp_path):
    rows = import_module("experiments.beside.__main__").main(["HEAD", "--quick", "--output", str(tmp_path)])
    assert [row[1] for row in rows] == ["iterations", "set-up", "solve"] and 5 < rows[0][2] == rows[0][3] < 30


def test_training_finds_linear_interpolation(quick):
    assert quick("paper.one_dimension") < 0.01


def test_spin_glass(quick):
    lowest = quick("applications.spin_glass")
    assert lowest["unfrustrated (Mattis)"] == pytest.approx(0, abs=1e-12)
    assert lowest["fully frustrated (Villain)"] == pytest.approx(4 - 2 * math.sqrt(2), abs=1e-12)


def test_lightning(quick):
    assert quick("applications.lightning") == pytest.approx(1.7, abs=0.25)


def test_percolation(quick):
    assert quick("applications.percolation") == pytest.approx(1.32, abs=0.15)


def test_localisation(quick):
    clean, weak, strong = quick("applications.localisation")
    assert clean == pytest.approx(1) and 0.5 > weak > 3 * strong


def test_inverse_problem(quick):
    assert quick("applications.inverse_problem") < 0.15


def test_publishing_replaces_its_own_table_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "ROOT", tmp_path)
    page, rest = tmp_path / "docs" / "page.md", "<!-- end -->\ntext\n<!-- b -->\n<!-- end -->\n"
    page.parent.mkdir()
    page.write_text("<!-- a -->\n" + rest)
    for value in (1, 2):
        harness.Run(None, tmp_path, publish=True).table("a", ["x"], [[value]])
        assert page.read_text() == f"<!-- a -->\n| x |\n| --- |\n| {value} |\n" + rest
