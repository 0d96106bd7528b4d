"""PyTorch's switches for rounded matrix products, in any mixture of the older and the newer ones."""

from functools import partial
from itertools import product

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator

import torchmg as mg
from torchmg.runtime import devices

pytestmark = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one switch")


def libraries():
    """From the general to the special."""
    return torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


def switched(older, *newer):
    torch.set_float32_matmul_precision(older)
    for library, value in zip(libraries(), newer, strict=True):
        library.fp32_precision = value


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    switched("highest", *["none"] * 4)


def readings():
    """All that a program can read, now and after it has turned each switch. That shows which follow another."""

    def read(getter):
        try:
            return getter()
        except RuntimeError:
            return "refused"

    older = torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32
    getters = [*older, *(partial(getattr, library, "fp32_precision") for library in libraries())]
    found = [[*map(read, getters)]]
    for library, value in product(libraries(), ("tf32", "ieee")):
        library.fp32_precision = value
        found.append([*map(read, getters)])
    return found


def test_every_mixture_is_switched_off_and_comes_back():
    of_cuda = "none", "ieee", "tf32"
    of_all = *of_cuda, "bf16"
    for settings in product(("highest", "high", "medium"), of_all, of_cuda, of_cuda, of_all):
        switched(*settings)
        expected = readings()
        switched(*settings)
        with devices.full_precision():
            assert torch.get_float32_matmul_precision() == "highest" and not torch.backends.cuda.matmul.allow_tf32
            assert {library.fp32_precision for library in libraries()[2:]} <= {"none", "ieee"}
        assert readings() == expected, settings


def test_training_lets_lightning_read_the_older_switch(monkeypatch):
    """It does so when it sets up a recent GPU."""
    read = []
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: read.append(torch.get_float32_matmul_precision()))
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    mg.fit(mg.covariant_laplacian(mg.hot((8, 8)), mass2=0.01), steps=1)
    assert read == ["highest"] and torch.backends.cuda.matmul.fp32_precision == "tf32"
