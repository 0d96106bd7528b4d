import json

import pytest

from torchmg.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder: (exit status, the JSON result or None, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else None, err

    return run
