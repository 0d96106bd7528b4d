import json
import subprocess
import sys

import pytest
import safetensors.torch
import torch

import torchmg as mg
from tests.helpers import laplacian, noise, solver
from torchmg.io import solver_file
from torchmg.storage.archive import checksum


@pytest.mark.parametrize(
    "options", [{}, {"cycle": "K"}, {"method": "feedforward", "tied": False, "precision": "double"}]
)
def test_a_loaded_solver_is_the_saved_one(tmp_path, options):
    saved = mg.fit(laplacian(), steps=0, **options)
    for weight in saved.parameters():
        weight.detach().mul_(1.01)
    saved.save(tmp_path / "a")
    loaded, f = mg.load(tmp_path / "a"), noise(laplacian())
    assert torch.equal(loaded.network(f), saved.network(f)) and torch.equal(loaded.operator(f), laplacian()(f))
    assert str(loaded) == str(saved)


def test_loading_and_solving_do_not_import_lightning(tmp_path):
    solver().save(tmp_path / "a")
    script = (
        "import sys, torch, torchmg; solver = torchmg.load(sys.argv[1]); solver.solve(torch.ones(16, 16, 2));"
        "print([name for name in sys.modules if 'lightning' in name or name == 'matplotlib'])"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "a"], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m, s, t: m.update(version="99"), "upgrade"),
        (lambda m, s, t: t["network.0.columns"].add_(1000), "outside"),
        (lambda m, s, t: t["network.1.kernel"].fill_(torch.nan), "NaN"),
        (lambda m, s, t: t.update({"network.0.kernel": t["network.0.kernel"][1:]}), "do not fit"),
        (lambda m, s, t: t.pop("network.2.smooth"), "inconsistent"),
        (lambda m, s, t: t.update({"network.0.colours": t["network.0.colours"][[0, -1]]}), "same colour"),
    ],
)
def test_inconsistent_contents_never_reach_a_kernel(tmp_path, edit, cause):
    metadata, tensors = vars(solver_file.describe(solver().network)).values()
    settings = json.loads(metadata["settings"])
    edit(metadata, settings, tensors)
    metadata.update(settings=json.dumps(settings), crc32=checksum(json.dumps(settings), tensors))
    safetensors.torch.save_file(tensors, tmp_path / "a", metadata)
    with pytest.raises(mg.InputError, match=cause):
        mg.load(tmp_path / "a")
