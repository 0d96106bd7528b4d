import gc
import os
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from torchmg import sparse

settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device-suite", action="store_true", help="run tests/device, which needs a process of its own")
    parser.addoption("--all-interpreted", action="store_true", help="there, run every scenario through Triton too")


def pytest_ignore_collect(collection_path, config):
    return (collection_path == Path(__file__).with_name("device") and not config.getoption("--device-suite")) or None


def pytest_collection_finish():
    gc.freeze()  # collections would otherwise walk all of torch and Lightning each time


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    with sparse.torch_backend() if request.param == "torch" else nullcontext():
        yield request.param


@pytest.fixture(scope="session")
def shared():
    folder = Path(
        os.environ.get("TORCHMG_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data"
    ).resolve()
    if not folder.is_dir():
        pytest.skip("files written by other programs are expected in ../shared/data, or in TORCHMG_TEST_DATA")
    return folder
